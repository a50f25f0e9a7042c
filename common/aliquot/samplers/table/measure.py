"""The private measurements: all that a draw learns of a site's rows. Proof: docs/proofs/table.md."""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from aliquot import limits
from aliquot.privacy.gaussian import GaussianMechanism, split_mu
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
# Of a column's usual squared length, for its mark. The proof needs it below one. More would clip a row with
# gaps harder than a complete one, and less would make the count of rows with two gaps noisier.
_MARK_SHARE = 0.5


def cell_blocks(
    binnings: Sequence[Binning], batches: Iterable[Floats], most_rows: int = _ROWS_AT_ONCE
) -> Iterator[list[Integers]]:
    for batch in batches:
        for start in range(0, len(batch), most_rows):
            yield cells_of(binnings, batch[start : start + most_rows])


def some_batches(
    rows: Rows, expected: int, randomness: Randomness, stated_count: int | None = None
) -> Iterator[Floats]:
    """About `expected` in every `stated_count` rows. Each has its own coin, so their order plays no part."""
    count = rows.count if stated_count is None else stated_count
    for batch in rows.batches():
        if expected < count:
            batch = batch[randomness.generator.integers(count, size=len(batch)) < expected]
        yield batch


def noisy_count(count: int, round_mu: float, randomness: Randomness) -> int:
    """The number of rows, from the half of a round's μ² that adding or removing a row leaves unspent."""
    mu, _ = split_mu(round_mu, [1, 1])
    exact = np.array([count * _COUNT_UNIT], dtype=np.int64)
    (noisy,) = GaussianMechanism(_COUNT_UNIT, mu).release(exact, randomness).tolist()
    return int(min(max(round(noisy / _COUNT_UNIT), 1), limits.MAX_TABLE_ROWS))


class Histograms:
    """A count for each cell of each column; with `gap_cells`, for the cells of `Binning.with_gap_cell`."""

    def __init__(
        self, binnings: Sequence[Binning], parameters: Parameters = RELEASED, *, gap_cells: bool = False
    ) -> None:
        # The coordinator works the noise out from these weights, so a cell that it never sees has no part.
        self.weights = histogram_weights([binning.count for binning in binnings], parameters)
        sizes = [binning.bins + 1 if gap_cells else binning.count for binning in binnings]
        self.counts = [np.zeros(size, dtype=np.int64) for size in sizes]

    def add(self, cells: Sequence[Integers]) -> None:
        for counts, own in zip(self.counts, cells, strict=True):
            counts += np.bincount(own, minlength=len(counts))

    def noisy_counts(self, mu: float, randomness: Randomness) -> list[Floats]:
        """Replacing a row moves two counts a column, each by its unit. Adding or removing one moves one."""
        sizes = [len(counts) for counts in self.counts]
        units = np.rint(_COUNT_UNIT * self.weights).astype(np.int64)
        sensitivity = math.nextafter(math.sqrt(2 * int(units @ units)), math.inf)
        cell_units = np.repeat(units, sizes)
        exact = np.concatenate(self.counts) * cell_units
        noisy = GaussianMechanism(sensitivity, mu).release(exact, randomness)
        return np.split(noisy / cell_units, np.cumsum(sizes)[:-1])

    def release(self, rows_in: int, mu: float, randomness: Randomness) -> list[Floats]:
        """`noisy_counts`, as shares."""
        return [shares_of(counts, rows_in) for counts in self.noisy_counts(mu, randomness)]


def shares_of(noisy_counts: Floats, rows: float) -> Floats:
    """Shifted to add up to one."""
    shares = noisy_counts / rows
    return np.asarray(shares + (1 - shares.sum()) / len(shares))


