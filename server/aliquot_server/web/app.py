"""The web site's routes."""

from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import Route

from aliquot.errors import AliquotError
from aliquot.release.links import LINEAGE_PATH
from aliquot.web.assets import asset_routes
from aliquot.web.security_headers import SecurityHeaders
from aliquot_server.errors import StoreUnavailable
from aliquot_server.home import CoordinatorHome
from aliquot_server.web import actions, asking, catalogue, curator, preview, signing_in
from aliquot_server.web.files import Files
from aliquot_server.web.request_context import RequestContext, page, refuse


def build_app(coordinator: CoordinatorHome) -> Starlette:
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
            *preview.ROUTES,
            *actions.ROUTES,
            Route("/login", page(signing_in.show_form)),
            Route("/login", signing_in.sign_in, methods=["POST"]),
            Route("/logout", signing_in.sign_out, methods=["POST"]),
            Route(LINEAGE_PATH, lambda _: PlainTextResponse(coordinator.authority.lineage.to_pem())),
            Route("/healthz", _health),
            *asset_routes(__package__),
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
        RequestContext(request).database.check_writable()
    except StoreUnavailable:
        return PlainTextResponse("the database cannot be used\n", 503)
    return PlainTextResponse("ok\n")
