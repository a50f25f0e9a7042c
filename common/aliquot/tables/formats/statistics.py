"""SAS, SAS transport, Stata and SPSS files, read in batches by another process."""

import codecs
import mmap
import os
import pickle
import re
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from aliquot.errors import TableError
from aliquot.tables.arrays import as_text
from aliquot.tables.formats import display_formats
from aliquot.tables.formats.display_formats import Calendar, Kind
from aliquot.tables.formats.grid import Grid, chunk_rows
from aliquot.tables.formats.labelled import Labelled
from aliquot.tables.formats.typed import numbered
from aliquot.tables.header import Header
from aliquot.tables.read_options import ReadOptions
from aliquot.tables.text_values import decode, spell

FORMATS = {"sas": "SAS", "xpt": "SAS transport", "stata": "Stata", "spss": "SPSS"}
BATCH_BYTES = 128 << 20

_READERS = {"sas": "read_sas7bdat", "xpt": "read_xport", "stata": "read_dta", "spss": "read_sav"}
_BYTES_A_CELL = 48
_MAX_REMEMBERED = 4
_XPT_RECORD = 80
_XPT_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(?:ER|V8)  HEADER RECORD!{7}0{17}")

_described: dict[object, Any] = {}


@dataclass(frozen=True)
class Variable:
    """What a file says of one column, apart from its rows."""

    name: str
    label: str
    kind: Kind
    decimals: int | None = None
    labels: dict[str, str] = field(default_factory=dict)
    """Each code, as it is spelled in a cell, with its label. Codes for missing are left out."""


def read_variables(path: Path, options: ReadOptions) -> list[Variable]:
    with _open(path, options) as file:
        return file.variables


@contextmanager
def open_statistics(path: Path, options: ReadOptions) -> Iterator[Grid]:
    with _open(path, options) as file:
        yield Grid(file.header, lambda places: numbered(file.batches(places)))


