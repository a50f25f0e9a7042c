"""Reading a table and drawing one round's sample. Nothing here touches the network.

With an exact count, the sample and its spend are committed together. With a private count, the count and the
spend are committed first, and everything after that uses the stored count in place of the exact one.
"""

import logging
from contextlib import ExitStack
from dataclasses import dataclass, field

from aliquot.errors import AliquotError, TableError
from aliquot.logs import log_event, log_failure
from aliquot.privacy.randomness import Randomness
from aliquot.rows import Rows
from aliquot.samplers import sampler_for
from aliquot.samplers.base import Round
from aliquot.wire.chunks import encode_chunks
from aliquot.wire.compatibility import understands_field
from aliquot.wire.receipts import make_receipt
from aliquot.wire.v1 import sample_pb2, site_pb2
from aliquot_client import counts, sources
from aliquot_client.authorisation import Authorisation, commit_draw, refusal
from aliquot_client.daemon.reply_delay import ReplyDelay
from aliquot_client.daemon.signals_and_retries import deferring_stop
from aliquot_client.ledger import Ledger, LedgerError, audit, offered_tables, outbox, requests, witness
from aliquot_client.ledger.offered_tables import Table
from aliquot_client.ledger.outbox import SampleFacts, State
from aliquot_client.ledger.requests import FOR_GOOD, Request

# A crash can depend on cells too (memory, say), so it is not retried without end.
_MAX_ATTEMPTS = 10


@dataclass(frozen=True)
class Job:
    request: Request
    round: Round
    understood: site_pb2.Understood = field(default_factory=site_pb2.Understood)
    """What the coordinator takes in a receipt."""

    def facts(self, private_count: int | None, receipt: bytes = b"") -> SampleFacts:
        drawn = SampleFacts.of(self.request.study, self.round.number, receipt, self.round.version)
        return drawn.model_copy(update={"private_count": private_count})


@dataclass(frozen=True)
class _Drew:
    drawn: SampleFacts
    chunks: list[bytes]
    stamp: str
    failure: str = ""
    """Set if the sampler raised. It is paid for: drawing until the noise allows would change the law."""


@dataclass(frozen=True)
class _Failed:
    note: str


class _Changed:
    """The file or the opt-out list was written while it was read, so the rows may be only a part."""


_Result = _Drew | _Failed | _Changed | Authorisation | None


def run_job(ledger: Ledger, job: Job) -> None:
    """Returns at the reply time, with the result in the ledger."""
    sources.warm_up()
    # Checking a study's rules can take seconds, and other offers may have pushed the result out of its cache.
    _ = job.request.study.structure
    with ledger.transaction():
        table = offered_tables.find(ledger, job.request.table_name)
        if table is None:
            return
        is_exact = counts.is_exact(ledger, job.request, table)
        requests.update(ledger, job.request.digest, attempts=job.request.attempts + 1, bad_round="")
        delay = ReplyDelay(ledger, table, job.request.study, exact_count=is_exact)
    with ExitStack() as until_stored:
        result = _read_and_draw(ledger, job, table, delay if is_exact else None, until_stored)
        with ledger.transaction():
            if not isinstance(result, _Changed):
                requests.update(ledger, job.request.digest, attempts=0)
            _store(ledger, job, table, result)
            delay.allow_for_overrun()
    # Freed now, since the time that takes depends on the result.
    del result
    witness.update(ledger)
    delay.keep()


def _read_and_draw(
    ledger: Ledger, job: Job, table: Table, exact: ReplyDelay | None, until_stored: ExitStack
) -> _Result:
    """`exact` is the delay to tell an exact count to, or None for a private count."""
    if job.request.attempts >= _MAX_ATTEMPTS:
        return _Failed(
            f"The daemon died {_MAX_ATTEMPTS} times while sampling it, or it changed while it was read. "
            "Check the memory limit and the free disk space, and that nothing keeps writing the file."
        )
    try:
        stamp = sources.stamp(table)
        with sources.read(table, job.request.study) as rows:
            if sources.stamp(table) != stamp:
                log_event("changed_while_read", logging.WARNING, table=table.name)
                return _Changed()
            if exact:
                return _with_exact_count(ledger, job, table, rows, stamp, exact)
            # A draw that is paid for can be taken up again only if its table is sure to be unchanged.
            until_stored.enter_context(deferring_stop())
            count = _private_count(ledger, job, table, rows, stamp)
            return None if count is None else _draw(job, table, rows, stamp, count, is_private=True)
    except LedgerError:
        raise
    except Exception as error:
        if missing := sources.missing_columns(table, job.request.study):
            note = f"The table lacks a separate column for: {', '.join(missing)}."
            return refusal(site_pb2.REASON_MISSING_COLUMNS, note)
        log_failure("read_failed", error, table=table.name)
        cause = str(error) if isinstance(error, AliquotError) else type(error).__name__
        return _Failed(f"It could not be read: {cause}")


def _with_exact_count(
    ledger: Ledger, job: Job, table: Table, rows: Rows, stamp: str, delay: ReplyDelay
) -> _Result:
    """Every round states the first one's count, so the coordinator cannot watch the table change."""
    first = counts.first_stated(ledger, job.request.digest)
    count = rows.count if first is None else first
    delay.set_rows(count)
    objection = _objection_to_size(job, table, count, show_count=table.policy.exact_count)
    if not objection and count != rows.count and not sampler_for(job.request.study).hides_count:
        objection = refusal(site_pb2.REASON_POLICY, "The table's size has changed since the first round.")
    if objection:
        counts.record_free_refusal(ledger, job.request, table)
        return objection
    return _draw(job, table, rows, stamp, count, is_private=False)


