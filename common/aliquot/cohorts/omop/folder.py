"""OMOP tables as CSV, gzipped CSV or Parquet files. A table may be split into many."""

import os
import re
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

import pyarrow as pa

from aliquot.cohorts.omop.cdm import FIRST_ROWS, PERSON_ID, REQUIRED, VOCABULARY, Among, spellings
from aliquot.errors import TableError
from aliquot.tables.formats.delimited import open_delimited
from aliquot.tables.formats.grid import Grid
from aliquot.tables.formats.text import detect_encoding, first_block, line_blocks
from aliquot.tables.formats.typed import open_parquet
from aliquot.tables.read_options import DELIMITERS, ReadOptions
from aliquot.tables.source import Source

_SUFFIX = r"(?:\.(?:snappy|gz|gzip|zstd))?\.(?:csv|tsv|txt|parquet|pq)(?:\.gz)?"
_TABLE = "|".join(REQUIRED).replace("_", "_?")
_BY_SPELLING = {table.replace("_", ""): table for table in REQUIRED}
_NAME = re.compile(rf"([^._].*?)??({_TABLE})(?:[._ -]?(?:part|chunk)?[._-]?[0-9][0-9a-z._-]*?)?({_SUFFIX})?")
_DATA_FILE = re.compile(rf"[^._].*{_SUFFIX}")
_LIKE_A_TABLE = re.compile(rf"(?:.*[._ -])?(?:{_TABLE})(?:[._ -].*)?")
# Tables of the CDM that are not read, though their names start like those that are.
_OTHER_TABLES = re.compile(r"concept_(?:class|relationship|synonym|recommended|cpt4)|source_to_concept_map")
_VOCABULARY_FOLDERS = ("vocab", "vocabulary", "vocabularies")


def recognises(folder: Path) -> bool:
    return bool(_tables_in(folder).get("person"))


def files(source: Source, without: Sequence[str] = ()) -> list[Path]:
    tables = {} if source.is_database else Folder(source.location, source.settings).files
    return [path for table, paths in tables.items() if table not in without for path in paths]


def patient_files(source: Source) -> list[Path]:
    return files(source, without=VOCABULARY)


def _entries(folder: Path) -> list[Path]:
    try:
        return sorted(folder.iterdir())
    except OSError as error:
        raise TableError(f"Cannot read the folder {folder}: {error.strerror}. Check the path.") from None


def _parts(folder: Path) -> Iterator[Path]:
    """As Spark and BigQuery write a table. Their own files start with a dot or an underscore."""
    for path in _entries(folder):
        if path.is_dir():
            yield from () if path.name[0] in "._" or path.is_symlink() else _parts(path)
        elif _DATA_FILE.fullmatch(path.name.lower()) or re.fullmatch(
            r"(?:part-)?[0-9][\w-]*(?:\.gz)?", path.name
        ):
            yield path


def _tables_in(folder: Path) -> dict[str, list[Path]]:
    """The names may all have one prefix, as in cdm_person.csv. A vocabulary's need not have it."""
    named = [
        (name[1], _BY_SPELLING[name[2].replace("_", "")], path)
        for path in _entries(folder)
        if (name := _NAME.fullmatch(path.name.lower())) and (name[3] or path.is_dir())
    ]
    prefixes = {prefix for prefix, table, _ in named if table == "person"}
    prefixes = prefixes or {prefix for prefix, table, _ in named if table == "concept_ancestor"}
    shared = prefixes.pop() if len(prefixes) == 1 else None
    found: dict[str, list[Path]] = {}
    for prefix, table, path in named:
        if prefix == shared or (prefix is None and table in VOCABULARY):
            found.setdefault(table, []).extend(_parts(path) if path.is_dir() else [path])
    return found


def _vocabulary_folder(folder: Path, options: ReadOptions) -> Path | None:
    """Where the vocabulary is, if not beside the records."""
    if options.vocabulary_schema:
        return (folder / os.path.expanduser(options.vocabulary_schema)).absolute()  # noqa: PTH111
    if "concept" in _tables_in(folder):
        return None
    inner = (path for path in _entries(folder) if path.name.lower() in _VOCABULARY_FOLDERS and path.is_dir())
    return next(inner, None)


