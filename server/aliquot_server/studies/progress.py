"""Where a study stands, for its curator."""

from collections.abc import Sequence

import sqlalchemy as sa

from aliquot.wire.times import timestamp
from aliquot.wire.v1 import curator_pb2, site_pb2
from aliquot_server.store import follow_ups, releases, rounds
from aliquot_server.store.database import Connection, Row
from aliquot_server.store.schema import (
    BEFORE_DRAWING,
    AnswerState,
    Phase,
    answers,
    contributions,
    members,
    study_sites,
)
from aliquot_server.store.software import RELEASED_VERSION
from aliquot_server.store.studies import named, parse_definition, sampler_of, state_of
from aliquot_server.studies import flags, rehearsal

_MAX_ANSWERS = 2_000
_ASKED_LAST = "not asked yet: a site that cannot approve without drawing is asked last"
_REASONS: dict[int, str] = {
    site_pb2.REASON_AWAITING_APPROVAL: "awaiting the steward's approval",
    site_pb2.REASON_REJECTED: "the steward rejected it",
    site_pb2.REASON_NO_SUCH_TABLE: "the site has no table of that name",
    site_pb2.REASON_POLICY: "the site's policy does not allow it",
    site_pb2.REASON_BUDGET: "it would overspend the table's privacy budget",
    site_pb2.REASON_INVALID_STUDY: "the site found the study invalid",
    site_pb2.REASON_INVALID_HINTS: "the site found the round's hints invalid",
    site_pb2.REASON_MISSING_COLUMNS: "the table lacks a column of the study",
    site_pb2.REASON_TOO_FEW_ROWS: "the table has too few rows",
    site_pb2.REASON_SAMPLER_VERSION: "the site cannot draw this version of the sampler",
    site_pb2.REASON_NEEDS_UPGRADE: "the site needs an upgrade: its Aliquot is too old for this study",
    site_pb2.REASON_EXACT_COUNT_NOT_ALLOWED: "the site sends no exact count, and this sampler needs one",
    site_pb2.REASON_NEEDS_PRIVATE_COUNT: "the study needs a private count, and the table states an exact one",
    site_pb2.REASON_ACCOUNTING: "the table's budget admits only studies that are Gaussian-DP",
    site_pb2.REASON_UNFIT_SOURCE: "the site's source is of another sort, or lacks a complete vocabulary",
}


def headlines(connection: Connection, studies: Sequence[Row]) -> list[curator_pb2.StudyStatus]:
    latest = releases.latest_of(connection, studies)
    follows = follow_ups.first_names(connection, [study.id for study in studies])
    found = [_headline(study, latest.get(study.id), follows.get(study.id, "")) for study in studies]
    for study, status in zip(studies, found, strict=True):
        if study.phase in (Phase.APPROVING, Phase.COLLECTING):
            status.deadline.FromDatetime(rounds.deadline_of(connection, study))
        if study.phase in BEFORE_DRAWING:
            status.rehearsal.CopyFrom(rehearsal.summary(connection, study.id))
    return found


def _headline(study: Row, latest: releases.StoredRelease | None, follows: str) -> curator_pb2.StudyStatus:
    problem = study.problem
    if latest and latest.withdrawn_at:
        problem = (
            f"Version {study.version} was withdrawn on {latest.withdrawn_at:%Y-%m-%d}. {problem}".strip()
        )
    return curator_pb2.StudyStatus(
        name=study.name,
        digest=study.digest,
        sampler=study.sampler,
        state=state_of(study),
        # A released program takes any phase that it does not know for a release.
        phase=Phase.COLLECTING if study.phase in BEFORE_DRAWING else study.phase,
        problem=problem,
        round=study.round,
        rounds=study.rounds,
        quorum=study.quorum,
        deadline=None if study.phase == Phase.PROPOSED else timestamp(study.deadline),
        version=study.version,
        follows=follows,
        access=study.access,
    )


