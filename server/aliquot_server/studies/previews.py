"""What the release of a study under review would be. The scheduler builds it, and nothing in it is signed."""

import datetime as dt
import hashlib
import io
import logging
import secrets
import zlib

import sqlalchemy as sa

from aliquot.clock import utc_now
from aliquot.logs import log_event, log_failure
from aliquot.report.summary import thin
from aliquot.rows import batch_rows
from aliquot.tables.write import schema_of, to_batch, write_csv
from aliquot_server.errors import NotNow, StoreUnavailable
from aliquot_server.home import CoordinatorHome
from aliquot_server.releases.building import Preview, preview_of
from aliquot_server.store import contributions as sample_store
from aliquot_server.store import follow_ups, rounds
from aliquot_server.store.database import Connection, Database, Row, upsert
from aliquot_server.store.schema import Phase, contributions, previews, studies
from aliquot_server.store.statement import Statement
from aliquot_server.store.studies import named, parse_definition
from aliquot_server.studies import closing, editions, flags


def ask_for(database: Database, name: str) -> Preview | None:
    """None while it is being built, which this starts if need be."""
    with database.read() as connection:
        row = named(connection, name)
        _check_held(connection, row)
        samples = _samples_digest(connection, row)
        held = connection.execute(
            sa.select(previews.c.facts).filter_by(study_id=row.id, samples=samples)
        ).first()
    if held is None:
        with database.write() as connection:
            _check_held(connection, named(connection, name, lock=True))
            fresh = {"samples": samples, "facts": None, "rows": None}
            insert = upsert(connection, previews).values(study_id=row.id, **fresh)
            connection.execute(insert.on_conflict_do_update(index_elements=["study_id"], set_=fresh))
    elif held.facts == "":
        with database.write() as connection:
            connection.execute(previews.delete().filter_by(study_id=row.id, facts=""))
        raise NotNow(
            "The rows could not be pooled; the coordinator's log says where. Exclude a faulty site with "
            "`aliquot study revise`, or give the coordinator more memory and ask again."
        )
    return Preview.model_validate_json(held.facts) if held and held.facts else None


def rows_of(connection: Connection, name: str) -> bytes:
    """As CSV, once `ask_for` has given the preview."""
    content = connection.scalar(sa.select(previews.c.rows).join(studies).where(studies.c.name == name))
    if content is None:
        raise NotNow("The study has changed since its preview was built. Ask for the preview again.")
    return zlib.decompress(content)


def _check_held(connection: Connection, row: Row) -> None:
    if row.phase != Phase.REVIEW:
        instead = "Download its release." if row.version else "`aliquot study status` shows where it stands."
        raise NotNow(f"The study {row.name!r} is not held for review, so it has no preview. {instead}")
    if not rounds.sites_with_rows(connection, row.id):
        raise NotNow("Every sample is excluded. Take one back with `aliquot study revise --include`.")


def _samples_digest(connection: Connection, row: Row) -> str:
    """Of all that the rows depend on. A follow-up's also depend on the release that it follows."""
    kept = sa.select(contributions.c.id, rounds.is_left_out())
    found = connection.execute(kept.filter_by(study_id=row.id).order_by(contributions.c.id))
    state = [(sample, bool(left_out)) for sample, left_out in found]
    return hashlib.sha256(repr((state, first_study(connection, row).version)).encode()).hexdigest()


def first_study(connection: Connection, row: Row) -> Row:
    """The one whose release it is."""
    proposal = follow_ups.opened_as(connection, row.id)
    return named(connection, proposal.study) if proposal else row


_IS_UNBUILT = sa.exists().where(previews.c.study_id == studies.c.id, previews.c.facts.is_(None))
_NEXT = Statement(sa.select(sa.func.min(studies.c.id)).where(rounds.is_unclaimed(Phase.REVIEW), _IS_UNBUILT))


def next_wanted(connection: Connection) -> int | None:
    study_id: int | None = _NEXT.rows(connection, now=utc_now())[0][0]
    return study_id


def build(coordinator: CoordinatorHome, study_id: int) -> None:
    """Under the study's lease, as closing is."""
    holder, database = secrets.token_hex(16), coordinator.database
    lease = dt.timedelta(seconds=coordinator.config.lease_seconds)
    try:
        with database.write() as connection:
            claim = studies.update().where(
                studies.c.id == study_id, rounds.is_unclaimed(Phase.REVIEW, utc_now()), _IS_UNBUILT
            )
            if not rounds.take_lease(connection, claim, holder, lease):
                return
            row = connection.execute(sa.select(studies).where(studies.c.id == study_id)).one()
            samples = _samples_digest(connection, row)
        with closing.lease_kept(coordinator, holder, lease):
            facts, rows = ("", None) if row.closing_tries > rounds.MAX_CLOSING_TRIES else _made(database, row)
        with database.write() as connection:
            if rounds.finish_closing(connection, holder):
                update = previews.update().where(previews.c.study_id == study_id)
                if _samples_digest(connection, row) == samples:
                    connection.execute(update.values(samples=samples, facts=facts, rows=rows))
    except (StoreUnavailable, OSError, MemoryError) as error:
        log_event("preview_postponed", logging.WARNING, study_id=study_id, cause=str(error))


def _made(database: Database, row: Row) -> tuple[str, bytes | None]:
    try:
        with database.read() as connection:
            proposal, first = follow_ups.opened_as(connection, row.id), first_study(connection, row)
            warnings = flags.warnings_for_readers(connection, first)
        stored = sample_store.load(database, row.id, parse_definition(row.definition))
        if proposal:
            edition = editions.as_released(database, first).answered(proposal.number, stored, row.quorum)
        else:
            edition = editions.pooled_afresh(database, row, stored)
        study, file = edition.study, io.BytesIO()
        values, step = thin(study, edition.pool.rows), batch_rows(len(study.columns))
        batches = (to_batch(study, values[start : start + step]) for start in range(0, len(values), step))
        write_csv(batches, schema_of(study), file)
        preview = preview_of(
            study, edition.samples, edition.pool, edition.follow_ups, edition.pooled_by, values, warnings
        )
        return preview.model_dump_json(), zlib.compress(file.getvalue(), 1)
    except (StoreUnavailable, OSError, MemoryError):
        raise
    except Exception as error:
        # Trying again would fail again.
        log_failure("preview_failed", error, study=row.name)
        return "", None
