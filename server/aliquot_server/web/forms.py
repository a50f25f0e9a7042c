"""Reading a posted form, and checking that this site served it."""

import asyncio
import secrets
from urllib.parse import parse_qsl

from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from aliquot_server.errors import NotAllowed
from aliquot_server.web.request_context import FORM_COOKIE, RequestContext

_FORM_SECONDS = 30


async def read_form(context: RequestContext, most_bytes: int) -> dict[str, str]:
    body = b""
    try:
        async with asyncio.timeout(_FORM_SECONDS):
            async for block in context.request.stream():
                body += block
                if len(body) > most_bytes:
                    raise HTTPException(413, "The form is too large")
    except (TimeoutError, ClientDisconnect):
        raise HTTPException(408) from None
    return dict(parse_qsl(body.decode(errors="replace")))


async def own_form(context: RequestContext, most_bytes: int) -> dict[str, str]:
    """The fields of a form that this site served to this browser."""
    form = await read_form(context, most_bytes)
    held, sent = context.cookie(FORM_COOKIE), form.get("form_key", "")
    # Cookies ignore ports, so the browser's own word on where the form came from counts too.
    is_same_origin = context.request.headers.get("Sec-Fetch-Site", "same-origin") == "same-origin"
    if not (held and is_same_origin and secrets.compare_digest(held.encode(), sent.encode())):
        raise NotAllowed(
            "The form did not come from this site. Allow cookies, reload the page and try again."
        )
    return form
