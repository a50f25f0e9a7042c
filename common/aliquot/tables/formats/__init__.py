"""The formats in which a table may come. `open_grid` opens any of them.

grid.py         what every format gives: a header and chunks of raw cells
delimited.py    CSV and its kin, on text.py (lines) and records.py (quotes)
workbook.py     spreadsheets
typed.py        Parquet, and tables in memory
database.py     a SQL query
"""

import re
import stat
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from aliquot.errors import TableError
from aliquot.tables.formats.delimited import open_delimited
from aliquot.tables.formats.grid import Grid, trim
from aliquot.tables.formats.typed import open_parquet
from aliquot.tables.progress import counted
from aliquot.tables.read_options import Format, ReadOptions

_SIGNATURES: dict[bytes, Format] = {
    b"PAR1\x15": "parquet",
    b"PK\x03\x04": "workbook",
    b"\xd0\xcf\x11\xe0": "workbook",
    b"SQLite format 3\0": "sql",
}
_UNREADABLE = {
    rb"BZh[1-9]1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a": "an archive other than gzip",
    rb"\$FL[23]@|<stata_dta>|\0{12}\xc2\xea|HEADER RECORD\*|ARROW1\0": "in a statistics package's own format",
    rb"%PDF-|\x89PNG|\xff\xd8\xff": "a document or a picture",
    rb"(?i)(?:\xef\xbb\xbf)?\s*<(?:\?xml|!doctype|html|table)": "HTML or XML",
    rb'\s*(?:\[\s*)?\{\s*"': "JSON",
}


def is_url(location: str) -> bool:
    """Mistyped ones too, so that no message about a missing file repeats a password."""
    return bool(re.match(r"[\w+:]{2,}:/|[^/]+:[^/]*@|.*\bpassword ?=", location, re.IGNORECASE))


def detect_format(path: Path) -> Format:
    """By content, since exports often have the wrong suffix."""
    start = _first_bytes(path)
    for pattern, kind in _UNREADABLE.items():
        if re.match(pattern, start):
            raise TableError(f"{path} is {kind}. Export the table as CSV, Parquet or .xlsx.")
    return next((name for signature, name in _SIGNATURES.items() if start.startswith(signature)), "csv")


@contextmanager
def open_grid(location: str, options: ReadOptions) -> Iterator[Grid]:
    with _open_untrimmed(location, options) as grid:
        trimmed = trim(grid, options)
        yield Grid(trimmed.header, lambda places: counted(trimmed.read(places)))


def _open_untrimmed(location: str, options: ReadOptions) -> AbstractContextManager[Grid]:
    if options.format == "sql":
        from aliquot.tables.formats.database import open_query

        return open_query(location, options.query or "")
    path = Path(location)
    _first_bytes(path)
    if options.format == "workbook":
        from aliquot.tables.formats.workbook import open_workbook

        return open_workbook(path, options)
    return open_parquet(path) if options.format == "parquet" else open_delimited(path, options)


def _first_bytes(path: Path) -> bytes:
    try:
        if not stat.S_ISREG(path.stat().st_mode):
            raise TableError(f"{path} is a folder, a pipe or a device. Give the path of the table's file.")
        with path.open("rb") as file:
            start = file.read(64)
    except OSError as error:
        raise TableError(f"Cannot read the table {path}: {error.strerror}. Check the path.") from None
    if not start:
        raise TableError(f"{path} is empty. Export the table again.")
    return start
