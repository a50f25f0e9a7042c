"""A round's life. Each step is conditional on the study's row, so only one replica ever takes it."""

import datetime as dt
from collections.abc import Sequence
from typing import Any

import sqlalchemy as sa

from aliquot.clock import utc_now
from aliquot.samplers.base import Round
from aliquot_server.store import change_counter
from aliquot_server.store import members as member_store
from aliquot_server.store.database import Connection, Row, upsert
from aliquot_server.store.schema import (
    AnswerState,
    Moment,
    Phase,
    answers,
    contributions,
    follow_ups,
    members,
    rounds,
    studies,
    study_sites,
)
from aliquot_server.store.statement import Statement

SAMPLED = (AnswerState.CONTRIBUTED, AnswerState.DECLINED)
MAX_CLOSING_TRIES = 5
_MAX_SECONDS_TO_ANSWER = 3_600
_THIS_ROUND = (answers.c.study_id == studies.c.id) & (answers.c.round == studies.c.round)
_OUTSTANDING = sa.exists().where(
    _THIS_ROUND, answers.c.awaited == sa.true(), answers.c.state == AnswerState.WAITING
)
_NOW = sa.bindparam("now", type_=Moment)
_DUE = Statement(
    sa.select(*studies.c["id", "quorum", "round", "deadline", "waits_from", "later_seconds"]).where(
        studies.c.phase == Phase.COLLECTING, (studies.c.deadline <= _NOW) | ~_OUTSTANDING
    )
)


def locked(query: sa.Select[Any]) -> sa.Select[Any]:
    """Lock against other changes to the study, but not against uploads that refer to it."""
    return query.with_for_update(key_share=True)


def update_study(connection: Connection, study_id: int, **values: object) -> None:
    connection.execute(studies.update().where(studies.c.id == study_id).values(**values))


def update_with_follow_ups(connection: Connection, study_id: int, **values: object) -> None:
    """For what stewards are shown of a release, which its follow-ups repeat."""
    update_study(connection, study_id, **values)
    opened = sa.select(follow_ups.c.opened_id).where(follow_ups.c.study_id == study_id)
    connection.execute(studies.update().where(studies.c.id.in_(opened)).values(**values))


def is_excluded() -> sa.Exists:
    """Whether the curator has left out a contribution's site."""
    return sa.exists().where(
        study_sites.c.study_id == contributions.c.study_id,
        study_sites.c.member_id == contributions.c.member_id,
        study_sites.c.excluded,
    )


def is_left_out() -> sa.ColumnElement[bool]:
    """Whether the curator has left out a contribution, alone or with its site."""
    return contributions.c.excluded | is_excluded()


def _has_paid(study_id: int) -> sa.ColumnElement[bool]:
    return (contributions.c.study_id == study_id) & ~is_excluded()


def differs_from_release() -> sa.ColumnElement[bool]:
    """Whether a new version would take in a contribution that the latest lacks, or drop one that it has."""
    return contributions.c.considered == is_left_out()


def sites_with_rows(connection: Connection, study_id: int) -> int:
    """Of a study with a pool, those with rows for the pool."""
    last = sa.select(studies.c.last_pool_round).where(studies.c.id == study_id).scalar_subquery()
    counts = contributions.c.round <= sa.func.coalesce(last, contributions.c.round)
    gives_rows = (contributions.c.rows_out > 0) & ~contributions.c.excluded
    return _count_sites(connection, _has_paid(study_id) & gives_rows & counts)


def _count_sites(connection: Connection, which: sa.ColumnElement[bool]) -> int:
    count = sa.func.count(contributions.c.member_id.distinct())
    return connection.execute(sa.select(count).where(which)).scalar_one()


def sampler_versions(connection: Connection, study_id: int) -> Sequence[int]:
    """Those that the study is offered under, oldest first. They are fixed when it is first opened."""
    query = sa.select(rounds.c.sampler_version).where(rounds.c.study_id == study_id, rounds.c.number == 1)
    return connection.scalars(query.order_by(rounds.c.sampler_version)).all()


def begin_round(
    connection: Connection,
    study_id: int,
    round: Round,
    awaited: sa.Select[Any],
    other_versions: Sequence[Round] = (),
) -> None:
    for each in (round, *other_versions):
        insert = upsert(connection, rounds).values(
            study_id=study_id,
            number=each.number,
            sampler_version=each.version,
            hints=each.hints,
            opened_at=utc_now(),
        )
        connection.execute(insert.on_conflict_do_nothing())
    await_sites(connection, study_id, round.number, awaited)


