"""Trading a token for a browser's session. The token travels in a form's body, never in an address."""

import asyncio
import datetime as dt
import re

from starlette.requests import Request
from starlette.responses import RedirectResponse, Response

from aliquot_server.errors import NotAuthenticated
from aliquot_server.store import tokens
from aliquot_server.store.database import Connection
from aliquot_server.web.forms import own_form
from aliquot_server.web.request_context import SESSION_COOKIE, RequestContext

MAX_FORM_BYTES = 8 << 10


def show_form(visit: RequestContext, _: Connection) -> Response:
    return visit.render("login.html", problem=None, is_needed=False, next="/")


async def sign_in(request: Request) -> Response:
    context = RequestContext(request)
    return await asyncio.to_thread(_open_session, context, await own_form(context, MAX_FORM_BYTES))


async def sign_out(request: Request) -> Response:
    context = RequestContext(request)
    await own_form(context, MAX_FORM_BYTES)
    return await asyncio.to_thread(_close_session, context)


def _open_session(context: RequestContext, form: dict[str, str]) -> Response:
    # Only a page of this site, so that nobody can use the form to send a visitor elsewhere.
    is_ours = re.fullmatch(r"/(studies|curator|manage)(/[A-Za-z0-9_~.-]+)*", form.get("next", ""))
    destination, token = form["next"] if is_ours else "/", form.get("token", "")
    try:
        # Wrong tokens are turned away without queueing to write.
        with context.database.read() as connection:
            tokens.reader_of_token(connection, token)
        with context.database.write() as connection:
            tokens.close_session(connection, context.cookie(SESSION_COOKIE))
            secret = tokens.open_session(connection, token)
    except NotAuthenticated as error:
        return context.render("login.html", 401, problem=str(error), is_needed=False, next=destination)
    # A file's own address would start a download and leave the form showing.
    if destination.startswith("/studies/"):
        destination = "/".join(destination.split("/")[:4])
    response = RedirectResponse(destination, 303)
    context.set_cookie(response, SESSION_COOKIE, secret, tokens.SESSION_LIFE)
    return response


def _close_session(context: RequestContext) -> Response:
    if secret := context.cookie(SESSION_COOKIE):
        with context.database.write() as connection:
            tokens.close_session(connection, secret)
    response = RedirectResponse("/", 303)
    context.set_cookie(response, SESSION_COOKIE, "", dt.timedelta())
    return response
