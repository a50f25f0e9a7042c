"""What is believed of a number's density before any histogram is seen."""

from dataclasses import dataclass

import numpy as np

from aliquot.rows import Floats, Integers
from aliquot.samplers.table.marginal import Marginal

# Over one spread of the column, the log density's slope falls by _CONCAVITY, give or take _ROUGHNESS.
_CONCAVITY, _ROUGHNESS = 1.5, 2.5
# Beyond _TAIL spreads the density falls at least like this power of the distance, give or take _TAIL_SLACK.
_TAIL, _TAIL_POWER, _TAIL_SLACK = 2.5, 5.0, 1.5
# Standard deviations of the logarithm of a heap's height: shared by all, by equally round ones, and its own.
_ALL_HEAPS, _LIKE_HEAPS, _ONE_HEAP = 2.0, 1.5, 0.4
# Short scales, such as a count of drugs, do not heap.
_HEAPED_POINTS = 25


@dataclass(frozen=True, eq=False)
class Prior:
    """matrix·(log shares) − offset is standard normal; in the `one_sided` rows, only where it is positive."""

    matrix: Floats
    offset: Floats
    one_sided: np.ndarray

    def residuals(self, logs: Floats) -> Floats:
        residuals = self.matrix @ logs - self.offset
        return np.where(self.one_sided, np.maximum(residuals, 0), residuals)


def prior_near(marginal: Marginal, spikes: Integers) -> Prior:
    """Scaled to the middle and spread of `marginal`. The pieces in `spikes` and the gaps are left free."""
    pieces, lattice = marginal.pieces, marginal.pieces.lattice
    edges = lattice.warp(pieces.edges)
    widths = np.maximum(np.diff(edges), (edges[-1] - edges[0]) * 1e-15)
    may_heap = (np.diff(pieces.edges) == 1) & ~np.isin(pieces.edges[:-1], lattice.spikes)
    roundness = lattice.roundness(pieces.edges[:-1]) * may_heap * (lattice.size > _HEAPED_POINTS)
    smooth = np.setdiff1d(np.flatnonzero(roundness == 0), spikes)
    if len(smooth) < 3:
        return Prior(np.zeros((0, pieces.count)), np.zeros(0), np.zeros(0, dtype=bool))

    body = Marginal.of(pieces, np.where(np.isin(np.arange(pieces.count), spikes), 0, marginal.shares))
    low, middle, high = lattice.warp(body.quantiles(np.array([0.25, 0.5, 0.75])))
    spread = (high - low) / 1.35 + widths.min()
    centres = ((edges[:-1] + widths / 2)[smooth] - middle) / spread
    gaps = np.maximum(np.diff(centres), widths.min() / spread)
    slopes = np.diff(np.eye(pieces.count)[smooth], axis=0) / gaps[:, None]

    # Far from the middle the slope changes more slowly.
    reach = np.hypot(1, centres[1:-1] / 2)
    spans = np.sqrt((gaps[1:] + gaps[:-1]) / 2 / reach)
    bends = np.diff(slopes, axis=0) * (reach / spans / _ROUGHNESS)[:, None]

    # Without this, loose bounds would let noise put outliers in the empty part of the range.
    distances = centres[:-1] + gaps / 2
    far = np.abs(distances) > _TAIL
    lengths = np.sqrt(gaps[far] / np.abs(distances[far])) / _TAIL_SLACK
    powers = slopes[far] * (distances[far] * lengths)[:, None]

    heights = _heap_heights(roundness, smooth, pieces.count)
    matrix = np.vstack([powers, bends, heights])
    means = np.r_[-_TAIL_POWER * lengths, -_CONCAVITY * spans / _ROUGHNESS, np.zeros(len(heights))]
    return Prior(
        matrix, means + matrix[:, : pieces.bins] @ np.log(widths), np.arange(len(matrix)) < len(powers)
    )


def _heap_heights(roundness: Integers, smooth: Integers, count: int) -> Floats:
    """A round value stands above its neighbours by a factor that equally round values nearly share."""
    heaps, select = np.flatnonzero(roundness), np.eye(count)
    after = np.searchsorted(smooth, heaps)
    neighbours = smooth[np.clip([after - 1, after], 0, len(smooth) - 1)]
    alike = roundness[heaps, None] == roundness[heaps]
    covariance = _ALL_HEAPS**2 + _LIKE_HEAPS**2 * alike + _ONE_HEAP**2 * np.eye(len(heaps))
    heights: Floats = np.linalg.solve(
        np.linalg.cholesky(covariance), select[heaps] - select[neighbours].mean(axis=0)
    )
    return heights
