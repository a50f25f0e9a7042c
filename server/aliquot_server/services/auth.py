"""What every call passes through: who is calling, may they, and how a refusal is sent."""

import asyncio
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable, Collection
from contextlib import AbstractContextManager, asynccontextmanager
from functools import partial
from typing import Any, TypeVar

import grpc

from aliquot.errors import AliquotError
from aliquot.logs import log_event, log_failure
from aliquot.wire.causes import CAUSE_KEY, Cause
from aliquot.wire.certificates import Role
from aliquot_server import errors, metrics
from aliquot_server.store import members
from aliquot_server.store.database import Connection, Database
from aliquot_server.store.group_commit import GroupCommit
from aliquot_server.store.members import Member

Context = grpc.aio.ServicerContext[Any, Any]
Result = TypeVar("Result")

MAX_CALLS_PER_MEMBER = 16
_CODES = {
    errors.NotAuthenticated: grpc.StatusCode.UNAUTHENTICATED,
    errors.NotAllowed: grpc.StatusCode.PERMISSION_DENIED,
    errors.NotFound: grpc.StatusCode.NOT_FOUND,
    errors.Conflict: grpc.StatusCode.ALREADY_EXISTS,
    errors.NotNow: grpc.StatusCode.FAILED_PRECONDITION,
    errors.Busy: grpc.StatusCode.RESOURCE_EXHAUSTED,
    AliquotError: grpc.StatusCode.INVALID_ARGUMENT,
}
# An Aliquot 0.1.0 site takes an UNAVAILABLE message without a full stop for gRPC's own.
_UNAVAILABLE = "The coordinator cannot use its database or disk just now. Try again later."
_MAX_MESSAGE = 1_000


@asynccontextmanager
async def answering(context: Context, method: str) -> AsyncIterator[None]:
    """Count a call, and turn its errors into statuses. An unexpected one says nothing of its cause."""
    code, cause, started = grpc.StatusCode.OK, Cause.OTHER, time.perf_counter()
    try:
        yield
    except (errors.StoreUnavailable, OSError) as error:
        log_event("store_unavailable", method=method, cause=str(error))
        code, message = grpc.StatusCode.UNAVAILABLE, _UNAVAILABLE
    except AliquotError as error:
        code = next(code for kind, code in _CODES.items() if isinstance(error, kind))
        message = str(error)
        if isinstance(error, errors.NotAuthenticated):
            cause = error.cause
        if code != grpc.StatusCode.RESOURCE_EXHAUSTED:
            log_event("refused", method=method, code=code.name)
    except asyncio.CancelledError:
        code = grpc.StatusCode.CANCELLED
        raise
    except Exception as error:
        log_failure("call_failed", error, method=method)
        code, message = grpc.StatusCode.INTERNAL, "The coordinator failed. Its log says where."
    finally:
        metrics.CALLS.labels(method, code.name).inc()
        metrics.CALL_SECONDS.labels(method).observe(time.perf_counter() - started)
    if code != grpc.StatusCode.OK:
        await context.abort(code, message[:_MAX_MESSAGE], ((CAUSE_KEY, cause.value),))


class Caller:
    """A connection's certificate. Its standing is looked up afresh for each piece of work."""

    def __init__(self, gate: "Authenticator", shown: members.Presented, roles: Collection[Role]) -> None:
        self._authenticator, self._shown, self._roles = gate, shown, roles
        self.name, self.certificate = shown.name, shown.certificate

    async def glance(self, work: Callable[[Connection, Member], Result]) -> Result:
        """A read of a few rows. SQLite's readers never wait, so there it is quicker than a thread switch."""
        if self._authenticator.database.is_sqlite:
            return self._noted(self._run(self._authenticator.database.glance, work))
        return await self.read(work)

    async def read(self, work: Callable[[Connection, Member], Result]) -> Result:
        return self._noted(await asyncio.to_thread(self._run, self._authenticator.database.read, work))

    async def write(self, work: Callable[[Connection, Member], Result]) -> Result:
        if group := self._authenticator.group_commit:
            return self._noted(await group.write(partial(self._as_member, work)))
        return self._noted(await asyncio.to_thread(self._run, self._authenticator.database.write, work))

    def _run(
        self,
        connect: Callable[[], AbstractContextManager[Connection]],
        work: Callable[[Connection, Member], Result],
    ) -> tuple[Member, Result]:
        with connect() as connection:
            return self._as_member(work, connection)

    def _as_member(
        self, work: Callable[[Connection, Member], Result], connection: Connection
    ) -> tuple[Member, Result]:
        member = members.authenticate(connection, self._shown)
        if member.role not in self._roles:
            raise errors.NotAllowed(
                f"{member.name!r} is a {member.role}, and this needs the role "
                f"{' or '.join(self._roles)}. Use the --home of one, or ask for an invite."
            )
        return member, work(connection, member)

    def _noted(self, outcome: tuple[Member, Result]) -> Result:
        member, result = outcome
        self._authenticator.seen.add(member.id)
        return result


class Authenticator:
    def __init__(self, database: Database) -> None:
        self.database = database
        # PostgreSQL groups commits by itself.
        self.group_commit = GroupCommit(database) if database.is_sqlite else None
        self.seen: set[int] = set()
        self._open_calls: Counter[str] = Counter()

    @asynccontextmanager
    async def call(self, context: Context, method: str, *roles: Role) -> AsyncIterator[Caller]:
        async with answering(context, method):
            shown = members.presented(b"".join(context.auth_context()["x509_pem_cert"]))
            # By name, since a member can hold many certificates.
            name = shown.name
            if self._open_calls[name] >= MAX_CALLS_PER_MEMBER:
                raise errors.Busy(
                    f"A member may have {MAX_CALLS_PER_MEMBER} calls open. Wait for one to end."
                )
            self._open_calls[name] += 1
            try:
                with metrics.OPEN_CALLS.track_inprogress():
                    yield Caller(self, shown, roles)
            finally:
                self._open_calls[name] -= 1
                if not self._open_calls[name]:
                    del self._open_calls[name]
