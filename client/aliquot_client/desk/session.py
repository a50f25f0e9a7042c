"""Who is let in: the one browser that opened the login link, on pages of the desk's own.

Browsers send a cookie to every port of a host, so another program on this machine could collect it. The
pages therefore lie under a secret path, and the cookie is sent to that path alone.
"""

import re
import secrets
from dataclasses import dataclass, field

from starlette.requests import Request
from starlette.responses import PlainTextResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Receive, Scope, Send

# Any port, since an SSH tunnel may have another at its near end.
_LOOPBACK = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:[0-9]{1,5})?")


def _secret() -> str:
    return secrets.token_hex(16)


def _is_same(given: str, secret: str) -> bool:
    return bool(secret) and secrets.compare_digest(given.encode(errors="replace"), secret.encode())


@dataclass(repr=False)
class Session:
    login_key: str = field(default_factory=_secret)
    """Empty once it has been used."""
    form_key: str = field(default_factory=_secret)
    root: str = field(default_factory=lambda: f"/desk/{_secret()}")
    _cookie_name: str = field(default_factory=lambda: f"desk_{_secret()}")
    _cookie: str = field(default_factory=_secret)

    def sign_in(self, request: Request) -> Response | None:
        """None for a wrong or used key. Call it on the event loop, so that two calls cannot both pass."""
        if request.method != "GET" or not _is_same(request.query_params.get("key", ""), self.login_key):
            return None
        self.login_key = ""
        response = RedirectResponse(f"{self.root}/", 303)
        response.set_cookie(self._cookie_name, self._cookie, path=self.root, httponly=True)
        return response

    def admits(self, request: Request) -> bool:
        return _is_same(request.cookies.get(self._cookie_name, ""), self._cookie)


class LoopbackOnly:
    """Turns away a host name that was pointed at this machine, and a request that another page made."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers = Request(scope).headers
        host = headers.get("Host", "")
        is_from_here = headers.get("Sec-Fetch-Site", "none") in ("none", "same-origin")
        # A link in webmail may lead here. What it opens, the other page cannot read.
        is_link = scope["method"] == "GET" and headers.get("Sec-Fetch-Dest") == "document"
        if not _LOOPBACK.fullmatch(host):
            app: ASGIApp = PlainTextResponse("The desk answers only as 127.0.0.1 or localhost.\n", 421)
        elif headers.get("Origin", f"http://{host}") != f"http://{host}" or not (is_from_here or is_link):
            app = PlainTextResponse("The desk takes no request from another site.\n", 403)
        else:
            app = self._app
        await app(scope, receive, send)
