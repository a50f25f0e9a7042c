"""Reading a table and drawing one round's sample. Nothing here touches the network."""

import logging
from dataclasses import dataclass, field

from aliquot.errors import AliquotError, TableError
from aliquot.logs import log_event, log_failure
from aliquot.privacy.randomness import Randomness
from aliquot.rows import Rows
from aliquot.samplers import sampler_for
from aliquot.samplers.base import Round
from aliquot.wire.chunks import encode_chunks
from aliquot.wire.receipts import make_receipt
from aliquot.wire.v1 import site_pb2
from aliquot_client import sources
from aliquot_client.authorisation import Authorisation, commit_draw, refusal
from aliquot_client.daemon.reply_delay import ReplyDelay
from aliquot_client.ledger import Ledger, LedgerError, audit, offered_tables, requests, witness
from aliquot_client.ledger.outbox import SampleFacts
from aliquot_client.ledger.requests import Request

# A crash can depend on cells too (memory, say), so it is not retried without end.
_MAX_ATTEMPTS = 10


@dataclass(frozen=True)
class Job:
    request: Request
    round: Round
    understood: site_pb2.Understood = field(default_factory=site_pb2.Understood)
    """What the coordinator takes in a receipt."""


@dataclass(frozen=True)
class _Drew:
    drawn: SampleFacts
    chunks: list[bytes]


@dataclass(frozen=True)
class _Failed:
    note: str
    after_noise: bool = False


def run_job(ledger: Ledger, job: Job) -> None:
    """Returns at the reply time, with the result in the ledger."""
    table = offered_tables.find(ledger, job.request.table_name)
    if table is None:
        return
    sources.warm_up()
    with ledger.transaction():
        requests.update(ledger, job.request.digest, attempts=job.request.attempts + 1, bad_round="")
        delay = ReplyDelay(ledger, table, job.request.study)
    result = _read_and_draw(job, table, delay)
    with ledger.transaction():
        requests.update(ledger, job.request.digest, attempts=0)
        _store(ledger, job, table, result)
        delay.allow_for_overrun()
    # Freed now, since the time that takes depends on the result.
    del result
    witness.update(ledger)
    delay.keep()


def _read_and_draw(
    job: Job, table: offered_tables.Table, delay: ReplyDelay
) -> _Drew | _Failed | Authorisation:
    if job.request.attempts >= _MAX_ATTEMPTS:
        advice = "Check its memory limit and the free disk space."
        return _Failed(f"The daemon died {_MAX_ATTEMPTS} times while sampling it. {advice}")
    try:
        with sources.read(table, job.request.study) as rows:
            delay.set_rows(rows.count)
            return _objection_to_size(job, table, rows.count) or _draw(job, table, rows)
    except LedgerError:
        raise
    except Exception as error:
        if missing := sources.missing_columns(table, job.request.study):
            note = f"The table has no column for: {', '.join(missing)}."
            return refusal(site_pb2.REASON_MISSING_COLUMNS, note)
        log_failure("read_failed", error, table=table.name)
        cause = str(error) if isinstance(error, AliquotError) else type(error).__name__
        return _Failed(f"It could not be read: {cause}")


def _objection_to_size(job: Job, table: offered_tables.Table, count: int) -> Authorisation | None:
    study = job.request.study
    if count < table.policy.min_rows:
        note = f"The table has {count:,} rows and the policy asks for {table.policy.min_rows:,}."
        return refusal(site_pb2.REASON_TOO_FEW_ROWS, note)
    try:
        if not sampler_for(study).can_draw(study, count):
            return refusal(site_pb2.REASON_TOO_FEW_ROWS, f"{count:,} rows are too few for this study.")
    except Exception as error:
        # A plan uses public numbers alone, so its failure is the study's and may be told.
        log_failure("plan_failed", error, study_digest=job.request.digest)
        return refusal(site_pb2.REASON_INVALID_STUDY, "The sampler cannot plan this study.")
    return None


def _draw(job: Job, table: offered_tables.Table, rows: Rows) -> _Drew | _Failed:
    study = job.request.study
    try:
        values = sampler_for(study).draw(study, rows, Randomness(), job.round).values
        chunks = list(encode_chunks(study, values))
    except (TableError, OSError):
        raise
    except Exception as error:
        log_failure("draw_failed", error, study_digest=job.request.digest, round=job.round.number)
        return _Failed(f"The sampler failed ({type(error).__name__}). Please report it.", after_noise=True)
    receipt = make_receipt(
        study,
        job.round,
        chunks,
        rows_in=rows.count,
        rows_out=len(values),
        may_name=table.policy.may_name,
        per_patient=table.per_patient,
        understood=job.understood,
    )
    return _Drew(SampleFacts.of(study, job.round.number, receipt, job.round.version), chunks)


def _store(
    ledger: Ledger, job: Job, table: offered_tables.Table, result: _Drew | _Failed | Authorisation
) -> None:
    digest = job.request.digest
    if isinstance(result, Authorisation):
        requests.update(
            ledger, digest, unfit_reason=result.reason, unfit_note=result.note, unfit_revision=table.revision
        )
    elif isinstance(result, _Failed):
        if result.after_noise:
            # Drawing again until the noise allows would change the output's law.
            failed = SampleFacts.of(job.request.study, job.round.number, b"", job.round.version)
            commit_draw(ledger, failed, [], table.revision)
        _pause(ledger, table, result.note)
    else:
        commit_draw(ledger, result.drawn, result.chunks, table.revision)


def _pause(ledger: Ledger, table: offered_tables.Table, note: str) -> None:
    """No study reads the table again until the steward says so: the coordinator cannot probe a failure."""
    offered_tables.update(ledger, table.name, paused=note)
    audit.record(ledger, "table_paused", table=table.name)
    advice = "`aliquot site status` says why; `aliquot site refresh-table TABLE` goes on."
    log_event("table_paused", logging.ERROR, table=table.name, advice=advice)
