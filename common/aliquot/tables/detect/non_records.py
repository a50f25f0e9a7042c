"""Lines of a file that may not be records: units, totals, empty rows, and lines joined by quotes."""

from typing import Any

import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

from aliquot.errors import TableError
from aliquot.study import Study
from aliquot.tables.detect.margin_rows import Row, find_footer, find_units
from aliquot.tables.formats.grid import Chunk, Oddity
from aliquot.tables.read_options import ReadOptions
from aliquot.tables.text_values import decode, fold, shown

_ROWS_COMPARED = 50
_SPANS_LINES = (Oddity.MULTILINE, Oddity.ROWS_IN_CELL)


class NonRecords:
    """Watches every column of a text file or a sheet, empty rows included."""

    def __init__(self, table: str, options: ReadOptions, study: Study | None) -> None:
        self._table, self._options, self._study = table, options, study
        self.saw_end = False
        self.has_quotes = True
        self._first: list[Row] = []
        self._last: list[Row] = []
        self._next_line: float = np.inf
        self._empty_rows = 0
        self._oddities: dict[int, int] = {}
        self._first_empty_line: int | None = None
        self._gaps: Any = 0
        self._width = 0

    def add(self, chunk: Chunk) -> None:
        self._width = len(chunk.columns)
        for oddity in np.unique(chunk.oddities[chunk.oddities > 0]):
            self._oddities.setdefault(int(oddity), chunk.lines[np.argmax(chunk.oddities == oddity)])
        empty = chunk.empty_rows()
        if self._first_empty_line is None and empty.any():
            self._first_empty_line = chunk.lines[empty.argmax()]
        self._empty_rows += int(empty.sum())
        chunk = chunk.where(~empty)
        if len(chunk):
            self._gaps += np.array([cells.null_count for cells in chunk.columns])
            # There is no telling where a row of several lines ends.
            ends = np.where(np.isin(chunk.oddities, _SPANS_LINES), np.inf, chunk.lines + 1)
            gaps = chunk.lines > np.append(self._next_line, ends[:-1])
            self._next_line = ends[-1]
            self._first += _as_words(chunk[: _ROWS_COMPARED - len(self._first)], gaps)
            last = slice(-_ROWS_COMPARED, None)
            self._last = (self._last + _as_words(chunk[last], gaps[last]))[last]

    def settle(self) -> ReadOptions:
        options = self._options
        if options.skip_rows is None:
            self._refuse_units()
        if options.footer_rows is None and self.saw_end:
            self._refuse_footer()
        if options.format == "csv" and options.multiline in (None, "unknown"):
            options = options.replace(multiline=self._allows_line_breaks())
        if options.empty_rows is None:
            options = options.replace(empty_rows="skip" if self._empty_rows_are_padding() else "keep")
        return options.with_defaults(skip_rows=0, footer_rows=0)

    def _empty_rows_are_padding(self) -> bool:
        """They are if they only follow the table, or if a real record could not look like that."""
        if self._first_empty_line is None:
            return False
        above, below = self._options.skip_rows or 0, self._options.footer_rows or 0
        records = self._last[: len(self._last) - below]
        if not records or self._first_empty_line > records[-1].line:
            return True
        if self._study:
            if not all(column.nullable for column in self._study.held_columns):
                return True
            if self._width == len(self._study.held_columns):
                return False
        gaps = int(np.min(self._gaps)) - above - below
        # One record's gap would otherwise turn all the empty rows into records.
        if self._width > 1 and gaps == 1 < self._empty_rows and not self._options.patient_id:
            raise TableError(
                f"The empty rows of {self._table}, from line {self._first_empty_line}, are ambiguous. Use "
                "--set empty_rows=skip to leave them out, or =keep if they are records with nothing in them."
            )
        return self._width > 1 and gaps <= 0

    def _allows_line_breaks(self) -> bool | str:
        if Oddity.ROWS_IN_CELL in self._oddities:
            raise TableError(
                f"A quote on line {self._oddities[Oddity.ROWS_IN_CELL]} of {self._table} is ambiguous: "
                "it closes on a later line, but the lines that it spans look like whole rows. Use "
                "--set multiline=false if each line is a row, or --set multiline=true if that is one cell."
            )
        if Oddity.STRAY_QUOTE in self._oddities:
            # Two stray quotes in a later export, or further down, could enclose any number of rows.
            return "unknown" if Oddity.MULTILINE in self._oddities or not self.saw_end else False
        return True if self.has_quotes or Oddity.MULTILINE in self._oddities else "unknown"

    def _refuse_units(self) -> None:
        mappings = self._options.columns.values()
        missing = [
            *self._options.missing,
            *(code for each in mappings for code in (*each.missing, *each.values)),
        ]
        if units := find_units(self._first, set(map(fold, missing))):
            raise TableError(
                f"Line {units.line} of {self._table} looks like a row of units or labels, not a record: it "
                f"has {shown(units.cell)} above numbers. Use --set skip_rows={units.count} to leave "
                f"{_them(units.count)} out, or =0 to keep every row."
            )

    def _refuse_footer(self) -> None:
        columns = self._study.held_columns if self._study else ()
        margin = {row.line for row in self._first[: self._options.skip_rows or 0]}
        rows = [row for row in self._last if row.line not in margin]
        if footer := find_footer(rows, {fold(level) for column in columns for level in column.levels}):
            raise TableError(
                f"Line {footer.line} of {self._table} looks like a totals row or a footer, not a record: it "
                f"starts with {shown(footer.cell)}. Use --set footer_rows={footer.count} to leave "
                f"{_them(footer.count)} out, or =0 to keep every row."
            )


def _them(count: int) -> str:
    return "it" if count == 1 else f"those {count} rows"


def _as_words(chunk: Chunk, follow_gaps: NDArray[np.bool_]) -> list[Row]:
    columns = (pc.binary_slice(cells, 0, 100).to_pylist() for cells in chunk.columns)
    rows = ([fold(decode(cell or b"")) for cell in row] for row in zip(*columns, strict=True))
    return list(map(Row, chunk.lines.tolist(), rows, follow_gaps))
