"""What settling would refuse today in a table that was settled earlier, and that goes on reading."""

from pathlib import Path

from aliquot.errors import TableError
from aliquot.limits import MAX_TABLE_COLUMNS
from aliquot.tables.detect.hidden import settle_hidden_rows
from aliquot.tables.detect.settle import settle
from aliquot.tables.formats.one_query import check_query
from aliquot.tables.read_options import ReadOptions
from aliquot.tables.source import Source

MAX_EXAMINED_BYTES = 16 << 20

_REFRESH = "Give the setting to `aliquot site refresh-table`."


def settings_warnings(source: Source) -> list[str]:
    """From the stored settings alone."""
    options = source.settings
    if len(source.header) > MAX_TABLE_COLUMNS:
        return [f"It still reads, but a new table may have at most {MAX_TABLE_COLUMNS:,} columns."]
    if options.format == "workbook" and options.hidden_rows is None:
        return [
            "Any rows that are hidden in its sheet are read. `aliquot site refresh-table` looks for them."
        ]
    try:
        if options.format == "sql":
            check_query(options.query or "", source.location)
    except TableError as error:
        return [f"Its query still runs, but would be refused today. {error}"]
    return []


def file_warnings(source: Source, told: ReadOptions) -> list[str]:
    """From a small file as it is now. `told` is what the steward gave, which settles any doubt."""
    options, path = source.settings, Path(source.location)
    if len(source.header) > MAX_TABLE_COLUMNS:
        return []
    try:
        if options.format not in ("csv", "workbook") or path.stat().st_size > MAX_EXAMINED_BYTES:
            return []
        # A table that cannot be opened is reported as that.
        with source.open():
            pass
    except (OSError, TableError):
        return []
    inferred = ("multiline", "unnamed_column", "skip_rows", "footer_rows")
    layout = {
        key: getattr(options, key) for key in ("format", "sheet", "encoding", "delimiter", "header_row")
    }
    settled = {key: getattr(options, key) or "unknown" for key in ("decimal", "date_order")}
    again = ReadOptions.from_dict(
        layout
        | settled
        | {key: getattr(told, key) for key in inferred}
        | {"empty_rows": options.empty_rows, "missing": options.missing}
    )
    try:
        settle_hidden_rows(source.location, options)
        today = settle(source.location, again.replace(hidden_rows="keep")).settings
    except TableError as error:
        return [f"It still reads as it was settled, but would be refused today. {error} {_REFRESH}"]
    if today.unnamed_column != options.unnamed_column:
        return [
            f"Its columns may be shifted: it seems to need unnamed_column={today.unnamed_column}. {_REFRESH}"
        ]
    return []
