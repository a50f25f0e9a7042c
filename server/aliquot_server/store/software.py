"""What each site runs and how often it calls, as its last poll said."""

import json
from dataclasses import dataclass
from typing import Self

import sqlalchemy as sa

from aliquot.errors import AliquotError
from aliquot.release.analysis import FIRST_ALIQUOT
from aliquot.samplers.base import FIRST_VERSION
from aliquot.study import SAMPLER_NAMES
from aliquot.wire.proposals import MAX_CALLS_EVERY_SECONDS
from aliquot.wire.v1 import site_pb2
from aliquot_server.store.database import Connection, Row
from aliquot_server.store.schema import members
from aliquot_server.store.statement import Statement

RELEASED_VERSION = FIRST_ALIQUOT
"""The only release whose poll names no software."""
_MAX_LISTED = 64
_IS_THE_SITE = members.c.id == sa.bindparam("member")
_RECORD = Statement(members.update().where(_IS_THE_SITE))
_SAMPLER_VERSIONS = Statement(sa.select(members.c.sampler_versions).where(_IS_THE_SITE))


@dataclass(frozen=True)
class Software:
    version: str | None = None
    """None until the site has polled."""
    sampler_versions: str | None = None
    """JSON, from a sampler's name to the versions that the site can draw."""
    answers_proposals: bool = False
    calls_every_seconds: int = 0

    @classmethod
    def stored(cls, member: Row) -> Self:
        return cls(
            member.software_version,
            member.sampler_versions,
            member.answers_proposals,
            member.calls_every_seconds,
        )

    @classmethod
    def of(cls, poll: site_pb2.PollRequest) -> Self:
        """Only numbers, and the names of samplers that this coordinator knows, are kept."""
        if not poll.HasField("software"):
            return cls(RELEASED_VERSION)
        stated = poll.software
        if len(stated.samplers) > _MAX_LISTED or any(len(s.versions) > _MAX_LISTED for s in stated.samplers):
            raise AliquotError(f"A poll may list {_MAX_LISTED} samplers, with {_MAX_LISTED} versions each.")
        known = {
            each.sampler: list(each.versions) for each in stated.samplers if each.sampler in SAMPLER_NAMES
        }
        return cls(
            f"{stated.major}.{stated.minor}.{stated.patch}",
            json.dumps(known, sort_keys=True),
            stated.answers_proposals,
            min(poll.calls_every_seconds, MAX_CALLS_EVERY_SECONDS),
        )


def record(connection: Connection, member_id: int, software: Software) -> None:
    _RECORD.run(
        connection,
        member=member_id,
        software_version=software.version,
        sampler_versions=software.sampler_versions,
        answers_proposals=software.answers_proposals,
        calls_every_seconds=software.calls_every_seconds,
    )


def versions_drawn_by(connection: Connection, member_id: int, sampler: str) -> set[int]:
    ((stated,),) = _SAMPLER_VERSIONS.rows(connection, member=member_id)
    return set(json.loads(stated or "{}").get(sampler, [FIRST_VERSION]))
