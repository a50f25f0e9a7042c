"""The formats in which a table may come. `open_grid` opens any of them.

grid.py          what every format gives: a header and chunks of raw cells
delimited.py     CSV and its kin, on text.py (lines) and records.py (quotes)
json_lines.py    JSON Lines
workbook.py      spreadsheets, with hidden_rows.py, sparse_sheet.py, xlsx_parts.py and xls.py
statistics.py    SAS, Stata and SPSS, with statistics_process.py, display_formats.py and labelled.py
typed.py         Parquet, and tables in memory
database.py      a SQL query, with database_url.py, database_sessions.py and one_query.py
"""

import os
import re
import stat
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from aliquot.errors import TableError
from aliquot.tables.formats.delimited import open_delimited
from aliquot.tables.formats.grid import Grid, trim
from aliquot.tables.formats.json_lines import is_json_lines, open_json_lines
from aliquot.tables.formats.statistics import FORMATS, open_statistics
from aliquot.tables.formats.text import detect_encoding, first_block
from aliquot.tables.formats.typed import open_parquet
from aliquot.tables.progress import counted
from aliquot.tables.read_options import DATA_MODELS, DELIMITERS, Format, ReadOptions

_SAS = rb"\0{12}\xc2\xea\x81"
_SIGNATURES: dict[bytes, Format] = {
    rb"PAR1\x15": "parquet",
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": "workbook",
    rb"SQLite format 3\0": "sql",
    _SAS + rb"\x60": "sas",
    rb"HEADER RECORD\*{7}LIB": "xpt",
    rb"<stata_dta>|[\x66-\x73][\0-\2]\x01\0": "stata",
    rb"\$FL[23]": "spss",
}
_UNREADABLE = {
    rb"BZh[1-9]1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a": "an archive other than gzip",
    rb"\*\*COMPRESSED\*\*": "a SAS file from PROC CPORT, which only SAS reads",
    rb"(?s).{40}ASCII SPSS PORT FILE": "an SPSS portable file",
    rb"RD[AX][23]\n|X\n\0\0\0[\2\3]|ARROW1\0|FEA1\0": "in R's or Arrow's own format",
    rb"%PDF-|\x89PNG|\xff\xd8\xff": "a document or a picture",
    rb"(?i)(?:\xef\xbb\xbf)?\s*<(?:\?xml|!doctype|html|table)": "HTML or XML",
}
_URL = re.compile(
    r"[\w+:]{2,}:/|(?![a-z]:\\)[^/]+:[^/]*@|"
    r".*\b(?:password|passwd|pwd)\s*=|(?:.*;)?\s*(?:driver|dsn|server)\s*=.*;",
    re.IGNORECASE | re.DOTALL,
)
_JSON_SEARCHED = 1 << 16
_ORACLE_LOGIN = re.compile(r"\w+/[^/@]+@[\w.:/-]+")


def is_url(location: str) -> bool:
    """Mistyped ones and connection strings too, so that no message about a file repeats a password."""
    return bool(_URL.match(location) or (_ORACLE_LOGIN.fullmatch(location) and not os.path.lexists(location)))


def is_download(location: str) -> bool:
    return location.lower().startswith(("http:", "https:", "ftp:", "s3:", "gs:", "file:"))


def detect_format(path: Path) -> Format:
    """By content, since exports often have the wrong suffix."""
    is_packed = _first_bytes(path).startswith(b"\x1f\x8b")
    start = first_block(path)
    if re.match(_SAS + rb"\x63", start):
        raise TableError(f"{path} holds SAS value labels. Give the table's file, with --set catalog={path}.")
    for pattern, kind in _UNREADABLE.items():
        if re.match(pattern, start):
            raise TableError(f"{path} is {kind}. Export the table as CSV, Parquet or .xlsx.")
    for pattern, name in _SIGNATURES.items():
        if re.match(pattern, start):
            if is_packed:
                raise TableError(f"{path} is packed with gzip, and only text is read that way. Unpack it.")
            return name
    if b"{" not in start[:_JSON_SEARCHED]:
        return "csv"
    encoding = detect_encoding(path)
    json = re.match(rb'\s*(\[\s*)?\{\s*"', first_block(path, encoding))
    if not (json and json[1]) and is_json_lines(path, encoding):
        return "jsonl"
    if json:
        raise TableError(f"{path} is JSON, but not one object a line. Export the table as JSON Lines or CSV.")
    return "csv"


def describe_format(options: ReadOptions) -> str:
    delimiter = {mark: name for name, mark in DELIMITERS.items()}.get(options.delimiter or "")
    kinds = {
        "csv": f"{delimiter or repr(options.delimiter)}-separated text, {options.encoding}",
        "workbook": f"sheet {options.sheet!r}",
        "parquet": "Parquet",
        "sql": "SQL query",
        "jsonl": "JSON Lines",
        **FORMATS,
        **DATA_MODELS,
    }
    hidden = {"keep": ", hidden rows kept", "skip": ", hidden rows skipped"}.get(
        options.hidden_rows or "", ""
    )
    labels = f", labels from {options.catalog}" if options.catalog else ""
    return kinds[options.format or "csv"] + hidden + labels


@contextmanager
def open_grid(location: str, options: ReadOptions) -> Iterator[Grid]:
    with _open_untrimmed(location, options) as grid:
        grid.header.add_aliases(options.aliases())
        grid = trim(grid, options)
        # Rows that were hidden after settling are left out: to refuse now would let one row stop a draw.
        if options.format == "workbook" and options.hidden_rows in ("skip", "refuse"):
            from aliquot.tables.formats.workbook import hidden_rows, without_rows

            grid = without_rows(grid, hidden_rows(Path(location), options) or [])
        yield Grid(grid.header, lambda places: counted(grid.read(places)))


def _open_untrimmed(location: str, options: ReadOptions) -> AbstractContextManager[Grid]:
    if options.format == "sql":
        from aliquot.tables.formats.database import open_query

        return open_query(location, options.query or "")
    path = Path(location)
    _first_bytes(path)
    if options.format == "workbook":
        from aliquot.tables.formats.workbook import open_workbook

        return open_workbook(path, options)
    if options.format in FORMATS:
        return open_statistics(path, options)
    if options.format == "jsonl":
        return open_json_lines(path, options)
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
