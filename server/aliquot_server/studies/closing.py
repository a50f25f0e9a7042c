"""The heavy end of a round: the next round's hints, or the release.

A replica takes a lease, works with no transaction open, and commits only if it still holds the lease.
"""

import datetime as dt
import logging
import secrets
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import sqlalchemy as sa

from aliquot.clock import utc_now
from aliquot.logs import log_event, log_failure
from aliquot.privacy.randomness import Randomness
from aliquot.samplers import sampler_for
from aliquot.samplers.base import Contribution, Round
from aliquot.study import Study
from aliquot_server import metrics, releases
from aliquot_server.errors import StoreUnavailable
from aliquot_server.home import CoordinatorHome
from aliquot_server.store import contributions, rounds
from aliquot_server.store.contributions import StoredSample
from aliquot_server.store.database import Row
from aliquot_server.store.schema import Phase, studies
from aliquot_server.store.studies import parse_definition


def close(coordinator: CoordinatorHome, study_id: int, scratch: Path) -> None:
    """Take a study out of the closing phase, unless another replica is doing so."""
    holder, database = secrets.token_hex(16), coordinator.database
    lease = dt.timedelta(seconds=coordinator.config.lease_seconds)
    try:
        with database.write() as connection:
            if not rounds.claim(connection, study_id, holder, lease):
                return
            row = connection.execute(sa.select(studies).where(studies.c.id == study_id)).one()
        with _lease_kept(coordinator, holder, lease):
            _advance(coordinator, row, holder, scratch)
    except (StoreUnavailable, OSError, MemoryError) as error:
        # The lease lapses, and then any replica tries again.
        log_event("closing_postponed", logging.WARNING, study_id=study_id, cause=str(error))


def _advance(coordinator: CoordinatorHome, row: Row, holder: str, scratch: Path) -> None:
    try:
        study = parse_definition(row.definition)
        stored = contributions.load(coordinator.database, row.id, study)
        if row.round < row.rounds:
            _open_next_round(coordinator, row, study, stored, holder)
        else:
            _release(coordinator, row, study, stored, holder, scratch)
    except (StoreUnavailable, OSError, MemoryError):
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
            rounds.finish_closing(connection, holder, phase=phase, problem=problem)


def _usable(stored: Sequence[StoredSample]) -> list[Contribution]:
    return [each.contribution for each in stored if each.contribution.rows.count and not each.excluded]


def _open_next_round(
    coordinator: CoordinatorHome, row: Row, study: Study, stored: Sequence[StoredSample], holder: str
) -> None:
    number, sampler = row.round + 1, sampler_for(study)
    with coordinator.database.read() as connection:
        versions = rounds.sampler_versions(connection, row.id)
    round, *other_versions = (
        Round(number, sampler.make_hints(study, number, _usable(stored), version), version)
        for version in versions
    )
    with coordinator.database.write() as connection:
        deadline = utc_now() + dt.timedelta(seconds=row.later_seconds)
        if not rounds.finish_closing(
            connection, holder, phase=Phase.COLLECTING, round=number, deadline=deadline
        ):
            return
        rounds.open_next_round(connection, row.id, round, other_versions)
    log_event("round_opened", study=study.name, round=number)


def _release(
    coordinator: CoordinatorHome,
    row: Row,
    study: Study,
    stored: Sequence[StoredSample],
    holder: str,
    scratch: Path,
) -> None:
    version = row.version + 1
    # A pool may keep its input's order, and the stored order would tell when each unnamed site joined.
    pool = sampler_for(study).pool(study, _usable(releases.in_published_order(stored)), Randomness())
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        built = releases.build_release(Path(folder), study, version, stored, pool, coordinator)
        with coordinator.database.write() as connection:
            if not rounds.finish_closing(connection, holder, phase=Phase.DONE, version=version):
                return
            releases.store_release(connection, row.id, built)
            contributions.mark_considered(connection, stored)
    metrics.RELEASES.inc()
    log_event("released", study=study.name, version=version, rows=pool.rows.count)


@contextmanager
def _lease_kept(coordinator: CoordinatorHome, holder: str, lease: dt.timedelta) -> Iterator[None]:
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
