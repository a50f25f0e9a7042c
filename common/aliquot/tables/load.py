"""A table as the rows that a sampler takes."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager

import numpy as np
from numpy.typing import NDArray

from aliquot.errors import TableError
from aliquot.rows import Floats, Rows, mapped
from aliquot.study import Study
from aliquot.tables.arrays import as_text, to_numpy
from aliquot.tables.detect.settle import settle_from_start
from aliquot.tables.formats.grid import Chunk, Grid
from aliquot.tables.formats.typed import grid_in_memory
from aliquot.tables.parse.by_patient import ByPatient
from aliquot.tables.parse.ids import IdReader, has_id, packed
from aliquot.tables.parse.spool import Spool
from aliquot.tables.pipeline import Pipeline
from aliquot.tables.read_options import IN_MEMORY, ReadOptions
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

        def new_spool() -> Spool:
            return stack.enter_context(closing(Spool(study.held_columns, len(study.columns))))

        spool, kept, table = new_spool(), None, _settled(study, table)
        if isinstance(table, Source) and table.data_model:
            # Imported here because it builds on this package.
            from aliquot.cohorts.load import cohort_codes

            for codes in cohort_codes(study, table):
                spool.append(codes)
        else:
            with open_pipeline(study, table) as pipeline:
                for candidates in pipeline.candidates():
                    spool.append(candidates.codes())
                kept = pipeline.kept() if pipeline.chooses else None
        spool.finish()
        if kept is not None and not kept.all():
            every_row, spool = spool, new_spool()
            _copy_rows(every_row, kept, spool)
            every_row.close()
        yield mapped(spool, study.with_computed) if study.structure.formulas else spool


def split_by(study: Study, table: object, column: str) -> dict[str, Floats]:
    """The codes of the rows for each value of another column, in memory and in the order of those values.

    With a patient id, one row is kept for each patient of the whole table, so no patient is in two parts.

    Args:
        study: Its columns are the ones read.
        table: Whatever `read_rows` takes.
        column: The column that names each row's part, such as its site.
    """
    if study.cohort:
        raise TableError("A cohort's patients come from one site's source, so no column can split them.")
    batches = []
    rows_by_label: dict[str, list[int]] = {}
    count = 0
    with open_pipeline(study, table, also=[column]) as pipeline:
        for candidates in pipeline.candidates():
            batches.append(np.column_stack(candidates.codes()))
            cells = as_text(candidates.records.cells[-1]).to_pylist()
            labels = {cell: tidy(decode(cell or b"")) for cell in set(cells)}
            for row, cell in enumerate(cells, count):
                rows_by_label.setdefault(labels[cell], []).append(row)
            if "" in rows_by_label:
                line = candidates.records.lines[rows_by_label[""][0] - count]
                raise TableError(f"Line {line} has nothing in the column {shown(column)}. Fill it in.")
            count += len(cells)
        kept = pipeline.kept() if pipeline.chooses else np.ones(count, bool)
    if not count:
        return {}
    values = study.with_computed(np.concatenate(batches))
    parts = {label: np.array(rows)[kept[rows]] for label, rows in sorted(rows_by_label.items())}
    return {label: np.asfortranarray(values[rows]) for label, rows in parts.items() if len(rows)}


def patients_in_common(a: Source, b: Source) -> int:
    """How many ids both tables hold; 0 if either has no patient id. Exact, and nothing is stored."""
    if not (a.patient_id and b.patient_id):
        return 0
    common = 0
    with closing(ByPatient()) as patients:
        for is_second, source in ((False, a), (True, b)):
            options, ids = source.settings, IdReader(source.settings)
            with source.open() as grid:
                for chunk in grid.read(
                    grid.header.locate([options.local_name(source.patient_id or "")], source.name)
                ):
                    keys = ids.keys(chunk.columns[0])
                    keys = keys[has_id(keys)]
                    patients.add(keys, {"is_second": np.full(len(keys), is_second)})
        for keys, share in patients.shares():
            second = to_numpy(share["is_second"])
            common += len(np.intersect1d(packed(keys[second]), packed(keys[~second])))
    return common


@contextmanager
def open_pipeline(study: Study, table: object, also: Sequence[str] = ()) -> Iterator[Pipeline]:
    """`table` is whatever `read_rows` takes."""
    with _open(study, table) as (options, grid, name), Pipeline(study, options, grid, name, also) as pipeline:
        yield pipeline


@contextmanager
def open_chunks(
    study: Study, table: object, also: Sequence[str] = ()
) -> Iterator[tuple[ReadOptions, Iterator[Chunk]]]:
    """Every row's raw cells: the study's columns, then those in `also`, then any patient id.

    No opt-out, join or `where` applies, so it is not for sampling.
    """
    with _open(study, table) as (options, grid, name):
        wanted = [*(column.name for column in study.held_columns), *also, *filter(None, [options.patient_id])]
        yield options, grid.read(grid.header.locate([options.local_name(column) for column in wanted], name))


def _settled(study: Study, table: object) -> object:
    if isinstance(table, str | os.PathLike):
        return settle_from_start(os.fsdecode(table), ReadOptions(), study)
    return table


@contextmanager
def _open(study: Study, table: object) -> Iterator[tuple[ReadOptions, Grid, str]]:
    from aliquot.cohorts.sources import require_fit

    table = _settled(study, table)
    require_fit(table if isinstance(table, Source) else None, study)
    if isinstance(table, Source):
        with table.open() as grid:
            yield table.settings, grid, table.name
    else:
        yield IN_MEMORY, grid_in_memory(table), "the table"


def _copy_rows(rows: Rows, keep: NDArray[np.bool_], into: Spool) -> None:
    start = 0
    for batch in rows.batches():
        into.append([codes[keep[start : start + len(batch)]] for codes in batch.T])
        start += len(batch)
    into.finish()
