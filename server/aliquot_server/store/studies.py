"""What a curator does to a study: open, close, admit a site, revise."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import sqlalchemy as sa

from aliquot.clock import utc_now
from aliquot.errors import AliquotError
from aliquot.samplers import sampler_for
from aliquot.samplers.base import Round, Sampler
from aliquot.study import Study
from aliquot.wire.certificates import Role
from aliquot_server.errors import Conflict, NotFound, NotNow
from aliquot_server.store import change_counter, follow_ups, rounds
from aliquot_server.store import members as member_store
from aliquot_server.store.database import Connection, Row, upsert
from aliquot_server.store.schema import Access, Phase, answers, contributions, members, studies, study_sites

DEFAULT_DEADLINE = dt.timedelta(days=7)
DEFAULT_LATER_DEADLINE = dt.timedelta(hours=1)
_MAX_DEADLINE = dt.timedelta(days=3_650)
_MAX_QUORUM = 100_000_000


@dataclass(frozen=True)
class Terms:
    """How a study is run. Sites do not see these, so they are no part of its digest."""

    sites: Sequence[str] = ()
    quorum: int = 1
    deadline: dt.timedelta = DEFAULT_DEADLINE
    later_deadline: dt.timedelta = DEFAULT_LATER_DEADLINE
    review: bool = False
    access: Access = Access.INVITED

    def __post_init__(self) -> None:
        if not 1 <= self.quorum <= (len(set(self.sites)) or _MAX_QUORUM):
            raise AliquotError("The quorum must be at least 1 and no more than the number of invited sites.")
        if not all(dt.timedelta() < wait <= _MAX_DEADLINE for wait in (self.deadline, self.later_deadline)):
            raise AliquotError(f"A deadline must be positive and at most {_MAX_DEADLINE.days} days.")


@lru_cache(maxsize=32)
def parse_definition(definition: bytes) -> Study:
    return Study.from_bytes(definition)


@lru_cache(maxsize=32)
def sampler_of(definition: bytes) -> Sampler:
    """Cached, since every upload needs it and checking a study can mean factoring its covariance."""
    return sampler_for(parse_definition(definition))


def state_of(row: Row) -> str:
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


def open_study(
    connection: Connection,
    study: Study,
    first_round: Round,
    round_count: int,
    terms: Terms,
    curator: str,
    other_versions: Sequence[Round] = (),
) -> None:
    """`other_versions` is the first round under each further version of the sampler."""
    # Taking this lock first also keeps two curators from opening one name at once.
    change_counter.announce(connection)
    holder = connection.execute(rounds.locked(sa.select(studies).where(studies.c.name == study.name))).first()
    if holder is not None and holder.phase != Phase.FAILED:
        if holder.digest == study.digest:
            return
        raise Conflict(
            f"A different study named {study.name!r} is already {state_of(holder)}. Give this one another "
            f'name, with table = "{study.table_name}" so that sites still find their data.'
        )
    if holder is not None:
        rounds.update_study(connection, holder.id, name=None)
    invited = [member_store.named(connection, name, Role.SITE).id for name in dict.fromkeys(terms.sites)]
    fields = {
        "name": study.name,
        "opened_by": curator,
        "access": terms.access,
        "open_to_all": not invited,
        "quorum": terms.quorum,
        "later_seconds": terms.later_deadline.total_seconds(),
        "review": terms.review,
        "phase": Phase.COLLECTING,
        "rounds": round_count,
        "deadline": utc_now() + terms.deadline,
        "problem": "",
    }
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
    study_id, number = connection.execute(insert.returning(studies.c.id, studies.c.round)).one()
    connection.execute(study_sites.update().where(study_sites.c.study_id == study_id).values(invited=False))
    for member_id in invited:
        _mark_site(connection, study_id, member_id, invited=True)
    rounds.forget_replies(connection, study_id, number)
    awaited = sa.select(members.c.id).where(members.c.role == Role.SITE)
    if invited:
        awaited = awaited.where(members.c.id.in_(invited))
    if rounds.sampler_versions(connection, study_id):
        rounds.await_sites(connection, study_id, number, awaited)
    else:
        rounds.begin_round(connection, study_id, first_round, awaited, other_versions)


def _last_pool_round(study: Study, round_count: int) -> int | None:
    sampler = sampler_of(study.to_bytes())
    count = sum(not sampler.carries_answers(study, number + 1) for number in range(round_count))
    return count if 0 < count < round_count else None


def close_study(connection: Connection, name: str, *, now: bool) -> None:
    study = named(connection, name, lock=True)
    if study.phase == Phase.REVIEW:
        _end_review(connection, study)
    elif study.phase == Phase.COLLECTING:
        given = rounds.sites_with_rows(connection, study.id)
        if 0 < given < study.quorum:
            raise NotNow(
                f"Only {given} of the {study.quorum} sites that the quorum needs have sent rows, and closing "
                "would waste their budget. Wait for more; at its deadline the study ends by itself."
            )
        rounds.update_study(
            connection, study.id, deadline=utc_now(), rounds=study.round if now else study.rounds
        )
    elif study.phase == Phase.CLOSING and now and study.round < study.rounds:
        raise NotNow("The next round is being prepared. Try again in a moment.")


def _end_review(connection: Connection, study: Row) -> None:
    """Exclusions during the review may have cost the study its quorum."""
    given = rounds.sites_with_rows(connection, study.id)
    if given >= study.quorum:
        rounds.update_study(connection, study.id, review=False, phase=Phase.CLOSING)
    elif given:
        raise NotNow(
            f"The exclusions leave {given} of the {study.quorum} sites that the quorum needs. Take a site "
            "back with `aliquot study revise --include`, or exclude them all to end the study unreleased."
        )
    else:
        rounds.update_study(connection, study.id, phase=Phase.FAILED, problem="Every site was excluded.")
        change_counter.announce(connection)


def admit_site(connection: Connection, name: str, site: str) -> None:
    study = named(connection, name, lock=True)
    if study.phase == Phase.FAILED:
        raise NotNow(f"The study {name!r} has failed. Open it again to take more sites.")
    member = member_store.named(connection, site, Role.SITE)
    this_site = sa.select(members.c.id).where(members.c.id == member.id)
    if connection.scalar(this_site.where(member_store.is_active())) is None:
        raise NotNow(f"{site!r} is revoked or its access has ended, so it cannot answer. Invite it again.")
    _check_may_answer(connection, study, [site])
    _mark_site(connection, study.id, member.id, invited=True, admitted=True, excluded=False)
    rounds.catch_up(connection, study.id, member.id)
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
            rounds.update_study(connection, study.id, problem="")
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
    rounds.update_study(connection, study.id, phase=Phase.CLOSING, problem="")


def _mark_site(connection: Connection, study_id: int, member_id: int, **marks: bool) -> None:
    insert = upsert(connection, study_sites).values(study_id=study_id, member_id=member_id, **marks)
    connection.execute(insert.on_conflict_do_update(index_elements=["study_id", "member_id"], set_=marks))
