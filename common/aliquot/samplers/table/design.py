"""What a round measures: each column's cells, and the scores whose products carry the associations."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aliquot.rows import Floats, Integers
from aliquot.samplers.table.cells import Binning
from aliquot.samplers.table.fit.marginal import Marginal

# The protocol fixes these: a site refuses hints past them. The proof needs MAX_SCORES too.
MAX_BINS = 96
MAX_SCORES = 400
MAX_CATEGORY_SCORES = 24
MAX_NUMBER_SCORES = 5


@dataclass(frozen=True, eq=False)
class ColumnLayout:
    binning: Binning
    marginal: Marginal
    scores: Floats
    """One row a score and one column a cell. Under `marginal`: centred, uncorrelated, of variance one."""
    weights: Floats
    """A score with twice the weight has half the noise in its products."""


@dataclass(frozen=True, eq=False)
class Layout:
    columns: Sequence[ColumnLayout]
    clip: float
    """The most that a row's weighted scores may add up to in squares."""

    @cached_property
    def binnings(self) -> list[Binning]:
        return [column.binning for column in self.columns]

    @cached_property
    def weights(self) -> Floats:
        return np.concatenate([column.weights for column in self.columns])

    @cached_property
    def owners(self) -> Integers:
        """The column of each score."""
        return np.repeat(np.arange(len(self.columns)), [len(column.weights) for column in self.columns])

    @cached_property
    def pairs(self) -> tuple[Integers, Integers]:
        """Each pair of scores from different columns, once."""
        first, second = np.nonzero(self.owners[:, None] < self.owners)
        return first, second

    @cached_property
    def kurtoses(self) -> Floats:
        """Each score's fourth moment: about 1/p for one that marks a rare share p of the rows."""
        return np.concatenate([own.scores**4 @ own.marginal.cell_shares(own.binning) for own in self.columns])

    def scores_of(self, cells: Sequence[Integers]) -> Floats:
        """One row a score and one column a record."""
        return look_up([column.scores for column in self.columns], cells)

    def mean_scores(self, shares: Sequence[Floats]) -> Floats:
        return np.concatenate([column.scores @ own for column, own in zip(self.columns, shares, strict=True)])

    def symmetric(self, values: Floats) -> Floats:
        """The matrix with `values` at `pairs` and zero within each column."""
        matrix = np.zeros((len(self.weights),) * 2)
        matrix[self.pairs] = values
        return matrix + matrix.T


def look_up(tables: Sequence[Floats], cells: Sequence[Integers]) -> Floats:
    """Each column's table at that column's cells, stacked."""
    values = np.empty((sum(map(len, tables)), len(cells[0])))
    start = 0
    for table, own in zip(tables, cells, strict=True):
        table.take(own, axis=1, out=values[start : start + len(table)], mode="clip")
        start += len(table)
    return values


def cells_of(binnings: Sequence[Binning], batch: Floats) -> list[Integers]:
    return [binning.cells(codes) for binning, codes in zip(binnings, batch.T, strict=True)]
