"""TLS channels to a coordinator, and its failures in words. There is no plaintext mode."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import grpc
from cryptography import x509

from aliquot import limits
from aliquot.errors import CoordinatorError
from aliquot.safe_text import printable
from aliquot.wire.address import Address, proxy_for
from aliquot.wire.causes import Cause, cause_of
from aliquot.wire.certificates import certificate_pem, key_pem
from aliquot.wire.identity import Identity
from aliquot.wire.stalls import TRANSPORT_OPTIONS

CALL_SECONDS = 30
# A first call waits this long for a coordinator that has only just been started.
STARTUP_SECONDS = 10
# The server accepts pings at up to twice this rate; a client that pings faster is cut off.
KEEPALIVE_MS = 60_000
Options = list[tuple[str, int | str]]


def channel_options(address: Address, proxy: str | None) -> Options:
    proxy = proxy_for(address.host, proxy)
    if proxy:
        # Unless this is set, gRPC applies no_proxy even to a proxy given by name.
        os.environ["no_grpc_proxy"] = ""  # noqa: SIM112 (gRPC's own spelling)
    return [
        ("grpc.http_proxy", proxy) if proxy else ("grpc.enable_http_proxy", 0),
        ("grpc.max_receive_message_length", limits.MAX_MESSAGE_BYTES),
        ("grpc.enable_channelz", 0),
        # Callers retry for themselves, and gRPC's own retries would buffer every message.
        ("grpc.enable_retries", 0),
        ("grpc.keepalive_time_ms", KEEPALIVE_MS),
        *TRANSPORT_OPTIONS,
        ("grpc.http2.max_pings_without_data", 0),
        ("grpc.initial_reconnect_backoff_ms", 250),
        ("grpc.max_reconnect_backoff_ms", 5_000),
        # Otherwise a new channel inherits the connection, and the backoff, of an old one.
        ("grpc.use_local_subchannel_pool", 1),
    ]


def credentials_of(identity: Identity) -> grpc.ChannelCredentials:
    return grpc.ssl_channel_credentials(
        certificate_pem(identity.authority), key_pem(identity.key), certificate_pem(identity.certificate)
    )


def open_channel(identity: Identity) -> grpc.Channel:
    """Mutual TLS to the member's coordinator."""
    if identity.has_expired:
        expiry = identity.certificate.not_valid_after_utc
        raise CoordinatorError(
            f"This home's certificate expired on {expiry:%Y-%m-%d %H:%M} UTC. "
            f"Ask the curator for a new invite for {identity.name!r} and run `aliquot join INVITE` with the "
            "same --home. A site keeps its ledger, tables and budgets."
        )
    options = channel_options(identity.address, identity.proxy)
    return grpc.secure_channel(f"dns:///{identity.address}", credentials_of(identity), options)


def open_enrolment_channel(address: Address, authority: x509.Certificate, proxy: str | None) -> grpc.Channel:
    credentials = grpc.ssl_channel_credentials(certificate_pem(authority))
    return grpc.secure_channel(f"dns:///{address}", credentials, channel_options(address, proxy))


def explain(error: grpc.RpcError, address: Address) -> str:
    """The coordinator's own words where it refused; otherwise where to look."""
    if cause_of(error) == Cause.UNREACHED:
        return (
            f"Cannot reach the coordinator at {address}, or it did not accept this certificate. Check that "
            "`aliquot server run` is running there; `aliquot diagnose` finds the cause."
        )
    if error.code() == grpc.StatusCode.UNIMPLEMENTED:
        return "The coordinator's Aliquot is too old for this command. Ask the curator to upgrade it."
    return printable(error.details() or "") or f"The coordinator answered {error.code().name}. See its log."


@contextmanager
def explained(address: Address) -> Iterator[None]:
    """Turn a failed call into a CoordinatorError."""
    try:
        yield
    except grpc.RpcError as error:
        raise CoordinatorError(explain(error, address)) from error
