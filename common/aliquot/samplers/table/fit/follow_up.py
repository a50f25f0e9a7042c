"""A `FollowUp` column's distribution, cells and scores, all in terms of the hazard of each way of ending.

Arrays over time have one row an ending, with censoring last, and one column an interval.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from aliquot.rows import Floats, Integers
from aliquot.samplers.table.cells import Binning, binning_at, joined
from aliquot.samplers.table.fit.marginal import LEAST_SHARE, Marginal, nearest_shares, subdivide

if TYPE_CHECKING:
    from aliquot.samplers.table.fit.density import Histogram

# All free to tune, and chosen on simulated populations with known hazards.
# The expected strength of censoring's associations, beside an event's.
_CENSORING = 0.4
# Cells go to the endings by this power of their shares, since a rare event matters more than its share.
_SHARE_POWER, _LEAST_CELLS = 0.5, 2
_LEAST_PIECES = 30
# The slope of a log hazard on log time starts within _SLOPE of zero, and drifts by _BEND in one unit
# of it. The prior is Student's, so that a hazard can jump; censoring's often does.
_SLOPE, _BEND, _CENSORING_BEND, _FREEDOM = 1.0, 0.8, 2.0, 4
# Of a spread. Before this the hazard hardly changes.
_EARLIEST = 0.02
_PILE_ERRORS = 3.0
_STEPS, _SETTLED, _LEAST_ERROR = 40, 0.01, 1e-5


def common_times(*binnings: Binning) -> Binning:
    """The intervals of time that no ending's cells cut."""
    times = binnings[0].lattice.times
    return binning_at(times, np.concatenate([binning.edges % times.size for binning in binnings]))


def on_all_endings(binning: Binning, times: Binning) -> Binning:
    return joined(binning.lattice, [times] * binning.lattice.endings)


def parents_in(coarse: Binning, fine: Binning) -> Integers:
    """The cell of `coarse` that holds each cell of `fine`."""
    return np.searchsorted(coarse.edges, fine.edges[: fine.count], side="right") - 1


def at_risk(shares: Floats) -> Floats:
    """The share that is still followed as each interval starts."""
    return np.cumsum(shares.sum(axis=0)[::-1])[::-1]


def residuals(shares: Floats) -> Floats:
    """For each ending, its martingale residual at each cell: whether it happened, less its hazard so far."""
    halfway = at_risk(shares) - shares.sum(axis=0) / 2
    hazards = shares / halfway
    so_far = np.cumsum(hazards, axis=1) - hazards / 2
    return np.asarray((np.eye(len(shares))[:, :, None] - so_far[:, None]).reshape(len(shares), -1))


def residual_scores(binning: Binning, shares: Floats) -> list[tuple[Floats, float]]:
    """Each ending's residual on these cells, with the expected strength of its associations."""
    fine = on_all_endings(binning, subdivide(common_times(binning), 3))
    parents = parents_in(binning, fine)[: fine.bins]
    weights = Marginal.of(binning, shares).cell_shares(fine)[: fine.bins]
    totals = np.bincount(parents, weights)
    scores = np.zeros((binning.lattice.endings, binning.count))
    for score, own in zip(scores, residuals(weights.reshape(len(scores), -1)), strict=True):
        score[: binning.bins] = np.bincount(parents, weights * own) / totals
    # Where everyone is censored at once, that residual only repeats the events'.
    events, censoring = scores[:-1] * np.sqrt(shares), scores[-1] * np.sqrt(shares)
    apart = censoring - np.linalg.lstsq(events.T, censoring, rcond=None)[0] @ events
    censored = weights.reshape(len(scores), -1)[-1].sum()
    strength = _CENSORING * min(1.0, float(apart @ apart / censored))
    return [*((score, 1.0) for score in scores[:-1]), (scores[-1], strength)]


def follow_up_binning(marginal: Marginal, bins: int, share_error: float) -> Binning:
    """Each ending's times cut at their quantiles, with a cell for a pile at the first or the last time."""
    lattice = marginal.pieces.lattice
    times, starts = lattice.times, np.arange(lattice.endings + 1) * lattice.times.size
    below = marginal.below(starts)
    parts = np.diff(below) ** _SHARE_POWER
    counts = np.maximum(np.rint(bins * parts / parts.sum()), _LEAST_CELLS).astype(int)
    cuts = [starts.astype(np.float64)]
    for ending, count in enumerate(counts):
        # A cell of half the size at each end: the early events and the last patients at risk weigh most.
        levels = below[ending] + (below[ending + 1] - below[ending]) * (np.arange(count) + 0.5) / count
        cuts.append(marginal.quantiles(levels / below[-1]))
        ends = starts[ending] + np.array([0, times.size - 1])
        piles = ends[marginal.below(ends + 1) - marginal.below(ends) > share_error]
        cuts += [piles + 0.0, piles + 1.0]
    return binning_at(lattice, np.concatenate(cuts))


