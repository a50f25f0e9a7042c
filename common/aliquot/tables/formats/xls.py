"""Old Excel files through xlrd, for what the faster workbook library does not show or cannot take."""

import io
from contextlib import suppress
from pathlib import Path
from typing import Any

import xlrd

from aliquot.tables.formats.grid import Cells
from aliquot.tables.text_values import UNSPELLABLE, spell


def load_sheet(path: Path, name: str) -> Any:
    """None if xlrd cannot read it."""
    try:
        book = xlrd.open_workbook(
            file_contents=path.read_bytes(), logfile=io.StringIO(), formatting_info=True, on_demand=True
        )
        return book.sheet_by_name(name)
    except Exception:  # It has no error of its own for most kinds of damage.
        return None


def row_cells(sheet: Any, number: int) -> Cells:
    return [_spelled(cell, sheet.book.datemode) for cell in sheet.row(number - 1)]


def _spelled(cell: Any, date_mode: int) -> bytes | None:
    if cell.ctype == xlrd.XL_CELL_DATE:
        with suppress(OverflowError, ValueError):
            return spell(xlrd.xldate_as_datetime(cell.value, date_mode))
        return UNSPELLABLE
    if cell.ctype == xlrd.XL_CELL_ERROR:
        return None
    return spell(bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value) or None
