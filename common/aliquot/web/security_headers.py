"""What every response passes through: protective headers, and silence about unexpected errors."""

import asyncio

from starlette.datastructures import MutableHeaders
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from aliquot.logs import log_failure

# For one block of a download on a slow line, behind the kernel's own buffer.
STALL_SECONDS = 1_200
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; "
    "connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    # Access can end at any moment, so no cache may answer for the server.
    "Cache-Control": "no-store",
}


class SecurityHeaders:
    def __init__(self, app: ASGIApp, is_https: bool, name: str = "coordinator") -> None:
        self._app, self._name = app, name
        self._headers = _HEADERS | ({"Strict-Transport-Security": "max-age=15552000"} if is_https else {})

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        has_started = False

        async def send_with_headers(message: Message) -> None:
            nonlocal has_started
            if message["type"] == "http.response.start":
                has_started, headers = True, MutableHeaders(scope=message)
                for name, value in self._headers.items():
                    headers.setdefault(name, value)
            # A reader that stops reading must not hold its place for ever.
            async with asyncio.timeout(STALL_SECONDS):
                await send(message)

        try:
            await self._app(scope, receive, send_with_headers)
        except Exception as error:
            log_failure("web_failed", error)
            if not has_started:
                failure = PlainTextResponse(f"The {self._name} failed. Its log says where.\n", 500)
                await failure(scope, receive, send_with_headers)
