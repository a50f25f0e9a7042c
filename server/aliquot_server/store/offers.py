"""What a site is asked, and its replies without rows."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import sqlalchemy as sa

from aliquot.samplers.base import Round
from aliquot.study import Study
from aliquot.wire.v1 import site_pb2
from aliquot_server.errors import NotFound
from aliquot_server.store import software
from aliquot_server.store.database import Connection, Row, upsert_for
from aliquot_server.store.rounds import SAMPLED
from aliquot_server.store.schema import (
    AnswerState,
    Phase,
    answers,
    contributions,
    rounds,
    studies,
    study_sites,
)
from aliquot_server.store.studies import parse_definition

_MAX_OFFERS = 1_000
_MEMBER = sa.bindparam("member", type_=sa.Integer)
_WITH_MARKS = studies.outerjoin(
    study_sites, (study_sites.c.study_id == studies.c.id) & (study_sites.c.member_id == _MEMBER)
)
_IS_INVITED = studies.c.open_to_all | study_sites.c.invited.is_(True)
_ROUND = sa.func.coalesce(study_sites.c.next_round, studies.c.round)
_NOT_SAMPLED = sa.and_(*(answers.c.state != state for state in SAMPLED))

# Built once: these run on every call of every site.
_OFFERS = (
    sa.select(studies.c.digest, _ROUND.label("round"), answers.c.reason)
    .select_from(
        _WITH_MARKS.outerjoin(
            answers,
            (answers.c.study_id == studies.c.id)
            & (answers.c.round == _ROUND)
            & (answers.c.member_id == _MEMBER),
        )
    )
    .where(
        (studies.c.phase == Phase.COLLECTING)
        | (study_sites.c.admitted.is_(True) & (studies.c.phase != Phase.FAILED)),
        _IS_INVITED,
        study_sites.c.excluded.is_not(True),
        answers.c.state.is_(None) | _NOT_SAMPLED,
    )
    .order_by(studies.c.id)
    .limit(_MAX_OFFERS)
)
_REQUEST = (
    sa.select(
        studies.c.id,
        studies.c.definition,
        studies.c.rounds,
        studies.c.opened_by,
        studies.c.deadline,
        rounds.c.sampler_version,
        rounds.c.hints,
    )
    .select_from(_WITH_MARKS.join(rounds, rounds.c.study_id == studies.c.id))
    .where(studies.c.digest == sa.bindparam("digest"), rounds.c.number == sa.bindparam("number"), _IS_INVITED)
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


def offers_to(connection: Connection, member_id: int) -> Sequence[Row]:
    return connection.execute(_OFFERS, {"member": member_id}).all()


def request_for(
    connection: Connection, member_id: int, digest: str, number: int, version: int | None = None
) -> OfferedRound:
    """A round that was opened to this site. It may have closed since: a sample in flight is still kept.

    It is under the sampler's `version` if the study has that one, and otherwise under the site's best.
    """
    found: Sequence[Row] = ()
    if digest.isalnum() and number < 2**31:
        found = connection.execute(_REQUEST, {"member": member_id, "digest": digest, "number": number}).all()
    if not found:
        raise NotFound("No such study and round is open to this site. Poll for the current offers.")
    row, by_version = found[0], {each.sampler_version: each for each in found}
    study = parse_definition(row.definition)
    if version in by_version:
        row = by_version[version]
    elif len(found) > 1:
        row = by_version[_best_version(connection, member_id, row.id, study.sampler, set(by_version))]
    round = Round(number, row.hints, row.sampler_version)
    return OfferedRound(row.id, study, row.definition, round, row.rounds, row.opened_by, row.deadline)


def _best_version(
    connection: Connection, member_id: int, study_id: int, sampler: str, offered: set[int]
) -> int:
    """That of the site's earlier sample, or else the newest that it can draw. With none, it will refuse."""
    usable = offered & software.versions_drawn_by(connection, member_id, sampler)
    earlier = sa.select(contributions.c.sampler_version).filter_by(study_id=study_id, member_id=member_id)
    return max(usable.intersection(connection.scalars(earlier)) or usable or offered)


def record_reply(connection: Connection, request: OfferedRound, member_id: int, reason: int) -> None:
    state = AnswerState.WAITING if reason == site_pb2.REASON_AWAITING_APPROVAL else AnswerState.REFUSED
    record_answer(connection, request, member_id, state, reason)


def record_answer(
    connection: Connection, request: OfferedRound, member_id: int, state: AnswerState, reason: int = 0
) -> None:
    """Replace the site's standing answer, unless that is a sample."""
    place = {"study_id": request.study_id, "round": request.round.number, "member_id": member_id}
    answer = {"state": state, "reason": reason, "awaited": False}
    connection.execute(_answer_statement(connection.dialect.name), place | answer)


@cache
def _answer_statement(dialect: str) -> sa.Insert:
    insert = upsert_for(dialect, answers)
    return insert.on_conflict_do_update(
        index_elements=["study_id", "round", "member_id"],
        set_={"state": insert.excluded.state, "reason": insert.excluded.reason},
        where=_NOT_SAMPLED,
    )
