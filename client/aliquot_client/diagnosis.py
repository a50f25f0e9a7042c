"""Why a coordinator cannot be reached. gRPC says "socket closed" for most causes, so go step by step."""

import datetime as dt
import http.client
import socket
import ssl
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from urllib.parse import SplitResult

import grpc
from cryptography import x509
from grpc_health.v1 import health_pb2, health_pb2_grpc

from aliquot.clock import utc_now
from aliquot.errors import AliquotError
from aliquot.safe_text import one_line
from aliquot.wire import certificates
from aliquot.wire.address import Address, chosen_proxy, proxy_headers
from aliquot.wire.causes import Cause, cause_of
from aliquot.wire.channel import open_channel, open_enrolment_channel
from aliquot.wire.identity import Identity
from aliquot.wire.invite import Invite
from aliquot.wire.v1 import membership_pb2, membership_pb2_grpc
from aliquot_client.connection import how_to_rejoin

_SECONDS = 5
# OpenSSL's codes for a certificate that is not yet valid, and one that has expired.
_OUT_OF_DATE = (9, 10)
_CLOCK_TOLERANCE = dt.timedelta(minutes=5)


@dataclass(frozen=True)
class DiagnosticStep:
    check: str
    detail: str
    cause: str | None = None
    """None where the check passed."""


class _FaultError(Exception):
    def __init__(self, check: str, cause: str, detail: str) -> None:
        self.finding = DiagnosticStep(check, detail, cause)


def diagnose_member(identity: Identity) -> list[DiagnosticStep]:
    return _until_fault(_member_checks(identity))


def diagnose_invite(invite: Invite, proxy: str | None) -> list[DiagnosticStep]:
    """The invite's token is never sent, so the invite stays usable."""
    return _until_fault(_invite_checks(invite, proxy))


def _until_fault(checks: Iterator[DiagnosticStep]) -> list[DiagnosticStep]:
    findings = []
    try:
        for finding in checks:
            findings.append(finding)
    except _FaultError as fault:
        findings.append(fault.finding)
    return findings


def _when(moment: dt.datetime) -> str:
    return f"{moment:%Y-%m-%d %H:%M} UTC"


def _wrong_clock(check: str, finding: str) -> _FaultError:
    now = _when(utc_now())
    return _FaultError(
        check, "clock", f"{finding} This machine's clock says {now}: set it right if it is wrong."
    )


def _member_checks(identity: Identity) -> Iterator[DiagnosticStep]:
    held = identity.certificate
    if identity.has_expired:
        detail = (
            f"This home's certificate expired on {_when(held.not_valid_after_utc)}, and this machine's clock "
            f"says {_when(utc_now())}. {how_to_rejoin(identity)}"
        )
        raise _FaultError("certificate", "expired", detail)
    if utc_now() < held.not_valid_before_utc:
        raise _wrong_clock(
            "certificate", f"This home's certificate starts on {_when(held.not_valid_before_utc)}."
        )
    yield DiagnosticStep(
        "certificate", f"{identity.role} {identity.name!r}, until {_when(held.not_valid_after_utc)}"
    )
    yield from _route_checks(identity.address, identity.authority, identity.proxy)
    yield from _membership_checks(identity)


def _invite_checks(invite: Invite, proxy: str | None) -> Iterator[DiagnosticStep]:
    if utc_now() >= invite.expires_at:
        detail = (
            f"The invite expired on {_when(invite.expires_at)}, and this machine's clock says "
            f"{_when(utc_now())}. Ask the curator for a new one."
        )
        raise _FaultError("invite", "expired", detail)
    yield DiagnosticStep("invite", f"for the {invite.role} {invite.name!r}, until {_when(invite.expires_at)}")
    for address in (invite.enrol_address, invite.address):
        yield from _route_checks(address, invite.authority, proxy)
    if invite.enrol_host:
        yield _routing_check(invite, proxy)


