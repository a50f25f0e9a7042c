"""Tables as the samplers see them: batches of float64 codes (see `Column`)."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from aliquot.study import Study

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

_BATCH_CELLS = 1 << 19


def batch_rows(columns: int) -> int:
    """Rows in a batch of about 4 MiB."""
    return max(1, _BATCH_CELLS // max(1, columns))


class Rows(Protocol):
    """A table that can be read many times, in the same order and in the same batches.

    A batch has one row a record and one column a study column, and must not be written to. Its size
    depends on public numbers alone. A site's cells may be any float, NaN and infinities included.
    """

    @property
    def count(self) -> int: ...

    def batches(self) -> Iterator[Floats]: ...


@dataclass(frozen=True)
class ArrayRows:
    values: Floats

    @property
    def count(self) -> int:
        return len(self.values)

    def batches(self) -> Iterator[Floats]:
        step = batch_rows(self.values.shape[1])
        for start in range(0, self.count, step):
            yield self.values[start : start + step]


@dataclass(frozen=True)
class StreamedRows:
    """Rows made afresh by `read` on each pass."""

    count: int
    read: Callable[[], Iterator[Floats]]

    def batches(self) -> Iterator[Floats]:
        return self.read()


def chain(parts: Sequence[Rows]) -> Rows:
    return StreamedRows(
        sum(part.count for part in parts), lambda: (batch for part in parts for batch in part.batches())
    )


def gather(rows: Rows, columns: int) -> Floats:
    """All the rows as one array."""
    return np.concatenate([np.empty((0, columns)), *rows.batches()])


def legalise(study: Study, values: Floats) -> Floats:
    """Round a sampler's output to each column's precision and clamp it to the column's bounds."""
    legal = np.array(values, dtype=np.float64, order="F")
    for cells, column in zip(legal.T, study.columns, strict=True):
        if not column.nullable:
            cells[np.isnan(cells)] = 0.0
        decimals = 0 if column.is_whole else column.decimals
        if decimals is not None:
            # Larger numbers have no fraction to round, and rounding them could overflow.
            small = np.abs(cells) < 2.0**52
            cells[small] = np.round(cells[small], decimals)
        np.clip(cells, column.lower, column.upper, out=cells)
    # Adding zero turns -0.0 into 0.0.
    return legal + 0.0
