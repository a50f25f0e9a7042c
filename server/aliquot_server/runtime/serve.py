"""`aliquot server run`: the two gRPC ports, the web site and the scheduler, on one event loop."""

import asyncio
import gc
import shutil
import signal
import tempfile
import threading
from collections.abc import AsyncIterator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager, suppress
from pathlib import Path

import grpc
from filelock import FileLock, Timeout
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from prometheus_client import start_http_server

from aliquot import limits
from aliquot.clock import utc_now
from aliquot.errors import AliquotError
from aliquot.files import make_private_folder
from aliquot.logs import log_event
from aliquot.wire import certificates
from aliquot.wire.address import Address
from aliquot.wire.channel import KEEPALIVE_MS
from aliquot.wire.stalls import TRANSPORT_OPTIONS
from aliquot.wire.v1 import curator_pb2_grpc, membership_pb2_grpc, site_pb2_grpc
from aliquot_server import metrics
from aliquot_server.home import CoordinatorHome
from aliquot_server.notifications import notifying
from aliquot_server.runtime.local_address import LocalAddress
from aliquot_server.runtime.scheduler import Scheduler
from aliquot_server.services.admin import add_admin_service
from aliquot_server.services.auth import Authenticator
from aliquot_server.services.curator import CuratorService
from aliquot_server.services.membership import EnrolmentService, MemberService
from aliquot_server.services.poll_wakeup import PollWakeup
from aliquot_server.services.releases import add_release_service
from aliquot_server.services.site import SiteService
from aliquot_server.web.server import WebServer

MAX_OPEN_CALLS = 20_000
MAX_OPEN_ENROLMENTS = 500
MAX_ENROLMENT_BYTES = 4 << 10
MAX_STREAMS_PER_CONNECTION = 32
_WORKER_THREADS = 8
_GRACE_SECONDS = 5
_OBJECTS_BETWEEN_COLLECTIONS = 10_000
_OPTIONS = [
    # Otherwise a second coordinator on the same port would silently take half of the connections.
    ("grpc.so_reuseport", 0),
    ("grpc.enable_channelz", 0),
    ("grpc.max_concurrent_streams", MAX_STREAMS_PER_CONNECTION),
    ("grpc.keepalive_time_ms", 2 * KEEPALIVE_MS),
    *TRANSPORT_OPTIONS,
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.min_ping_interval_without_data_ms", KEEPALIVE_MS // 2),
    ("grpc.server_handshake_timeout_ms", 20_000),
    # Nothing is sent compressed, so nothing need be inflated.
    ("grpc.compression_enabled_algorithms_bitset", 1),
]
_LOOPBACK_NAMES = ("localhost", "127.0.0.1", "::1")


@asynccontextmanager
async def serving(
    coordinator: CoordinatorHome, metrics_address: Address | None = None
) -> AsyncIterator[None]:
    """Listen until the block ends, then let calls in progress finish."""
    config = coordinator.config
    coordinator.refresh_local_curator()
    async with AsyncExitStack() as stack:
        scratch = stack.enter_context(scratch_folder(coordinator.home))
        stack.enter_context(notifying(coordinator))
        authenticator, wakeup, checks = (
            Authenticator(coordinator.database),
            PollWakeup(),
            health.aio.HealthServicer(),
        )

        members = _server(limits.MAX_MESSAGE_BYTES, MAX_OPEN_CALLS)
        membership_pb2_grpc.add_MemberServiceServicer_to_server(
            MemberService(coordinator, authenticator), members
        )
        site_pb2_grpc.add_SiteServiceServicer_to_server(
            SiteService(authenticator, wakeup, scratch, lambda: coordinator.authority.announcement), members
        )
        curator_pb2_grpc.add_CuratorServiceServicer_to_server(CuratorService(authenticator), members)
        add_release_service(members, coordinator, authenticator)
        add_admin_service(members, coordinator, authenticator)
        enrolment = _server(MAX_ENROLMENT_BYTES, MAX_OPEN_ENROLMENTS, ("grpc.max_connection_idle_ms", 30_000))
        membership_pb2_grpc.add_EnrolmentServiceServicer_to_server(EnrolmentService(coordinator), enrolment)

        for server, port in ((members, config.port), (enrolment, config.enrol_port)):
            health_pb2_grpc.add_HealthServicer_to_server(checks, server)
            address = Address(host=config.bind_host, port=port)
            try:
                server.add_secure_port(
                    str(address), server_credentials(coordinator, mutual=server is members)
                )
            except RuntimeError:
                raise _cannot_listen(address) from None
            await server.start()
            stack.push_async_callback(server.stop, _GRACE_SECONDS)

        local_address = LocalAddress(coordinator)
        local_address.offer()
        stack.callback(local_address.withdraw)
        web = WebServer(coordinator)
        await web.start()
        stack.push_async_callback(web.stop)
        if metrics_address:
            metrics.start_at_zero()
            try:
                exporter, _ = start_http_server(metrics_address.port, metrics_address.host)
            except OSError:
                raise _cannot_listen(metrics_address) from None
            stack.callback(exporter.shutdown)

        async def report_health(healthy: bool) -> None:
            statuses = health_pb2.HealthCheckResponse
            await checks.set("", statuses.SERVING if healthy else statuses.NOT_SERVING)

        scheduler = Scheduler(coordinator, authenticator, wakeup, scratch)
        for duty in (scheduler.watch_rounds(report_health), scheduler.do_chores()):
            stack.callback(asyncio.create_task(duty).cancel)
        stack.callback(wakeup.close)
        stack.push_async_callback(checks.enter_graceful_shutdown)
        log_event(
            "listening",
            host=config.bind_host,
            port=config.port,
            enrol_port=config.enrol_port,
            web=config.public_web_url,
        )
        yield


