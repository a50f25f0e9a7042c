"""Rows one cell longer than the header: they end in a delimiter or, as R writes them, start with a name.

The answer moves every column, so between any two answers lies a refusal that one row cannot step over.
"""

from pathlib import Path

from aliquot.errors import TableError
from aliquot.tables.formats.delimited import first_rows
from aliquot.tables.formats.grid import HEAD_ROWS, Cells
from aliquot.tables.read_options import ReadOptions

_ROWS_COMPARED = 5_000


def find_unnamed_column(text: bytes, path: Path, options: ReadOptions) -> str:
    """`text` is the start of the file, whose delimiter and header are settled."""
    width, longer, fitting = _count(text, options, HEAD_ROWS)
    if longer:
        # The first rows may all be one patient's.
        width, longer, fitting = _count(text, options, _ROWS_COMPARED)
    if width == 1 or len(longer) < 2 or len(longer) < fitting:
        return "none"
    is_nearly_all = fitting <= max(1, len(longer) // 100) and len(longer) - fitting >= 2
    filled = sum(bool((row[-1] or b"").strip()) for row in longer)
    names = [row[0] for row in longer]
    repeats = len(names) - len(set(names))
    if not filled:
        # Either answer gives the same values, but each takes the id from the rows that do not fit it.
        if not (fitting and options.patient_id):
            return "last" if is_nearly_all else "none"
    elif repeats >= 2:
        if fitting or not options.patient_id:
            return "none"
    elif is_nearly_all and not repeats and (2 * filled > len(longer) or (filled >= 2 and _counts_up(names))):
        return "first"
    raise TableError(
        f"The header of {path} is ambiguous: it has {width} names, and {len(longer):,} of the first rows "
        f"have {width + 1} cells. Use --set unnamed_column=first if they start with a row name, =last if "
        "they end in a cell that has no name, or =none if those rows are faulty."
    )


def _count(text: bytes, options: ReadOptions, count: int) -> tuple[int, list[Cells], int]:
    """The header's width, the rows that have one cell more, and how many have just as many."""
    (_, header), *rows = first_rows(text, options.delimiter or ",", options.header_row or 1, count)
    body = [cells for _, cells in rows if any(cell and cell.strip() for cell in cells)]
    width = len(header)
    return width, [row for row in body if len(row) == width + 1], sum(len(row) == width for row in body)


def _counts_up(names: list[bytes | None]) -> bool:
    numbers = [int(name) for name in names if name and name.isdigit() and len(name) < 10]
    return len(numbers) == len(names) and numbers == sorted(numbers)
