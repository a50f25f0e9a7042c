"""How the class Curator reaches a coordinator, and its arguments and results as messages."""

import datetime as dt
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from numbers import Integral
from pathlib import Path
from typing import Any, TypeVar

from google.protobuf.duration_pb2 import Duration
from google.protobuf.message import Message
from google.protobuf.timestamp_pb2 import Timestamp

from aliquot.cli.options import parse_duration
from aliquot.errors import AliquotError
from aliquot.wire.enrolment import connect
from aliquot.wire.identity import has_joined
from aliquot.wire.times import duration
from aliquot.wire.v1 import admin_pb2, admin_pb2_grpc, curator_pb2_grpc, review_pb2_grpc
from aliquot_server.config import CONFIG_FILE

CALL_SECONDS = 150
# The coordinator first fits models or pools rows.
SLOW_CALL_SECONDS = 900
_MAX_NUMBER = 2**31 - 1
Time = dt.timedelta | str
Record = dict[str, Any]
Kind = TypeVar("Kind", bound=Message)


@contextmanager
def studies_at(home: Path) -> Iterator[curator_pb2_grpc.CuratorServiceStub]:
    with connect(home) as channel:
        yield curator_pb2_grpc.CuratorServiceStub(channel)


@contextmanager
def reviews_at(home: Path) -> Iterator[review_pb2_grpc.ReviewServiceStub]:
    with connect(home) as channel:
        yield review_pb2_grpc.ReviewServiceStub(channel)


def administer(home: Path, call: str, **fields: object) -> Any:
    """A call of admin.proto. The coordinator's own home uses the database, so nothing need be running."""
    request = message(getattr(admin_pb2, f"{call}Request"), **fields)
    if has_joined(home) and not (home / CONFIG_FILE).exists():
        with connect(home) as channel:
            answer = getattr(admin_pb2_grpc.AdminServiceStub(channel), call)(request, timeout=CALL_SECONDS)
            response = getattr(admin_pb2, f"{call}Response")()
            for part in [answer] if isinstance(answer, Message) else answer:
                response.MergeFrom(part)
            return response

    from aliquot_server.administration import CALLS, Administration, only_reads
    from aliquot_server.home import LOCAL_CURATOR, CoordinatorHome

    coordinator = CoordinatorHome.open(home)
    with (
        closing(coordinator.database) as database,
        database.read() if only_reads(call) else database.write() as connection,
    ):
        return CALLS[call](Administration(coordinator, connection, LOCAL_CURATOR), request)


def message(kind: type[Kind], **fields: object) -> Kind:
    try:
        return kind(**fields)
    except UnicodeError:
        raise AliquotError("A name or a text is not valid Unicode. Type it again in UTF-8.") from None


def span(time: Time | None, name: str) -> Duration | None:
    if time is None:
        return None
    return duration(time if isinstance(time, dt.timedelta) else parse_duration(str(time), name))


def positive(value: int | None, name: str) -> int | None:
    """On the wire, 0 stands for none."""
    if value is not None and not isinstance(value, Integral):
        raise AliquotError(f"{name} must be a whole number, not {value!r}.")
    if value is not None and value < 1:
        raise AliquotError(f"{name} must be at least 1.")
    return value and min(value, _MAX_NUMBER)


def names(given: Sequence[str] | None) -> list[str]:
    return [given] if isinstance(given, str) else list(given or ())


def record(found: Message) -> Record:
    def plain(value: object) -> object:
        if isinstance(value, Timestamp):
            return value.ToDatetime(dt.UTC)
        return record(value) if isinstance(value, Message) else value

    fields: Record = {}
    for field in found.DESCRIPTOR.fields:
        value = getattr(found, field.name)
        if field.is_repeated:
            fields[field.name] = list(map(plain, value))
        else:
            fields[field.name] = (
                None if field.has_presence and not found.HasField(field.name) else plain(value)
            )
    return fields
