"""What a site may fetch and learn of the studies that it has fed."""

from collections import defaultdict
from typing import Any

import sqlalchemy as sa

from aliquot.clock import utc_now
from aliquot.wire.times import timestamp
from aliquot.wire.v1 import release_pb2
from aliquot_server.store import change_counter
from aliquot_server.store.database import Connection
from aliquot_server.store.schema import contributions, fed_versions, members, releases, studies, widenings
from aliquot_server.store.statement import Statement

_MAX_STUDIES, _MAX_VERSIONS, _MAX_WIDENINGS = 1_000, 100, 50
_MEMBER = sa.bindparam("member", type_=sa.Integer)
_HAS_NEWS = (studies.c.fed_changes > 0) & studies.c.id.in_(
    sa.select(contributions.c.study_id).where(contributions.c.member_id == _MEMBER)
)
# Built once: it runs on every poll.
_CHANGES = Statement(sa.select(sa.func.coalesce(sa.func.sum(studies.c.fed_changes), 0)).where(_HAS_NEWS))


def note_change(connection: Connection, study_id: int) -> bool:
    """Lock the study, and wake its sites. False for a study whose sites are told nothing."""
    update = studies.update().where(studies.c.id == study_id, studies.c.sites_may_fetch)
    if told := connection.execute(update.values(fed_changes=studies.c.fed_changes + 1)).rowcount == 1:
        change_counter.announce(connection)
    return told


def record_version(connection: Connection, study_id: int, version: int) -> None:
    """Once the samples that the version holds are marked."""
    if note_change(connection, study_id):
        sample = contributions.c
        sites = sa.select(sample.member_id, sample.study_id, sa.literal(version)).where(
            sample.study_id == study_id, sample.considered, sample.rows_out > 0
        )
        connection.execute(
            fed_versions.insert().from_select(["member_id", "study_id", "version"], sites.distinct())
        )


def record_widening(connection: Connection, study_id: int, before: str, after: str) -> None:
    if note_change(connection, study_id):
        count = connection.execute(sa.select(sa.func.count()).where(widenings.c.study_id == study_id))
        change = {"widened_at": utc_now(), "access_before": before, "access_after": after}
        connection.execute(
            widenings.insert().values(study_id=study_id, number=count.scalar_one() + 1, **change)
        )


def versions_fed_by(site: str | None, study_id: int | sa.ColumnElement[int]) -> sa.Select[Any]:
    return (
        sa.select(fed_versions.c.version)
        .join(members, members.c.id == fed_versions.c.member_id)
        .where(members.c.name == site, fed_versions.c.study_id == study_id)
    )


def changes_for(connection: Connection, member_id: int) -> int:
    return int(_CHANGES.rows(connection, member=member_id)[0][0])


def studies_fed_by(connection: Connection, member_id: int) -> list[release_pb2.FedStudy]:
    query = sa.select(studies.c.id, studies.c.name, studies.c.digest, studies.c.access)
    query = query.where(_HAS_NEWS, studies.c.name.is_not(None)).order_by(studies.c.id.desc())
    found = connection.execute(query.limit(_MAX_STUDIES), {"member": member_id}).all()
    versions, widened = defaultdict(list), defaultdict(list)
    same = (releases.c.study_id == fed_versions.c.study_id) & (releases.c.version == fed_versions.c.version)
    offered = sa.select(fed_versions).join(releases, same).where(releases.c.withdrawn_at.is_(None))
    for row in connection.execute(offered.where(fed_versions.c.member_id == member_id)):
        versions[row.study_id].append(row.version)
    changes = sa.select(widenings).where(widenings.c.study_id.in_([study.id for study in found]))
    for row in connection.execute(changes.order_by(widenings.c.number)):
        widened[row.study_id].append(
            release_pb2.Widening(
                number=row.number,
                at=timestamp(row.widened_at),
                before=row.access_before,
                after=row.access_after,
            )
        )
    return [
        release_pb2.FedStudy(
            name=study.name,
            study_digest=study.digest,
            access=study.access,
            versions=sorted(versions[study.id])[-_MAX_VERSIONS:],
            widenings=widened[study.id][-_MAX_WIDENINGS:],
        )
        for study in found
    ]
