"""Choosing a layout from estimated marginals: finer cells and more scores as the noise falls."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from aliquot.rows import Floats
from aliquot.samplers.table.cells import Binning, binning_at
from aliquot.samplers.table.design import (
    MAX_CATEGORY_SCORES,
    MAX_NUMBER_SCORES,
    MAX_SCORES,
    ColumnLayout,
    Layout,
)
from aliquot.samplers.table.fit.follow_up import follow_up_binning, residual_scores
from aliquot.samplers.table.fit.marginal import Marginal, subdivide
from aliquot.study import Study

# All free to tune, so long as the layout stays within what hints.py accepts.
# The number of bins grows as the cube root of one over a share's error.
_BINS_AT_UNIT_ERROR = 2.4
_LEAST_BINS, _MAX_BINS = 8, 42
# A heap holds a few percent of the rows, and cannot be told from noise larger than this.
_HEAP_ERROR = 0.01
# A bound or zero gets a cell where the points within one part in _NEAR_PARTS of the range hold more than the
# noise, or than _PILE_SHARE. The tails get cells of these parts of a usual one.
_NEAR_PARTS, _PILE_SHARE, _TAIL_CELLS = 100, 0.05, (1 / 3, 1 / 12)
_PIECES_PER_CELL = 3
_MAX_NORMAL = 6.0
# One of a number's scores is for its gaps.
_DEGREES = MAX_NUMBER_SCORES - 1
# The trend is the normal score, which real associations follow best, as far out as this. A number's
# stops sooner, since its tails are too noisy to carry weight. The pool's model carries it on.
_MAX_NUMBER_TREND, _MAX_LEVEL_TREND = 2.0, 3.0
# Expected strengths of association, beside a column's trend: its first bend, its other levels, its gaps.
_BEND, _LEVELS, _GAP = 0.25, 1.1, 0.4
_MAX_LEVEL_STRENGTH = 0.9
# A score of lesser value is measured when its value times its weight is _WORTH times the noise.
_MAIN_VALUE, _WORTH = 0.4, 5.0
# Levels and gaps are measured sooner than bends: a diagnosis often all but decides another column, and a
# model reads a level without a score as having no effect of its own.
_LEVEL_WORTH = 2.0
_OUTCOME_SHARE = 0.3
# The clip is the mean of a row's squares times a slack, which is one where the noise is _EVEN_NOISE.
_LEAST_SLACK, _MAX_SLACK, _EVEN_NOISE = 0.8, 4.0, 0.005
# These keep the clip, the weights and the scores within the hints' ranges.
_LEAST_TOTAL, _LEAST_VALUE, _LEAST_VARIANCE, _MAX_SQUARE = 0.01, 1e-3, 1e-5, 1e5


def _bin_count(share_error: float) -> int:
    return int(np.clip(_BINS_AT_UNIT_ERROR * share_error ** (-1 / 3), _LEAST_BINS, _MAX_BINS))


def expected_cells(public: Binning, share_error: float) -> int:
    """About how many cells `quantile_binning` will give a column, before its distribution is known."""
    lattice, bins = public.lattice, _bin_count(share_error)
    if lattice.endings > 1:
        return min(lattice.size, bins + 2 * lattice.endings) + lattice.column.nullable
    if lattice.is_numeric and lattice.size > 2 * bins:
        tails = 2 * sum(part / bins > share_error for part in _TAIL_CELLS)
        return bins + tails + (bins * 2 // 3 if share_error < _HEAP_ERROR else 1) + lattice.column.nullable
    return lattice.size + lattice.column.nullable


def quantile_binning(marginal: Marginal, share_error: float) -> Binning:
    """Cells of about equal share, smaller ones in the tails, and one for each likely pile of values.

    Clinical values heap at round numbers, such as a blood pressure of 140. A further cell costs no budget.
    """
    lattice = marginal.pieces.lattice
    bins = _bin_count(share_error)
    if lattice.endings > 1:
        return follow_up_binning(marginal, bins, share_error)
    if not lattice.is_numeric or lattice.size <= 2 * bins:
        return Binning(lattice, np.arange(lattice.size + 1))
    spikes = np.array(lattice.spikes)
    near = lattice.size // _NEAR_PARTS
    spikes = spikes[
        marginal.below(spikes + 1 + near) - marginal.below(spikes - near) > min(share_error, _PILE_SHARE)
    ]
    tails = np.array(_TAIL_CELLS) / bins
    tails = tails[tails > share_error]
    cuts = marginal.quantiles(np.arange(1, bins) / bins)
    around = marginal.quantiles(np.arange(0.5, bins) / bins)
    heaps = lattice.roundest(around[:-1], around[1:]) if share_error < _HEAP_ERROR else np.empty(0)
    plain = cuts[~np.isin(np.arange(1, bins), np.searchsorted(around, heaps, side="right"))]
    piles = np.r_[spikes, heaps]
    return binning_at(lattice, np.r_[plain, piles, piles + 1, marginal.quantiles(np.r_[tails, 1 - tails])])


def choose_layout(
    study: Study, marginals: Sequence[Marginal], binnings: Sequence[Binning], unit_error: float
) -> Layout:
    """`unit_error` is the standard error that a mean product would have with a clip of one."""
    marginals = [
        marginal.on(subdivide(binning, _PIECES_PER_CELL))
        for marginal, binning in zip(marginals, binnings, strict=True)
    ]
    shares = [marginal.cell_shares(binning) for marginal, binning in zip(marginals, binnings, strict=True)]
    candidates = [_candidates(binning, own) for binning, own in zip(binnings, shares, strict=True)]
    # An error in a product moves the joint shares in proportion to each score's mean absolute value.
    values = [
        strengths * (np.abs(scores) @ own)
        for (scores, strengths), own in zip(candidates, shares, strict=True)
    ]
    worths = [_worths(binning, len(value)) for binning, value in zip(binnings, values, strict=True)]
    chosen = _choose(np.concatenate(values), np.concatenate(worths), unit_error)
    kept = np.split(chosen, np.cumsum([len(value) for value in values])[:-1])
    weights = [np.sqrt(value[keep]) for value, keep in zip(values, kept, strict=True)]
    scores = [own[keep] for (own, _), keep in zip(candidates, kept, strict=True)]
    if study.outcome is not None:
        index = study.column_names.index(study.outcome)
        weights[index] = _outcome_weights(scores[index], weights[index], np.concatenate(weights))
    total = max(float(np.sum(np.concatenate(weights) ** 2)), _LEAST_TOTAL)
    # Clipping hard costs a little bias and saves much noise, so it eases as the noise falls.
    slack = float(np.clip((_EVEN_NOISE / (total * unit_error)) ** 0.5, _LEAST_SLACK, _MAX_SLACK))
    columns = [ColumnLayout(*parts) for parts in zip(binnings, marginals, scores, weights, strict=True)]
    return Layout(columns, total * slack)


def _worths(binning: Binning, count: int) -> Floats:
    """For each of a column's scores. That of a number's gaps comes first."""
    worths = np.full(count, _WORTH if binning.lattice.times.is_numeric else _LEVEL_WORTH)
    if binning.lattice.is_numeric and binning.lattice.column.nullable:
        worths[:1] = _LEVEL_WORTH
    return worths


def _choose(values: Floats, worths: Floats, unit_error: float) -> NDArray[np.bool_]:
    """Scores are taken in order of value until the next would be lost in the noise that all of them cause."""
    order = np.argsort(-values, kind="stable")
    ordered = values[order]
    worthwhile = (ordered**1.5 > worths[order] * np.cumsum(ordered) * unit_error) | (ordered > _MAIN_VALUE)
    return np.isin(np.arange(len(values)), order[worthwhile & (ordered > _LEAST_VALUE)][:MAX_SCORES])


def _outcome_weights(scores: Floats, weights: Floats, all_weights: Floats) -> Floats:
    """Give the outcome a fixed share of the clip, but no row's outcome more than the other columns have."""
    if len(weights) == 0:
        return weights
    own = np.sum(weights**2)
    others = np.sum(all_weights**2) - own
    peak = weights[0] ** 2 * np.max(scores[0] ** 2)
    raised: Floats = weights * np.sqrt(max(1, others * min(_OUTCOME_SHARE / own, 1 / peak)))
    return raised


