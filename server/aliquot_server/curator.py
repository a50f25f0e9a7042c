"""A curator's actions from Python. The commands call this class too."""

import datetime as dt
from collections.abc import Sequence
from contextlib import closing
from os import PathLike
from pathlib import Path
from typing import Any

from google.protobuf.duration_pb2 import Duration
from google.protobuf.message import Message
from google.protobuf.timestamp_pb2 import Timestamp

from aliquot.cli.options import DEFAULT_HOME, parse_duration
from aliquot.errors import AliquotError
from aliquot.wire.enrolment import connect
from aliquot.wire.identity import has_joined
from aliquot.wire.times import duration
from aliquot.wire.v1 import admin_pb2, admin_pb2_grpc
from aliquot_server.config import CONFIG_FILE

__all__ = ["Curator"]

CALL_SECONDS = 150
_MAX_NUMBER = 2**31 - 1
Time = dt.timedelta | str
Record = dict[str, Any]


class Curator:
    """A curator of a coordinator, on the coordinator's machine or on another.

    A length of time is a timedelta, or text such as "12h" or "7d". A record is a dictionary with the keys
    that the matching command prints with --json, and its times are datetimes in UTC. A refusal raises
    AliquotError.

    Args:
        home: The coordinator's own home, or one that has joined with a curator's invite.
    """

    def __init__(self, home: str | PathLike[str] = DEFAULT_HOME) -> None:
        self.home = Path(home).expanduser()

    def invite(
        self, name: str, role: str = "site", *, expires: Time = "7d", access_for: Time | None = None
    ) -> str:
        """A single-use invite, which is a secret: whoever holds it can join as `name`.

        Args:
            role: "site", "researcher" or "curator".
            expires: How long the invite can be used.
            access_for: How long the membership lasts. By default it has no end.
        """
        return self._invite(name, 0, role, expires, access_for)[0]

    def invite_batch(
        self,
        name: str,
        count: int,
        role: str = "site",
        *,
        expires: Time = "7d",
        access_for: Time | None = None,
    ) -> list[str]:
        """Invites for `name`-1 to `name`-`count`. `role`, `expires` and `access_for` are as in `invite`."""
        return self._invite(name, _number(count, "count"), role, expires, access_for)

    def _invite(self, name: str, count: int, role: str, expires: Time, access_for: Time | None) -> list[str]:
        lasts = None if access_for is None else _duration(access_for, "access_for")
        response = self._administer(
            "Invite",
            name=name,
            count=count,
            role=role,
            expires=_duration(expires, "expires"),
            access_for=lasts,
        )
        return list(response.invites)

    def members(self) -> Record:
        """Under "members" a record for each member, and under "invites" one for each unused invite."""
        return _record(self._administer("ListMembers"))

    def revoke(self, name: str) -> None:
        """Shut out the member `name` at once, and withdraw its invites. Nobody can revoke their own name."""
        self._administer("RevokeMember", name=name)

    def releases(self, study: str | None = None) -> Record:
        """Under "releases" a record for each version of `study`, or of every study."""
        return _record(self._administer("ListReleases", study=study))

    def withdraw(
        self, study: str, version: int | None = None, *, reason: str = "", undo: bool = False
    ) -> Record:
        """Stop offering one `version` of `study`, or every version so far. Copies are not recalled.

        The record has the "versions", and under "alike" those still offered that hold the same samples.

        Args:
            reason: Shown to those who ask for it.
            undo: Offer it again instead.
        """
        number = 0 if version is None else _number(version, "version")
        return _record(self._administer("Withdraw", study=study, version=number, reason=reason, undo=undo))

    def access(
        self, study: str, level: str | None = None, *, grant: Sequence[str] = (), ungrant: Sequence[str] = ()
    ) -> Record:
        """Who may download `study`, after any change: its "access", and the names "granted" it.

        Under "unknown" are the names in `grant` that no member or token has yet.

        Args:
            level: "public", "invited" or "listed".
            grant: Researchers or guests to put on the study's list.
            ungrant: Those to take off it.
        """
        return _record(
            self._administer(
                "SetAccess", study=study, access=level, grant=_names(grant), ungrant=_names(ungrant)
            )
        )

    def issue_token(self, holder: str, valid_for: Time = "30d", *, manage: bool = False) -> Record:
        """A record with a secret "token" for the web site.

        Args:
            holder: A member, or any other name for a guest.
            valid_for: How long it lasts.
            manage: Let a browser that signs in with it make changes on the curator's pages.
        """
        life = _duration(valid_for, "valid_for")
        return _record(self._administer("GiveToken", holder=holder, valid_for=life, manage=manage))

    def tokens(self) -> list[Record]:
        """The tokens issued, without their secrets."""
        return list(map(_record, self._administer("ListTokens").tokens))

    def revoke_tokens(self, holder: str | None = None, *, token_id: int | None = None) -> int:
        """End every token of `holder`, or the one with `token_id`. Gives how many."""
        if (holder is None) == (token_id is None):
            raise AliquotError("Give either a holder's name or --id. `aliquot release tokens` lists both.")
        number = None if token_id is None else _number(token_id, "token_id")
        return int(self._administer("RevokeTokens", holder=holder, id=number).revoked)

    def downloads(self, study: str | None = None, limit: int = 100) -> list[Record]:
        """The latest `limit` downloads of `study`, or of every study."""
        found = self._administer("ListDownloads", study=study, limit=_number(limit, "limit"))
        return list(map(_record, found.downloads))

    def _administer(self, call: str, **fields: object) -> Any:
        """In the coordinator's own home this uses the database, so the coordinator need not be running."""
        request = _message(getattr(admin_pb2, f"{call}Request"), **fields)
        if has_joined(self.home) and not (self.home / CONFIG_FILE).exists():
            with connect(self.home) as channel:
                answer = getattr(admin_pb2_grpc.AdminServiceStub(channel), call)(
                    request, timeout=CALL_SECONDS
                )
                response = getattr(admin_pb2, f"{call}Response")()
                for part in [answer] if isinstance(answer, Message) else answer:
                    response.MergeFrom(part)
                return response

        from aliquot_server.administration import CALLS, Administration, only_reads
        from aliquot_server.home import LOCAL_CURATOR, CoordinatorHome

        coordinator = CoordinatorHome.open(self.home)
        with (
            closing(coordinator.database) as database,
            database.read() if only_reads(call) else database.write() as connection,
        ):
            return CALLS[call](Administration(coordinator, connection, LOCAL_CURATOR), request)


def _message(kind: Any, **fields: object) -> Any:
    try:
        return kind(**fields)
    except UnicodeError:
        raise AliquotError("A name or a text is not valid Unicode. Type it again in UTF-8.") from None


def _duration(time: Time, name: str) -> Duration:
    return duration(time if isinstance(time, dt.timedelta) else parse_duration(str(time), name))


def _number(value: int, name: str) -> int:
    """On the wire, 0 stands for none."""
    if value < 1:
        raise AliquotError(f"{name} must be at least 1.")
    return min(value, _MAX_NUMBER)


def _names(names: Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _record(message: Message) -> Record:
    def plain(value: object) -> object:
        if isinstance(value, Timestamp):
            return value.ToDatetime(dt.UTC)
        return _record(value) if isinstance(value, Message) else value

    record: Record = {}
    for field in message.DESCRIPTOR.fields:
        value = getattr(message, field.name)
        if field.is_repeated:
            record[field.name] = list(map(plain, value))
        else:
            record[field.name] = (
                None if field.has_presence and not message.HasField(field.name) else plain(value)
            )
    return record