class Moments:
    """The sum over rows of each product of two columns' scores, after clipping each row.

    In a column that is not nullable, the cell after the last is a gap. Its scores are zero, and the row
    carries the column's mark instead. The marks' products count the rows with two gaps.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        size = len(layout.weights)
        self.sums = np.zeros((size, size), dtype=np.int64)
        # Rounding moves a row by at most √size/2; the 1 covers floating-point error.
        self.length = RADIUS - math.sqrt(size) / 2 - 1
        self.unit = self.length / math.sqrt(layout.clip)
        # Whatever the layout holds, these are bounded whole numbers, so that every sum below is exact.
        tables = (np.nan_to_num(own.scores * own.weights[:, None] * self.unit) for own in layout.columns)
        self.tables = [
            np.pad(np.rint(np.clip(table, -_MAX_SCORE, _MAX_SCORE)), [(0, 0), (0, 1)]) for table in tables
        ]
        self.usual_lengths, self.marks = self._gap_tables()
        self.marked = np.flatnonzero(self.marks)
        self.mark_sums = np.zeros((len(self.marked),) * 2, dtype=np.int64)

    def _gap_tables(self) -> tuple[Floats, Floats]:
        """Whole numbers for each column: the usual length of its scores, and its mark (0 if it is nullable).

        The marks' squares add up to at most `_MARK_SHARE` of length².
        """
        layout = self.layout
        weights = np.clip(np.nan_to_num(layout.weights * self.unit), 0, _MAX_SCORE)
        usual = np.minimum(np.sqrt(np.bincount(layout.owners, weights**2, len(layout.columns))), _MAX_SCORE)
        fitted = usual * self.length / max(float(np.linalg.norm(usual)), self.length)
        marked = [not binning.lattice.column.nullable for binning in layout.binnings]
        return np.rint(usual), np.floor(fitted * math.sqrt(_MARK_SHARE)) * marked

    def add(self, cells: Sequence[Integers]) -> None:
        gaps = np.empty((len(self.marked), len(cells[0])), dtype=np.bool_)
        for own, column in zip(gaps, self.marked.tolist(), strict=True):
            np.equal(cells[column], self.layout.binnings[column].count, out=own)
        for start in range(0, len(cells[0]), _BLOCK_ROWS):
            block = slice(start, start + _BLOCK_ROWS)
            self._add_block(look_up(self.tables, [own[block] for own in cells]), gaps[:, block])

    def _add_block(self, scores: Floats, gaps: NDArray[np.bool_]) -> None:
        squares = np.einsum("ij,ij->j", scores, scores)
        factors = self.length / np.maximum(np.sqrt(squares), self.length)
        if len(places := np.flatnonzero(gaps.any(axis=0))):
            gaps, squares = gaps[:, places], squares[places]
            marks = gaps * self.marks[self.marked, None]
            # The coordinator undoes the clipping of complete rows, so these are clipped as if they were.
            as_complete = np.sqrt(squares + self.usual_lengths[self.marked] ** 2 @ gaps)
            room = np.sqrt(self.length**2 - np.einsum("ij,ij->j", marks, marks))
            factors[places] = np.minimum(
                self.length / np.maximum(as_complete, self.length), room / np.maximum(np.sqrt(squares), room)
            )
            self.mark_sums += (marks @ marks.T).astype(np.int64)
        scores *= factors
        np.rint(scores, out=scores)
        self.sums += (scores @ scores.T).astype(np.int64)

    def noisy_means(self, rows: float, mu: float, randomness: Randomness) -> tuple[Floats, Floats]:
        """The mean products without the weights, and for each two marked columns the share with both gaps.

        For rows a and b no longer than R, the part of aaᵀ − bbᵀ above the diagonal has norm at most R², and
        that of aaᵀ alone at most R²/√2.
        """
        layout, mark_pairs = self.layout, np.triu_indices(len(self.marked), 1)
        exact = np.concatenate([self.sums[layout.pairs], self.mark_sums[mark_pairs]])
        noisy = GaussianMechanism(float(RADIUS**2), mu).release(exact, randomness)
        products, mark_products = np.split(noisy, [len(layout.pairs[0])])
        weighted = layout.symmetric(products / (self.unit**2 * rows))
        both_missing = np.zeros((len(self.marks),) * 2)
        first, second = (self.marked[places] for places in mark_pairs)
        both_missing[first, second] = mark_products / (self.marks[first] * self.marks[second] * rows)
        return weighted / np.outer(layout.weights, layout.weights), both_missing + both_missing.T

    def release(self, rows_in: int, mu: float, randomness: Randomness) -> Floats:
        """The products of `noisy_means`."""
        return self.noisy_means(rows_in, mu, randomness)[0]
