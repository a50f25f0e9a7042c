"""Reading a posted form, and checking that this site served it."""

import asyncio
import secrets
from collections.abc import Mapping
from urllib.parse import parse_qsl

from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request

_FORM_SECONDS = 30


async def read_fields(request: Request, most_bytes: int) -> list[tuple[str, str]]:
    """In order, and without the blank ones. A name can come more than once."""
    return parse_qsl((await read_body(request, most_bytes)).decode(errors="replace"))


async def read_body(request: Request, most_bytes: int) -> bytes:
    body = bytearray()
    try:
        async with asyncio.timeout(_FORM_SECONDS):
            async for block in request.stream():
                body += block
                if len(body) > most_bytes:
                    raise HTTPException(413, "The form is too large")
    except (TimeoutError, ClientDisconnect):
        raise HTTPException(408) from None
    return bytes(body)


def is_own_form(request: Request, form: Mapping[str, str], form_key: str) -> bool:
    """Whether the form holds the key that this browser was given."""
    # Cookies ignore ports, so the browser's own word on where the form came from counts too.
    is_same_origin = request.headers.get("Sec-Fetch-Site", "same-origin") == "same-origin"
    sent = form.get("form_key", "")
    return bool(form_key) and is_same_origin and secrets.compare_digest(form_key.encode(), sent.encode())