def _routing_check(invite: Invite, proxy: str | None) -> DiagnosticStep:
    """Both services show the same names, but only enrolment answers a caller that has no certificate."""
    for address, service in ((invite.enrol_address, "enrolment"), (invite.address, "members")):
        with open_enrolment_channel(address, invite.authority, proxy) as channel:
            call = health_pb2_grpc.HealthStub(channel).Check.future(health_pb2.HealthCheckRequest(), _SECONDS)
            if (call.exception() is None) != (service == "enrolment"):
                raise _misrouted("routing", address, service)
    return DiagnosticStep("routing", "each name leads to its own service")


def _misrouted(check: str, address: Address, service: str) -> _FaultError:
    detail = (
        f"{address} leads to the coordinator, but not to its port for {service}. Ask the curator to check "
        "where the balancer sends that name and port, or for a new invite."
    )
    return _FaultError(check, "port", detail)


def _route_checks(
    address: Address, authority: x509.Certificate, configured: str | None
) -> Iterator[DiagnosticStep]:
    try:
        proxy = chosen_proxy(address.host, configured)
    except AliquotError as error:
        raise _FaultError("connection", "proxy", str(error)) from None
    connect = partial(_tunnel, proxy, address) if proxy else partial(_dial, address)
    with closing(connect()) as connection:
        yield DiagnosticStep(
            "connection", f"{address}, " + (f"through {_shown(proxy)}" if proxy else "with no proxy")
        )
        presented = _presented_certificate(connection, address)
    is_trusted = certificates.is_issued_by(presented, authority)
    if not is_trusted and presented.issuer == authority.subject:
        with closing(connect()) as connection:
            is_trusted = _is_from_successor(connection, address, authority)
    _check_coordinator(presented, address, authority, is_trusted=is_trusted)
    yield DiagnosticStep(
        "coordinator", f"its certificate is from the right CA, names {address.host} and is in date"
    )


def _dial(address: Address) -> socket.socket:
    try:
        return socket.create_connection((address.host, address.port), _SECONDS)
    except socket.gaierror:
        detail = (
            f"The name {address.host} does not resolve here. Check it with the curator; if this network "
            "needs a proxy, set ALIQUOT_PROXY."
        )
        raise _FaultError("connection", "dns", detail) from None
    except OSError as error:
        detail = (
            f"Nothing answers on port {address.port} of {address.host} ({error.strerror or 'timed out'}). Is "
            "`aliquot server run` running there, and does the firewall allow that port? If this network "
            "needs a proxy, set ALIQUOT_PROXY."
        )
        raise _FaultError("connection", "port", detail) from None


def _shown(proxy: SplitResult) -> str:
    """Without its password."""
    return f"the proxy {proxy.hostname}:{proxy.port}"


def _tunnel(proxy: SplitResult, address: Address) -> socket.socket:
    connection = http.client.HTTPConnection(proxy.hostname or "", proxy.port, timeout=_SECONDS)
    connection.set_tunnel(address.host, address.port, proxy_headers(proxy))
    try:
        connection.connect()
    except (OSError, http.client.HTTPException) as error:
        connection.close()
        raise _FaultError("connection", "proxy", _proxy_trouble(proxy, address, error)) from None
    tunnel: socket.socket = connection.sock
    return tunnel


def _proxy_trouble(proxy: SplitResult, address: Address, error: Exception) -> str:
    said, shown = one_line(str(error), 200), _shown(proxy)
    if "failed: 407" in said:
        return f"A login is needed for {shown}. Write it as http://USER:PASSWORD@HOST:PORT."
    if said.startswith("Tunnel"):
        return (
            f"No tunnel to {address} was given by {shown} ({said}). Ask its operator to allow CONNECT to "
            "that port, and check that the coordinator is running."
        )
    return f"Cannot use {shown} ({said}). Check its address, in --proxy, ALIQUOT_PROXY or https_proxy."


def _presented_certificate(connection: socket.socket, address: Address) -> x509.Certificate:
    # Unverified so as to see what is wrong with it. Nothing is sent on this connection.
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.set_alpn_protocols(["h2"])
    try:
        with context.wrap_socket(connection, server_hostname=address.host) as secured:
            return x509.load_der_x509_certificate(secured.getpeercert(binary_form=True) or b"")
    except (OSError, ValueError, x509.InvalidVersion):
        detail = (
            f"Whatever answers at {address} does not speak TLS, or not under that name. Check the port with "
            "the curator. A balancer that routes by name must know this one, and a firewall must allow it."
        )
        raise _FaultError("coordinator", "port", detail) from None