def estimate_follow_up(histograms: Sequence["Histogram"]) -> Marginal:
    """Least squares, with a log hazard for each ending that is smooth in the logarithm of time."""
    latest = histograms[-1].binning
    endings, times = latest.lattice.endings, common_times(*(each.binning for each in histograms))
    times = subdivide(times, -(-_LEAST_PIECES // times.bins))
    times = binning_at(times.lattice, np.r_[times.edges, 1, times.lattice.size - 1])
    pieces = on_all_endings(latest, times)
    errors = np.array([max(each.error, _LEAST_ERROR) for each in histograms])
    gaps = 0.0
    if pieces.count > pieces.bins:
        gaps = np.average([each.shares[-1] for each in histograms], weights=errors**-2).clip(0, 1 - 1e-6)
    equations = np.vstack([each.equations(pieces) for each in histograms])
    design, observed = equations[:, : pieces.bins] * (1 - gaps), equations[:, -1]

    best = histograms[int(errors.argmin())]
    start = Marginal.of(best.binning, nearest_shares(best.shares) + 0.1 * min(best.error, 1) + 1e-7)
    shares = start.cell_shares(pieces)[: pieces.bins].reshape(endings, -1)
    piles = _piles(histograms, pieces)
    # The prior depends on the times' middle and spread, which the first fit finds.
    for _ in range(2):
        shares = _fit(design, observed, shares / shares.sum(), times, piles)
    return Marginal.of(pieces, np.r_[shares.ravel() * (1 - gaps), gaps][: pieces.count])


def _piles(histograms: Sequence["Histogram"], pieces: Binning) -> Integers:
    """The pieces at the first time that hold clearly more than the times after them."""
    lattice, found = pieces.lattice, []
    for start in np.arange(lattice.endings) * lattice.times.size:
        excess = information = 0.0
        for each in histograms:
            edges, cell = each.binning.edges, int(np.searchsorted(each.binning.edges, start))
            if edges[cell + 1] == start + 1:
                precision = max(each.error, _LEAST_ERROR) ** -2
                beside = max(each.shares[cell + 1], 0) / (edges[cell + 2] - edges[cell + 1])
                excess, information = (
                    excess + precision * (each.shares[cell] - beside),
                    information + precision,
                )
        if excess > _PILE_ERRORS * information**0.5:
            found.append(start)
    return np.searchsorted(pieces.edges, found)


def _shares_of(logits: Floats) -> tuple[Floats, Floats]:
    """From the log odds of each ending against going on. Whoever goes on after the last is censored there.

    Also gives each ending's chance, given that the interval is reached.
    """
    odds = np.exp(logits)
    chances = odds / (1 + odds.sum(axis=0))
    reached = np.exp(-np.cumsum(np.r_[0, np.log1p(odds.sum(axis=0))]))
    shares = chances * reached[:-1]
    shares[-1, -1] += reached[-1]
    return shares, chances


def _prior(shares: Floats, times: Binning, piles: Integers) -> tuple[Floats, Floats]:
    """matrix·logits − offset follows Student's law."""
    endings, count = shares.shape
    widths = np.diff(times.edges)
    quartiles = Marginal.of(times, shares.sum(axis=0)).quantiles(np.array([0.25, 0.75]))
    spread = max(float(quartiles[1] - quartiles[0]), float(quartiles[1]) / 2, 1)
    # Log time, stretched late in follow-up, where hazards go on changing.
    middles = times.edges[:-1] + widths / 2
    axis = np.log(middles + spread * _EARLIEST) + middles / (2 * spread)
    rows = []
    for ending in range(endings):
        places = np.setdiff1d(np.arange(count) + ending * count, [*piles, endings * count - 1])
        if len(places) < 2:
            continue
        gaps = np.maximum(np.diff(axis[places % count]), 1e-3)
        slopes = np.diff(np.eye(endings * count)[places], axis=0) / gaps[:, None]
        bend = _CENSORING_BEND if ending == endings - 1 else _BEND
        spans = np.sqrt((gaps[1:] + gaps[:-1]) / 2)
        rows += [np.diff(slopes, axis=0) / (bend * spans)[:, None]]
        rows += [slopes * np.sqrt(gaps / gaps.sum())[:, None] * (_BEND / bend / _SLOPE)]
    matrix = np.vstack([np.zeros((0, endings * count)), *rows])
    return matrix, matrix @ np.tile(np.log(widths), endings)


def _fit(design: Floats, observed: Floats, start: Floats, times: Binning, piles: Integers) -> Floats:
    """Damped Gauss-Newton steps on the logits."""
    matrix, offset = _prior(start, times, piles)
    intervals = np.tile(np.arange(start.shape[1]), len(start))
    reaches = intervals[:, None] >= intervals

    def loss(logits: Floats) -> float:
        misfit = design @ _shares_of(logits)[0].ravel() - observed
        bends = matrix @ logits.ravel() - offset
        return float(misfit @ misfit + (_FREEDOM + 1) * np.log1p(bends**2 / _FREEDOM).sum())

    left = at_risk(start)
    logits = np.log(np.maximum(start, LEAST_SHARE) / np.maximum(np.r_[left[1:], start[-1, -1]], LEAST_SHARE))
    # The last time's censoring is whatever is left, so it has no logit of its own.
    logits[-1, -1], damping = -30.0, 1.0
    current = loss(logits)
    for _ in range(_STEPS):
        shares, chances = (each.ravel() for each in _shares_of(logits))
        jacobian = design @ (shares[:, None] * (np.eye(len(shares)) - reaches * chances))
        jacobian[:, -1] = 0
        bends = matrix @ logits.ravel() - offset
        trust = (_FREEDOM + 1) / (_FREEDOM + bends**2)
        slope = jacobian.T @ (design @ shares - observed) + matrix.T @ (trust * bends)
        system = jacobian.T @ jacobian + matrix.T * trust @ matrix
        system[np.diag_indices_from(system)] += damping + 1e-12 * system.diagonal()
        trial = (logits - np.linalg.solve(system, slope).reshape(start.shape)).clip(-40, 20)
        gain = current - loss(trial)
        if gain > 0:
            logits, current, damping = trial, current - gain, damping / 4
            if gain < _SETTLED and damping < _SETTLED:
                break
        else:
            damping *= 8
    return np.maximum(_shares_of(logits)[0], LEAST_SHARE)
