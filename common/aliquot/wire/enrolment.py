"""Joining a coordinator, and keeping the certificate fresh."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import grpc
from cryptography import x509

from aliquot.errors import AliquotError, CoordinatorError
from aliquot.wire import certificates
from aliquot.wire.channel import (
    CALL_SECONDS,
    STARTUP_SECONDS,
    explained,
    open_channel,
    open_enrolment_channel,
)
from aliquot.wire.identity import Identity, has_joined, own_key
from aliquot.wire.invite import Invite
from aliquot.wire.lineage import authorities_with
from aliquot.wire.v1 import membership_pb2, membership_pb2_grpc


def enrol(invite: Invite, key: certificates.PrivateKey, proxy: str | None = None) -> Identity:
    """Trade an invite for a certificate. The key never leaves this machine."""
    request = membership_pb2.EnrolRequest(
        token=invite.token, certificate_request=certificates.certificate_request(key), follows_rotation=True
    )
    address = invite.enrol_address
    with open_enrolment_channel(address, invite.authority, proxy) as channel, explained(address):
        stub = membership_pb2_grpc.EnrolmentServiceStub(channel)
        response = stub.Enrol(request, timeout=STARTUP_SECONDS, wait_for_ready=True)
    certificate, authority, earlier = _checked(response, key, invite.authority, invite.name, invite.role)
    return Identity(invite.address, authority, certificate, key, proxy, earlier)


def join(invite: Invite, home: Path, proxy: str | None = None) -> Identity:
    """Enrol and store the identity. A home may join again, as the same member of the same coordinator."""
    if has_joined(home):
        held = Identity.load(home)
        # A CA's name is random, and outlasts its rotations.
        if (held.authority.subject, held.name, held.role) != (
            invite.authority.subject,
            invite.name,
            invite.role,
        ):
            raise AliquotError(
                f"{home} is already the {held.role} {held.name!r} of the coordinator at {held.address}. "
                f"Use another --home or, to move this home with its ledger, delete {home / 'identity'} first."
            )
        proxy = proxy or held.proxy
    identity = enrol(invite, own_key(home), proxy)
    identity.save(home)
    return identity


def renew(identity: Identity, channel: grpc.Channel, home: Path) -> Identity:
    """Fetch and store a fresh certificate, from the newest CA. Open a new channel to use it."""
    request = membership_pb2.RenewRequest(
        certificate_request=certificates.certificate_request(identity.key), follows_rotation=True
    )
    response = membership_pb2_grpc.MemberServiceStub(channel).Renew(request, timeout=CALL_SECONDS)
    certificate, authority, earlier = _checked(
        response, identity.key, identity.authority, identity.name, identity.role
    )
    renewed = replace(identity, certificate=certificate, authority=authority, earlier_authorities=earlier)
    renewed.save(home)
    return renewed


@contextmanager
def connect(home: Path) -> Iterator[grpc.Channel]:
    """A channel for one command. It renews the certificate when due, and explains a failed call."""
    identity = Identity.load(home)
    with open_channel(identity) as channel, explained(identity.address):
        stub = membership_pb2_grpc.MemberServiceStub(channel)
        described = stub.Describe(
            membership_pb2.DescribeRequest(), timeout=STARTUP_SECONDS, wait_for_ready=True
        )
        if identity.is_due_for_renewal or identity.is_behind(described.newest_authority):
            # The certificate is still valid, so a read-only home is no reason to fail the command.
            with suppress(OSError):
                renew(identity, channel, home)
        yield channel


def _checked(
    response: membership_pb2.EnrolResponse | membership_pb2.RenewResponse,
    key: certificates.PrivateKey,
    trusted: x509.Certificate,
    name: str,
    role: str,
) -> tuple[x509.Certificate, x509.Certificate, tuple[x509.Certificate, ...]]:
    """The certificate, its CA, and those before it. The CA is the trusted one, or a successor of it."""
    authorities = authorities_with(certificates.fingerprint(trusted), response.lineage) or [trusted]
    with suppress(ValueError, x509.InvalidVersion):
        certificate = x509.load_pem_x509_certificate(response.certificate)
        holder = (
            certificate.public_key(),
            certificates.name_of(certificate),
            certificates.role_of(certificate),
        )
        for place in range(authorities.index(trusted), len(authorities)):
            if certificates.is_issued_by(certificate, authorities[place]) and holder == (
                key.public_key(),
                name,
                role,
            ):
                return certificate, authorities[place], tuple(authorities[:place])
    raise CoordinatorError("The coordinator sent a certificate that is not this member's. Tell the curator.")