def _is_from_successor(connection: socket.socket, address: Address, authority: x509.Certificate) -> bool:
    """After a rotation the coordinator sends links to its earlier CAs, which only a handshake sees."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.load_verify_locations(cadata=certificates.certificate_pem(authority).decode())
    context.set_alpn_protocols(["h2"])
    try:
        context.wrap_socket(connection, server_hostname=address.host).close()
    except OSError as error:
        return getattr(error, "verify_code", None) in _OUT_OF_DATE
    return True


def _check_coordinator(
    presented: x509.Certificate, address: Address, authority: x509.Certificate, *, is_trusted: bool
) -> None:
    if not is_trusted and presented.issuer == authority.subject:
        detail = (
            f"The certificate at {address} bears the CA's name, but not its key. Tell the curator: a replica "
            "or a restored backup may be from before the CA was rotated."
        )
        raise _FaultError("coordinator", "another_ca", detail)
    if not is_trusted:
        issuer = one_line(presented.issuer.rfc4514_string())
        detail = (
            f"The certificate at {address} is from another CA ({issuer}). "
            "Either a proxy inspects TLS there and must exempt this host, or the curator's balancer sends "
            "this name to a web site, or the coordinator was set up anew and you need a new invite."
        )
        raise _FaultError("coordinator", "another_ca", detail)
    names = _names_in(presented)
    if address.host.lower() not in names:
        detail = (
            f"The coordinator's certificate names {one_line(', '.join(names))}, not {address.host}. "
            "Ask the curator to add that name, or for an invite with one of those."
        )
        raise _FaultError("coordinator", "wrong_name", detail)
    start, end = presented.not_valid_before_utc, presented.not_valid_after_utc
    if not start <= utc_now() <= end:
        finding = (
            f"The coordinator's certificate is valid from {_when(start)} to {_when(end)}; tell the curator."
        )
        raise _wrong_clock("coordinator", finding)


def _names_in(certificate: x509.Certificate) -> list[str]:
    try:
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except (x509.ExtensionNotFound, ValueError):
        return []
    return [str(name.value).lower() for name in names]


def _membership_checks(identity: Identity) -> Iterator[DiagnosticStep]:
    try:
        with open_channel(identity) as channel:
            stub = membership_pb2_grpc.MemberServiceStub(channel)
            described = stub.Describe(membership_pb2.DescribeRequest(), timeout=_SECONDS)
    except grpc.RpcError as error:
        raise _refusal(error, identity) from None
    yield DiagnosticStep(
        "membership", f"accepted as the {one_line(described.role)} {one_line(described.name)!r}"
    )
    ahead = utc_now().timestamp() - described.now.seconds
    if abs(ahead) > _CLOCK_TOLERANCE.total_seconds():
        side = "ahead of" if ahead > 0 else "behind"
        raise _wrong_clock("clock", f"This machine is {abs(ahead) / 60:,.0f} minutes {side} the coordinator.")
    yield DiagnosticStep("clock", "agrees with the coordinator's")


def _refusal(error: grpc.RpcError, identity: Identity) -> _FaultError:
    code, cause, said = error.code(), cause_of(error), one_line(error.details() or "")
    if code in (grpc.StatusCode.UNAUTHENTICATED, grpc.StatusCode.PERMISSION_DENIED):
        kind = "expired" if cause in (Cause.CERTIFICATE_EXPIRED, Cause.ACCESS_ENDED) else "revoked"
        return _FaultError("membership", kind, f'The coordinator says: "{said}" {how_to_rejoin(identity)}')
    if code == grpc.StatusCode.UNIMPLEMENTED:
        return _misrouted("membership", identity.address, "members")
    if code == grpc.StatusCode.UNAVAILABLE and cause == Cause.UNREACHED:
        finding = (
            "The coordinator hung up on this home's certificate, which is in date here: by the coordinator's "
            "clock it may not be."
        )
        return _wrong_clock("membership", finding)
    return _FaultError("membership", "coordinator", f'The coordinator answered {code.name}: "{said}"')
