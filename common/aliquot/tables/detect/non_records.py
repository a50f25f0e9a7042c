"""Lines of a file that may not be records: units, totals, empty rows, and lines joined by quotes."""

import re
from typing import Any

import numpy as np
import pyarrow.compute as pc

from aliquot.errors import TableError
from aliquot.study import Study
from aliquot.tables.formats.grid import Chunk, Oddity
from aliquot.tables.read_options import ReadOptions
from aliquot.tables.text_values import decode, fold, parse_number, shown

_UNIT = re.compile(
    r"-+|%|[(\[].*[)\]]|(?!n/a$)[^/]*[a-z][^/]*/\S+|°?[cf]|[kmμ]?g|[cm]?m|m?l|lbs?|mm ?hg|bpm|kpa|units?"
    r"|y(?:ea)?rs?|months?|days?|h(?:ou)?rs?|min(?:utes)?"
)
_FOOTER = re.compile(
    r"(?:grand )?totals?:?|sum|summe|gesamt|合計|合计|итого|```"
    r"|\(\d+ rows?(?: affected)?\)|\d+ rows? selected\.?"
)
_ROWS_COMPARED = 50


class NonRecords:
    """Watches every column of a text file or a sheet, empty rows included."""

    def __init__(self, table: str, options: ReadOptions, study: Study | None) -> None:
        self._table, self._options, self._study = table, options, study
        self.saw_end = False
        self._first: list[tuple[int, list[str]]] = []
        self._last: list[tuple[int, list[str]]] = []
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
        chunk = chunk.where(~empty)
        if len(chunk):
            self._gaps += np.array([cells.null_count for cells in chunk.columns])
            self._first += _as_words(chunk[: _ROWS_COMPARED - len(self._first)])
            self._last = (self._last + _as_words(chunk[-_ROWS_COMPARED:]))[-_ROWS_COMPARED:]

    def settle(self) -> ReadOptions:
        options = self._options
        if options.skip_rows is None:
            self._refuse_units()
        if options.footer_rows is None and self.saw_end:
            self._refuse_footer()
        if options.format == "csv" and options.multiline is None:
            options = options.replace(multiline=self._allows_line_breaks())
        empty_rows = "skip" if self._empty_rows_are_padding() else "keep"
        return options.with_defaults(skip_rows=0, footer_rows=0, empty_rows=empty_rows)

    def _empty_rows_are_padding(self) -> bool:
        """They are if they only follow the table, or if a real record could not look like that."""
        if self._first_empty_line is None:
            return False
        above, below = self._options.skip_rows or 0, self._options.footer_rows or 0
        records = self._last[: len(self._last) - below]
        if not records or self._first_empty_line > records[-1][0]:
            return True
        if self._study:
            if not all(column.nullable for column in self._study.columns):
                return True
            if self._width == len(self._study.columns):
                return False
        return self._width > 1 and bool(np.any(self._gaps <= above + below))

    def _allows_line_breaks(self) -> bool:
        if Oddity.ROWS_IN_CELL in self._oddities:
            raise TableError(
                f"A quote on line {self._oddities[Oddity.ROWS_IN_CELL]} of {self._table} is ambiguous: "
                "it closes on a later line, but the lines that it spans look like whole rows. Use "
                "--set multiline=false if each line is a row, or --set multiline=true if that is one cell."
            )
        return Oddity.MULTILINE in self._oddities or Oddity.STRAY_QUOTE not in self._oddities

    def _refuse_units(self) -> None:
        if len(self._first) < 3 or self._width < 2:
            return
        (line, first), below = self._first[0], [row for _, row in self._first[1:]]
        if not all(_UNIT.fullmatch(cell) for cell in first if cell):
            return
        for cell, others in zip(first, zip(*below, strict=True), strict=True):
            numbers = sum(parse_number(other, "point") is not None for other in others)
            if cell and cell not in others and numbers > len(others) / 2:
                raise TableError(
                    f"Line {line} of {self._table} looks like a row of units, not a record: it has "
                    f"{shown(cell)} above numbers. Use --set skip_rows=1 to leave it out, or =0 to keep it."
                )

    def _refuse_footer(self) -> None:
        if len(self._last) < 2:
            return
        (line, last), above = self._last[-1], [row for _, row in self._last[:-1]]
        place, label = next(((place, cell) for place, cell in enumerate(last) if cell), (0, ""))
        levels = (
            {fold(level) for column in self._study.columns for level in column.levels} if self._study else ()
        )
        if _FOOTER.fullmatch(label) and label not in levels and all(row[place] != label for row in above):
            raise TableError(
                f"Line {line} of {self._table} looks like a totals row or a footer, not a record: it starts "
                f"with {shown(label)}. Use --set footer_rows=1 to leave it out, or =0 to keep it."
            )


def _as_words(chunk: Chunk) -> list[tuple[int, list[str]]]:
    columns = (pc.binary_slice(cells, 0, 100).to_pylist() for cells in chunk.columns)
    rows = ([fold(decode(cell or b"")) for cell in row] for row in zip(*columns, strict=True))
    return list(zip(chunk.lines.tolist(), rows, strict=True))
