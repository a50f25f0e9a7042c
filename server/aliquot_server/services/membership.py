"""Enrolment, and the calls open to every member."""

import asyncio
import time
from functools import partial

from cryptography import x509

from aliquot.clock import utc_now
from aliquot.errors import AliquotError
from aliquot.logs import log_event
from aliquot.wire.certificates import Role, certificate_pem, is_issued_by
from aliquot.wire.times import timestamp
from aliquot.wire.v1 import membership_pb2, membership_pb2_grpc
from aliquot_server.authority import Authority, requested_key
from aliquot_server.errors import Busy, NotNow
from aliquot_server.home import CoordinatorHome
from aliquot_server.services.auth import Authenticator, Context, answering
from aliquot_server.store import members
from aliquot_server.store.database import Connection
from aliquot_server.store.members import Member


class _TokenBucket:
    def __init__(self, per_second: float) -> None:
        self._per_second, self._capacity = per_second, max(1.0, per_second)
        self._tokens, self._filled_at = self._capacity, time.monotonic()

    def take(self) -> bool:
        now = time.monotonic()
        self._tokens = min(self._capacity, self._tokens + (now - self._filled_at) * self._per_second)
        self._filled_at = now
        if self._tokens < 1:
            return False
        self._tokens -= 1
        return True


class EnrolmentService(membership_pb2_grpc.EnrolmentServiceServicer):
    def __init__(self, coordinator: CoordinatorHome) -> None:
        self._coordinator = coordinator
        self._rate = _TokenBucket(coordinator.config.enrolments_per_second)

    async def Enrol(
        self, request: membership_pb2.EnrolRequest, context: Context
    ) -> membership_pb2.EnrolResponse:
        async with answering(context, "Enrol"):
            if not self._rate.take():
                raise Busy(
                    "Too many members are joining at once. The invite is still good; try again shortly."
                )
            return await asyncio.to_thread(self._enrol, request)

    def _enrol(self, request: membership_pb2.EnrolRequest) -> membership_pb2.EnrolResponse:
        key, authority = requested_key(request.certificate_request), self._coordinator.authority
        issuer = authority.newest if request.follows_rotation else authority
        issue = partial(issuer.issue_member, key, lifetime=self._coordinator.certificate_lifetime)
        with self._coordinator.database.write() as connection:
            name, certificate = members.redeem_invite(connection, request.token, key, issue)
        log_event("member_joined", member=name)
        return membership_pb2.EnrolResponse(certificate=certificate, lineage=authority.lineage.to_pem())


class MemberService(membership_pb2_grpc.MemberServiceServicer):
    def __init__(self, coordinator: CoordinatorHome, gate: Authenticator) -> None:
        self._coordinator, self._authenticator = coordinator, gate

    async def Describe(
        self, request: membership_pb2.DescribeRequest, context: Context
    ) -> membership_pb2.DescribeResponse:
        async with self._authenticator.call(context, "Describe", *Role) as caller:
            member = await caller.read(lambda _, member: member)
            return membership_pb2.DescribeResponse(
                name=member.name,
                role=member.role,
                now=timestamp(utc_now()),
                web_url=self._coordinator.config.public_web_url,
                newest_authority=self._coordinator.authority.announcement,
            )

    async def Renew(
        self, request: membership_pb2.RenewRequest, context: Context
    ) -> membership_pb2.RenewResponse:
        async with self._authenticator.call(context, "Renew", *Role) as caller:
            authority, lifetime = self._coordinator.authority, self._coordinator.certificate_lifetime

            def renew(connection: Connection, member: Member) -> bytes:
                key = requested_key(request.certificate_request)
                if key != caller.certificate.public_key():
                    raise AliquotError(
                        "A renewal keeps its key. To change keys, join again with a new invite."
                    )
                issuer = (
                    authority.newest
                    if request.follows_rotation
                    else _issuer_of(caller.certificate, authority)
                )
                certificate = issuer.issue_member(key, member.name, member.role, lifetime)
                members.record_renewal(connection, certificate)
                return certificate_pem(certificate)

            return membership_pb2.RenewResponse(
                certificate=await caller.write(renew), lineage=authority.lineage.to_pem()
            )


def _issuer_of(certificate: x509.Certificate, authority: Authority) -> Authority:
    """Aliquot 0.1.0 takes a certificate from no other CA."""
    for each in (authority, authority.newest):
        if is_issued_by(certificate, each.certificate):
            return each
    raise NotNow(
        "The coordinator has replaced its CA, which this Aliquot cannot follow. Upgrade Aliquot before "
        f"{certificate.not_valid_after_utc:%Y-%m-%d}, and it moves to the new CA by itself."
    )
