"""The desk's listener."""

import signal
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import uvicorn

from aliquot.errors import AliquotError
from aliquot.wire.identity import has_joined
from aliquot_client.connection import load_site_identity
from aliquot_client.desk import address
from aliquot_client.desk.app import build_app
from aliquot_client.desk.readings import Readings
from aliquot_client.desk.session import Session
from aliquot_client.desk.visit import Desk
from aliquot_client.ledger import integrity

# So that a desk that was forgotten does not stay open.
OPEN_HOURS = 12
MAX_CONNECTIONS = 100
_GRACE_SECONDS = 2


class DeskServer(uvicorn.Server):
    """`port` 0 takes any free one. None takes the last that was given, or the default."""

    def __init__(self, home: Path, port: int | None, steward: str) -> None:
        site = load_site_identity(home).name if has_joined(home) else "This site"
        with integrity.open_checked(home, create=has_joined(home)) as ledger:
            self._listener = _listen(address.usual_port(ledger) if port is None else port)
            if port:
                ledger.set_note(address.PORT_NOTE, str(port))
        desk = Desk(home, site, steward, Session(), Readings(home), self.close)
        self.link = f"{address.desk_url(self._listener.getsockname()[1])}/login?key={desk.session.login_key}"
        self._closes_at = time.time() + 3_600 * OPEN_HOURS
        settings = uvicorn.Config(
            build_app(desk),
            loop="asyncio",
            http="h11",
            ws="none",
            lifespan="off",
            log_config=None,
            # An address holds a secret.
            access_log=False,
            server_header=False,
            proxy_headers=False,
            limit_concurrency=MAX_CONNECTIONS,
            timeout_graceful_shutdown=_GRACE_SECONDS,
        )
        super().__init__(settings)

    def serve_until_closed(self) -> None:
        self.run([self._listener])

    def close(self) -> None:
        self.should_exit = True

    async def on_tick(self, counter: int) -> bool:
        return await super().on_tick(counter) or time.time() > self._closes_at


def serve(home: Path, port: int | None, steward: str, announce: Callable[[str], None]) -> None:
    """Until Ctrl-C, SIGTERM, or the desk's own button. `announce` is given the login link."""
    server = DeskServer(home, port, steward)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt):
        announce(server.link)
        server.serve_until_closed()


def _listen(port: int) -> socket.socket:
    try:
        listener = socket.create_server((address.HOST, port))
    except OSError:
        raise AliquotError(
            f"Cannot listen on {address.HOST}:{port}: the port is taken, or is closed to this user. "
            "Close any other desk, or choose another --port."
        ) from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
