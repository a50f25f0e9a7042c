"""What a curator does to a study: propose, open, close, admit a site, revise."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import sqlalchemy as sa

from aliquot.clock import utc_now
from aliquot.errors import AliquotError
from aliquot.release.about import LABELS, About
from aliquot.samplers import sampler_for
from aliquot.samplers.base import Round, Sampler
from aliquot.study import Study
from aliquot.wire.certificates import Role
from aliquot.wire.proposals import MAX_PURPOSE_LENGTH
from aliquot.wire.v1 import site_pb2
from aliquot_server.errors import Conflict, NotFound, NotNow
from aliquot_server.store import access, change_counter, follow_ups, rounds
from aliquot_server.store import members as member_store
from aliquot_server.store.database import Connection, Row, Turn, take_turn, upsert
from aliquot_server.store.schema import (
    BEFORE_DRAWING,
    Access,
    Ended,
    Phase,
    answers,
    contributions,
    members,
    proposal_answers,
    studies,
    study_sites,
)

DEFAULT_DEADLINE = dt.timedelta(days=7)
DEFAULT_LATER_DEADLINE = dt.timedelta(hours=1)
_MAX_DEADLINE = dt.timedelta(days=3_650)
_MAX_QUORUM = 100_000_000


@dataclass(frozen=True)
class Terms:
    """How a study is run. These are no part of its digest, and sites see only what `shown_terms` gives."""

    sites: Sequence[str] = ()
    quorum: int = 1
    deadline: dt.timedelta = DEFAULT_DEADLINE
    later_deadline: dt.timedelta = DEFAULT_LATER_DEADLINE
    review: bool = False
    access: Access = Access.INVITED
    purpose: str = ""
    cohort: str = ""
    terms: str = ""
    """Of use. With the fields beside it, it is the `about` of its releases."""
    contact: str = ""
    citation: str = ""

    @property
    def about(self) -> About:
        return About.checked(**{key: getattr(self, key) for key in LABELS})

    def __post_init__(self) -> None:
        if not 1 <= self.quorum <= (len(set(self.sites)) or _MAX_QUORUM):
            raise AliquotError("The quorum must be at least 1 and no more than the number of invited sites.")
        if not all(dt.timedelta() < wait <= _MAX_DEADLINE for wait in (self.deadline, self.later_deadline)):
            raise AliquotError(f"A deadline must be positive and at most {_MAX_DEADLINE.days} days.")
        if len(self.purpose) > MAX_PURPOSE_LENGTH or not "".join(self.purpose.split()).isprintable():
            raise AliquotError(f"The purpose must be at most {MAX_PURPOSE_LENGTH:,} printable characters.")


def terms_of(connection: Connection, study: Row) -> Terms:
    """As they are stored."""
    invited = sa.select(members.c.name).join(study_sites).filter_by(study_id=study.id, invited=True)
    return Terms(
        sites=() if study.open_to_all else tuple(connection.scalars(invited.order_by(members.c.name))),
        quorum=study.quorum,
        deadline=dt.timedelta(seconds=study.first_seconds) if study.first_seconds else DEFAULT_DEADLINE,
        later_deadline=dt.timedelta(seconds=study.later_seconds),
        review=study.review,
        access=Access(study.access),
        purpose=study.purpose,
        **About.from_text(study.about).model_dump(),
    )


_parse_about = lru_cache(maxsize=32)(About.from_text)


def shown_terms(study: Row) -> site_pb2.StudyTerms:
    about = _parse_about(study.about)
    return site_pb2.StudyTerms(
        purpose=study.purpose, access=study.access, cohort=about.cohort, terms_of_use=about.terms
    )


@lru_cache(maxsize=32)
def parse_definition(definition: bytes) -> Study:
    return Study.from_bytes(definition)


@lru_cache(maxsize=32)
def sampler_of(definition: bytes) -> Sampler:
    """Cached, since every upload needs it and checking a study can mean factoring its covariance."""
    return sampler_for(parse_definition(definition))


def state_of(row: Row) -> str:
    if row.ended or row.phase in BEFORE_DRAWING:
        return str(row.ended or row.phase)
    return "released" if row.version else "failed" if row.phase == Phase.FAILED else "open"


def named(connection: Connection, name: str, *, lock: bool = False) -> Row:
    query = sa.select(studies).where(studies.c.name == name)
    row = None if "\0" in name else connection.execute(rounds.locked(query) if lock else query).first()
    if row is None:
        raise NotFound(f"There is no study named {name[:100]!r}. `aliquot study list` shows the studies.")
    return row


def with_releases(connection: Connection, name: str, *, lock: bool = False) -> Row:
    """`named`, for what cannot be done to a follow-up."""
    study = named(connection, name, lock=lock)
    if proposal := follow_ups.opened_as(connection, study.id):
        raise NotNow(
            f"{name!r} is a follow-up, and its answers join the release of {proposal.study!r}. Name that."
        )
    return study


def list_studies(connection: Connection, limit: int) -> Sequence[Row]:
    columns = [column for column in studies.c if column is not studies.c.definition]
    query = sa.select(*columns).where(studies.c.name.is_not(None)).order_by(studies.c.id.desc())
    return connection.execute(query.limit(limit)).all()


def holder_of(connection: Connection, name: str) -> Row | None:
    """The study of that name, locked. No other transaction can take the name until this one ends."""
    query = rounds.locked(sa.select(studies).where(studies.c.name == name))
    if holder := connection.execute(query).first():
        return holder
    take_turn(connection, Turn.NAMING_A_STUDY)
    return connection.execute(query).first()


def may_amend(study: Row) -> bool:
    """Whether it is a proposal that no site has been asked to draw."""
    return study.phase in BEFORE_DRAWING and study.approved_at is None


def propose_study(connection: Connection, study: Study, round_count: int, terms: Terms, curator: str) -> None:
    holder = holder_of(connection, study.name)
    if holder is not None and holder.phase != Phase.FAILED:
        if not may_amend(holder):
            raise _taken(study, holder)
        same_terms = terms_of(connection, holder) == replace(terms, sites=tuple(sorted(set(terms.sites))))
        if holder.digest == study.digest and same_terms:
            return
    _store(connection, study, round_count, terms, curator, holder, Phase.PROPOSED)


def open_study(
    connection: Connection,
    study: Study,
    first_round: Round,
    round_count: int,
    terms: Terms,
    curator: str,
    other_versions: Sequence[Round] = (),
) -> None:
    """`other_versions` is the first round under each further version of the sampler.

    Under a proposal's name, the study takes the proposal's place and waits for its quorum to approve.
    """
    holder, phase = holder_of(connection, study.name), Phase.COLLECTING
    if holder is not None:
        if holder.phase not in (Phase.FAILED, Phase.PROPOSED) and holder.digest == study.digest:
            return
        if holder.phase != Phase.FAILED and (study.follows or not may_amend(holder)):
            raise _taken(study, holder)
        if holder.proposed_first and not holder.ended and not study.follows:
            phase = Phase.APPROVING
    study_id, number, invited = _store(connection, study, round_count, terms, curator, holder, phase)
    awaited = sa.select(members.c.id).where(members.c.role == Role.SITE)
    if invited:
        awaited = awaited.where(members.c.id.in_(invited))
    if rounds.sampler_versions(connection, study_id):
        rounds.await_sites(connection, study_id, number, awaited)
    else:
        rounds.begin_round(connection, study_id, first_round, awaited, other_versions)


def _taken(study: Study, holder: Row) -> Conflict:
    if holder.digest == study.digest:
        return Conflict(f"{study.name!r} is already {state_of(holder)}, so it is too late to propose it.")
    return Conflict(
        f"A different study named {study.name!r} is already {state_of(holder)}. Give this one another "
        f'name, with table = "{study.table_name}" so that sites still find their data.'
        + ("" if holder.version else " Or end that study with `aliquot study cancel`.")
    )


def _store(
    connection: Connection,
    study: Study,
    round_count: int,
    terms: Terms,
    curator: str,
    holder: Row | None,
    phase: Phase,
) -> tuple[int, int, list[int]]:
    """In the place of `holder`. Gives the study's id, its round, and the ids of the sites named."""
    if holder is not None:
        if holder.digest != study.digest and holder.phase != Phase.FAILED:
            end_unreleased(connection, holder.id, Ended.SUPERSEDED, "An amended study took its place.")
        rounds.update_study(connection, holder.id, name=None)
    invited = [member_store.named(connection, name, Role.SITE).id for name in dict.fromkeys(terms.sites)]
    fields = {
        "name": study.name,
        "opened_by": curator,
        "access": terms.access,
        "purpose": terms.purpose,
        "about": terms.about.to_text(),
        "open_to_all": not invited,
        "quorum": terms.quorum,
        "first_seconds": terms.deadline.total_seconds(),
        "later_seconds": terms.later_deadline.total_seconds(),
        "review": terms.review,
        "phase": phase,
        "rounds": round_count,
        "deadline": utc_now() + terms.deadline,
        "waits_from": utc_now(),
        "problem": "",
        "proposed_first": phase != Phase.COLLECTING,
        "approved_at": None,
        "holds_back": False,
        "stalled": False,
        "closing_tries": 0,
        "ended": None,
        "ended_at": None,
    }
    if before := connection.execute(sa.select(studies).where(studies.c.digest == study.digest)).first():
        access.set_access(connection, before.id, terms.access)
    insert = upsert(connection, studies).values(
        digest=study.digest,
        definition=study.to_bytes(),
        sampler=study.sampler,
        opened_at=utc_now(),
        round=1,
        version=0,
        last_pool_round=_last_pool_round(study, round_count),
        **fields,
    )
    # A failed study that is opened again goes on from its round, with the samples that it has.
    insert = insert.on_conflict_do_update(index_elements=["digest"], set_=fields)
    connection.execute(insert)
    stored = named(connection, study.name)
    study_id, number = stored.id, stored.round
    if before and (before.phase == Phase.FAILED or shown_terms(before) != shown_terms(stored)):
        connection.execute(proposal_answers.delete().filter_by(study_id=study_id))
    connection.execute(study_sites.update().where(study_sites.c.study_id == study_id).values(invited=False))
    for member_id in invited:
        _mark_site(connection, study_id, member_id, invited=True)
    rounds.forget_replies(connection, study_id, number)
    change_counter.announce(connection)
    return study_id, number, invited


