"""Spreadsheets. A sheet is held in memory whole, which its limit of about a million rows allows."""

import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from itertools import count, islice, repeat
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pyarrow as pa
from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from aliquot.errors import TableError
from aliquot.tables.formats import sparse_sheet, xlsx_parts
from aliquot.tables.formats.grid import HEAD_ROWS, Cells, Chunk, Grid, chunk_rows
from aliquot.tables.formats.hidden_rows import find_hidden
from aliquot.tables.formats.typed import numbered
from aliquot.tables.header import Header, list_names
from aliquot.tables.read_options import ReadOptions
from aliquot.tables.text_values import UNSPELLABLE, fold, shown, spell

_MAX_UNPACKED_BYTES = 1 << 30


def first_rows_by_sheet(path: Path, options: ReadOptions) -> dict[str, list[tuple[int, Cells]]]:
    """The first rows of the chosen sheet, or else of each visible sheet that holds anything."""
    with _open(path) as book:
        names = [
            sheet.name
            for sheet in book.sheets_metadata
            if sheet.typ == SheetTypeEnum.WorkSheet and sheet.visible == SheetVisibleEnum.Visible
        ]
        if options.sheet is not None:
            names = [_find_sheet(book, options.sheet, path)]
        first = options.header_row or 1
        heads = {
            name: list(enumerate(islice(_rows(path, book, name, first), HEAD_ROWS), first)) for name in names
        }
    return {name: rows for name, rows in heads.items() if rows}


@contextmanager
def open_workbook(path: Path, options: ReadOptions) -> Iterator[Grid]:
    header_row = options.header_row or 1
    with _open(path) as book:
        rows = _rows(path, book, _find_sheet(book, options.sheet or "1", path), header_row)
        names = next(rows, None)
    if names is None:
        raise TableError(f"The sheet of {path} ends before its header on row {header_row}. Export it again.")

    def batches(places: Sequence[int]) -> Iterator[list[pa.Array]]:
        while part := list(islice(rows, chunk_rows(4 * len(names)))):
            if not any(part[0]) and part.count(part[0]) == len(part):
                yield [pa.nulls(len(part), pa.large_binary())] * len(places)
            else:
                yield [pa.array([row[place] for row in part], pa.large_binary()) for place in places]

    def read(places: Sequence[int]) -> Iterator[Chunk]:
        return numbered(batches(places), header_row + 1)

    yield Grid(Header(names), read)


def hidden_rows(path: Path, options: ReadOptions) -> list[int] | None:
    """The numbers of the sheet's hidden rows; None if this kind of workbook does not tell."""
    with _open(path) as book:
        return find_hidden(path, _find_sheet(book, options.sheet or "1", path))


def without_rows(grid: Grid, numbers: Sequence[int]) -> Grid:
    left_out = np.array(numbers, np.int64)
    return Grid(
        grid.header,
        lambda places: filter(
            len, (chunk.where(~np.isin(chunk.lines, left_out)) for chunk in grid.read(places))
        ),
    )


def _rows(path: Path, book: CalamineWorkbook, name: str, first: int) -> Iterator[Cells]:
    if not (copy := _closed_up(path, name, only_if_sparse=True)):
        try:
            # A huge negative time makes the library panic and print, so it is never shown one.
            sheet = (_plain_copy(path, name, only_if_negative=True) or book).get_sheet_by_name(name)
        except CalamineError:
            # It refuses a vast area, which the sheet may not have declared.
            if not (copy := _closed_up(path, name)):
                raise
        else:
            return _sheet_rows(sheet, first, cache(lambda: _row_reader(path, name)))
    sheet = CalamineWorkbook.from_filelike(copy.content).get_sheet_by_name(name)
    rows = _sheet_rows(sheet, 1, lambda: lambda _: [UNSPELLABLE])
    return islice(_spread(rows, copy.rows), first - 1, None)


def _closed_up(path: Path, name: str, *, only_if_sparse: bool = False) -> sparse_sheet.ClosedUp | None:
    if not zipfile.is_zipfile(path):
        return None
    with _explained(path), zipfile.ZipFile(path) as archive:
        part = xlsx_parts.sheet_part(archive, name)
        if part is None or (only_if_sparse and not sparse_sheet.is_sparse(archive, part)):
            return None
        return sparse_sheet.closed_up(archive, part)


