"""One request: who makes it, and how a page or a refusal is sent back."""

import datetime as dt
import re
import secrets
from collections.abc import Callable
from contextlib import suppress
from http import HTTPStatus

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import HTMLResponse, PlainTextResponse, Response

from aliquot.release import links
from aliquot.report.rendering import environment
from aliquot.wire.certificates import Role
from aliquot_server import errors
from aliquot_server.home import CoordinatorHome
from aliquot_server.store import tokens
from aliquot_server.store.access import ANONYMOUS, Reader
from aliquot_server.store.database import Connection
from aliquot_server.store.releases import Withdrawn
from aliquot_server.web import forest, wording

SESSION_COOKIE, FORM_COOKIE = "aliquot_session", "aliquot_form"
_STATUSES: dict[type[Exception], int] = {
    errors.NotAuthenticated: 401,
    errors.NotAllowed: 403,
    errors.NotFound: 404,
    errors.NotNow: 409,
    Withdrawn: 410,
    errors.Busy: 429,
    errors.StoreUnavailable: 503,
}
_TEMPLATES = environment(__package__)
_TEMPLATES.globals.update(
    release_path=links.release_path, slug_of=links.slug_of, wording=wording, forest=forest
)
_TEMPLATES.filters.update(day=wording.day, moment=wording.moment, ago=wording.ago, size=wording.size)


class RequestContext:
    def __init__(self, request: Request) -> None:
        self.request = request
        self.coordinator: CoordinatorHome = request.app.state.coordinator
        self.database = self.coordinator.database
        self.reader = ANONYMOUS
        self._is_https = self.coordinator.config.public_web_url.startswith("https")

    def identify(self, connection: Connection) -> Reader:
        """Look the visitor up afresh. A bad token is refused; an ended session is merely anonymous."""
        if self.has_token:
            self.reader = tokens.reader_of_token(
                connection, self.request.headers["Authorization"].partition(" ")[2]
            )
        else:
            secret = self.cookie(SESSION_COOKIE)
            self.reader = (tokens.reader_of_session(connection, secret) if secret else None) or ANONYMOUS
        return self.reader

    def require_curator(self) -> None:
        if self.reader.name is None:
            raise errors.NotAuthenticated(
                "This page needs a curator's token: `aliquot release token curator`."
            )
        if self.reader.role != Role.CURATOR:
            raise errors.NotAllowed("This page is for curators only.")

    def may_manage(self, connection: Connection) -> bool:
        return not self.has_token and tokens.session_manages(connection, self.cookie(SESSION_COOKIE))

    def require_manager(self, connection: Connection) -> None:
        self.identify(connection)
        self.require_curator()
        if not self.may_manage(connection):
            raise errors.NotAllowed(
                f"To make changes, sign in with a token from `{wording.managing_command(self.reader)}`."
            )

    @property
    def has_token(self) -> bool:
        return self.request.headers.get("Authorization", "").partition(" ")[0].lower() == "bearer"

    @property
    def study_name(self) -> str:
        return links.name_from_slug(self.request.path_params["study"])

    @property
    def version(self) -> int | None:
        """None for the latest."""
        text = self.request.path_params.get("version", "latest")
        if not re.fullmatch(r"latest|v[0-9]{1,9}", text):
            raise HTTPException(404)
        return None if text == "latest" else int(text[1:])

    def cookie(self, name: str) -> str:
        return self.request.cookies.get(self._cookie_name(name), "")

    def set_cookie(self, response: Response, name: str, value: str, life: dt.timedelta | None = None) -> None:
        seconds = None if life is None else int(life.total_seconds())
        response.set_cookie(self._cookie_name(name), value, seconds, secure=self._is_https, httponly=True)

    def _cookie_name(self, name: str) -> str:
        """Browsers let no other host, and no plain HTTP, set a cookie with this prefix."""
        return f"__Host-{name}" if self._is_https else name

    def render(self, template: str, status: int = 200, /, **values: object) -> Response:
        held = self.cookie(FORM_COOKIE)
        form_key = held if re.fullmatch(r"[0-9a-f]{32}", held) else secrets.token_hex(16)
        content = _TEMPLATES.get_template(template).render(
            reader=self.reader, form_key=form_key, path=self.request.scope["path"], **values
        )
        response = HTMLResponse(content, status)
        if form_key != held:
            self.set_cookie(response, FORM_COOKIE, form_key)
        return response


def page(show: Callable[[RequestContext, Connection], Response]) -> Callable[[Request], Response]:
    """An endpoint that knows its visitor. Being synchronous, it runs in a worker thread."""

    def endpoint(request: Request) -> Response:
        context = RequestContext(request)
        with context.database.read() as connection:
            context.identify(connection)
            return show(context, connection)

    return endpoint


def status_of(error: Exception) -> int:
    return _STATUSES.get(type(error), 400)


def refuse(request: Request, error: Exception) -> Response:
    """A page for a browser, and one line of text for a program."""
    status, message = status_of(error), str(error)
    if isinstance(error, HTTPException):
        status = error.status_code
        message = "There is nothing at this address." if status == 404 else f"{error.detail}."
    elif isinstance(error, errors.StoreUnavailable):
        message = "The coordinator cannot use its database just now. Try again later."
    context = RequestContext(request)
    if "text/html" not in request.headers.get("Accept", ""):
        response: Response = PlainTextResponse(message + "\n", status)
    elif status == 401:
        response = context.render(
            "login.html", status, problem=None, is_needed=True, next=request.scope["path"]
        )
    else:
        if status != 503:
            with (
                suppress(errors.NotAuthenticated, errors.StoreUnavailable),
                context.database.read() as connection,
            ):
                context.identify(connection)
        title = {
            403: "No access",
            409: "Not released" if request.method == "GET" else "Not possible",
            410: "Withdrawn",
        }.get(status, HTTPStatus(status).phrase)
        response = context.render("refusal.html", status, title=title, message=message)
    if status == 401:
        response.headers["WWW-Authenticate"] = "Bearer"
    return response
