"""The heavy end of a round: the next round's hints, or the release.

A replica takes a lease, works with no transaction open, and commits only if it still holds the lease.
"""

import datetime as dt
import logging
import secrets
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import sqlalchemy as sa

from aliquot.clock import utc_now
from aliquot.logs import log_event, log_failure
from aliquot.release.about import ReleaseNotes
from aliquot.samplers import sampler_for
from aliquot.samplers.base import Round
from aliquot.study import Study
from aliquot_server import metrics, releases
from aliquot_server.errors import StoreUnavailable
from aliquot_server.home import CoordinatorHome
from aliquot_server.releases import BuiltRelease, notes
from aliquot_server.store import change_counter, contributions, fed, follow_ups, rounds
from aliquot_server.store import releases as release_store
from aliquot_server.store.database import Connection, Database, Row
from aliquot_server.store.follow_ups import Proposal
from aliquot_server.store.schema import Phase, previews, studies
from aliquot_server.store.studies import named, parse_definition
from aliquot_server.studies import editions, flags
from aliquot_server.studies.editions import Edition

_PASSING = (StoreUnavailable, OSError, MemoryError)


def close(coordinator: CoordinatorHome, study_id: int, scratch: Path) -> None:
    """Take a study out of the closing phase, unless another replica is doing so."""
    holder, database = secrets.token_hex(16), coordinator.database
    lease = dt.timedelta(seconds=coordinator.config.lease_seconds)
    try:
        with database.write() as connection:
            if not rounds.claim(connection, study_id, holder, lease):
                return
            row = connection.execute(sa.select(studies).where(studies.c.id == study_id)).one()
        if row.closing_tries > rounds.MAX_CLOSING_TRIES:
            _give_up(database, row, holder, "the coordinator stopped, perhaps for want of memory")
            return
        try:
            with lease_kept(coordinator, holder, lease):
                _advance(coordinator, row, holder, scratch)
        except _PASSING as error:
            if row.closing_tries < rounds.MAX_CLOSING_TRIES:
                raise
            _give_up(database, row, holder, _cause(error))
    except _PASSING as error:
        # The lease lapses, and then any replica tries again.
        log_event("closing_postponed", logging.WARNING, study_id=study_id, cause=_cause(error))


def _cause(error: Exception) -> str:
    return "out of memory" if isinstance(error, MemoryError) else str(error).rstrip(".")


def _give_up(database: Database, row: Row, holder: str, cause: str) -> None:
    making = (
        "The next round's hints"
        if row.round < row.rounds
        else "A new version"
        if row.version
        else "The release"
    )
    problem = (
        f"{making} could not be made in {rounds.MAX_CLOSING_TRIES} tries: {cause}. Every sample is kept. "
        "Mend the cause, then try again with `aliquot study close`."
    )
    with database.write() as connection:
        phase = Phase.DONE if row.version else Phase.FAILED
        if not rounds.finish_closing(connection, holder, phase=phase, problem=problem, stalled=True):
            return
        change_counter.announce(connection)
    metrics.CLOSINGS_GIVEN_UP.inc()
    log_event("closing_given_up", logging.ERROR, study=row.name, cause=cause)


def _advance(coordinator: CoordinatorHome, row: Row, holder: str, scratch: Path) -> None:
    try:
        study = parse_definition(row.definition)
        with coordinator.database.read() as connection:
            proposal = follow_ups.opened_as(connection, row.id)
        if row.round < row.rounds:
            _open_next_round(coordinator, row, study, proposal, holder)
        elif proposal:
            _add_answers(coordinator, row, study, proposal, holder, scratch)
        else:
            _release(coordinator, row, study, holder, scratch)
    except _PASSING:
        raise
    except Exception as error:
        # Trying again would fail again, and a study must end.
        log_failure("closing_failed", error, study=row.name)
        problem = (
            "The rows could not be pooled; the coordinator's log says where. They are kept: exclude a faulty "
            "site with `aliquot study revise`, and open the study again if it has no release."
        )
        with coordinator.database.write() as connection:
            phase = Phase.DONE if row.version else Phase.FAILED
            rounds.finish_closing(connection, holder, phase=phase, problem=problem, keeps_rows=False)


def _open_next_round(
    coordinator: CoordinatorHome,
    row: Row,
    study: Study,
    proposal: Proposal | None,
    holder: str,
) -> None:
    number, sampler = row.round + 1, sampler_for(study)
    with coordinator.database.read() as connection:
        versions = rounds.sampler_versions(connection, row.id)
        first = named(connection, proposal.study) if proposal else None
    if proposal and first:
        sampler = sampler.starting_from(
            editions.as_released(coordinator.database, first).start_for(proposal.number)
        )
    earlier = editions.usable(contributions.load(coordinator.database, row.id, study))
    round, *other_versions = (
        Round(number, sampler.make_hints(study, number, earlier, version), version) for version in versions
    )
    with coordinator.database.write() as connection:
        deadline = utc_now() + dt.timedelta(seconds=row.later_seconds)
        if not rounds.finish_closing(
            connection, holder, phase=Phase.COLLECTING, round=number, deadline=deadline
        ):
            return
        rounds.open_next_round(connection, row.id, round, other_versions)
    log_event("round_opened", study=study.name, round=number)


