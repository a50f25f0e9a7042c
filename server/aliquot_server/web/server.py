"""The web site's listener, on the coordinator's event loop."""

import asyncio
import socket
import ssl
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import uvicorn
from uvicorn.protocols.http.h11_impl import H11Protocol

from aliquot.errors import AliquotError
from aliquot.web import security_headers
from aliquot.wire.address import Address
from aliquot_server.home import CoordinatorHome
from aliquot_server.web.app import build_app
from aliquot_server.web.files import DOWNLOAD_KEY

MAX_CONNECTIONS = 500
IDLE_SECONDS = 60.0
_GRACE_SECONDS = 3
# uvicorn ticks ten times a second.
_TICKS_A_LOOK = 10
# Given none at all, OpenSSL would ask for an encrypted key's password at the terminal.
_NO_PASSWORD = "none"


class _Connection(H11Protocol):
    """uvicorn waits for ever for a request that never comes, and such connections would use up the limit."""

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._watch = self.loop.call_later(IDLE_SECONDS, self._look, None)

    def connection_lost(self, exc: Exception | None) -> None:
        self._watch.cancel()
        super().connection_lost(exc)

    def _look(self, ended_before: object) -> None:
        """Hang up unless a request has been in progress since the last look."""
        if self.cycle is ended_before:
            self.transport.abort()
            return
        has_ended = self.cycle.response_complete or self.transport.is_closing()
        # The end of a download may still be in this process's buffers.
        is_draining = has_ended and DOWNLOAD_KEY in self.cycle.scope
        seconds = security_headers.STALL_SECONDS if is_draining else IDLE_SECONDS
        self._watch = self.loop.call_later(seconds, self._look, self.cycle if has_ended else None)


class _Server(uvicorn.Server):
    _pair_in_use: list[bytes] | None = None

    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Signals are the coordinator's to handle."""
        yield

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        """By default, closing TLS drops whatever a slow reader has not taken within 30 seconds."""
        await super().startup([])
        config, state = self.config, self.server_state
        for listener in sockets or ():
            server = await asyncio.get_running_loop().create_server(
                lambda: _Connection(config, state, self.lifespan.state),
                sock=listener,
                backlog=config.backlog,
                ssl=config.ssl,
                ssl_shutdown_timeout=security_headers.STALL_SECONDS if config.ssl else None,
            )
            self.servers.append(server)

    async def on_tick(self, counter: int) -> bool:
        if self.config.ssl and counter % _TICKS_A_LOOK == 0:
            self._take_renewed_certificate(self.config.ssl)
        return await super().on_tick(counter)

    def _take_renewed_certificate(self, context: ssl.SSLContext) -> None:
        files = str(self.config.ssl_certfile), str(self.config.ssl_keyfile)
        # A pair caught halfway through its renewal fails on a spare context, and the old one stays.
        with suppress(OSError):
            content = [Path(file).read_bytes() for file in files]
            if content != self._pair_in_use:
                for each in (ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), context):
                    each.load_cert_chain(*files, _NO_PASSWORD)
                self._pair_in_use = content


class WebServer:
    def __init__(self, coordinator: CoordinatorHome) -> None:
        self._coordinator = coordinator
        self._running: tuple[_Server, asyncio.Task[None]] | None = None

    async def start(self) -> None:
        """Returns once listening."""
        server = _Server(self._configure())
        config = self._coordinator.config
        listener = _listen(Address(host=config.web_bind_host, port=config.web_port))
        task = asyncio.create_task(server.serve([listener]))
        self._running = server, task
        while not (server.started and server.servers):
            await asyncio.wait([task], timeout=0.005)
            if task.done():
                task.result()
                raise AliquotError("The web site stopped as it started. See the log.")

    async def stop(self) -> None:
        if self._running is not None:
            (server, task), self._running = self._running, None
            server.should_exit = True
            await task

    def _configure(self) -> uvicorn.Config:
        config, home = self._coordinator.config, self._coordinator.home
        certificate, key = (
            None if name is None else home / Path(name).expanduser()
            for name in (config.web_certificate, config.web_key)
        )
        settings = uvicorn.Config(
            build_app(self._coordinator),
            http=_Connection,
            ws="none",
            lifespan="off",
            log_config=None,
            # Downloads have their own log, and nothing else about a visitor is kept.
            access_log=False,
            server_header=False,
            proxy_headers=False,
            limit_concurrency=MAX_CONNECTIONS,
            timeout_graceful_shutdown=_GRACE_SECONDS,
            ssl_certfile=certificate,
            ssl_keyfile=key,
            ssl_keyfile_password=_NO_PASSWORD,
            ssl_ciphers="ECDHE+AESGCM:ECDHE+CHACHA20",
        )
        try:
            settings.load()
        except OSError as error:
            cause = "they are not a PEM pair" if isinstance(error, ssl.SSLError) else error.strerror
            raise AliquotError(
                f"Cannot use the web certificate {certificate} with the key {key}: {cause}. Set "
                "web_certificate and web_key to a PEM chain and its unencrypted key."
            ) from None
        return settings


def _listen(address: Address) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        listener = socket.create_server(
            (address.host, address.port), family=family, dualstack_ipv6=address.host == "::"
        )
    except OSError:
        raise AliquotError(
            f"Cannot listen on {address} for the web site: the port is taken, or the address is not this "
            "machine's. Stop the other program, or change web_port in coordinator.toml."
        ) from None
    # Accepted sockets inherit this; without it each response waits for a delayed acknowledgement.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
