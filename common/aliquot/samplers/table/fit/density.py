"""A column's distribution, estimated from noisy histograms whose cells may differ."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from aliquot.rows import Floats, Integers
from aliquot.samplers.table.cells import Binning, binning_at
from aliquot.samplers.table.fit.follow_up import estimate_follow_up
from aliquot.samplers.table.fit.marginal import Marginal, nearest_shares, subdivide

if TYPE_CHECKING:
    from aliquot.samplers.table.means import Gauge

# All free to tune.
# A pile of equal values is believed when it stands this many standard errors above the points beside it.
_SPIKE_ERRORS = 3.0
# The least share of a level, in standard errors.
_FLOOR = 0.4
_PARTS = 3
_STEPS = 30
_LEAST_ERROR = 1e-5
# That the shares add up to one weighs this much more than the best cell.
_TOTAL_WEIGHT = 10
# The fit starts from shares raised by this many errors, and by this much.
_START_ERRORS, _START_SHARE = 0.1, 1e-7
# Its damping eases after a step that gains and stiffens after one that loses, until both are settled.
_EASING, _STIFFENING, _SETTLED = 4, 8, 0.01
_QUARTILE_SPREADS = 1.35
# Over one spread of the column, the log density's slope falls by _CONCAVITY, give or take _ROUGHNESS.
# Beyond _CALM spreads from the middle it changes more slowly.
_CONCAVITY, _ROUGHNESS, _CALM = 1.8, 2.5, 4.0
# The prior is Student's, with this many degrees of freedom, so that a density can end at a sharp edge.
_FREEDOM = 10
# Beyond _TAIL spreads the density falls at least like this power of the distance, give or take _TAIL_SLACK.
_TAIL, _TAIL_POWER, _TAIL_SLACK = 2.5, 5.0, 1.5
# Standard deviations of the logarithm of a heap's height: shared by all, by equally round ones, and its own.
_ALL_HEAPS, _LIKE_HEAPS, _ONE_HEAP = 2.0, 1.5, 0.4
# Short scales, such as a count of drugs, do not heap.
_HEAPED_POINTS = 25


@dataclass(frozen=True, eq=False)
class Shift:
    """How shares were moved towards a measured mean, and their error in that direction."""

    gauge: "Gauge"
    part: float
    error: float


@dataclass(frozen=True, eq=False)
class Histogram:
    """Unbiased shares, so possibly negative, each with the standard error `error`."""

    binning: Binning
    shares: Floats
    error: float
    shift: Shift | None = None

    def equations(self, pieces: Binning) -> Floats:
        """One row a cell, with noise one: the weights of the shares of `pieces`, and then their total."""
        equations = np.c_[_membership(self.binning, pieces), self.shares]
        error = max(self.error, _LEAST_ERROR)
        if self.shift is None or not self.shift.gauge.direction.any():
            return np.asarray(equations / error)
        gauge = self.shift.gauge
        unseen = gauge.on(pieces) - gauge.cell_values @ equations[:, :-1]
        equations[:, :-1] += self.shift.part * np.outer(gauge.direction, unseen)
        along = gauge.direction / np.linalg.norm(gauge.direction)
        gain = 1 / max(self.shift.error, _LEAST_ERROR) - 1 / error
        return np.asarray(equations / error + gain * np.outer(along, along @ equations))


def estimate_marginal(histograms: Sequence[Histogram]) -> Marginal:
    """Levels by their weighted mean; numbers by least squares with a smooth log density."""
    latest = histograms[-1].binning
    lattice = latest.lattice
    precisions = np.array([max(histogram.error, _LEAST_ERROR) ** -2 for histogram in histograms])
    if lattice.endings > 1:
        return estimate_follow_up(histograms)
    if not lattice.is_numeric:
        mean = np.average([histogram.shares for histogram in histograms], axis=0, weights=precisions)
        return Marginal.of(latest, _positive_shares(mean, precisions.sum() ** -0.5))
    cuts = [subdivide(latest, _PARTS).edges, *(histogram.binning.edges for histogram in histograms)]
    pieces = binning_at(lattice, np.concatenate(cuts))
    # One more equation: the shares add up to one.
    total = np.full(pieces.count + 1, _TOTAL_WEIGHT * precisions.max() ** 0.5)
    equations = np.vstack([*(histogram.equations(pieces) for histogram in histograms), total])
    design, observed = equations[:, :-1], equations[:, -1]

    best = histograms[int(precisions.argmax())]
    raised = nearest_shares(best.shares) + _START_ERRORS * min(best.error, 1) + _START_SHARE
    start = Marginal.of(best.binning, raised).on(pieces)
    believed = [point for point in lattice.spikes if _stands_out(point, histograms, precisions)]
    spikes = np.searchsorted(pieces.edges, believed)
    # The prior depends on the column's middle and spread, which the first fit finds.
    return _fit(design, observed, _fit(design, observed, start, spikes), spikes)


def _stands_out(point: int, histograms: Sequence[Histogram], precisions: Floats) -> bool:
    """Whether the histograms that give the point a cell show more there than at the points beside it."""
    excess = information = 0.0
    for histogram, precision in zip(histograms, precisions, strict=True):
        edges = histogram.binning.edges
        if point in edges and point + 1 in edges:
            cell = int(np.searchsorted(edges, point))
            heights = histogram.shares[: len(edges) - 1] / np.diff(edges)
            beside = np.r_[0, heights, 0][[cell, cell + 2]]
            excess += precision * (heights[cell] - max(0, beside.max()))
            information += precision
    return bool(excess > _SPIKE_ERRORS * information**0.5)


def _positive_shares(shares: Floats, error: float) -> Floats:
    """The nearest shares that keep clear of zero: a level lost in the noise is rare, not absent."""
    floor = min(_FLOOR * error, 0.5 / len(shares))
    rest = 1 - floor * len(shares)
    return floor + rest * nearest_shares((shares - floor) / rest)


def _membership(binning: Binning, pieces: Binning) -> Floats:
    """One row a cell and one column a piece, with 1 where the cell holds the piece."""
    cells = np.searchsorted(binning.edges, pieces.edges[: pieces.count], side="right") - 1
    return np.eye(binning.count)[:, cells]


def _fit(design: Floats, observed: Floats, start: Marginal, spikes: Integers) -> Marginal:
    """Damped Gauss-Newton steps on the log shares."""
    prior, information = prior_near(start, spikes), design.T @ design

    def loss(logs: Floats) -> float:
        surprise = (_FREEDOM + 1) * np.log1p(prior.residuals(logs) ** 2 / _FREEDOM)
        return float(np.sum((design @ np.exp(logs) - observed) ** 2) + np.sum(surprise))

    logs, damping = np.log(start.shares), 1.0
    current = loss(logs)
    for _ in range(_STEPS):
        shares, residuals = np.exp(logs), prior.residuals(logs)
        trust = (_FREEDOM + 1) / (_FREEDOM + residuals**2)
        slope = shares * (design.T @ (design @ shares - observed)) + prior.matrix.T @ (trust * residuals)
        binding = (prior.matrix * np.sqrt(trust)[:, None])[~prior.one_sided | (residuals > 0)]
        system = information * np.outer(shares, shares) + binding.T @ binding
        system[np.diag_indices_from(system)] += damping + 1e-12 * system.diagonal()
        trial = np.minimum(logs - np.linalg.solve(system, slope), 1)
        gain = current - loss(trial)
        if gain > 0:
            logs, current, damping = trial, current - gain, damping / _EASING
            if gain < _SETTLED and damping < _SETTLED:
                break
        else:
            damping *= _STIFFENING
    return Marginal.of(start.pieces, np.exp(logs))


@dataclass(frozen=True, eq=False)
class Prior:
    """matrix·(log shares) − offset follows Student's law; in `one_sided` rows, only where it is positive."""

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
    spread = (high - low) / _QUARTILE_SPREADS + widths.min()
    centres = ((edges[:-1] + widths / 2)[smooth] - middle) / spread
    gaps = np.maximum(np.diff(centres), widths.min() / spread)
    slopes = np.diff(np.eye(pieces.count)[smooth], axis=0) / gaps[:, None]

    reach = np.hypot(1, centres[1:-1] / _CALM)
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
