"""Tables as the samplers see them: batches of float64 codes (see `Column`)."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from aliquot.study import Column, Study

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
    def count(self) -> int:
        """The number of rows."""

    def batches(self) -> Iterator[Floats]:
        """One pass over the rows."""


@dataclass(frozen=True)
class ArrayRows:
    """`Rows` in memory.

    Attributes:
        values: Codes, one row a record and one column a study column.
    """

    values: Floats

    @property
    def count(self) -> int:
        """The number of rows."""
        return len(self.values)

    def batches(self) -> Iterator[Floats]:
        """One pass over the rows."""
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


def mapped(rows: Rows, function: Callable[[Floats], Floats]) -> Rows:
    """Each batch passed through a function that gives one row for each."""
    return StreamedRows(rows.count, lambda: map(function, rows.batches()))


def gather(rows: Rows, columns: int) -> Floats:
    """All the rows as one array."""
    return np.concatenate([np.empty((0, columns)), *rows.batches()])


def rounded(column: Column, codes: Floats) -> Floats:
    """Codes at the column's precision. NaN stays NaN, and no float warns."""
    with np.errstate(all="ignore"):
        if column.is_whole:
            return np.rint(codes)
        if column.decimals is None:
            return codes
        # Larger numbers have no fraction to round, and rounding them could overflow.
        return np.where(np.abs(codes) < 2.0**52, np.round(codes, column.decimals), codes)


def legal_codes(column: Column, codes: Floats) -> Floats:
    """A copy of the codes at the column's precision and within its bounds. NaN stays NaN."""
    legal = np.clip(rounded(column, codes), column.lower, column.upper)
    # Adding zero turns -0.0 into 0.0.
    legal += 0.0
    return legal


def legalise(study: Study, values: Floats) -> Floats:
    """Round a sampler's output to each column's precision and clamp it to the column's bounds.

    Args:
        study: Gives the columns.
        values: Codes, one row a record. NaN is a gap; in a column that is not nullable it becomes 0.
    """
    legal = np.array(values, dtype=np.float64, order="F")
    for cells, column in zip(legal.T, study.columns, strict=True):
        if not column.nullable:
            cells[np.isnan(cells)] = 0.0
        cells[:] = legal_codes(column, cells)
    return legal
