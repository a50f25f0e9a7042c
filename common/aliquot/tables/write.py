"""Synthetic rows as Arrow data, or streamed to CSV or Parquet."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from aliquot.errors import TableError
from aliquot.files import draft_beside, sync_folder, write_atomically
from aliquot.rows import Floats, Rows
from aliquot.study import Column, Study
from aliquot.tables.arrays import is_text, lengths
from aliquot.tables.text_values import neutralise

SUFFIXES = (".csv", ".parquet")

_NEEDS_QUOTES = re.compile(r'[",;|\t\r\n]')
_TYPES = {
    "integer": pa.int64(),
    "real": pa.float64(),
    "boolean": pa.bool_(),
    "category": pa.string(),
    "date": pa.date32(),
}


def check_destination(
    path: Path, suffixes: Sequence[str] = SUFFIXES, inputs: Iterable[Path | str] = ()
) -> None:
    """Refuse a path that could not be written, or is one of `inputs`, before any budget or time is spent."""
    path, inputs = Path(path), list(inputs)
    if path.suffix.lower() not in suffixes:
        raise TableError(f"Cannot tell the format of {path}. End its name with {' or '.join(suffixes)}.")
    with _explained(path):
        if path.exists() and not path.is_file():
            raise TableError(f"Cannot write {path}: it is a folder or a device. Give the name of a file.")
        if any(_is_same_file(path, Path(source)) for source in inputs):
            raise TableError(f"Writing {path} would destroy a file that is being read. Choose another name.")
        folders = path.resolve().parents if path.exists() and path.suffix.lower() in SUFFIXES else ()
        if any(_is_same_file(folder, Path(source)) for folder in folders for source in inputs):
            raise TableError(f"{path} exists in a folder that is being read. Write it somewhere else.")
        draft = draft_beside(path.resolve())
        draft.touch(exist_ok=False)
        draft.unlink()


def write_table(study: Study, rows: Rows, path: Path) -> None:
    """Write .csv or .parquet. The file appears whole or not at all."""
    write_batches((to_batch(study, batch) for batch in rows.batches()), schema_of(study), Path(path))


def write_batches(batches: Iterable[pa.RecordBatch], schema: pa.Schema, path: Path) -> None:
    check_destination(path)
    with replacing(path) as file:
        if path.suffix.lower() == ".csv":
            write_csv(batches, schema, file, mark_empty_rows=True)
        else:
            write_parquet(batches, schema, file)


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A new file that takes the place of `path` once it is complete."""
    target = path.resolve()
    with _explained(path), write_atomically(target) as file:
        yield file
    # A drop folder or a network share may not allow it, and the file is whole either way.
    with suppress(OSError):
        sync_folder(target.parent)


def write_csv(
    batches: Iterable[pa.RecordBatch], schema: pa.Schema, file: IO[bytes], *, mark_empty_rows: bool = False
) -> None:
    """UTF-8 with line feeds. Missing cells are empty, and formulas are neutralised.

    A wholly missing row is commas alone, and in a table of one column `""`, since readers skip a blank line.
    With `mark_empty_rows` it always starts with `""`, or settling would take it for a spreadsheet's padding.
    """
    file.write((",".join(map(_csv_text, schema.names)) + "\n").encode())
    for batch in batches:
        if batch.num_rows:
            columns = [_csv_cells(cells) for cells in batch.columns]
            if (mark_empty_rows or len(columns) == 1) and all(cells.null_count for cells in columns):
                is_empty = pc.is_null(pc.coalesce(*columns))
                columns[0] = pc.if_else(is_empty, '""', columns[0])
            lines = pc.binary_join_element_wise(*(cells.fill_null("") for cells in columns), ",")
            lines = pc.binary_join_element_wise(lines, "", "\n")
            file.write(memoryview(lines.buffers()[2])[: lengths(lines).sum()])


def write_parquet(batches: Iterable[pa.RecordBatch], schema: pa.Schema, file: IO[bytes]) -> None:
    from pyarrow import parquet

    with parquet.ParquetWriter(file, schema) as writer:
        for batch in batches:
            writer.write_batch(batch)


def _csv_cells(cells: pa.Array) -> pa.Array:
    if not (is_text(cells.type) or pa.types.is_dictionary(cells.type)):
        return cells.cast(pa.string())
    encoded = cells.cast(pa.string()).dictionary_encode()
    return pa.array(map(_csv_text, encoded.dictionary.to_pylist()), pa.string()).take(encoded.indices)


def _csv_text(text: str) -> str:
    text = neutralise(text)
    return '"{}"'.format(text.replace('"', '""')) if not text or _NEEDS_QUOTES.search(text) else text


def _is_same_file(path: Path, other: Path) -> bool:
    try:
        return path.samefile(other.expanduser())
    except (OSError, RuntimeError):
        return False


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise TableError(
            f"Cannot write {path}: {error.strerror or error}. Check that its folder exists, "
            "can be written to and has space."
        ) from None


def schema_of(study: Study) -> pa.Schema:
    return pa.schema(pa.field(column.name, _TYPES[column.type], column.nullable) for column in study.columns)


def to_batch(study: Study, values: Floats) -> pa.RecordBatch:
    arrays = [_to_array(column, cells) for column, cells in zip(study.columns, values.T, strict=True)]
    return pa.RecordBatch.from_arrays(arrays, schema=schema_of(study))


def to_table(study: Study, rows: Rows) -> pa.Table:
    return pa.Table.from_batches((to_batch(study, batch) for batch in rows.batches()), schema_of(study))


def _to_array(column: Column, cells: Floats) -> pa.Array:
    missing = np.isnan(cells)
    if column.type == "real":
        return pa.array(cells, mask=missing)
    whole = np.where(missing, 0, cells).astype(np.int32 if column.type == "date" else np.int64)
    array = pa.array(whole, mask=missing)
    if column.type == "category":
        return pa.array(column.levels, pa.string()).take(array)
    return array.cast(_TYPES[column.type])