def status_of(connection: Connection, name: str) -> curator_pb2.StudyStatus:
    study = named(connection, name)
    (status,) = headlines(connection, [study])
    asked, sampler = parse_definition(study.definition), sampler_of(study.definition)
    for number in range(1, study.round + 1):
        status.progress.add(round=number, for_questions=sampler.carries_answers(asked, number))
    opened = (answers.c.study_id == study.id) & (answers.c.round <= study.round)
    counts = sa.select(answers.c.round, answers.c.state, sa.func.count()).where(opened)
    for number, state, count in connection.execute(counts.group_by(answers.c.round, answers.c.state)):
        setattr(status.progress[number - 1], state, count)
    status.answers.extend(_answers(connection, study))
    status.flags.extend(flags.flags_of(connection, study))
    status.purpose = study.purpose
    status.paid.extend(_paid(connection, study))
    if study.proposed_first:
        status.rehearsal.CopyFrom(rehearsal.in_full(connection, study, _REASONS))
    if study.phase in (Phase.APPROVING, Phase.COLLECTING):
        for site in rounds.seldom_callers(connection, study)[:_MAX_ANSWERS]:
            until = timestamp(rounds.wait_ends(study, site.calls_every_seconds))
            status.waits.add(site=site.name, calls_every_seconds=site.calls_every_seconds, until=until)
    return status


def _paid(connection: Connection, study: Row) -> Sequence[str]:
    sent = sa.select(contributions.c.member_id).where(contributions.c.study_id == study.id)
    names = sa.select(members.c.name).where(members.c.id.in_(sent)).order_by(members.c.name)
    return connection.scalars(names.limit(_MAX_ANSWERS)).all()


def _answers(connection: Connection, study: Row) -> list[curator_pb2.Answer]:
    def same(table: sa.Table, *keys: str) -> sa.ColumnElement[bool]:
        return sa.and_(*(table.c[key] == answers.c[key] for key in keys))

    sample, new_keys = contributions.c, parse_definition(study.definition).new_keys
    query = (
        sa.select(
            answers,
            members.c.name,
            members.c.software_version,
            members.c.answers_proposals,
            (study_sites.c.excluded.is_(True) | sample.excluded.is_(True)).label("excluded"),
            sample.rows_in,
            sample.rows_out,
            sample.considered,
            sample.count_kind,
            sample.sampler_version,
        )
        .select_from(answers.join(members))
        .outerjoin(contributions, same(contributions, "study_id", "round", "member_id"))
        .outerjoin(study_sites, same(study_sites, "study_id", "member_id"))
        .where(answers.c.study_id == study.id)
        .order_by(answers.c.member_id, answers.c.round)
        .limit(_MAX_ANSWERS)
    )
    return [
        curator_pb2.Answer(
            site=row.name,
            round=row.round,
            state=row.state,
            reason=_reason(row, new_keys) or (_ASKED_LAST if _is_held_back(study, row) else ""),
            rows_in=row.rows_in,
            rows_out=row.rows_out,
            excluded=row.excluded,
            late=study.version > 0 and row.considered is False and not row.excluded,
            count_kind=row.count_kind,
            sampler_version=row.sampler_version,
            software_version=row.software_version,
        )
        for row in sorted(connection.execute(query), key=lambda row: (row.round, row.name))
    ]


def _is_held_back(study: Row, answer: Row) -> bool:
    is_waiting = study.phase == Phase.COLLECTING and study.round == 1 and answer.state == AnswerState.WAITING
    return bool(is_waiting and study.holds_back and answer.software_version and not answer.answers_proposals)


def _reason(answer: Row, new_keys: Sequence[str]) -> str:
    if answer.state == AnswerState.DECLINED:
        if answer.count_kind == "private":
            return "paid for, but no rows: its private count is too small, or a column is nearly all gaps"
        return "the sampler's private test failed"
    # Such a site can only call the study invalid, and that is known before it answers.
    lacks_keys = new_keys and answer.software_version == RELEASED_VERSION
    if lacks_keys and answer.state != AnswerState.CONTRIBUTED:
        return f"the site needs an upgrade: Aliquot {RELEASED_VERSION} does not know {', '.join(new_keys)}"
    return _REASONS.get(answer.reason, "")
