"""Tables whose columns have types: Parquet files, and Arrow, pandas and polars tables."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pyarrow as pa

from aliquot.errors import TableError
from aliquot.tables.arrays import from_values
from aliquot.tables.formats.grid import Chunk, Grid, chunk_rows
from aliquot.tables.header import Header
from aliquot.tables.text_values import spell


def numbered(batches: Iterable[list[pa.Array]], line: int = 1) -> Iterator[Chunk]:
    for columns in batches:
        yield Chunk.regular(columns, line)
        line += len(columns[0])


@contextmanager
def open_parquet(path: Path) -> Iterator[Grid]:
    from pyarrow import parquet

    @contextmanager
    def explained() -> Iterator[None]:
        try:
            yield
        except (pa.ArrowException, OSError, UnicodeDecodeError):
            raise TableError(f"{path} is a damaged or incomplete Parquet file. Export it again.") from None

    with explained():
        # In nanoseconds, the INT96 times of Spark and Hive wrap round outside the years 1677 to 2262.
        file = parquet.ParquetFile(
            path, buffer_size=1 << 16, pre_buffer=False, coerce_int96_timestamp_unit="us"
        )
        names = file.schema_arrow.names

    def batches(places: Sequence[int]) -> Iterator[list[pa.Array]]:
        wanted = list(dict.fromkeys(names[place] for place in places))
        with explained():
            for batch in file.iter_batches(chunk_rows(len(wanted)), columns=wanted, use_threads=False):
                # Of columns with one name, the first.
                columns = dict(zip(batch.schema.names[::-1], batch.columns[::-1], strict=True))
                yield [columns[names[place]] for place in places]

    with file:
        yield Grid(Header([spell(name) for name in names]), lambda places: numbered(batches(places)))


def grid_in_memory(table: Any) -> Grid:
    library = {kind.__module__.partition(".")[0] for kind in type(table).__mro__}
    if "pandas" in library and hasattr(table, "columns"):
        return _pandas_grid(table)
    if "polars" in library and hasattr(table, "get_columns"):
        return _sliced(
            table.columns, len(table), lambda place, rows: _from_polars(table.to_series(place)[rows])
        )
    try:
        arrow = pa.table(table) if hasattr(table, "__arrow_c_stream__") else None
    except (pa.ArrowException, TypeError):
        arrow = None
    if arrow is None:
        raise TableError(
            f"A {type(table).__name__} is not a table. Give a path, or an Arrow, pandas or polars table."
        )
    return _sliced(arrow.column_names, len(arrow), lambda place, rows: arrow[place][rows].combine_chunks())


def _sliced(names: Sequence[object], count: int, cut: Callable[[int, slice], pa.Array]) -> Grid:
    def read(places: Sequence[int]) -> Iterator[Chunk]:
        step = chunk_rows(len(places))
        slices = (slice(start, start + step) for start in range(0, count, step))
        return numbered([cut(place, rows) for place in places] for rows in slices)

    return Grid(Header([spell(name) for name in names]), read)


def _pandas_grid(frame: Any) -> Grid:
    if indexes := [name for name in frame.index.names if name is not None and name not in frame.columns]:
        frame = frame.reset_index(indexes)
    return _sliced(frame.columns, len(frame), lambda place, rows: _from_pandas(frame.iloc[rows, place]))


def _from_pandas(series: Any) -> pa.Array:
    if series.dtype.kind in "iufbM" and not hasattr(series, "sparse"):
        cells = pa.array(series, from_pandas=True)
        return cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
    absent = ("NAType", "NaTType")
    return from_values(None if type(value).__name__ in absent else value for value in series.tolist())


def _from_polars(series: Any) -> pa.Array:
    return from_values(series.to_list()) if str(series.dtype) in ("Object", "Int128") else series.to_arrow()
