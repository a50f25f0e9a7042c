"""A table as the rows that a sampler takes."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager

import numpy as np
from numpy.typing import NDArray

from aliquot.errors import TableError
from aliquot.rows import Floats, Rows
from aliquot.study import Study
from aliquot.tables.arrays import as_text
from aliquot.tables.detect.settle import settle_from_start
from aliquot.tables.formats.grid import Chunk
from aliquot.tables.formats.typed import grid_in_memory
from aliquot.tables.parse.column_reader import ColumnReader
from aliquot.tables.parse.one_per_patient import Patients
from aliquot.tables.parse.spool import Spool
from aliquot.tables.read_options import ReadOptions
from aliquot.tables.source import Source
from aliquot.tables.text_values import decode, shown, tidy


@contextmanager
def read_rows(study: Study, table: object) -> Iterator[Rows]:
    """The rows of a `Source`, a path, or an Arrow, pandas or polars table, as legal codes or NaN.

    With a `Source` or a table in memory, no cell's value can raise, warn, or change how another row is
    read. A path is first settled from the start of its file, which does look at cells. This is a
    context manager, and the rows last until it ends.

    Args:
        study: Its columns are the ones read.
        table: A `Source`, a path, or a table in memory.
    """
    with ExitStack() as stack:
        spool = stack.enter_context(closing(Spool(study.columns)))
        with open_chunks(study, table) as (options, chunks):
            readers = [ColumnReader(column, options) for column in study.columns]
            patients = stack.enter_context(closing(Patients(options))) if options.patient_id else None
            for chunk in chunks:
                codes = _codes(readers, chunk)
                spool.append(codes)
                if patients:
                    patients.add(chunk.columns[-1], codes)
        spool.finish()
        if patients:
            every_row, spool = spool, stack.enter_context(closing(Spool(study.columns)))
            _copy_rows(every_row, patients.kept(), spool)
            every_row.close()
            patients.close()
        yield spool


def split_by(study: Study, table: object, column: str) -> dict[str, Floats]:
    """The codes of the rows for each value of another column, in memory and in the order of those values.

    With a patient id, one row is kept for each patient of the whole table, so no patient is in two parts.

    Args:
        study: Its columns are the ones read.
        table: Whatever `read_rows` takes.
        column: The column that names each row's part, such as its site.
    """
    batches = []
    rows_by_label: dict[str, list[int]] = {}
    count = 0
    with ExitStack() as stack:
        options, chunks = stack.enter_context(open_chunks(study, table, also=[column]))
        readers = [ColumnReader(study_column, options) for study_column in study.columns]
        patients = stack.enter_context(closing(Patients(options))) if options.patient_id else None
        for chunk in chunks:
            codes = _codes(readers, chunk)
            batches.append(np.column_stack(codes))
            if patients:
                patients.add(chunk.columns[-1], codes)
            cells = as_text(chunk.columns[len(readers)]).to_pylist()
            labels = {cell: tidy(decode(cell or b"")) for cell in set(cells)}
            for row, cell in enumerate(cells, count):
                rows_by_label.setdefault(labels[cell], []).append(row)
            if "" in rows_by_label:
                line = chunk.lines[rows_by_label[""][0] - count]
                raise TableError(f"Line {line} has nothing in the column {shown(column)}. Fill it in.")
            count += len(chunk)
        kept = patients.kept() if patients else np.ones(count, bool)
    if not count:
        return {}
    values = np.concatenate(batches)
    parts = {label: np.array(rows)[kept[rows]] for label, rows in sorted(rows_by_label.items())}
    return {label: np.asfortranarray(values[rows]) for label, rows in parts.items() if len(rows)}


@contextmanager
def open_chunks(
    study: Study, table: object, also: Sequence[str] = ()
) -> Iterator[tuple[ReadOptions, Iterator[Chunk]]]:
    """Chunks with the study's columns, then those in `also`, then any patient id."""
    if isinstance(table, str | os.PathLike):
        table = settle_from_start(os.fsdecode(table), ReadOptions(), study)
    with ExitStack() as stack:
        if isinstance(table, Source):
            options, name = table.settings, table.name
            grid = stack.enter_context(table.open())
        else:
            options, name, grid = ReadOptions(decimal="point"), "the table", grid_in_memory(table)
        wanted = [*study.column_names, *also, *filter(None, [options.patient_id])]
        places = grid.header.locate([options.local_name(column) for column in wanted], name)
        yield options, grid.read(places)


def _codes(readers: Sequence[ColumnReader], chunk: Chunk) -> list[Floats]:
    return [reader.codes(cells) for reader, cells in zip(readers, chunk.columns, strict=False)]


def _copy_rows(rows: Rows, keep: NDArray[np.bool_], into: Spool) -> None:
    start = 0
    for batch in rows.batches():
        into.append([codes[keep[start : start + len(batch)]] for codes in batch.T])
        start += len(batch)
    into.finish()
