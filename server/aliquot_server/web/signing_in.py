"""Trading a token for a browser's session. The token travels in a form's body, never in an address."""

import asyncio
import datetime as dt
import re
import secrets
from urllib.parse import parse_qsl

from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import RedirectResponse, Response

from aliquot_server.errors import NotAllowed, NotAuthenticated
from aliquot_server.store import tokens
from aliquot_server.store.database import Connection
from aliquot_server.web.request_context import FORM_COOKIE, SESSION_COOKIE, RequestContext

MAX_FORM_BYTES = 8 << 10
_FORM_SECONDS = 30


def show_form(visit: RequestContext, _: Connection) -> Response:
    return visit.render("login.html", problem=None, is_needed=False, next="/")


async def sign_in(request: Request) -> Response:
    context = RequestContext(request)
    return await asyncio.to_thread(_open_session, context, await _own_form(context))


async def sign_out(request: Request) -> Response:
    context = RequestContext(request)
    await _own_form(context)
    return await asyncio.to_thread(_close_session, context)


def _open_session(context: RequestContext, form: dict[str, str]) -> Response:
    # Only a page of this site, so that nobody can use the form to send a visitor elsewhere.
    is_ours = re.fullmatch(r"/(studies|curator)(/[A-Za-z0-9_~.-]+)*", form.get("next", ""))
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
    response = RedirectResponse("/".join(destination.split("/")[:4]), 303)
    context.set_cookie(response, SESSION_COOKIE, secret, tokens.SESSION_LIFE)
    return response


def _close_session(context: RequestContext) -> Response:
    if secret := context.cookie(SESSION_COOKIE):
        with context.database.write() as connection:
            tokens.close_session(connection, secret)
    response = RedirectResponse("/", 303)
    context.set_cookie(response, SESSION_COOKIE, "", dt.timedelta())
    return response


async def _own_form(context: RequestContext) -> dict[str, str]:
    """The fields of a form that this site served to this browser."""
    body = b""
    try:
        async with asyncio.timeout(_FORM_SECONDS):
            async for block in context.request.stream():
                body += block
                if len(body) > MAX_FORM_BYTES:
                    raise HTTPException(413, "The form is too large for a token")
    except (TimeoutError, ClientDisconnect):
        raise HTTPException(408) from None
    form = dict(parse_qsl(body.decode(errors="replace")))
    held, sent = context.cookie(FORM_COOKIE), form.get("form_key", "")
    # Cookies ignore ports, so the browser's own word on where the form came from counts too.
    is_same_origin = context.request.headers.get("Sec-Fetch-Site", "same-origin") == "same-origin"
    if not (held and is_same_origin and secrets.compare_digest(held.encode(), sent.encode())):
        raise NotAllowed(
            "The form did not come from this site. Allow cookies, reload the page and try again."
        )
    return form