async def serve_until_signalled(coordinator: CoordinatorHome, metrics_address: Address | None) -> None:
    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(_WORKER_THREADS))
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    async with serving(coordinator, metrics_address):
        # The collector would otherwise walk every imported module again and again under load.
        gc.freeze()
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        await stop.wait()
    log_event("stopped")


def _server(message_bytes: int, open_calls: int, *more: tuple[str, int]) -> grpc.aio.Server:
    options = [*_OPTIONS, ("grpc.max_receive_message_length", message_bytes), *more]
    return grpc.aio.server(options=options, maximum_concurrent_rpcs=open_calls)


def _cannot_listen(address: Address) -> AliquotError:
    return AliquotError(
        f"Cannot listen on {address}: the port is taken, or the address is not this machine's. Stop the "
        "other program, or choose another with --bind, --listen-port or --metrics-port."
    )


def server_credentials(coordinator: CoordinatorHome, *, mutual: bool) -> grpc.ServerCredentials:
    """The server's TLS certificate lives in memory, and renews itself between handshakes."""
    config, authority = coordinator.config, coordinator.authority
    hosts = [
        config.host,
        config.enrol_host or config.host,
        *config.other_names,
        config.local_address.host,
        *_LOOPBACK_NAMES,
    ]
    lock, renew_at = threading.Lock(), utc_now()

    def issue() -> grpc.ServerCertificateConfiguration:
        nonlocal renew_at, authority
        authority = coordinator.authority
        key, certificate = authority.newest.issue_server(hosts, coordinator.certificate_lifetime)
        accepted = authority.accepted()
        renew_at = min([certificates.renewal_time(certificate), *accepted.values()])
        metrics.CERTIFICATE_EXPIRY.set(certificate.not_valid_after_utc.timestamp())
        # With the links, a member that trusts any earlier CA can verify it.
        chain = [certificate, *(each.forward for each in reversed(authority.rotations))]
        pair = (certificates.key_pem(key), b"".join(map(certificates.certificate_pem, chain)))
        roots = b"".join(map(certificates.certificate_pem, accepted))
        return grpc.ssl_server_certificate_configuration([pair], roots if mutual else None)

    def renew_if_due() -> grpc.ServerCertificateConfiguration | None:
        with lock:
            if utc_now() < renew_at and authority is coordinator.authority:
                return None
            log_event("server_certificate_renewed")
            return issue()

    # The stubs omit that None keeps the current certificate.
    return grpc.dynamic_ssl_server_credentials(issue(), renew_if_due, mutual)  # type: ignore[arg-type]


@contextmanager
def scratch_folder(home: Path) -> Iterator[Path]:
    """In the home, since the system's temporary folder may be held in memory. Clears those of killed runs."""
    root = home / "scratch"
    make_private_folder(root)
    with FileLock(root / "lock"):
        for leftover in root.glob("run-*"):
            with suppress(Timeout), FileLock(leftover / "lock", timeout=0):
                shutil.rmtree(leftover, ignore_errors=True)
        folder = Path(tempfile.mkdtemp(prefix="run-", dir=root))
        in_use = FileLock(folder / "lock")
        in_use.acquire()
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        in_use.release()
