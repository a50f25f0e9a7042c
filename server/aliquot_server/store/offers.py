"""What a site is asked, and its replies without rows."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass

import sqlalchemy as sa

from aliquot.samplers.base import Round
from aliquot.study import Study
from aliquot.wire.v1 import site_pb2
from aliquot_server.errors import NotFound
from aliquot_server.store import software
from aliquot_server.store.database import Connection, Row, upsert_for
from aliquot_server.store.rounds import SAMPLED, wait_ends
from aliquot_server.store.schema import (
    BEFORE_DRAWING,
    AnswerState,
    Phase,
    answers,
    contributions,
    members,
    rounds,
    studies,
    study_sites,
)
from aliquot_server.store.statement import Statement
from aliquot_server.store.studies import parse_definition, shown_terms

_MAX_OFFERS = 1_000
MEMBER = sa.bindparam("member", type_=sa.Integer)
WITH_MARKS = studies.outerjoin(
    study_sites, (study_sites.c.study_id == studies.c.id) & (study_sites.c.member_id == MEMBER)
)
IS_INVITED = studies.c.open_to_all | study_sites.c.invited.is_(True)
_ROUND = sa.func.coalesce(study_sites.c.next_round, studies.c.round)
_NOT_SAMPLED = sa.and_(*(answers.c.state != state for state in SAMPLED))
FORESEEN = (
    site_pb2.REASON_AWAITING_APPROVAL,
    site_pb2.REASON_REJECTED,
    site_pb2.REASON_NO_SUCH_TABLE,
    site_pb2.REASON_BUDGET,
    site_pb2.REASON_ACCOUNTING,
    site_pb2.REASON_UNFIT_SOURCE,
)
"""A site gives these reasons to a proposal just as it does to a round."""
_ANSWERS_PROPOSALS = sa.exists().where(members.c.id == MEMBER, members.c.answers_proposals)
_IS_ITS_TURN = ~studies.c.holds_back | (studies.c.round > 1) | _ANSWERS_PROPOSALS
_IS_UNDER_WAY = sa.or_(*(studies.c.phase == phase for phase in (Phase.CLOSING, Phase.REVIEW, Phase.DONE)))
# Only an offer lets a site take back a refusal that it cannot give to a proposal.
_MAY_RELENT = (answers.c.state == AnswerState.REFUSED) & (
    ~_ANSWERS_PROPOSALS | sa.and_(*(answers.c.reason != reason for reason in FORESEEN))
)

# Built once: these run on every call of every site.
_OFFERS = Statement(
    sa.select(
        studies.c.digest,
        _ROUND.label("round"),
        answers.c.reason,
        studies.c.purpose,
        studies.c.access,
        studies.c.about,
    )
    .select_from(
        WITH_MARKS.outerjoin(
            answers,
            (answers.c.study_id == studies.c.id)
            & (answers.c.round == _ROUND)
            & (answers.c.member_id == MEMBER),
        )
    )
    .where(
        ((studies.c.phase == Phase.COLLECTING) & (_IS_ITS_TURN | _MAY_RELENT))
        | ((studies.c.phase == Phase.APPROVING) & _MAY_RELENT)
        | (study_sites.c.admitted.is_(True) & _IS_UNDER_WAY),
        IS_INVITED,
        study_sites.c.excluded.is_not(True),
        answers.c.state.is_(None) | _NOT_SAMPLED,
    )
    .order_by(studies.c.id)
    .limit(_MAX_OFFERS)
)
_REQUEST = Statement(
    sa.select(
        studies.c.id,
        studies.c.definition,
        studies.c.rounds,
        studies.c.opened_by,
        studies.c.deadline,
        studies.c.waits_from,
        studies.c.later_seconds,
        studies.c.purpose,
        studies.c.access,
        studies.c.about,
        rounds.c.sampler_version,
        rounds.c.hints,
    )
    .select_from(WITH_MARKS.join(rounds, rounds.c.study_id == studies.c.id))
    .where(studies.c.digest == sa.bindparam("digest"), rounds.c.number == sa.bindparam("number"), IS_INVITED)
)
_OUTLINE = Statement(
    sa.select(
        sa.exists()
        .where(sa.or_(*(studies.c.phase == each for each in BEFORE_DRAWING)))
        .label("has_proposals"),
        sa.exists().where(studies.c.ended_at.is_not(None)).label("has_endings"),
        sa.exists().where(contributions.c.member_id == MEMBER).label("has_contributed"),
    )
)
_EARLIER = Statement(
    sa.select(contributions.c.sampler_version).filter_by(study_id=sa.bindparam("study"), member_id=MEMBER)
)


@dataclass(frozen=True)
class OfferedRound:
    study_id: int
    study: Study
    definition: bytes
    round: Round
    rounds: int
    opened_by: str
    deadline: dt.datetime
    terms: site_pb2.StudyTerms | None = None


def outline(connection: Connection, member_id: int) -> Row:
    """Which of a poll's other queries could find anything."""
    return _OUTLINE.rows(connection, member=member_id)[0]


def offers_to(connection: Connection, member_id: int) -> Sequence[Row]:
    return _OFFERS.rows(connection, member=member_id)


def request_for(
    connection: Connection,
    member_id: int,
    digest: str,
    number: int,
    version: int | None = None,
    calls_every_seconds: int = 0,
) -> OfferedRound:
    """A round that was opened to this site. It may have closed since: a sample in flight is still kept.

    It is under the sampler's `version` if the study has that one, and otherwise under the site's best.
    """
    found: Sequence[Row] = ()
    if digest.isalnum() and number < 2**31:
        found = _REQUEST.rows(connection, member=member_id, digest=digest, number=number)
    if not found:
        raise NotFound("No such study and round is open to this site. Poll for the current offers.")
    row, by_version = found[0], {each.sampler_version: each for each in found}
    study = parse_definition(row.definition)
    if version in by_version:
        row = by_version[version]
    elif len(found) > 1:
        row = by_version[_best_version(connection, member_id, row.id, study.sampler, set(by_version))]
    round = Round(number, row.hints, row.sampler_version)
    deadline = wait_ends(row, calls_every_seconds)
    return OfferedRound(
        row.id, study, row.definition, round, row.rounds, row.opened_by, deadline, shown_terms(row)
    )


def _best_version(
    connection: Connection, member_id: int, study_id: int, sampler: str, offered: set[int]
) -> int:
    """That of the site's earlier sample, or else the newest that it can draw. With none, it will refuse."""
    usable = offered & software.versions_drawn_by(connection, member_id, sampler)
    earlier = {row.sampler_version for row in _EARLIER.rows(connection, study=study_id, member=member_id)}
    return max(usable & earlier or usable or offered)


def record_reply(connection: Connection, request: OfferedRound, member_id: int, reason: int) -> None:
    state = AnswerState.WAITING if reason == site_pb2.REASON_AWAITING_APPROVAL else AnswerState.REFUSED
    record_answer(connection, request, member_id, state, reason)


def record_answer(
    connection: Connection, request: OfferedRound, member_id: int, state: AnswerState, reason: int = 0
) -> None:
    """Replace the site's standing answer, unless that is a sample."""
    place = {"study_id": request.study_id, "round": request.round.number, "member_id": member_id}
    _answer.run(connection, **place, state=state, reason=reason, awaited=False)


@Statement
def _answer(dialect: str) -> sa.Insert:
    insert = upsert_for(dialect, answers)
    return insert.on_conflict_do_update(
        index_elements=["study_id", "round", "member_id"],
        set_={"state": insert.excluded.state, "reason": insert.excluded.reason},
        where=_NOT_SAMPLED,
    )
