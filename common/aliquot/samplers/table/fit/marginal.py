"""One column's distribution, finer than the cells in which it is measured."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aliquot.rows import Floats, Integers
from aliquot.samplers.table.cells import Binning, binning_at

# The protocol fixes it: hints with a smaller share are refused.
LEAST_SHARE = 1e-9


@dataclass(frozen=True, eq=False)
class Marginal:
    """A positive share for each cell of `pieces`, spread evenly over the piece's points.

    Only the gaps' share may be zero, and then no gap is drawn.
    """

    pieces: Binning
    shares: Floats

    @classmethod
    def of(cls, pieces: Binning, weights: Floats) -> "Marginal":
        weights = np.maximum(weights, 2 * LEAST_SHARE * max(1.0, float(np.abs(weights).sum())))
        return cls(pieces, weights / weights.sum())

    @cached_property
    def _cumulative(self) -> Floats:
        return np.concatenate([[0.0], np.cumsum(self.shares[: self.pieces.bins])])

    def below(self, edges: Integers) -> Floats:
        """The share of rows with a value before each edge."""
        return np.asarray(np.interp(edges, self.pieces.edges, self._cumulative))

    def quantiles(self, levels: Floats) -> Floats:
        """Positions among the points, for levels from 0 to 1 of the rows that have a value."""
        positions: Floats = np.interp(levels * self._cumulative[-1], self._cumulative, self.pieces.edges)
        return positions

    def cell_shares(self, binning: Binning) -> Floats:
        shares: Floats = np.r_[np.diff(self.below(binning.edges)), self.shares[self.pieces.bins :]]
        return np.maximum(shares, LEAST_SHARE)

    def on(self, pieces: Binning) -> "Marginal":
        return Marginal.of(pieces, self.cell_shares(pieces))

    def draw_within(self, binning: Binning, cells: Integers, generator: np.random.Generator) -> Floats:
        """A code in each of the given cells."""
        lattice = binning.lattice
        if not self.shares[-1]:
            # Rounding leaves even a cell without a share a chance of about one in ten million.
            cells = np.minimum(cells, binning.bins - 1)
        if binning.bins == lattice.size:
            return lattice.codes(cells)
        bins = np.minimum(cells, binning.bins - 1)
        below = self.below(binning.edges)
        levels = below[bins] + np.diff(below)[bins] * generator.random(len(cells))
        points = np.interp(levels, self._cumulative, self.pieces.edges).astype(np.int64)
        points = np.clip(points, binning.edges[bins], binning.edges[bins + 1] - 1)
        return lattice.codes(np.where(cells == binning.bins, lattice.size, points))


def subdivide(binning: Binning, parts: int) -> Binning:
    """Each cell cut into `parts` along the warped axis, as far as it has the points."""
    lattice = binning.lattice
    steps = np.arange(binning.bins * parts + 1) / parts
    positions = np.interp(steps, np.arange(binning.bins + 1), lattice.warp(binning.edges))
    return binning_at(lattice, np.r_[binning.edges, lattice.unwarp(positions)])


def nearest_shares(values: Floats) -> Floats:
    """The Euclidean projection on non-negative shares that add up to one."""
    ordered = np.sort(values)[::-1]
    excess = (np.cumsum(ordered) - 1) / np.arange(1, len(values) + 1)
    shares: Floats = np.maximum(values - excess.max(), 0)
    return shares