def await_sites(connection: Connection, study_id: int, number: int, member_ids: sa.Select[Any]) -> None:
    """Wait for these members, except any that cannot answer: one that is shut out, or excluded."""
    excluded = sa.select(study_sites.c.member_id).where(
        study_sites.c.study_id == study_id, study_sites.c.excluded
    )
    able = member_ids.where(member_store.is_active(), members.c.id.not_in(excluded))
    constants = (study_id, number, AnswerState.WAITING.value, 0, True)
    insert = upsert(connection, answers).from_select(
        ["member_id", "study_id", "round", "state", "reason", "awaited"],
        able.add_columns(*map(sa.literal, constants)),
    )
    place = ["study_id", "round", "member_id"]
    connection.execute(insert.on_conflict_do_update(index_elements=place, set_={"awaited": True}))


def await_latecomer(connection: Connection, study_id: int, member_id: int, answered: int) -> None:
    """A site whose sample just missed its round has paid for the study, so the next round waits for it.

    The lock makes a round that opens meanwhile either see the sample or be seen here. Take it before any
    row of `answers`, as a curator's changes do.
    """
    query = sa.select(studies.c.phase, studies.c.round).where(studies.c.id == study_id)
    if tuple(connection.execute(query.with_for_update(read=True)).one()) == (Phase.COLLECTING, answered + 1):
        await_sites(
            connection, study_id, answered + 1, sa.select(members.c.id).where(members.c.id == member_id)
        )


def catch_up(connection: Connection, study_id: int, member_id: int) -> None:
    """Offer an admitted site the pool's last round and each question round in turn."""
    study = connection.execute(
        sa.select(studies.c.last_pool_round, studies.c.round).where(studies.c.id == study_id)
    ).one()
    if study.last_pool_round is not None:
        own = sa.select(contributions.c.round).filter_by(study_id=study_id, member_id=member_id)
        missed = set(range(study.last_pool_round, study.round)) - set(connection.scalars(own))
        update = study_sites.update().filter_by(study_id=study_id, member_id=member_id, admitted=True)
        connection.execute(update.values(next_round=min(missed, default=None)))


def forget_replies(connection: Connection, study_id: int, number: int) -> None:
    this_round = (answers.c.study_id == study_id) & (answers.c.round == number)
    connection.execute(answers.delete().where(this_round, answers.c.state.not_in(SAMPLED)))


def wait_ends(study: Row, calls_every_seconds: int) -> dt.datetime:
    """For a site that calls so often: time for one call, even a late one, and for the answer."""
    ends: dt.datetime = study.deadline
    if calls_every_seconds and study.waits_from:
        seconds = 1.25 * calls_every_seconds + min(study.later_seconds, _MAX_SECONDS_TO_ANSWER)
        ends = max(ends, study.waits_from + dt.timedelta(seconds=seconds))
    return ends


def seldom_callers(connection: Connection, study: Row) -> list[Row]:
    """The sites that the round waits for beyond its own deadline, the longest first."""
    query = (
        sa.select(members.c.name, members.c.calls_every_seconds)
        .select_from(answers.join(members))
        .where(answers.c.study_id == study.id, answers.c.round == study.round, answers.c.awaited)
        .where(answers.c.state == AnswerState.WAITING, members.c.calls_every_seconds > 0)
        .order_by(members.c.calls_every_seconds.desc(), members.c.name)
    )
    sites = connection.execute(query).all()
    return [site for site in sites if wait_ends(study, site.calls_every_seconds) > study.deadline]


def deadline_of(connection: Connection, study: Row) -> dt.datetime:
    """When the round ends at the latest."""
    sites = seldom_callers(connection, study)
    return wait_ends(study, sites[0].calls_every_seconds if sites else 0)


def ready_to_end(connection: Connection) -> list[int]:
    """The studies whose round has reached its deadline or has nobody left to wait for."""
    return [study.id for study in _DUE.rows(connection, now=utc_now()) if _is_over(connection, study)]


def _is_over(connection: Connection, study: Row) -> bool:
    if study.deadline <= utc_now():
        return deadline_of(connection, study) <= utc_now()
    return not _expects_more_sites(connection, study.id, study.quorum)


