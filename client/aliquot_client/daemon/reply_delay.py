"""The fixed time from the start of reading to the reply, during which a site is not even connected."""

import logging
import math
import time
from typing import TYPE_CHECKING

from aliquot.cohorts.checking import takes_of
from aliquot.logs import log_event
from aliquot.question import question_operations
from aliquot.samplers import sampler_named
from aliquot.study import Study
from aliquot_client import sources
from aliquot_client.daemon.signals_and_retries import sleep_until
from aliquot_client.ledger import Ledger, audit, offered_tables
from aliquot_client.ledger.offered_tables import Table

if TYPE_CHECKING:
    from aliquot.tables import Source

# The key under which ledgers store it.
_NOTE = "silence"
_MIN_SECONDS = 5
_SECONDS_PER_CELL = 2e-6
_COLUMNS_IN_MIN_SECONDS = 20
_SECONDS_PER_LEVEL = 2.5e-3
_LEVELS_LIKE_A_COLUMN = 10
_OPERATIONS_LIKE_A_COLUMN = 10
# Free to tune: two to four times what reading took on one core. By format, for each cell of the source and
# for each cell that the study uses; most formats are parsed whole however few columns a study has.
_SECONDS_BY_FORMAT = {
    "csv": (2e-7, 0),
    "parquet": (0, 0),
    "workbook": (2e-5, 0),
    "jsonl": (3e-6, 1.5e-5),
    "sql": (3e-6, 1.5e-5),
}
_SECONDS_FOR_STATISTICS_FILES = (3e-6, 0)
_SECONDS_PER_RECORD = {"omop": 8e-6, "sql": 1.5e-5, "fhir": 1.5e-4}
_SECONDS_PER_TAKE, _SECONDS_PER_MEASURED_TAKE = 3e-7, 9e-7
_SECONDS_PER_ID = 1e-5
_SECONDS_PER_OPT_OUT = 5e-5
_SECONDS_PER_DATE = 3e-5


class ReplyDelay:
    def __init__(self, ledger: Ledger, table: Table, study: Study, *, exact_count: bool = True) -> None:
        self._ledger, self._table, self._study = ledger, table, study
        self._started, self._started_at = time.monotonic(), time.time()
        self._follows_count = exact_count and table.policy.exact_count
        size_class = table.size_class or offered_tables.size_class_of(table.last_rows)
        self._rows, self._overruns = table.last_rows if self._follows_count else size_class, 0
        # Reading takes as long as the whole source is, of which the count may be a small part.
        self._source = sources.source_of(table)
        is_narrowed = table.size_class and (table.per_patient or self._source.settings.where)
        self._min_rows = table.size_class if is_narrowed else 0
        self._store()

    @property
    def _length(self) -> float:
        rows = max(self._rows, self._min_rows)
        delay = self._table.policy.reply_after or default_delay(self._study, rows, self._source)
        return delay * 2.0 ** (self._table.doublings + self._overruns)

    def set_rows(self, rows: int) -> None:
        """Give the exact count that the receipt states. Only a table that always states it follows it."""
        if not self._follows_count:
            return
        self._rows = rows
        with self._ledger.transaction():
            offered_tables.update(self._ledger, self._table.name, last_rows=rows)
            self._store()

    def allow_for_overrun(self) -> None:
        """Move to the first slot still ahead. Later readings keep the longer delay, so overruns stay few."""
        while more := doublings_needed(self._length, time.monotonic() - self._started):
            self._overruns += more
            with self._ledger.transaction():
                self._store()
                offered_tables.update(
                    self._ledger, self._table.name, doublings=self._table.doublings + self._overruns
                )

    def keep(self) -> None:
        """Return at the reply time."""
        self.allow_for_overrun()
        if self._overruns:
            facts = {"table": self._table.name, "reply_after": self._length}
            audit.record(self._ledger, "reply_overrun", **facts)
            advice = "Set a longer delay with `aliquot site policy TABLE --reply-after SECONDS`."
            log_event("reply_overrun", logging.WARNING, **facts, advice=advice)
            self.allow_for_overrun()
        sleep_until(self._started + self._length)

    def _store(self) -> None:
        self._ledger.set_note(_NOTE, f"{self._started_at + self._length} {self._length}")


def finish_interrupted_delay(ledger: Ledger) -> None:
    """A restart must not speak early. The length bounds the wait if the clock was set back."""
    if note := ledger.note(_NOTE):
        end, length = map(float, note.split())
        sleep_until(time.monotonic() + min(end - time.time(), length))


def default_delay(study: Study, rows: int, source: "Source | None" = None) -> float:
    """Several times what reading and drawing take, from public numbers alone."""
    columns = len(study.columns)
    pairs = max(0, columns**2 - _COLUMNS_IN_MIN_SECONDS**2)
    sampler = sampler_named(study.sampler)
    levels = sum(len(column.levels) for column in study.columns)
    operations = study.expression(study.where).operations if study.where else 0
    operations += question_operations(study)
    if study.structure_keys:
        # Each column is translated, and each expression evaluated, as rows are read and in both passes.
        operations += 3 * (study.structure.operations + columns)
    reading = rows * _seconds_per_row(study, source) if source else 0
    if study.cohort:
        # These rows are records, of which a cohort's patient has a person, a period and an event at least.
        rows //= 3
    cells = rows * (columns + levels / _LEVELS_LIKE_A_COLUMN + operations / _OPERATIONS_LIKE_A_COLUMN)
    extra = cells * _SECONDS_PER_CELL + levels * _SECONDS_PER_LEVEL + pairs * sampler.seconds_per_pair
    extra += sampler.seconds_for_passes(study, rows)
    return math.floor(extra + max(_MIN_SECONDS, reading))


def _seconds_per_row(study: Study, source: "Source") -> float:
    """From the settings and the header, which count as public."""
    settings = source.settings
    if source.data_model:
        # As if every record matched, and every one were an index: the codes and the cohort play no part.
        reading = _seconds_per_record(source)
        takes = (
            _SECONDS_PER_MEASURED_TAKE if each.is_measured else _SECONDS_PER_TAKE for each in takes_of(study)
        )
        return reading + sum(takes) + _SECONDS_PER_ID * bool(settings.opt_outs)
    per_cell, per_used = _SECONDS_BY_FORMAT.get(settings.format or "csv", _SECONDS_FOR_STATISTICS_FILES)
    return (
        per_cell * max(len(source.header), len(study.columns))
        + per_used * len(study.columns)
        + _SECONDS_PER_ID * bool(settings.patient_id)
        + _SECONDS_PER_OPT_OUT * bool(settings.opt_outs)
        + _SECONDS_PER_DATE * sum(column.type == "date" for column in study.columns)
    )


def seconds_for_every_record(source: "Source") -> float:
    """What reading OMOP or FHIR records whole is allowed. It is exact, so only the steward may see it."""
    return (source.rows or 0) * _seconds_per_record(source)


def _seconds_per_record(source: "Source") -> float:
    return _SECONDS_PER_RECORD["sql" if source.is_database else str(source.data_model)]


def doublings_needed(delay: float, elapsed: float) -> int:
    """The least k for which delay·2^k is still ahead."""
    doublings = 0
    while delay * 2**doublings <= elapsed:
        doublings += 1
    return doublings
