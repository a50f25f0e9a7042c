"""Spreadsheets. A sheet is held in memory whole, which its limit of about a million rows allows."""

import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path

import pyarrow as pa
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from aliquot.errors import TableError
from aliquot.rows import batch_rows
from aliquot.tables.formats.grid import HEAD_ROWS, Cells, Chunk, Grid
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
        heads = {name: list(enumerate(islice(_rows(book, name, first), HEAD_ROWS), first)) for name in names}
    return {name: rows for name, rows in heads.items() if rows}


@contextmanager
def open_workbook(path: Path, options: ReadOptions) -> Iterator[Grid]:
    header_row = options.header_row or 1
    with _open(path) as book:
        rows = _rows(book, _find_sheet(book, options.sheet or "1", path), header_row)
        names = next(rows, None)
    if names is None:
        raise TableError(f"The sheet of {path} ends before its header on row {header_row}. Export it again.")

    def batches(places: Sequence[int]) -> Iterator[list[pa.Array]]:
        while part := list(islice(rows, batch_rows(4 * len(names)))):
            yield [pa.array([row[place] for row in part], pa.large_binary()) for place in places]

    def read(places: Sequence[int]) -> Iterator[Chunk]:
        return numbered(batches(places), header_row + 1)

    yield Grid(Header(names), read)


def _rows(book: CalamineWorkbook, name: str, first: int) -> Iterator[Cells]:
    sheet = book.get_sheet_by_name(name)
    if sheet.start is None or sheet.end is None:
        return
    # Rows come from the top of the sheet, but from the first column in use, which one cell could move.
    margin: Cells = [None] * sheet.start[1]
    rows = sheet.iter_rows()
    for number in range(1, sheet.end[0] + 2):
        try:
            cells = [spell(value) or None for value in next(rows)]
        except BaseException as error:
            # A huge number in a cell formatted as a time overflows, or makes the library panic.
            if not isinstance(error, OverflowError) and type(error).__name__ != "PanicException":
                raise
            cells = [UNSPELLABLE] * sheet.width
        if number >= first:
            yield margin + cells


def _find_sheet(book: CalamineWorkbook, wanted: str, path: Path) -> str:
    names = book.sheet_names
    by_number = {str(number): name for number, name in enumerate(names, 1)}
    found = (by_number | {fold(name): name for name in names}).get(fold(wanted))
    if found is None:
        raise TableError(f"{path} has no sheet {shown(wanted)}. Give --sheet one of {list_names(names)}.")
    return found


@contextmanager
def _open(path: Path) -> Iterator[CalamineWorkbook]:
    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                if sum(member.file_size for member in archive.infolist()) > _MAX_UNPACKED_BYTES:
                    raise TableError(f"{path} unpacks to more than the limit of 1 GiB. Export it as CSV.")
        with path.open("rb") as file:
            yield CalamineWorkbook.from_filelike(file)
    except (CalamineError, zipfile.BadZipFile, OSError):
        raise TableError(
            f"{path} is not a workbook that can be opened: it is damaged, has a password, or is another "
            "kind of archive. Unpack it, or save it again as .xlsx or CSV without a password."
        ) from None