def _private_count(ledger: Ledger, job: Job, table: Table, rows: Rows, stamp: str) -> int | None:
    """The round's one private count, stored and paid for; None if no rows are to be drawn."""
    study = job.request.study
    if counted := outbox.find(ledger, job.request.digest, job.round.number):
        if counted.state != State.COUNTED:
            return None
        if not sources.is_database(table) and counted.stamp == stamp:
            return counted.drawn.private_count
        # The proof needs the count and the rows to come from one state of the table.
        outbox.discard(
            ledger, counted.drawn, "The draw was interrupted, and the table may have changed since."
        )
        return None
    count = sampler_for(study).private_count(study, rows, Randomness(), job.round)
    with ledger.transaction():
        if not commit_draw(ledger, drawn := job.facts(count), [], table.revision, stamp):
            return None
        if objection := _objection_to_size(job, table, count, show_count=False):
            _refuse_for_good(ledger, job, table, drawn, objection.note)
            return None
    return count


def _refuse_for_good(ledger: Ledger, job: Job, table: Table, counted: SampleFacts, why: str) -> None:
    """A receipt with no rows lets a recovery find the spend. Only a later coordinator knows what it means."""
    count = counted.private_count or 0
    note = f"Its private count was {count:,}. {why} That is paid for, and final."
    reason = site_pb2.REASON_TOO_FEW_ROWS
    requests.update(ledger, job.request.digest, unfit_reason=reason, unfit_note=note, unfit_revision=FOR_GOOD)
    if understands_field(job.understood, sample_pb2.Receipt.COUNT_KIND_FIELD_NUMBER):
        outbox.finish(ledger, job.facts(count, _receipt(job, table, [], count, 0, is_private=True)), [])
    else:
        outbox.set_state(ledger, counted, State.TOO_FEW_ROWS, note)


def _objection_to_size(job: Job, table: Table, count: int, *, show_count: bool) -> Authorisation | None:
    study, rows = job.request.study, f"{count:,} rows" if show_count else "too few rows"
    if count < table.policy.min_rows:
        note = f"The table has {rows} and the policy asks for {table.policy.min_rows:,}."
        return refusal(site_pb2.REASON_TOO_FEW_ROWS, note)
    try:
        if not sampler_for(study).at_version(job.round.version).can_draw(study, count):
            return refusal(site_pb2.REASON_TOO_FEW_ROWS, f"The table has {rows}, and this study needs more.")
    except Exception as error:
        # A plan uses the stated count and the study alone, so its failure may be told.
        log_failure("plan_failed", error, study_digest=job.request.digest)
        return refusal(site_pb2.REASON_INVALID_STUDY, "The sampler cannot plan this study.")
    return None


def _draw(job: Job, table: Table, rows: Rows, stamp: str, count: int, *, is_private: bool) -> _Drew:
    """`count` is the one to state."""
    study, private_count = job.request.study, count if is_private else None
    sampler = sampler_for(study)
    # A sampler that was written before there were private counts does not take the argument.
    stated = [count] if sampler.hides_count else []
    try:
        values = sampler.draw(study, rows, Randomness(), job.round, *stated).values
        chunks = list(encode_chunks(study, values))
    except (TableError, OSError):
        raise
    except Exception as error:
        log_failure("draw_failed", error, study_digest=job.request.digest, round=job.round.number)
        failure = f"The sampler failed ({type(error).__name__}). Please report it."
        return _Drew(job.facts(private_count), [], stamp, failure)
    receipt = _receipt(job, table, chunks, count, len(values), is_private=is_private)
    return _Drew(job.facts(private_count, receipt), chunks, stamp)


def _receipt(
    job: Job, table: Table, chunks: list[bytes], count: int, rows_out: int, *, is_private: bool
) -> bytes:
    return make_receipt(
        job.request.study,
        job.round,
        chunks,
        rows_in=count,
        rows_out=rows_out,
        may_name=table.policy.may_name,
        per_patient=table.per_patient,
        private_count=is_private,
        understood=job.understood,
        data_model=sources.source_of(table).data_model,
    )


def _store(ledger: Ledger, job: Job, table: Table, result: _Result) -> None:
    digest = job.request.digest
    if isinstance(result, Authorisation):
        requests.update(
            ledger, digest, unfit_reason=result.reason, unfit_note=result.note, unfit_revision=table.revision
        )
    elif isinstance(result, _Failed):
        pause_table(ledger, table, result.note)
    elif isinstance(result, _Drew):
        if result.drawn.private_count is None:
            commit_draw(ledger, result.drawn, result.chunks, table.revision, result.stamp)
        else:
            outbox.finish(ledger, result.drawn, result.chunks)
        if result.failure:
            pause_table(ledger, table, result.failure)


def pause_table(ledger: Ledger, table: Table, note: str) -> None:
    """No study reads the table again until the steward says so: the coordinator cannot probe a failure."""
    offered_tables.update(ledger, table.name, paused=note)
    audit.record(ledger, "table_paused", table=table.name)
    advice = "`aliquot site status` says why; `aliquot site refresh-table TABLE` goes on."
    log_event("table_paused", logging.ERROR, table=table.name, advice=advice)
