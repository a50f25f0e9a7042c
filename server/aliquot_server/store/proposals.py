"""What a site is shown of a proposal, and its answer."""

import datetime as dt
from collections.abc import Sequence

import sqlalchemy as sa
from google.protobuf.timestamp_pb2 import Timestamp

from aliquot import limits
from aliquot.clock import utc_now
from aliquot.errors import AliquotError
from aliquot.wire.proposals import MAX_PROPOSALS, terms_digest
from aliquot.wire.times import timestamp
from aliquot.wire.v1 import site_pb2
from aliquot_server.errors import NotFound, NotNow
from aliquot_server.store import rounds
from aliquot_server.store.database import Connection, Row, upsert
from aliquot_server.store.members import Member
from aliquot_server.store.offers import FORESEEN, IS_INVITED, MEMBER, WITH_MARKS
from aliquot_server.store.schema import (
    BEFORE_DRAWING,
    AnswerState,
    Ended,
    Phase,
    answers,
    contributions,
    proposal_answers,
    studies,
    study_sites,
)
from aliquot_server.store.statement import Statement
from aliquot_server.store.studies import parse_definition, shown_terms

_ENDINGS_KEPT = dt.timedelta(days=90)
_ENDINGS = {
    Ended.CANCELLED: site_pb2.ENDING_KIND_CANCELLED,
    Ended.SUPERSEDED: site_pb2.ENDING_KIND_SUPERSEDED,
}
_IS_ASKED = IS_INVITED & study_sites.c.excluded.is_not(True)

# Built once: these run on every poll.
_PROPOSALS = Statement(
    sa.select(studies.c.digest, studies.c.purpose, studies.c.access, studies.c.about, proposal_answers)
    .add_columns(studies.c.phase, studies.c.deadline, studies.c.waits_from, studies.c.later_seconds)
    .select_from(
        WITH_MARKS.outerjoin(
            proposal_answers,
            (proposal_answers.c.study_id == studies.c.id) & (proposal_answers.c.member_id == MEMBER),
        )
    )
    .where(
        sa.or_(*(studies.c.phase == phase for phase in BEFORE_DRAWING)),
        _IS_ASKED,
        ~sa.exists().where(contributions.c.study_id == studies.c.id, contributions.c.member_id == MEMBER),
    )
    .order_by(studies.c.id)
    .limit(MAX_PROPOSALS)
)
_ENDED = Statement(
    sa.select(studies.c.digest, studies.c.ended)
    .select_from(WITH_MARKS)
    .where(studies.c.ended_at > sa.bindparam("since"), IS_INVITED)
    .order_by(studies.c.ended_at.desc(), studies.c.id)
    .limit(MAX_PROPOSALS)
)
_SAMPLES = sa.select(sa.func.count()).where(
    contributions.c.study_id == sa.bindparam("paid_for"), contributions.c.member_id == MEMBER
)
_DOUBT = Statement(
    proposal_answers.update()
    .filter_by(member_id=MEMBER, reason=0, confirmed=True)
    .where(_SAMPLES.scalar_subquery() == 1)
    .values(confirmed=False)
)
_PROPOSED = (
    sa.select(studies)
    .select_from(WITH_MARKS)
    .where(studies.c.digest == sa.bindparam("digest"), studies.c.proposed_first, _IS_ASKED)
)


def _deadline(study: Row, site: Member) -> Timestamp | None:
    if study.phase == Phase.PROPOSED:
        return None
    return timestamp(rounds.wait_ends(study, site.software.calls_every_seconds))


def shown_to(connection: Connection, site: Member) -> Sequence[site_pb2.Proposal]:
    def shown(row: Row) -> site_pb2.Proposal:
        terms = terms_digest(shown_terms(row))
        stands = row.confirmed and row.terms_digest == terms
        answered = site_pb2.ProposalAnswer.FromString(row.answer) if stands else None
        return site_pb2.Proposal(
            study_digest=row.digest, terms_digest=terms, answered=answered, deadline=_deadline(row, site)
        )

    return [shown(row) for row in _PROPOSALS.rows(connection, member=site.id)]


