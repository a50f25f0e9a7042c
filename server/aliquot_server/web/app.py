"""The web site's routes."""

import hashlib
from importlib.resources import files

import sqlalchemy as sa
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import Route

from aliquot.errors import AliquotError
from aliquot.report.rendering import stylesheet
from aliquot_server.errors import StoreUnavailable
from aliquot_server.home import CoordinatorHome
from aliquot_server.web import asking, catalogue, curator, signing_in
from aliquot_server.web.files import Files
from aliquot_server.web.request_context import RequestContext, page, refuse
from aliquot_server.web.security_headers import SecurityHeaders


def build_app(coordinator: CoordinatorHome) -> Starlette:
    static = files(__package__) / "static"
    release = "/studies/{study}/{version}"
    app = Starlette(
        routes=[
            Route("/", page(catalogue.list_studies)),
            Route("/studies/{study}", page(catalogue.show_release)),
            Route("/studies/{study}/ask", page(asking.show_form)),
            Route("/studies/{study}/ask", asking.ask, methods=["POST"]),
            Route(release, page(catalogue.show_release)),
            Route(release + "/{file}", Files().send),
            Route("/curator", page(curator.show_federation)),
            Route("/curator/{study}", page(curator.show_study)),
            Route("/login", page(signing_in.show_form)),
            Route("/login", signing_in.sign_in, methods=["POST"]),
            Route("/logout", signing_in.sign_out, methods=["POST"]),
            Route("/healthz", _health),
            _asset("style.css", "text/css", stylesheet() + (static / "site.css").read_text("utf-8")),
            _asset("site.js", "text/javascript", (static / "site.js").read_text("utf-8")),
            _asset("icon.svg", "image/svg+xml", (static / "icon.svg").read_text("utf-8")),
        ],
        middleware=[
            Middleware(SecurityHeaders, is_https=coordinator.config.public_web_url.startswith("https"))
        ],
        exception_handlers={AliquotError: refuse, HTTPException: refuse},
    )
    # A redirect would be built from the request's own Host and scheme, which a proxy hides.
    app.router.redirect_slashes = False
    app.state.coordinator = coordinator
    return app


def _health(request: Request) -> Response:
    try:
        with RequestContext(request).database.read() as connection:
            connection.execute(sa.select(1))
    except StoreUnavailable:
        return PlainTextResponse("the database cannot be used\n", 503)
    return PlainTextResponse("ok\n")


def _asset(name: str, media_type: str, content: str) -> Route:
    headers = {"ETag": f'"{hashlib.sha256(content.encode()).hexdigest()[:16]}"', "Cache-Control": "no-cache"}

    async def send(request: Request) -> Response:
        if request.headers.get("If-None-Match") == headers["ETag"]:
            return Response(status_code=304, headers=headers)
        return Response(content, media_type=media_type, headers=headers)

    return Route(f"/static/{name}", send)
