"""One pass over a table that keeps the pilot's rows as bits and only counts the rest."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from aliquot.privacy.stages import label_batches
from aliquot.privacy.urn import Flags
from aliquot.rows import Integers, Rows
from aliquot.samplers.product.truncation import Truncation


class Tally:
    """A secret split into the ladder's rungs and a last stage. Its flags have one row a column."""

    def __init__(self, rows: Rows, columns: int, rung_sizes: Sequence[int], key: int) -> None:
        self._rows, self._key = rows, key
        self._sizes = [*rung_sizes, rows.count - sum(rung_sizes)]
        self._counts = np.zeros((len(self._sizes), columns), dtype=np.int64)
        self._rungs: list[list[tuple[NDArray[np.uint8], int]]] = [[] for _ in rung_sizes]
        for flags, stages in self._read():
            for stage in range(len(self._sizes)):
                chosen = flags.compress(stages == stage, axis=1)
                self._counts[stage] += chosen.sum(axis=1)
                if stage < len(self._rungs):
                    self._rungs[stage].append((np.packbits(chosen, axis=1), chosen.shape[1]))

    def rung(self, number: int) -> Iterator[Flags]:
        for bits, records in self._rungs[number]:
            yield np.unpackbits(bits, axis=1, count=records).view(np.bool_)

    def counts_past(self, rungs_used: int, flipped: Flags, truncation: Truncation | None) -> Integers:
        """The ones in the rows that no used rung holds. Only truncation needs a second pass."""
        if truncation is None:
            ones = self._counts[rungs_used:].sum(axis=0)
            return np.asarray(np.where(flipped, sum(self._sizes[rungs_used:]) - ones, ones))
        counts = np.zeros(len(flipped), dtype=np.int64)
        for flags, stages in self._read():
            counts += truncation.count(flags.compress(stages >= rungs_used, axis=1) ^ flipped[:, None])
        return counts

    def _read(self) -> Iterator[tuple[Flags, Integers]]:
        for batch, stages in label_batches(self._rows, self._sizes, self._key):
            # Any float gives a flag: NaN compares as false.
            yield np.ascontiguousarray(batch.T > 0.5), stages
