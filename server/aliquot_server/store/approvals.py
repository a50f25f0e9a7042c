"""Where each site stands on a study that was proposed first, and when sites are asked to draw it.

This saves budget and is no part of the guarantee: a site decides for itself before every draw.
"""

import datetime as dt
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

import sqlalchemy as sa

from aliquot.clock import utc_now
from aliquot.wire.certificates import Role
from aliquot.wire.proposals import terms_digest
from aliquot.wire.v1 import site_pb2
from aliquot_server.store import change_counter, rounds
from aliquot_server.store import members as member_store
from aliquot_server.store.database import Connection, Row
from aliquot_server.store.schema import (
    AnswerState,
    Phase,
    answers,
    contributions,
    members,
    proposal_answers,
    studies,
    study_sites,
)
from aliquot_server.store.software import RELEASED_VERSION
from aliquot_server.store.statement import Statement
from aliquot_server.store.studies import parse_definition, shown_terms


class Stance(StrEnum):
    UNANSWERED = "unanswered"
    WAITING = "waiting"
    APPROVED = "approved"
    LAPSED = "lapsed"
    REFUSED = "refused"
    COUNTED_IN = "counted in"
    """Its software cannot approve without drawing."""
    PAID = "paid"
    EXCLUDED = "excluded"


_FOR_QUORUM = (Stance.APPROVED, Stance.PAID, Stance.COUNTED_IN)
_IS_WATCHED = (studies.c.phase == Phase.APPROVING) | (
    (studies.c.phase == Phase.COLLECTING) & studies.c.proposed_first & (studies.c.round == 1)
)
_WATCHED = Statement(sa.select(studies).where(_IS_WATCHED))


@dataclass(frozen=True)
class Standing:
    member_id: int
    site: str
    stance: Stance
    reason: int
    answer: site_pb2.ProposalAnswer
    """Empty where the site has not answered under the present terms."""
    answers_proposals: bool
    is_active: bool
    is_awaited: bool


def standings(connection: Connection, study: Row) -> list[Standing]:
    """Of every site that is asked, by name."""

    def its(table: sa.Table) -> sa.ColumnElement[bool]:
        return sa.and_(table.c.study_id == study.id, table.c.member_id == members.c.id)

    terms = terms_digest(shown_terms(study))
    has_paid = sa.exists().where(its(contributions))
    query = (
        sa.select(
            members.c.id,
            members.c.name,
            members.c.software_version,
            members.c.answers_proposals,
            member_store.is_active().label("is_active"),
            study_sites.c.excluded,
            proposal_answers.c.answer,
            proposal_answers.c.confirmed,
            answers.c.state,
            answers.c.reason,
            answers.c.awaited,
            has_paid.label("has_paid"),
        )
        .select_from(members)
        .outerjoin(study_sites, its(study_sites))
        .outerjoin(proposal_answers, its(proposal_answers) & (proposal_answers.c.terms_digest == terms))
        .outerjoin(answers, its(answers) & (answers.c.round == 1))
        .where(members.c.role == Role.SITE)
        .where(member_store.is_active() | has_paid if study.open_to_all else study_sites.c.invited)
        .order_by(members.c.name)
    )
    found = []
    for row in connection.execute(query).all():
        answer = site_pb2.ProposalAnswer.FromString(row.answer or b"")
        stance, reason = _stance(study, row, answer)
        found.append(
            Standing(
                row.id, row.name, stance, reason, answer, row.answers_proposals, row.is_active, row.awaited
            )
        )
    return found