def end_unreleased(connection: Connection, study_id: int, how: Ended, problem: str) -> None:
    """A replica that is closing the study loses its lease, and so commits nothing."""
    ending = {"phase": Phase.FAILED, "problem": problem, "ended": how, "ended_at": utc_now()}
    rounds.update_study(connection, study_id, lease_holder=None, lease_ends_at=None, stalled=False, **ending)
    change_counter.announce(connection)


def _last_pool_round(study: Study, round_count: int) -> int | None:
    sampler = sampler_of(study.to_bytes())
    count = sum(not sampler.carries_answers(study, number + 1) for number in range(round_count))
    return count if 0 < count < round_count else None


def close_study(connection: Connection, name: str, *, now: bool) -> None:
    study = named(connection, name, lock=True)
    if study.phase in BEFORE_DRAWING:
        raise NotNow(
            f"{name!r} is not asking sites to draw, so there is no round to close. "
            "`aliquot study status` shows what it waits for, and `aliquot study cancel` ends it."
        )
    if study.phase == Phase.REVIEW:
        _end_review(connection, study)
    elif study.stalled:
        _close_again(connection, study)
    elif study.phase == Phase.COLLECTING:
        given = rounds.sites_with_rows(connection, study.id)
        if 0 < given < study.quorum:
            raise NotNow(
                f"Only {given} of the {study.quorum} sites that the quorum needs have sent rows, and closing "
                "would waste their budget. Wait for more; at its deadline the study ends by itself."
            )
        rounds.update_study(
            connection,
            study.id,
            deadline=utc_now(),
            waits_from=None,
            rounds=study.round if now else study.rounds,
        )
    elif study.phase == Phase.CLOSING and now and study.round < study.rounds:
        raise NotNow("The next round is being prepared. Try again in a moment.")


