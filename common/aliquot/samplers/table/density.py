"""A column's distribution, estimated from noisy histograms whose cells may differ."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aliquot.rows import Floats
from aliquot.samplers.table.cells import Binning, binning_at
from aliquot.samplers.table.marginal import Marginal, nearest_shares, subdivide

# The prior standard deviation of the change in the log density's slope over one spread of the column.
_ROUGHNESS = 2.0
# A pile of equal values is believed when it stands this many standard errors above the smooth density.
_SPIKE_ERRORS = 2.5
# Prior standard deviations of the logarithm of a heap's height: shared by all, by equally round ones, and its own.
_ALL_HEAPS, _LIKE_HEAPS, _ONE_HEAP = 2.0, 1.5, 0.4
_HEAPED_POINTS = 25
_PARTS = 3
_FLOOR = 0.4
_STEPS = 25
_LEAST_ERROR = 1e-5


@dataclass(frozen=True, eq=False)
class Histogram:
    """Unbiased shares, so possibly negative, each with the standard error `error`."""

    binning: Binning
    shares: Floats
    error: float


def estimate_marginal(histograms: Sequence[Histogram]) -> Marginal:
    """Levels by their weighted mean; numbers by least squares with a smooth log density."""
    latest = histograms[-1].binning
    lattice = latest.lattice
    precisions = np.array([max(histogram.error, _LEAST_ERROR) ** -2 for histogram in histograms])
    if not lattice.is_numeric:
        mean = np.average([histogram.shares for histogram in histograms], axis=0, weights=precisions)
        return Marginal.of(latest, _positive_shares(mean, precisions.sum() ** -0.5))
    cuts = [subdivide(latest, _PARTS).edges, *(histogram.binning.edges for histogram in histograms)]
    pieces = binning_at(lattice, np.concatenate(cuts))
    scales = np.repeat(np.sqrt(precisions), [histogram.binning.count for histogram in histograms])
    design = np.vstack([_membership(histogram.binning, pieces) for histogram in histograms]) * scales[:, None]
    observed = np.concatenate([histogram.shares for histogram in histograms]) * scales
    # One more observation: the shares add up to one.
    total = 10 * scales.max()
    design, observed = np.vstack([design, np.full(pieces.count, total)]), np.append(observed, total)

    best = histograms[int(precisions.argmax())]
    start = Marginal.of(best.binning, nearest_shares(best.shares) + 0.1 * min(best.error, 1) + 1e-7).on(
        pieces
    )
    single = np.flatnonzero(np.diff(pieces.edges) == 1)
    spikes = single[np.isin(pieces.edges[single], lattice.spikes)]
    rough = _fit(design, observed, start, spikes)
    # With the spikes left out of the first fit, what it leaves unexplained there is their height.
    pull = design.T @ (observed - design @ _without(rough, spikes))
    errors = pull[spikes] / np.linalg.norm(design[:, spikes], axis=0)
    return _fit(design, observed, rough, spikes[errors > _SPIKE_ERRORS])


def _positive_shares(shares: Floats, error: float) -> Floats:
    """The nearest shares that keep clear of zero: a level lost in the noise is rare, not absent."""
    floor = min(_FLOOR * error, 0.5 / len(shares))
    rest = 1 - floor * len(shares)
    return floor + rest * nearest_shares((shares - floor) / rest)


def _membership(binning: Binning, pieces: Binning) -> Floats:
    """One row a cell and one column a piece, with 1 where the cell holds the piece."""
    cells = np.searchsorted(binning.edges, pieces.edges[: pieces.count], side="right") - 1
    return np.eye(binning.count)[:, cells]


def _without(marginal: Marginal, spikes: np.ndarray) -> Floats:
    shares = marginal.shares.copy()
    shares[spikes] = 0
    return shares


def _prior(marginal: Marginal, spikes: np.ndarray) -> tuple[Floats, Floats]:
    """A matrix and an offset that turn log shares into values that are standard normal beforehand."""
    pieces, lattice = marginal.pieces, marginal.pieces.lattice
    edges = lattice.warp(pieces.edges)
    widths = np.maximum(np.diff(edges), (edges[-1] - edges[0]) * 1e-15)
    centres = edges[:-1] + widths / 2
    roundness = (
        lattice.roundness(pieces.edges[:-1]) * (np.diff(pieces.edges) == 1) * (lattice.size > _HEAPED_POINTS)
    )
    heaps = np.setdiff1d(np.flatnonzero(roundness * ~np.isin(pieces.edges[:-1], lattice.spikes)), spikes)
    smooth = np.setdiff1d(np.arange(pieces.bins), np.r_[spikes, heaps])
    if len(smooth) < 3:
        return np.zeros((0, pieces.count)), np.zeros(0)
    select = np.eye(pieces.count)

    body = Marginal.of(pieces, _without(marginal, spikes))
    low, middle, high = lattice.warp(body.quantiles(np.array([0.25, 0.5, 0.75])))
    gaps = np.maximum(np.diff(centres[smooth]), widths.min())
    slopes = np.diff(select[smooth], axis=0) / gaps[:, None]
    # Far from the middle the density changes more slowly.
    reach = np.hypot((high - low) / 1.35, (centres[smooth[1:-1]] - middle) / 2) + widths.min()
    bends = np.diff(slopes, axis=0) * (np.sqrt(2 * reach**3 / (gaps[1:] + gaps[:-1])) / _ROUGHNESS)[:, None]

    # A round value stands above its neighbours by a factor that equally round values nearly share.
    after = np.searchsorted(smooth, heaps)
    neighbours = smooth[np.clip([after - 1, after], 0, len(smooth) - 1)]
    heights = select[heaps] - select[neighbours].mean(axis=0)
    alike = roundness[heaps, None] == roundness[heaps]
    covariance = _ALL_HEAPS**2 + _LIKE_HEAPS**2 * alike + _ONE_HEAP**2 * np.eye(len(heaps))
    matrix = np.vstack([bends, np.linalg.solve(np.linalg.cholesky(covariance), heights)])
    return matrix, matrix[:, : pieces.bins] @ np.log(widths)


def _fit(design: Floats, observed: Floats, start: Marginal, spikes: np.ndarray) -> Marginal:
    """Damped Gauss-Newton steps on the log shares."""
    bends, offset = _prior(start, spikes)
    prior, information = bends.T @ bends, design.T @ design

    def loss(logs: Floats) -> float:
        return float(np.sum((design @ np.exp(logs) - observed) ** 2) + np.sum((bends @ logs - offset) ** 2))

    logs, damping = np.log(start.shares), 1.0
    current = loss(logs)
    for _ in range(_STEPS):
        shares = np.exp(logs)
        slope = shares * (design.T @ (design @ shares - observed)) + bends.T @ (bends @ logs - offset)
        system = information * np.outer(shares, shares) + prior
        system[np.diag_indices_from(system)] += damping + 1e-12 * system.diagonal()
        trial = np.minimum(logs - np.linalg.solve(system, slope), 1)
        gain = current - loss(trial)
        if gain > 0:
            logs, current, damping = trial, current - gain, damping / 4
            if gain < 0.01 and damping < 0.01:
                break
        else:
            damping *= 8
    return Marginal.of(start.pieces, np.exp(logs))