def _stance(study: Row, site: Row, answer: site_pb2.ProposalAnswer) -> tuple[Stance, int]:
    if site.excluded:
        return Stance.EXCLUDED, 0
    if site.state == AnswerState.DECLINED and (study.last_pool_round or study.rounds) == 1:
        # It has paid, and no later round can bring rows from it.
        return Stance.REFUSED, site_pb2.REASON_TOO_FEW_ROWS
    if site.has_paid:
        return Stance.PAID, 0
    if not site.is_active:
        return Stance.EXCLUDED, 0
    if site.state == AnswerState.REFUSED:
        return Stance.REFUSED, site.reason
    if site.software_version and not site.answers_proposals:
        if site.software_version == RELEASED_VERSION and parse_definition(study.definition).new_keys:
            return Stance.REFUSED, site_pb2.REASON_NEEDS_UPGRADE
        return Stance.COUNTED_IN, 0
    if answer.approved:
        stands = site.confirmed and not has_expired(answer)
        return Stance.APPROVED if stands else Stance.LAPSED, 0
    if answer.reason == site_pb2.REASON_AWAITING_APPROVAL:
        return Stance.WAITING, answer.reason
    return Stance.REFUSED if answer.reason else Stance.UNANSWERED, answer.reason


def has_expired(answer: site_pb2.ProposalAnswer) -> bool:
    return answer.HasField("approved_until") and answer.approved_until.ToDatetime(dt.UTC) <= utc_now()


def ready_to_move(connection: Connection) -> list[int]:
    """The studies for which `move` has something to do."""
    watched = _WATCHED.rows(connection)
    return [study.id for study in watched if _changes(connection, study, standings(connection, study))]


def move(connection: Connection, study_id: int) -> Phase | None:
    """Begin or stop asking sites to draw, if no other replica has. Gives the phase if anything changed."""
    query = sa.select(studies).where(studies.c.id == study_id, _IS_WATCHED)
    study = connection.execute(rounds.locked(query)).first()
    if study is None:
        return None
    sites = standings(connection, study)
    if not (changes := _changes(connection, study, sites)):
        return None
    rounds.update_study(connection, study_id, **changes)
    if changes["phase"] == Phase.COLLECTING and study.round == 1:
        # Some may have joined since the study was opened.
        for site in sites:
            if site.stance in _FOR_QUORUM and not site.is_awaited:
                this_site = sa.select(members.c.id).where(members.c.id == site.member_id)
                rounds.await_sites(connection, study_id, 1, this_site)
    change_counter.announce(connection)
    return Phase(str(changes["phase"]))


def _changes(connection: Connection, study: Row, sites: Sequence[Standing]) -> dict[str, object]:
    count, now = Counter(site.stance for site in sites), utc_now()
    willing = sum(count[stance] for stance in _FOR_QUORUM)
    if study.waits_from is None:
        # The curator has closed the round.
        return {}
    if willing < study.quorum:
        if rounds.deadline_of(connection, study) > now:
            return {"phase": Phase.APPROVING} if study.phase == Phase.COLLECTING else {}
        problem = f"{willing} sites approved it in time and the quorum is {study.quorum}."
        unasked = " No site was asked to draw." if study.approved_at is None else ""
        return {"phase": Phase.FAILED, "problem": problem + unasked}

    def asking_for(seconds: float) -> dict[str, object]:
        """A site that is asked just before the deadline might pay and come too late."""
        deadline = max(study.deadline, now + dt.timedelta(seconds=seconds))
        return {"phase": Phase.COLLECTING, "deadline": deadline, "waits_from": now}

    if study.phase == Phase.APPROVING:
        seconds = study.later_seconds if study.approved_at else study.first_seconds
        return asking_for(seconds) | {"approved_at": study.approved_at or now, "holds_back": study.round == 1}
    if study.holds_back and count[Stance.COUNTED_IN] and _is_turn_of_the_last(study, sites, count):
        return asking_for(study.first_seconds) | {"holds_back": False}
    return {}


def _is_turn_of_the_last(study: Row, sites: Sequence[Standing], count: Counter[Stance]) -> bool:
    """Whether to ask the sites that are counted in. No other site keeps them waiting past half time."""
    if count[Stance.PAID] + count[Stance.COUNTED_IN] < study.quorum:
        return False
    if utc_now() >= study.approved_at + dt.timedelta(seconds=study.first_seconds / 2):
        return True
    undecided = any(
        site.answers_proposals and site.stance in (Stance.UNANSWERED, Stance.WAITING, Stance.LAPSED)
        for site in sites
    )
    return not count[Stance.APPROVED] and bool(count[Stance.PAID] or not undecided)