def passed_over(folder: Path) -> list[str]:
    """The files that seem to hold a table, and are not read."""
    read = {path for paths in _tables_in(folder).values() for path in paths}
    names = (path.name for path in _entries(folder) if path not in read and not path.is_dir())
    return [
        name
        for name in names
        if name[0] != "." and _LIKE_A_TABLE.fullmatch(name.lower()) and not _OTHER_TABLES.search(name.lower())
    ]


class Folder:
    """`Tables`. Each file's layout follows from its first line, and never from a record."""

    def __init__(self, location: str, options: ReadOptions) -> None:
        self._options = options
        self.files = _tables_in(Path(location))
        self.places: dict[str, str | None] = {}
        if options.cdm_schema:
            raise TableError(f"The setting cdm_schema is for a database, which {location} is not. Remove it.")
        if apart := _vocabulary_folder(Path(location), options):
            self.files = {table: paths for table, paths in self.files.items() if table not in VOCABULARY}
            self.files |= {table: paths for table, paths in _tables_in(apart).items() if table in VOCABULARY}

    def has(self, table: str) -> bool:
        return table in self.files

    def first_rows(self, table: str, fields: Sequence[str]) -> list[pa.Array] | None:
        with closing(self.read(table, fields)) as chunks:
            return next(([cells[:FIRST_ROWS] for cells in chunk] for chunk in chunks if len(chunk[0])), None)

    def count(self, table: str) -> int:
        rows = 0
        for path in self.files.get(table, ()):
            with self._open(table, path) as grid:
                if grid:
                    _places(grid, table, REQUIRED[table], path)
                    rows += self._rows_in(path)
        return rows

    def read(
        self, table: str, fields: Sequence[str], among: Among | None = None
    ) -> Generator[list[pa.Array]]:
        for path in self.files.get(table, ()):
            with self._open(table, path) as grid:
                if grid is None:
                    continue
                places = _places(grid, table, fields, path)
                present = [place for place in places if place is not None]
                for chunk in grid.read(present):
                    cells = dict(zip(present, chunk.columns, strict=True))
                    yield [pa.nulls(len(chunk)) if place is None else cells[place] for place in places]

    def _rows_in(self, path: Path) -> int:
        if _is_parquet(path):
            from pyarrow import parquet

            return int(parquet.read_metadata(path).num_rows)
        blocks = line_blocks(path, self._options.encoding or detect_encoding(path))
        return sum(block.count(b"\n") for block in blocks) - 1

    @contextmanager
    def _open(self, table: str, path: Path) -> Iterator[Grid | None]:
        """None for a file with nothing in it, which is how some tools write a table without rows."""
        if _is_parquet(path):
            with open_parquet(path) as grid:
                yield grid if self._rows_in(path) else None
            return
        encoding = self._options.encoding or detect_encoding(path)
        start = first_block(path, encoding)
        if not start.strip(b' \r\n"'):
            yield None
            return
        header = re.split(rb"[\r\n]", start, maxsplit=1)[0]
        delimiter = max(DELIMITERS.values(), key=lambda mark: header.count(mark.encode()))
        # Athena's files have quotation marks in names, and never put them around a cell.
        is_athena = table in VOCABULARY and delimiter == "\t"
        multiline = self._options.multiline
        if multiline is None:
            # What quotes its header quotes its text, so no line inside a patient's note is taken for a row.
            multiline = header.startswith(b'"') or "unknown"
        options = ReadOptions(
            encoding=encoding,
            delimiter=delimiter,
            multiline=False if is_athena else multiline,
            patient_id=PERSON_ID,
        )
        with open_delimited(path, options) as grid:
            yield grid


def _is_parquet(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(4) == b"PAR1"
    except OSError as error:
        raise TableError(f"Cannot read {path}: {error.strerror}. Check the file and its disk.") from None


def _places(grid: Grid, table: str, fields: Sequence[str], path: Path) -> list[int | None]:
    places = [
        next((at for name in spellings(field) for at in grid.header.matches(name)), None) for field in fields
    ]
    for field, place in zip(fields, places, strict=True):
        if place is None and field in REQUIRED[table]:
            raise TableError(
                f"{path} has no column {field}. Export the table {table} again, with its columns' names on "
                "the first line of each file."
            )
    return places