def find_catalog(path: Path) -> str:
    """The value labels that lie beside a SAS file, under its own name or the one that SAS gives them."""
    beside = (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat"))
    return next((str(catalog) for catalog in beside if catalog.is_file()), "")


def count_members(path: Path) -> int:
    """The tables in a transport file. The library would read any after the first as its rows."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        return sum(member.start() % _XPT_RECORD == 0 for member in _XPT_MEMBER.finditer(content))


@contextmanager
def _open(path: Path, options: ReadOptions) -> Iterator["_File"]:
    with closing(_Process()) as process:
        yield _File(process, path, options)


class _Process:
    """Started at the first request, which gets None if the library fails or crashes."""

    def __init__(self) -> None:
        self._child: subprocess.Popen[bytes] | None = None

    def ask(self, *request: object) -> Any:
        self._child = child = self._child or subprocess.Popen(
            [sys.executable, "-P", Path(__file__).with_name("statistics_process.py")],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        )
        assert child.stdin is not None
        assert child.stdout is not None
        try:
            pickle.dump(request, child.stdin)
            child.stdin.flush()
            return pickle.load(child.stdout)
        except (OSError, EOFError, ValueError, pickle.UnpicklingError):
            return None

    def describe(self, reader: str, path: Path) -> Any:
        """Remembered for the last few files, since one command opens a table several times."""
        key = (reader, path, _version(path))
        about = _described.get(key) or self.ask("describe", reader, str(path))
        if len(_described) >= _MAX_REMEMBERED:
            _described.clear()
        _described[key] = about
        return about

    def close(self) -> None:
        if self._child:
            self._child.kill()
            with suppress(OSError):
                self._child.communicate()


def _version(path: Path) -> tuple[int, ...]:
    try:
        about = path.stat()
    except OSError:
        return ()
    return about.st_ino, about.st_size, about.st_mtime_ns, about.st_ctime_ns


class _File:
    def __init__(self, process: _Process, path: Path, options: ReadOptions) -> None:
        self._process, self._package = process, options.format or "sas"
        self._path, self._version = path, _version(path)
        self._damaged = TableError(
            f"{path} is a damaged or incomplete {FORMATS[self._package]} file, or has a password. "
            "Export or copy it again."
        )
        if self._package == "xpt" and path.stat().st_size % _XPT_RECORD:
            raise self._damaged
        catalog = self._catalog(path.parent / options.catalog) if options.catalog else None
        about = process.describe(_READERS[self._package], path)
        if not about or not about["variables"]:
            raise self._damaged
        self._rows, self._columns = about["rows"], about["variables"]
        self._encoding = options.encoding or _codec(about["encoding"])
        self._meanings = [
            None if column["type"] == "string" else display_formats.meaning(self._package, column["display"])
            for column in self._columns
        ]
        label_sets = {self._set_name(name): labels for name, labels in (catalog or about)["sets"].items()}
        self.header = Header([self._utf8(column["name"]) for column in self._columns])
        self.variables = [self._variable(place, label_sets) for place in range(len(self._columns))]

    def batches(self, places: Sequence[int]) -> Iterator[list[pa.Array]]:
        wanted = sorted(set(places))
        row_bytes = sum(_BYTES_A_CELL + 2 * self._columns[place]["width"] for place in wanted)
        step, start = max(1, BATCH_BYTES // row_bytes), 0
        while self._rows is None or start < self._rows:
            columns = self._process.ask("rows", _READERS[self._package], str(self._path), wanted, start, step)
            # Each batch opens the file anew.
            if _version(self._path) != self._version:
                raise TableError(f"{self._path} changed while it was read. Try again.")
            if columns is None:
                raise self._damaged
            count = len(columns[wanted[0]])
            for first in range(0, count, part := chunk_rows(len(wanted))):
                cells = {place: self._cells(place, columns[place][first : first + part]) for place in wanted}
                yield [cells[place] for place in places]
            start += count
            if count < step:
                break
        if self._rows and start != self._rows:
            raise self._damaged

    def _cells(self, place: int, values: Any) -> pa.Array:
        cells, labels = self._unlabelled(place, values), self.variables[place].labels
        if not labels:
            return cells
        return pa.ExtensionArray.from_storage(Labelled(labels), as_text(cells))

    def _unlabelled(self, place: int, values: Any) -> pa.Array:
        kind, meaning = self._columns[place]["type"], self._meanings[place]
        if kind == "string":
            return pa.array([self._utf8(cell) or None for cell in values], pa.large_binary())
        if isinstance(meaning, Calendar):
            return meaning.spell(values)
        if meaning == "time" and self._package == "stata":
            return pa.array(values / 1000, from_pandas=True)
        return pa.array(values.astype(np.float32) if kind == "float" else values, from_pandas=True)

    def _variable(self, place: int, label_sets: dict[str, dict[Any, bytes]]) -> Variable:
        column, meaning = self._columns[place], self._meanings[place]
        is_text = column["type"] == "string"
        kind: Kind = "text" if is_text else "integer" if column["type"].startswith("int") else "number"
        if meaning:
            kind = meaning.kind if isinstance(meaning, Calendar) else meaning
        # A letter among the codes of a column of numbers is an extended missing code, such as .a.
        labels = {
            decode(self._utf8(code) if is_text else spell(code) or b""): decode(self._utf8(label))
            for code, label in label_sets.get(self._set_name(column["label_set"]), {}).items()
            if isinstance(code, bytes) == is_text
            and not any(
                isinstance(low, bytes) == is_text and low <= code <= high for low, high in column["missing"]
            )
        }
        labels = {code: label for code, label in labels.items() if code and label.strip() and not meaning}
        label, decimals = decode(self._utf8(column["label"])), display_formats.decimals(column["display"])
        return Variable(self.header.names[place], label, kind, decimals, labels)

    def _set_name(self, name: str) -> str:
        """SAS names a set of labels by a format, to which a column may add a width."""
        return name.upper().rstrip("0123456789.") if self._package in ("sas", "xpt") else name

    def _utf8(self, cell: bytes) -> bytes:
        if self._encoding == "utf-8" or cell.isascii():
            return cell
        try:
            return cell.decode(self._encoding).encode()
        except UnicodeError:
            return cell

    def _catalog(self, path: Path) -> Any:
        if about := self._process.describe("read_sas7bcat", path):
            return about
        raise TableError(
            f"Cannot read the value labels in {path}: it is absent, damaged or no SAS catalog. "
            "Name another with --set catalog=FILE, or do without with --set catalog=."
        )


def _codec(declared: str | None) -> str:
    """Under UTF-8 a cell that does not fit is tried in each code page, as in a text file."""
    try:
        return ReadOptions(encoding=codecs.lookup(declared or "utf-8").name).encoding or "utf-8"
    except (LookupError, ValueError):
        return "utf-8"