def _close_again(connection: Connection, study: Row) -> None:
    """From where its closing was given up, under the same terms."""
    if study.round == study.rounds and not study.keeps_rows:
        _start_version(connection, study)
    else:
        rounds.update_study(connection, study.id, phase=Phase.CLOSING, problem="")


def _end_review(connection: Connection, study: Row) -> None:
    """Exclusions during the review may have cost the study its quorum."""
    given = rounds.sites_with_rows(connection, study.id)
    if given >= study.quorum:
        rounds.update_study(
            connection, study.id, review=False, phase=Phase.CLOSING, problem="", closing_tries=0
        )
    elif given:
        raise NotNow(
            f"The exclusions leave {given} of the {study.quorum} sites that the quorum needs. Take a site "
            "back with `aliquot study revise --include`, or end the study with `aliquot study cancel`."
        )
    else:
        rounds.update_study(connection, study.id, phase=Phase.FAILED, problem="Every site was excluded.")
        change_counter.announce(connection)


def admit_site(connection: Connection, name: str, site: str) -> None:
    study = named(connection, name, lock=True)
    if study.phase == Phase.FAILED:
        how = "was cancelled" if study.ended else "has failed"
        raise NotNow(f"The study {name!r} {how}. Open it again to take more sites.")
    member = member_store.named(connection, site, Role.SITE)
    this_site = sa.select(members.c.id).where(members.c.id == member.id)
    if connection.scalar(this_site.where(member_store.is_active())) is None:
        raise NotNow(f"{site!r} is revoked or its access has ended, so it cannot answer. Invite it again.")
    _check_may_answer(connection, study, [site])
    _mark_site(connection, study.id, member.id, invited=True, admitted=True, excluded=False)
    rounds.catch_up(connection, study.id, member.id)
    if study.phase != Phase.PROPOSED:
        rounds.await_sites(connection, study.id, study.round, this_site)
    change_counter.announce(connection)


