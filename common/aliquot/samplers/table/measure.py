"""The two private measurements: all that a draw learns of a site's rows. Proof: docs/proofs/table.md."""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from aliquot.privacy.gaussian import GaussianMechanism
from aliquot.privacy.randomness import Randomness
from aliquot.rows import Floats, Integers, Rows
from aliquot.samplers.table.budget import histogram_weights
from aliquot.samplers.table.cells import Binning
from aliquot.samplers.table.design import Layout, cells_of, look_up
from aliquot.samplers.table.parameters import RELEASED, Parameters

# The proof needs these four. They do not show in the rows, so they are no part of the protocol.
# A count is multiplied by about this much, so that the noise's being discrete costs nothing.
_COUNT_UNIT = 1 << 10
# No row's integer scores have a norm above this. 2**32 times the most rows of a table fits in int64.
RADIUS = 1 << 16
# Keeps a block's sums of products below 2**53, where float64 adds integers exactly, and in the cache.
_BLOCK_ROWS = 1 << 11
# Keeps the sum of a row's squared scores below 2**53.
_MAX_SCORE = 1 << 22
# Free to tune.
_ROWS_AT_ONCE = 1 << 15


def cell_blocks(
    binnings: Sequence[Binning], batches: Iterable[Floats], most_rows: int = _ROWS_AT_ONCE
) -> Iterator[list[Integers]]:
    for batch in batches:
        for start in range(0, len(batch), most_rows):
            yield cells_of(binnings, batch[start : start + most_rows])


def some_batches(rows: Rows, expected: int, randomness: Randomness) -> Iterator[Floats]:
    """About `expected` of the rows. Each has its own integer coin, so their order plays no part."""
    for batch in rows.batches():
        if expected < rows.count:
            batch = batch[randomness.generator.integers(rows.count, size=len(batch)) < expected]
        yield batch


class Histograms:
    """A count for each cell of each column."""

    def __init__(self, binnings: Sequence[Binning], parameters: Parameters = RELEASED) -> None:
        self.weights = histogram_weights([binning.count for binning in binnings], parameters)
        self.counts = [np.zeros(binning.count, dtype=np.int64) for binning in binnings]

    def add(self, cells: Sequence[Integers]) -> None:
        for counts, own in zip(self.counts, cells, strict=True):
            counts += np.bincount(own, minlength=len(counts))

    def release(self, rows_in: int, mu: float, randomness: Randomness) -> list[Floats]:
        """Each column's noisy shares. Replacing a row moves two counts a column, each by its unit."""
        sizes = [len(counts) for counts in self.counts]
        units = np.rint(_COUNT_UNIT * self.weights).astype(np.int64)
        sensitivity = math.nextafter(math.sqrt(2 * int(units @ units)), math.inf)
        cell_units = np.repeat(units, sizes)
        exact = np.concatenate(self.counts) * cell_units
        noisy = GaussianMechanism(sensitivity, mu).release(exact, randomness)
        shares = np.split(noisy / cell_units / rows_in, np.cumsum(sizes)[:-1])
        return [own + (1 - own.sum()) / len(own) for own in shares]


class Moments:
    """The sum over rows of each product of two columns' scores, after clipping each row."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        size = len(layout.weights)
        self.sums = np.zeros((size, size), dtype=np.int64)
        # Rounding moves a row by at most √size/2; the 1 covers floating-point error.
        self.length = RADIUS - math.sqrt(size) / 2 - 1
        self.unit = self.length / math.sqrt(layout.clip)
        # Whatever the layout holds, these are bounded whole numbers, so that every sum below is exact.
        tables = (np.nan_to_num(own.scores * own.weights[:, None] * self.unit) for own in layout.columns)
        self.tables = [np.rint(np.clip(table, -_MAX_SCORE, _MAX_SCORE)) for table in tables]

    def add(self, cells: Sequence[Integers]) -> None:
        for start in range(0, len(cells[0]), _BLOCK_ROWS):
            self._add_block(look_up(self.tables, [own[start : start + _BLOCK_ROWS] for own in cells]))

    def _add_block(self, scores: Floats) -> None:
        norms = np.sqrt(np.einsum("ij,ij->j", scores, scores))
        scores *= self.length / np.maximum(norms, self.length)
        np.rint(scores, out=scores)
        self.sums += (scores @ scores.T).astype(np.int64)

    def release(self, rows_in: int, mu: float, randomness: Randomness) -> Floats:
        """The noisy mean products, without the weights.

        For rows a and b no longer than R, the part of aaᵀ − bbᵀ above the diagonal has norm at most R².
        """
        layout = self.layout
        noisy = GaussianMechanism(float(RADIUS**2), mu).release(self.sums[layout.pairs], randomness)
        weighted = layout.symmetric(noisy / (self.unit**2 * rows_in))
        return weighted / np.outer(layout.weights, layout.weights)
