"""The web site's routes."""

from starlette.applications import Starlette
from starlette.responses import PlainTextResponse
from starlette.routing import Route

from aliquot_server.coordinator import Coordinator


def build_app(coordinator: Coordinator) -> Starlette:
    return Starlette(routes=[Route("/healthz", PlainTextResponse("ok\n"))])
