"""The desk's routes."""

from starlette.applications import Starlette
from starlette.background import BackgroundTask
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from aliquot.errors import AliquotError
from aliquot.web.assets import asset_routes
from aliquot.web.security_headers import SecurityHeaders
from aliquot_client.desk import overview, request_page, sent
from aliquot_client.desk.session import LoopbackOnly
from aliquot_client.desk.visit import Desk, admit, page, refuse, render


def build_app(desk: Desk) -> Starlette:
    root = desk.session.root
    request = root + "/requests/{digest}"
    app = Starlette(
        routes=[
            Route("/login", _sign_in),
            Route(root + "/", page(overview.show_site)),
            Route(root + "/tables/{table}", page(overview.show_table)),
            Route(request, page(request_page.show_request)),
            Route(request + "/sent", page(sent.show_sent)),
            Route(request + "/record", page(sent.show_record)),
            Route(request + "/size", page(request_page.show_size)),
            Route(request + "/size", page(request_page.tell_size), methods=["POST"]),
            Route(request + "/plots", page(sent.start_plots), methods=["POST"]),
            Route(request + "/{action}", page(request_page.act), methods=["POST"]),
            Route(root + "/readings/{key}", _reading),
            Route(root + "/close", _close, methods=["POST"]),
            *asset_routes(__package__),
        ],
        middleware=[Middleware(SecurityHeaders, is_https=False, name="desk"), Middleware(LoopbackOnly)],
        exception_handlers={AliquotError: refuse, HTTPException: refuse},
    )
    app.router.redirect_slashes = False
    app.state.desk = desk
    return app


async def _sign_in(request: Request) -> Response:
    desk: Desk = request.app.state.desk
    return desk.session.sign_in(request) or refuse(request, HTTPException(401))


async def _reading(request: Request) -> Response:
    """Asked every second, so it leaves the ledger alone."""
    await admit(request)
    return Response(
        status_code=202 if request.app.state.desk.readings.is_running(request.path_params["key"]) else 204
    )


async def _close(request: Request) -> Response:
    await admit(request)
    response = render(request, "closed.html")
    response.background = BackgroundTask(request.app.state.desk.close)
    return response
