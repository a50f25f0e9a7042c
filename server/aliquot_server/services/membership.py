"""Enrolment, and the calls open to every member."""

import asyncio
import time

from aliquot.clock import utc_now
from aliquot.errors import AliquotError
from aliquot.logs import log_event
from aliquot.wire.certificates import Role, certificate_pem
from aliquot.wire.times import timestamp
from aliquot.wire.v1 import membership_pb2, membership_pb2_grpc
from aliquot_server.authority import requested_key
from aliquot_server.errors import Busy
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
            return membership_pb2.EnrolResponse(certificate=await asyncio.to_thread(self._enrol, request))

    def _enrol(self, request: membership_pb2.EnrolRequest) -> bytes:
        key = requested_key(request.certificate_request)
        with self._coordinator.database.write() as connection:
            name, certificate = members.redeem_invite(
                connection, request.token, key, lambda name, role: self._coordinator.issue(key, name, role)
            )
        log_event("member_joined", member=name)
        return certificate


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
            )

    async def Renew(
        self, request: membership_pb2.RenewRequest, context: Context
    ) -> membership_pb2.RenewResponse:
        async with self._authenticator.call(context, "Renew", *Role) as caller:

            def renew(connection: Connection, member: Member) -> bytes:
                key = requested_key(request.certificate_request)
                if key != caller.certificate.public_key():
                    raise AliquotError(
                        "A renewal keeps its key. To change keys, join again with a new invite."
                    )
                certificate = self._coordinator.issue(key, member.name, member.role)
                members.record_renewal(connection, certificate)
                return certificate_pem(certificate)

            return membership_pb2.RenewResponse(certificate=await caller.write(renew))