def _expects_more_sites(connection: Connection, study_id: int, quorum: int) -> bool:
    """A quorum above the number of sites first invited means that more are meant to join."""
    first_round = (answers.c.study_id == study_id) & (answers.c.round == 1) & answers.c.awaited
    invited = connection.execute(sa.select(sa.func.count()).where(first_round)).scalar_one()
    return quorum > invited and sites_with_rows(connection, study_id) < quorum


def end_round(connection: Connection, study_id: int) -> Phase | None:
    """Stop collecting, if no other replica has. Gives the study's new phase."""
    study = connection.execute(locked(sa.select(studies).where(studies.c.id == study_id))).one()
    if study_id not in ready_to_end(connection):
        return None
    given, problem = sites_with_rows(connection, study_id), ""
    # A site that has declined may yet give rows, once it has hints from the others.
    has_more = study.round < min(study.rounds, study.last_pool_round or study.rounds)
    hopeful = _count_sites(connection, _has_paid(study_id)) if given and has_more else given
    if hopeful < study.quorum:
        phase = Phase.FAILED
        problem = f"{given} sites sent rows and the quorum is {study.quorum}. Their answers say why."
    elif study.round == study.rounds and given == 1 and (asked := _asked_on_proposal(connection, study)) > 1:
        phase = Phase.REVIEW
        problem = f"Only one of the {asked} sites that were asked sent rows, so a release would be its alone."
    else:
        phase = Phase.REVIEW if study.review and study.round == study.rounds else Phase.CLOSING
    update_study(connection, study_id, phase=phase, problem=problem)
    change_counter.announce(connection)
    return phase


def _asked_on_proposal(connection: Connection, study: Row) -> int:
    """The number of sites; 0 for a study that was opened directly."""
    if not study.proposed_first:
        return 0
    count = sa.select(sa.func.count(answers.c.member_id.distinct())).where(answers.c.study_id == study.id)
    return connection.execute(count).scalar_one()


def is_unclaimed(phase: Phase, now: object = _NOW) -> sa.ColumnElement[bool]:
    return (studies.c.phase == phase) & (studies.c.lease_ends_at.is_(None) | (studies.c.lease_ends_at <= now))


_UNCLAIMED = Statement(sa.select(studies.c.id).where(is_unclaimed(Phase.CLOSING)).order_by(studies.c.id))


def unclaimed(connection: Connection) -> Sequence[int]:
    return [study.id for study in _UNCLAIMED.rows(connection, now=utc_now())]


def claim(connection: Connection, study_id: int, holder: str, lease: dt.timedelta) -> bool:
    """A try counts from its start, since one that takes the whole process down can record nothing."""
    update = studies.update().where(studies.c.id == study_id, is_unclaimed(Phase.CLOSING, utc_now()))
    return take_lease(connection, update.values(stalled=False), holder, lease)


def take_lease(connection: Connection, update: sa.Update, holder: str, lease: dt.timedelta) -> bool:
    tries = studies.c.closing_tries + 1
    update = update.values(lease_holder=holder, lease_ends_at=utc_now() + lease, closing_tries=tries)
    return connection.execute(update).rowcount == 1


def extend_lease(connection: Connection, holder: str, lease: dt.timedelta) -> None:
    connection.execute(
        studies.update().where(studies.c.lease_holder == holder).values(lease_ends_at=utc_now() + lease)
    )


def finish_closing(connection: Connection, holder: str, **values: object) -> bool:
    """Move the study on, unless the lease has passed to another. Call it first in the transaction."""
    update = studies.update().where(studies.c.lease_holder == holder).values(closing_tries=0)
    return connection.execute(update.values(lease_holder=None, lease_ends_at=None, **values)).rowcount == 1


def open_next_round(
    connection: Connection, study_id: int, round: Round, other_versions: Sequence[Round] = ()
) -> None:
    """It waits only for sites that drew in the round before, so one that drops out delays it once."""
    drew = sa.select(contributions.c.member_id).where(
        _has_paid(study_id), contributions.c.round == round.number - 1
    )
    awaited = sa.select(members.c.id).where(members.c.id.in_(drew))
    update_study(connection, study_id, waits_from=utc_now())
    begin_round(connection, study_id, round, awaited, other_versions)
    change_counter.announce(connection)
