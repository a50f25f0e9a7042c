"""What every format gives: a header, and the rows under it in chunks of uninterpreted cells."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from aliquot.rows import Integers, batch_rows
from aliquot.tables.arrays import to_numpy
from aliquot.tables.header import Header
from aliquot.tables.read_options import ReadOptions

Cells = list[bytes | None]
HEAD_ROWS = 200
# Each column of a chunk has a fixed cost, so with ever fewer rows time would grow as the width squared.
_MIN_CHUNK_ROWS = 128


def chunk_rows(columns: int) -> int:
    return max(_MIN_CHUNK_ROWS, batch_rows(columns))


class Oddity(IntEnum):
    NONE = 0
    SHORT = 1
    LONG = 2
    STRAY_QUOTE = 3
    MULTILINE = 4
    ROWS_IN_CELL = 5
    """Several lines, some of which could also be whole rows."""
    PADDED = 6
    """More cells than the header, of which the further ones are empty."""
    NO_ID = 7
    """Too many or too few cells, so that another value may stand in the id's place."""
    NOT_AN_OBJECT = 8


ODDITY_NOTES = {
    Oddity.SHORT: "Fewer cells than the header. The row is kept, and the cells that it lacks are missing.",
    Oddity.LONG: "More cells than the header. The row is kept, but its values may be in the wrong columns.",
    Oddity.STRAY_QUOTE: "A quotation mark that does not enclose a cell. It is read as an ordinary character.",
    Oddity.MULTILINE: "A quoted cell spans several lines. If each line is a row, use --set multiline=false.",
    Oddity.ROWS_IN_CELL: "A quoted cell spans lines that look like whole rows, and they are read as one row. "
    "If each line is a row, use --set multiline=false.",
    Oddity.NO_ID: "More or fewer cells than the header, so another value may stand in the patient id's "
    "place. The row has no id and is left out. Export the table with quotes around its text.",
    Oddity.NOT_AN_OBJECT: "The line is not a JSON object. It counts as a row in which every cell is missing.",
}


@dataclass(frozen=True)
class Chunk:
    columns: list[pa.Array]
    lines: Integers
    """Where each row starts: a line of text, a row of a sheet, or else its number from 1."""
    oddities: NDArray[np.uint8]

    @classmethod
    def regular(cls, columns: list[pa.Array], first_line: int) -> "Chunk":
        count = len(columns[0])
        return cls(columns, np.arange(first_line, first_line + count), np.zeros(count, np.uint8))

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, rows: slice) -> "Chunk":
        return Chunk([cells[rows] for cells in self.columns], self.lines[rows], self.oddities[rows])

    def where(self, keep: NDArray[Any]) -> "Chunk":
        if keep.all():
            return self
        return Chunk([cells.filter(keep) for cells in self.columns], self.lines[keep], self.oddities[keep])

    def empty_rows(self) -> NDArray[np.bool_]:
        """Rows with nothing in any column, not even a pair of quotes."""
        if not all(cells.null_count for cells in self.columns):
            return np.zeros(len(self), bool)
        if all(cells.null_count == len(self) for cells in self.columns):
            return np.ones(len(self), bool)
        empty: NDArray[np.bool_] = np.all([to_numpy(cells.is_null()) for cells in self.columns], axis=0)
        return empty


@dataclass(frozen=True)
class Grid:
    header: Header
    read: Callable[[Sequence[int]], Iterator[Chunk]]
    """The columns at these places, which may repeat. It may be called once."""


def trim(grid: Grid, options: ReadOptions) -> Grid:
    """Without the rows that the settings say are not records."""

    def read(places: Sequence[int]) -> Iterator[Chunk]:
        chunks = _filled_rows(grid, places) if options.empty_rows == "skip" else grid.read(places)
        return _drop_last(_drop_first(chunks, options.skip_rows or 0), options.footer_rows or 0)

    return Grid(grid.header, read)


def _filled_rows(grid: Grid, places: Sequence[int]) -> Iterator[Chunk]:
    for chunk in grid.read(range(len(grid.header.cells))):
        if (filled := ~chunk.empty_rows()).any():
            yield replace(chunk, columns=[chunk.columns[place] for place in places]).where(filled)


def _drop_first(chunks: Iterator[Chunk], count: int) -> Iterator[Chunk]:
    for chunk in chunks:
        if len(chunk) > count:
            yield chunk[count:] if count else chunk
        count = max(0, count - len(chunk))


def _drop_last(chunks: Iterator[Chunk], count: int) -> Iterator[Chunk]:
    held: list[Chunk] = []
    for chunk in chunks:
        held.append(chunk)
        while held and (spare := sum(map(len, held)) - count) > 0:
            first = held.pop(0)
            if spare < len(first):
                held.insert(0, first[spare:])
                first = first[:spare]
            yield first