def normal_scores(shares: Floats) -> Floats:
    """The mean of a standard normal variable within each of consecutive slices with these shares."""
    levels = np.r_[0, np.cumsum(shares)] / shares.sum()
    edges = ndtri(levels.clip(0, 1)).clip(-_MAX_NORMAL, _MAX_NORMAL)
    means = -np.diff(np.exp(-(edges**2) / 2)) / (2 * np.pi) ** 0.5 / (shares / shares.sum())
    scores: Floats = means.clip(edges[:-1], edges[1:])
    return scores


def _candidates(binning: Binning, shares: Floats) -> tuple[Floats, Floats]:
    """Orthonormal scores, and how strong each one's associations are expected to be."""
    present = np.arange(binning.count) < binning.bins
    if binning.lattice.endings > 1:
        return _orthonormal(residual_scores(binning, shares), shares)
    ranks = np.where(present, (2 * np.cumsum(shares) - shares) / shares[present].sum() - 1, 0)
    trend = np.zeros(binning.count)
    furthest = _MAX_NUMBER_TREND if binning.lattice.is_numeric else _MAX_LEVEL_TREND
    trend[present] = normal_scores(shares[present]).clip(-furthest, furthest)
    raw: list[tuple[Floats, float]] = [(present.astype(np.float64), _GAP), (trend, 1.0)]
    if binning.lattice.is_numeric:
        polynomials = np.polynomial.legendre.legvander(ranks, _DEGREES).T * present
        raw += [(polynomials[degree], _BEND / (degree - 1)) for degree in range(2, _DEGREES + 1)]
    else:
        within = shares[present] / shares[present].sum()
        strength = min(_MAX_LEVEL_STRENGTH, _LEVELS / max(1, 1 / np.sum(within**2) - 1) ** 0.5)
        commonest = np.argsort(-within, kind="stable")[: MAX_CATEGORY_SCORES - 2]
        raw += [(1.0 * (np.arange(binning.count) == level), strength) for level in commonest]
    return _orthonormal(raw, shares)


def _orthonormal(raw: Sequence[tuple[Floats, float]], shares: Floats) -> tuple[Floats, Floats]:
    basis, strengths = np.ones((1, len(shares))), []
    for score, strength in raw:
        for _ in range(2):
            score = score - (basis @ (shares * score)) @ basis
        variance = shares @ score**2
        if variance > _LEAST_VARIANCE and np.max(score**2) < _MAX_SQUARE * variance:
            basis = np.vstack([basis, score / np.sqrt(variance)])
            strengths.append(strength)
    return basis[1:], np.array(strengths)
