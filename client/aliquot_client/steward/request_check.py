"""How a table reads against the very study that is on offer. The result is exact, and is never sent."""

import difflib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

from aliquot.errors import AliquotError
from aliquot.study import Column, Study
from aliquot_client import proposals, sources
from aliquot_client.ledger import Ledger, audit, offered_tables
from aliquot_client.ledger.requests import Request
from aliquot_client.steward.decisions import check_on_offer

if TYPE_CHECKING:
    from aliquot.tables import Source
    from aliquot.tables.check.run import Report

CAUTION = (
    "What you see here is exact. Use it to find faults of format and unit. A decision that turns on a few "
    "patients tells the coordinator about them, and is outside the guarantee."
)
_WHOLE_TABLE = (
    "This study selects patients, so no figure is shown: your decision could reveal one of them. The whole "
    "table was read, without the condition, and only for columns that are mostly wrong."
)
_NOT_READ = (
    "This study selects patients, so no patient's record was read: your decision could reveal one of them."
)


@dataclass(frozen=True)
class Alarm:
    """A column that would be sampled wrongly. The message holds no figure and no cell."""

    column: str
    kind: str
    """One of "missing", "unreadable", "empty", "clamped" and "units"."""
    message: str


@dataclass(frozen=True)
class RequestCheck:
    source: "Source"
    alarms: list[Alarm]
    report: "Report | None"
    """What `aliquot check` shows. None for a study that selects patients."""
    withheld: str = ""
    """Why there is no report."""
    was_read: bool = True


def check_request(ledger: Ledger, request: Request, by: str, *, approves: bool = False) -> RequestCheck:
    """Reads the table as the daemon would. Raises AliquotError where it cannot be read.

    `approves` says that an approval follows at once, with no person's time in between.
    """
    from aliquot.tables.check.run import check_table

    check_on_offer(request)
    if request.invalid:
        raise AliquotError(f"The study {request.short_digest} cannot be checked. {request.invalid}")
    study, table = request.study, offered_tables.get(ledger, request.table_name)
    source = sources.source_of(table)
    if study.cohort:
        return RequestCheck(source, [], None, _NOT_READ, was_read=False)
    missing = [name for name in proposals.missing_columns(table, study) or () if name in study.column_names]
    alarms = [Alarm(name, "missing", _lacking(name, source)) for name in missing]
    if missing:
        study = _without(study, missing)
    if not study.columns:
        return RequestCheck(
            source, alarms, None, "The table has none of the study's columns.", was_read=False
        )
    # A write makes the daemon call. One on each side of the reading would show how long the reading took.
    record = partial(audit.record, ledger, "checked", **request.names, table=request.table_name, by=by)
    if not approves:
        record()
    try:
        report = check_table(study.model_copy(update={"where": None}), source)
    finally:
        if approves:
            record()
    alarms += _alarms(study, report)
    if study.where is None:
        return RequestCheck(source, alarms, report)
    # Even a count over the whole table, such as that of one level, can be the number who are selected.
    return RequestCheck(source, alarms, None, _WHOLE_TABLE)


def _lacking(name: str, source: "Source") -> str:
    others = [each for each in source.header if each != name]
    close = difflib.get_close_matches(name, others, n=1, cutoff=0.7)
    return "The table lacks a separate column for it." + (f" Is it {close[0]!r}?" if close else "")


def _without(study: Study, missing: list[str]) -> Study:
    """The columns that can be read, untied, so that one check finds every mistake in a study."""
    untied = {"only_if": None, "after": None, "max_gap": None}
    columns = tuple(each.model_copy(update=untied) for each in study.held_columns if each.name not in missing)
    return study.model_copy(
        update={"columns": columns, "rules": (), "survival": (), "questions": (), "outcome": None}
    )


def _alarms(study: Study, report: "Report") -> Iterator[Alarm]:
    other_units = {note.column for note in report.notes if note.kind == "units"}
    unread = {note.column for note in report.notes if note.kind == "unread"}
    for column, counts in zip(study.held_columns, report.columns, strict=True):
        unit = f"The study expects {column.unit!r}." if column.unit else "The study states no unit."
        if counts["unknown"] > counts["read"]:
            yield Alarm(column.name, "unreadable", "Most of its filled cells are not understood.")
        elif report.rows and not counts["read"]:
            yield Alarm(column.name, "empty", "No cell has a value.")
        elif 2 * counts["clamped"] > counts["read"]:
            message = f"Most of its values lie outside {_bounds(column)}, and would be clamped."
            cause = "" if column.type == "date" else f" Is the unit wrong? {unit}"
            yield Alarm(column.name, "clamped", message + cause)
        elif column.name in other_units:
            message = f"Its values fit {_bounds(column)} badly. Is the unit wrong? {unit}"
            yield Alarm(column.name, "units", message)
        elif column.name in unread and study.where is None:
            # A misspelt level seldom has most of the patients. Its share could be a `where`'s selection.
            cause = " Is a level misspelt?" * bool(column.levels)
            yield Alarm(column.name, "unreadable", f"Many of its filled cells are not understood.{cause}")


def _bounds(column: Column) -> str:
    stated = [f"{key} {bound}" for key in ("min", "max") if (bound := getattr(column, key)) is not None]
    return f"the study's bounds ({', '.join(stated) or 'none'})"
