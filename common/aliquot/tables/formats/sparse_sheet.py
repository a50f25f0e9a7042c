"""An .xlsx sheet with a stray cell far from its table. The workbook library would hold every cell between."""

import io
import re
import zipfile
from collections.abc import Iterable
from dataclasses import dataclass

from aliquot.tables.formats.xlsx_parts import repacked, row_blocks

_SMALL_AREA = 1 << 18
_START_BYTES = 1 << 12
_DIMENSION = re.compile(rb"""<(?:\w+:)?dimension\s+ref=["'](?:\w+:)?([A-Z]{1,3})(\d{1,7})["']""")
_CELL = re.compile(
    rb"""<!\[CDATA\[.*?\]\]>|(<(?:\w+:)?c(?=[\s/>]))(?:([^<>]*?\sr=["'])([A-Z]{1,3})([1-9]\d{0,6})(?=["']))?""",
    re.DOTALL,
)


@dataclass(frozen=True)
class ClosedUp:
    """A copy without the rows that have no cell, and with one empty column in the place of several."""

    content: io.BytesIO
    rows: list[int]
    """The number that each of its rows had."""


def is_sparse(archive: zipfile.ZipFile, part: str) -> bool:
    """Whether it claims more cells than it has bytes. A wrong answer costs only time."""
    with archive.open(part) as file:
        corner = _DIMENSION.search(file.read(_START_BYTES))
    area = _column_number(corner[1]) * int(corner[2]) if corner else 0
    return area > max(_SMALL_AREA, archive.getinfo(part).file_size)


def closed_up(archive: zipfile.ZipFile, part: str) -> ClosedUp | None:
    """None if a cell does not state its place."""
    letters, digits = set(), set()
    for block in row_blocks(archive, part):
        for tag, _, column, row in _CELL.findall(block):
            if row:
                letters.add(column)
                digits.add(row)
            elif tag:
                return None
    rows = sorted(digits, key=int)
    new_rows = {row: b"%d" % number for number, row in enumerate(rows, 1)}
    new_columns = _without_wide_gaps(letters)

    def moved(cell: re.Match[bytes]) -> bytes:
        return cell[1] + cell[2] + new_columns[cell[3]] + new_rows[cell[4]] if cell[1] else cell[0]

    return ClosedUp(repacked(archive, part, lambda block: _CELL.sub(moved, block)), list(map(int, rows)))


def _without_wide_gaps(columns: Iterable[bytes]) -> dict[bytes, bytes]:
    moved, old, new = {}, 0, 0
    for column in sorted(columns, key=_column_number):
        old, new = _column_number(column), new + min(2, _column_number(column) - old)
        moved[column] = _column_letters(new)
    return moved


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters)))


def _column_letters(number: int) -> bytes:
    before, last = divmod(number - 1, 26)
    return (_column_letters(before) if before else b"") + bytes([ord("A") + last])