def revise_study(connection: Connection, name: str, exclude: Sequence[str], include: Sequence[str]) -> None:
    study = named(connection, name, lock=True)
    if study.phase == Phase.CLOSING:
        raise NotNow("The study's rows are being pooled. Try again in a moment.")
    if both := set(exclude) & set(include):
        raise AliquotError(f"{min(both)!r} is both excluded and included. Choose one.")
    _check_may_answer(connection, study, include)
    # A site that is left out of a release is left out of its follow-ups too.
    affected = [
        study.id,
        *filter(None, (each.opened_id for each in follow_ups.of_study(connection, study.id))),
    ]
    for site in [*exclude, *include]:
        member = member_store.named(connection, site, Role.SITE)
        for study_id in affected:
            _mark_site(connection, study_id, member.id, excluded=site in exclude)
        if site in exclude:
            its_answers = answers.c.study_id.in_(affected) & (answers.c.member_id == member.id)
            connection.execute(answers.update().where(its_answers).values(awaited=False))
    if study.phase == Phase.DONE:
        changed = sa.select(contributions.c.id).where(
            contributions.c.study_id == study.id, rounds.differs_from_release()
        )
        if connection.scalar(changed.limit(1)) is not None:
            _start_version(connection, study)
        elif exclude or include:
            # The marks still count for any sample that comes later.
            rounds.update_study(connection, study.id, problem=study.problem if study.stalled else "")
        else:
            raise NotNow(
                "No sample has come since the last version and no site is named, so nothing would change."
            )
    change_counter.announce(connection)


def _check_may_answer(connection: Connection, study: Row, sites: Sequence[str]) -> None:
    if proposal := follow_ups.opened_as(connection, study.id):
        allowed = connection.scalars(follow_ups.sites_of_release(proposal.study_id)).all()
        if others := [site for site in sites if site not in allowed]:
            raise NotNow(
                f"{others[0][:100]!r} has no rows in the release of {proposal.study!r}, and a follow-up "
                "asks only that release's sites. Take the site into the release first."
            )


def _start_version(connection: Connection, study: Row) -> None:
    if (left := rounds.sites_with_rows(connection, study.id)) < study.quorum:
        raise NotNow(
            f"That leaves {left} sites with rows and the quorum is {study.quorum}. Exclude fewer, or use "
            "`aliquot release withdraw`."
        )
    rounds.update_study(connection, study.id, phase=Phase.CLOSING, problem="", keeps_rows=False)


def _mark_site(connection: Connection, study_id: int, member_id: int, **marks: bool) -> None:
    insert = upsert(connection, study_sites).values(study_id=study_id, member_id=member_id, **marks)
    connection.execute(insert.on_conflict_do_update(index_elements=["study_id", "member_id"], set_=marks))