def _release(coordinator: CoordinatorHome, row: Row, study: Study, holder: str, scratch: Path) -> None:
    database, version = coordinator.database, row.version + 1
    if row.keeps_rows:
        edition, words = (
            editions.as_released(database, row),
            _notes_on_same_pool(database, row, notes.NEW_TEXTS),
        )
    else:
        edition = editions.pooled_afresh(database, row, contributions.load(database, row.id, study))
        change = notes.pooled_again(edition.every_sample) if row.version else notes.FIRST_VERSION
        with database.read() as connection:
            words = notes.notes_for(row, change, flags.warnings_for_readers(connection, row))
    with _built(coordinator, edition, version, words, scratch) as built, database.write() as connection:
        if not rounds.finish_closing(connection, holder, phase=Phase.DONE, version=version, keeps_rows=False):
            return
        contributions.mark_considered(connection, edition.every_sample)
        _store(connection, row, built, same_pool=row.keeps_rows)
        connection.execute(previews.delete().where(previews.c.study_id == row.id))
    _note_release(built)


def _add_answers(
    coordinator: CoordinatorHome,
    row: Row,
    study: Study,
    proposal: Proposal,
    holder: str,
    scratch: Path,
) -> None:
    """Make the next version of the follow-up's release, unless another comes out meanwhile."""
    database = coordinator.database
    with database.read() as connection:
        first = named(connection, proposal.study)
    if first.phase != Phase.DONE:
        # It is being revised, which is no failure. The lease lapses, and then any replica tries again.
        with database.write() as connection:
            rounds.update_study(connection, row.id, closing_tries=0)
        return
    # Read after the version, so that a later exclusion shows as a change of version or phase.
    stored = contributions.load(database, row.id, study)
    edition = editions.as_released(database, first).answered(proposal.number, stored, row.quorum)
    words = _notes_on_same_pool(database, first, f"With the answers to follow-up {proposal.number}.")
    with (
        _built(coordinator, edition, first.version + 1, words, scratch) as built,
        database.write() as connection,
    ):
        now, version = named(connection, proposal.study, lock=True), built.manifest.version
        if (now.phase, now.version) != (Phase.DONE, first.version):
            rounds.finish_closing(connection, holder)
            return
        if not rounds.finish_closing(connection, holder, phase=Phase.DONE, version=version):
            return
        rounds.update_study(connection, first.id, version=version)
        contributions.mark_considered(connection, stored)
        _store(connection, first, built, same_pool=True)
        connection.execute(previews.delete().where(previews.c.study_id == row.id))
    _note_release(built)


def _notes_on_same_pool(database: Database, first: Row, change: str) -> ReleaseNotes:
    with database.read() as connection:
        before = release_store.find(connection, first, None).about
    return notes.notes_for(first, change, before.warnings if before else ())


def _store(connection: Connection, first: Row, built: BuiltRelease, *, same_pool: bool) -> None:
    """`first` is the study as it was when the version was begun."""
    version = built.manifest.version
    releases.store_release(connection, first.id, built)
    fed.record_version(connection, first.id, version)
    # A note that came meanwhile waits for the next version.
    used = studies.update().where(studies.c.id == first.id, studies.c.next_note == first.next_note)
    connection.execute(used.values(next_note=""))
    if same_pool:
        # It must not offer the rows that the curator has withdrawn.
        before, after = (release_store.find(connection, first, each) for each in (first.version, version))
        if before.withdrawn_at:
            release_store.set_withdrawn(connection, [after.id], before.withdrawn_because)


@contextmanager
def _built(
    coordinator: CoordinatorHome, edition: Edition, version: int, words: ReleaseNotes, scratch: Path
) -> Iterator[BuiltRelease]:
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        yield releases.build_release(
            Path(folder),
            edition.study,
            version,
            edition.samples,
            edition.pool,
            coordinator,
            edition.follow_ups,
            edition.pooled_by,
            words,
        )


def _note_release(built: BuiltRelease) -> None:
    metrics.RELEASES.inc()
    log_event(
        "released", study=built.manifest.study, version=built.manifest.version, rows=built.manifest.rows
    )


@contextmanager
def lease_kept(coordinator: CoordinatorHome, holder: str, lease: dt.timedelta) -> Iterator[None]:
    done = threading.Event()

    def keep() -> None:
        while not done.wait(lease.total_seconds() / 4):
            with suppress(StoreUnavailable), coordinator.database.write() as connection:
                rounds.extend_lease(connection, holder, lease)

    threading.Thread(target=keep, name="lease", daemon=True).start()
    try:
        yield
    finally:
        done.set()