def _spread(rows: Iterator[Cells], numbers: Sequence[int]) -> Iterator[Cells]:
    """With empty rows put back, so that each row has its number."""
    last = 0
    for number, cells in zip(numbers, rows, strict=False):
        if number > last + 1:
            yield from repeat([None] * len(cells), number - last - 1)
        yield cells
        last = number


def _sheet_rows(
    sheet: CalamineSheet, first: int, other_way: Callable[[], Callable[[int], Cells]]
) -> Iterator[Cells]:
    """A huge number in a cell formatted as a time fails its whole row, which is then read in another way."""
    if sheet.start is None or sheet.end is None:
        return
    # Rows come from the top of the sheet, but from the first column in use, which one cell could move.
    margin: Cells = [None] * sheet.start[1]
    width = len(margin) + sheet.width
    rows = sheet.iter_rows()
    for number in range(1, sheet.end[0] + 2):
        cells = _next_row(rows)
        if number >= first:
            yield margin + cells if cells else (other_way()(number) + [None] * width)[:width]


def _next_row(rows: Iterator[Sequence[object]]) -> Cells | None:
    try:
        row = next(rows)
        return [None] * len(row) if row.count("") == len(row) else [spell(value) or None for value in row]
    except BaseException as error:
        if not isinstance(error, OverflowError) and type(error).__name__ != "PanicException":
            raise
        return None


def _row_reader(path: Path, name: str) -> Callable[[int], Cells]:
    """Takes the numbers of rows, in rising order."""
    if book := _plain_copy(path, name):
        sheet = book.get_sheet_by_name(name)
        rows, margin = sheet.iter_rows(), [None] * (sheet.start or (0, 0))[1]
        numbered_rows = ((number, _next_row(rows)) for number in count(1))
        return lambda wanted: [
            *margin,
            *(next(cells for number, cells in numbered_rows if number == wanted) or [UNSPELLABLE]),
        ]
    from aliquot.tables.formats import xls

    old = xls.load_sheet(path, name)
    return lambda wanted: xls.row_cells(old, wanted) if old and wanted <= old.nrows else [UNSPELLABLE]


def _plain_copy(path: Path, name: str, *, only_if_negative: bool = False) -> CalamineWorkbook | None:
    """An .xlsx file in which the sheet's huge numbers have no format."""
    if not zipfile.is_zipfile(path):
        return None
    with _explained(path), zipfile.ZipFile(path) as archive:
        part = xlsx_parts.sheet_part(archive, name)
        if part is None or (only_if_negative and not xlsx_parts.has_huge_negative(archive, part)):
            return None
        return CalamineWorkbook.from_filelike(xlsx_parts.repacked(archive, part))


def _find_sheet(book: CalamineWorkbook, wanted: str, path: Path) -> str:
    names = book.sheet_names
    by_number = {str(number): name for number, name in enumerate(names, 1)}
    found = (by_number | {fold(name): name for name in names}).get(fold(wanted))
    if found is None:
        raise TableError(f"{path} has no sheet {shown(wanted)}. Give --sheet one of {list_names(names)}.")
    return found


@contextmanager
def _open(path: Path) -> Iterator[CalamineWorkbook]:
    with _explained(path), path.open("rb") as file:
        content: BinaryIO = file
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                if sum(member.file_size for member in archive.infolist()) > _MAX_UNPACKED_BYTES:
                    raise TableError(f"{path} unpacks to more than the limit of 1 GiB. Export it as CSV.")
                if not xlsx_parts.headers_agree(archive, file):
                    content = xlsx_parts.repacked(archive)
        content.seek(0)
        yield CalamineWorkbook.from_filelike(content)


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    # zipfile raises RuntimeError for a password or an unknown compression.
    except (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError):
        raise TableError(
            f"{path} is not a workbook that can be opened: it is damaged, has a password, or is another "
            "kind of archive. Unpack it, or save it again as .xlsx or CSV without a password."
        ) from None
