"""Follow-ups as proposed, and the curator's decision on each. One that is opened is a study of its own."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from aliquot import limits
from aliquot.clock import utc_now
from aliquot.release.follow_ups import MAX_FOLLOW_UPS, FollowUp, FollowUpState, questions_in_words
from aliquot.study import Study
from aliquot_server.errors import Busy, NotFound, NotNow
from aliquot_server.store.database import Connection, Row
from aliquot_server.store.rounds import is_excluded
from aliquot_server.store.schema import Ended, Phase, contributions, follow_ups, members, studies

MAX_WAITING_A_READER = 5
MAX_OPENED = 20
_MAX_LISTED = 1_000

_FIRST, _OPENED = studies.alias("first_study"), studies.alias("opened_study")
_PROPOSALS = sa.select(
    *(column for column in follow_ups.c if column is not follow_ups.c.definition),
    _FIRST.c.name.label("first_name"),
    _OPENED.c.phase,
    _OPENED.c.ended,
    _OPENED.c.version,
    sa.exists().where(contributions.c.study_id == follow_ups.c.opened_id).label("has_samples"),
).select_from(
    follow_ups.join(_FIRST, _FIRST.c.id == follow_ups.c.study_id).outerjoin(
        _OPENED, _OPENED.c.id == follow_ups.c.opened_id
    )
)


@dataclass(frozen=True, kw_only=True)
class Proposal(FollowUp):
    """A follow-up, with what only the coordinator keeps of it."""

    study_id: int
    study: str
    """The name of the study that it follows."""
    opened_id: int | None
    asked_by: str
    description: str
    declined_because: str
    answered_in_version: int


def _proposal(row: Row) -> Proposal:
    if row.opened_id is None:
        state = FollowUpState.WAITING if row.declined_because is None else FollowUpState.DECLINED
    elif row.version:
        state = FollowUpState.ANSWERED
    elif row.ended == Ended.CANCELLED:
        state = FollowUpState.CANCELLED
    else:
        state = FollowUpState.FAILED if row.phase == Phase.FAILED else FollowUpState.OPEN
    return Proposal(
        **json.loads(row.summary),
        number=row.number,
        asked_at=row.asked_at,
        asked_of_version=row.asked_of_version,
        state=state,
        spent=state == FollowUpState.OPEN or bool(row.has_samples),
        study_id=row.study_id,
        study=row.first_name,
        opened_id=row.opened_id,
        asked_by=row.asked_by,
        declined_because=row.declined_because or "",
        answered_in_version=row.version or 0,
    )


def _found(connection: Connection, which: sa.ColumnElement[bool]) -> list[Proposal]:
    query = _PROPOSALS.where(which).order_by(follow_ups.c.study_id, follow_ups.c.number)
    return [_proposal(row) for row in connection.execute(query.limit(_MAX_LISTED))]


def of_study(connection: Connection, study_id: int) -> list[Proposal]:
    return _found(connection, follow_ups.c.study_id == study_id)


def waiting(connection: Connection) -> list[Proposal]:
    """Of every study."""
    return _found(connection, follow_ups.c.opened_id.is_(None) & follow_ups.c.declined_because.is_(None))


def followed(connection: Connection) -> set[int]:
    """The studies of which a follow-up has been opened."""
    return set(
        connection.scalars(sa.select(follow_ups.c.study_id).where(follow_ups.c.opened_id.is_not(None)))
    )


def opened_as(connection: Connection, study_id: int) -> Proposal | None:
    """None unless that study is a follow-up."""
    return next(iter(_found(connection, follow_ups.c.opened_id == study_id)), None)


def first_names(connection: Connection, study_ids: Sequence[int]) -> dict[int, str]:
    """For those of the studies that are follow-ups, the name of the study that each follows."""
    query = sa.select(follow_ups.c.opened_id, studies.c.name).join(
        studies, studies.c.id == follow_ups.c.study_id
    )
    return {
        row.opened_id: row.name
        for row in connection.execute(query.where(follow_ups.c.opened_id.in_(study_ids)))
    }


def numbered(connection: Connection, study: Row, number: int) -> Proposal:
    for proposal in of_study(connection, study.id):
        if proposal.number == number:
            return proposal
    raise NotFound(f"{study.name!r} has no follow-up {number}. `aliquot study questions` lists them.")


def _is(proposal: Proposal) -> sa.ColumnElement[bool]:
    return (follow_ups.c.study_id == proposal.study_id) & (follow_ups.c.number == proposal.number)


def definition_of(connection: Connection, proposal: Proposal) -> bytes:
    return bytes(connection.execute(sa.select(follow_ups.c.definition).where(_is(proposal))).scalar_one())


def name_for(first: Row, number: int) -> str:
    ending = f"-follow-up-{number}"
    if len(first.name + ending) > limits.MAX_NAME_LENGTH:
        # Two long names may begin alike.
        ending = f"-{first.digest[:8]}{ending}"
    return f"{first.name[: limits.MAX_NAME_LENGTH - len(ending)]}{ending}"


def add(connection: Connection, first: Row, study: Study, asked_by: str) -> Proposal:
    """Under the next number, and the name that goes with it. The caller has locked `first`."""
    earlier = of_study(connection, first.id)
    own = [each for each in earlier if each.asked_by == asked_by and each.state == FollowUpState.WAITING]
    for each in own:
        # A form that is sent twice asks once.
        if study.model_copy(update={"name": each.name}).digest == each.digest:
            return each
    if len(own) >= MAX_WAITING_A_READER:
        raise Busy(
            f"You have {len(own)} follow-ups of this study waiting, which is the limit. Ask again once the "
            "curator has opened or declined one."
        )
    if len(earlier) >= MAX_FOLLOW_UPS:
        raise NotNow(f"A study takes at most {MAX_FOLLOW_UPS} follow-ups. Ask the curator for a new study.")
    _check_room(earlier)
    number = len(earlier) + 1
    study = study.model_copy(update={"name": name_for(first, number)})
    summary = study.model_dump(include={"name", "description", "epsilon", "delta"})
    connection.execute(
        follow_ups.insert().values(
            study_id=first.id,
            number=number,
            definition=study.to_bytes(),
            summary=json.dumps(summary | {"digest": study.digest, "questions": questions_in_words(study)}),
            asked_by=asked_by,
            asked_at=utc_now().replace(microsecond=0),
            asked_of_version=first.version,
        )
    )
    return numbered(connection, first, number)


def _check_room(proposals: Sequence[Proposal]) -> None:
    if sum(each.opened_id is not None for each in proposals) >= MAX_OPENED:
        raise NotNow(
            f"{MAX_OPENED} follow-ups of this study have been opened, which is the limit. Further questions "
            "need a new study."
        )


def mark_opened(connection: Connection, proposal: Proposal) -> None:
    """Once its study is stored."""
    if proposal.opened_id is None:
        _check_room(of_study(connection, proposal.study_id))
    opened = sa.select(studies.c.id).where(studies.c.digest == proposal.digest).scalar_subquery()
    connection.execute(
        follow_ups.update().where(_is(proposal)).values(opened_id=opened, declined_because=None)
    )


def decline(connection: Connection, proposal: Proposal, because: str) -> None:
    if proposal.opened_id is not None:
        raise NotNow(
            f"Follow-up {proposal.number} was opened, as the study {proposal.name!r}, so it cannot be "
            "declined. `aliquot study status` shows where that study stands."
        )
    connection.execute(follow_ups.update().where(_is(proposal)).values(declined_because=because))


def sites_of_release(study_id: int) -> sa.Select[Any]:
    """The names of the sites with rows in the study's latest version, less any excluded since."""
    in_release = sa.select(contributions.c.member_id).where(
        contributions.c.study_id == study_id,
        contributions.c.considered,
        contributions.c.rows_out > 0,
        ~is_excluded(),
    )
    return sa.select(members.c.name).where(members.c.id.in_(in_release)).order_by(members.c.name)
