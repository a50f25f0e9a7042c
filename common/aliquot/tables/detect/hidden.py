"""Rows that are hidden in a sheet: the steward may have meant to leave them out."""

from pathlib import Path

import numpy as np

from aliquot.errors import TableError
from aliquot.tables.formats import open_grid
from aliquot.tables.read_options import ReadOptions


def settle_hidden_rows(location: str, options: ReadOptions) -> ReadOptions:
    if options.format != "workbook" or options.hidden_rows == "keep":
        return options
    from aliquot.tables.formats.workbook import hidden_rows

    hidden = hidden_rows(Path(location), options)
    if hidden is None:
        raise TableError(
            f"There is no telling whether {location} has hidden rows. Save it as .xlsx, or use "
            "--set hidden_rows=keep to read every row."
        )
    if hidden and options.hidden_rows != "skip" and (lines := _records_among(hidden, location, options)):
        count = "1 row is" if len(lines) == 1 else f"{len(lines):,} rows are"
        raise TableError(
            f"The sheet of {location} is ambiguous: {count} hidden by a filter or by hand, from row "
            f"{lines[0]}. Use --set hidden_rows=skip to read only the rows that are shown, or =keep for all."
        )
    return options.with_defaults(hidden_rows="refuse")


def _records_among(hidden: list[int], location: str, options: ReadOptions) -> list[int]:
    with open_grid(location, options.replace(hidden_rows="keep", empty_rows="skip")) as grid:
        return [int(line) for chunk in grid.read([0]) for line in chunk.lines[np.isin(chunk.lines, hidden)]]