def endings_for(connection: Connection, member_id: int) -> Sequence[site_pb2.Ending]:
    found = _ENDED.rows(connection, member=member_id, since=utc_now() - _ENDINGS_KEPT)
    return [site_pb2.Ending(study_digest=row.digest, kind=_ENDINGS[row.ended]) for row in found]


def _proposed(connection: Connection, member_id: int, digest: str) -> Row:
    """It may have been offered since the site's poll."""
    place = {"member": member_id, "digest": digest}
    study = connection.execute(_PROPOSED, place).first() if digest.isalnum() else None
    if study is None:
        raise NotFound("No such study is proposed to this site. Poll for the current proposals.")
    if study.phase not in (*BEFORE_DRAWING, Phase.COLLECTING):
        raise NotNow("This proposal has ended. Poll for the current proposals.")
    return study


def fetch(connection: Connection, site: Member, digest: str) -> site_pb2.FetchProposalResponse:
    study = _proposed(connection, site.id, digest)
    return site_pb2.FetchProposalResponse(
        study=study.definition,
        terms=shown_terms(study),
        proposed_by=study.opened_by,
        deadline=_deadline(study, site),
    )


def record(connection: Connection, member_id: int, request: site_pb2.AnswerProposalRequest) -> None:
    study = _proposed(connection, member_id, request.study_digest)
    if request.terms_digest != terms_digest(shown_terms(study)):
        raise NotNow("The proposal's terms have changed. Poll for the current proposals.")
    answer = request.answer
    answer.DiscardUnknownFields()
    _check(answer, len(parse_definition(study.definition).columns))
    place = {"study_id": study.id, "member_id": member_id}
    before = connection.scalar(sa.select(proposal_answers.c.answer).filter_by(**place))
    values = _stored(answer) | {"terms_digest": request.terms_digest}
    insert = upsert(connection, proposal_answers).values(**place, **values)
    connection.execute(insert.on_conflict_do_update(index_elements=list(place), set_=values))
    # A site that repeats the approval under which it refused to draw would only refuse again.
    if values["answer"] != before:
        replies = answers.update().filter_by(**place, round=1).where(answers.c.state.not_in(rounds.SAMPLED))
        connection.execute(replies.values(state=AnswerState.WAITING, reason=0))


def _check(answer: site_pb2.ProposalAnswer, column_count: int) -> None:
    if answer.approved == bool(answer.reason) or answer.reason not in site_pb2.Reason.values():
        raise AliquotError("An answer is either an approval or a known reason.")
    missing = list(answer.missing_columns[: column_count + 1])
    if missing != sorted(set(missing)) or not all(1 <= number <= column_count for number in missing):
        raise AliquotError(f"Missing columns are numbers from 1 to {column_count}, in rising order.")
    if missing and answer.approved:
        raise AliquotError("A site that lacks a column cannot approve the study.")
    if answer.rough_size > limits.MAX_TABLE_ROWS:
        raise AliquotError(f"A rough size is at most {limits.MAX_TABLE_ROWS:,} rows.")
    try:
        answer.approved_until.ToDatetime()
    except (ValueError, OverflowError):
        raise AliquotError("The end of the approval is not a valid time.") from None


def _stored(answer: site_pb2.ProposalAnswer) -> dict[str, object]:
    return {
        "answer": answer.SerializeToString(deterministic=True),
        "reason": answer.reason,
        "confirmed": True,
    }


def heed_reply(connection: Connection, study_id: int, member_id: int, reason: int) -> None:
    """A reply to a round is newer than the site's answer to the proposal, so it takes that answer's place."""
    if reason not in FORESEEN:
        return
    place = {"study_id": study_id, "member_id": member_id}
    if before := connection.scalar(sa.select(proposal_answers.c.answer).filter_by(**place)):
        size = site_pb2.ProposalAnswer.FromString(before).rough_size
        answer = site_pb2.ProposalAnswer(reason=site_pb2.Reason.ValueType(reason), rough_size=size)
        connection.execute(proposal_answers.update().filter_by(**place).values(**_stored(answer)))


def doubt_approvals(connection: Connection, member_id: int, paid_for: int) -> None:
    """A site's first sample for one study may have used the budget that it approved another with."""
    _DOUBT.run(connection, member=member_id, paid_for=paid_for)
