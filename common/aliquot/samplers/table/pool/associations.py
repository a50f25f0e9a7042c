"""The model whose rows, measured as the sites measured theirs, would give the pooled products."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtr, ndtri

from aliquot.rows import Floats, Integers
from aliquot.samplers.table.cells import binning_at
from aliquot.samplers.table.design import ColumnLayout, Layout, look_up
from aliquot.samplers.table.fit.choose_design import normal_scores
from aliquot.samplers.table.fit.marginal import Marginal
from aliquot.samplers.table.fit.model import BLOCK_ROWS, Model, fit_model
from aliquot.samplers.table.fit.stale_scores import without_stale_scores
from aliquot.samplers.table.pool.products import Products
from aliquot.samplers.table.pool.shrinkage import denoise
from aliquot.study import Study

# All free to tune.
# The rows on which each fit is made. Twice as many, from the fit before, show what clipping does.
_FIT_ROWS = (BLOCK_ROWS // 4, BLOCK_ROWS // 2, BLOCK_ROWS)
# The covariances are shrunk already, so the fit treats their noise as this much smaller than it is. From a
# kurtosis of _RARE_KURTOSIS it takes all the noise, lest a rare level seem to decide another column.
_SLACK, _RARE_KURTOSIS = 0.15, 30
# Half of that care is dropped for a covariance of this many errors, which would otherwise be shrunk twice.
_CLEAR_ERRORS = 4.0
# Keeps a score that is nearly always zero from dividing by zero.
_LEAST_SQUARE = 1e-3
# Below minus this, a follow-up's score counts by its size and not by its square.
_LEAST_RESIDUAL = 1.1
# The model cuts a number's cells into parts about this wide in normal scores, out to this far.
_PART_WIDTH, _FURTHEST = 0.4, 3.2
# Scores that follow less than this of a number's trend are not stretched to all of it.
_LEAST_TREND = 0.3


def fit_associations(
    study: Study,
    layout: Layout,
    marginals: Sequence[Marginal],
    share_errors: Floats,
    measured: Products | None,
    generator: np.random.Generator,
) -> Model:
    """`layout` is the one in which the products were measured. The model's own has finer cells."""
    hinted = layout
    layout, turn = without_stale_scores(layout, list(map(Marginal.cell_shares, marginals, layout.binnings)))
    columns, parents = zip(*map(_refined, layout.columns, marginals), strict=True)
    fine = replace(layout, columns=columns)
    shares = [column.marginal.cell_shares(column.binning) for column in columns]
    fit = partial(fit_model, study, fine, shares, generator=generator)
    nothing = np.zeros((len(layout.weights),) * 2)
    model = fit(nothing, nothing, fit_rows=1)
    if measured is None:
        return model

    coarse = [column.scores[:, own] for column, own in zip(layout.columns, parents, strict=True)]
    as_measured = [column.scores[:, own] for column, own in zip(hinted.columns, parents, strict=True)]
    within = block_diag(*map(_covariance, [column.scores for column in columns], shares))
    # Cells hide the part of a smooth score's variance that lies within them.
    shown = np.concatenate([_covariance(*each).diagonal() for each in zip(coarse, shares, strict=True)])
    shown = (shown + _LEAST_SQUARE) / (within.diagonal() + _LEAST_SQUARE)
    # A rare level's associations are only as well known as its share, which sets its score's variance.
    doubts = (share_errors[layout.owners] * np.maximum(layout.kurtoses - 3, 0)) ** 2
    slack = (np.maximum.outer(layout.kurtoses, layout.kurtoses) / _RARE_KURTOSIS).clip(_SLACK, 1)
    between = layout.owners[:, None] != layout.owners
    outcome = study.column_names.index(study.outcome) if study.outcome else None
    for fit_rows in _FIT_ROWS:
        cells = model.draw_cells(2 * fit_rows, generator)
        clipped, slope = _clipped_products(hinted, look_up(as_measured, cells))
        missed, rest = turn @ ((measured.clipped - clipped) / slope) @ turn.T, turn @ measured.rest @ turn.T
        mixture = turn**2 / np.sum(turn**2, axis=1, keepdims=True)
        slope = mixture @ slope @ mixture.T * np.outer(shown, shown)
        errors = measured.error / np.outer(layout.weights, layout.weights) / slope
        wanted = np.cov(fine.scores_of(cells), bias=True) + missed / np.outer(shown, shown)
        covariance = denoise(layout, np.where(between, wanted + rest, within), errors, outcome)
        eased = np.maximum(slack / (1 + (covariance / (_CLEAR_ERRORS * errors)) ** 2), _SLACK)
        tolerances = eased * np.sqrt(errors**2 + covariance**2 * np.add.outer(doubts, doubts))
        model = fit(covariance, tolerances, fit_rows=fit_rows)
    return model


def _refined(column: ColumnLayout, marginal: Marginal) -> tuple[ColumnLayout, Integers]:
    """A number's wide cells cut into parts, with scores that go on rising within them; and each part's cell.

    Values that varied freely within wide cells would weaken every association, above all in the tails.
    """
    binning = column.binning
    if not binning.lattice.is_numeric or binning.bins < 2:
        return replace(column, marginal=marginal), np.arange(binning.count)
    below = marginal.below(binning.edges)
    edges = ndtri(below / below[-1]).clip(-_FURTHEST, _FURTHEST)
    counts = np.rint(np.diff(edges) / _PART_WIDTH).astype(np.int64).clip(1)
    steps = np.interp(np.arange(counts.sum()), np.r_[0, counts.cumsum()], edges)
    cuts = marginal.quantiles(ndtr(np.delete(steps, counts.cumsum() - counts)))
    parts = binning_at(binning.lattice, np.r_[binning.edges, cuts])
    parents = np.searchsorted(binning.edges, parts.edges[: parts.count], side="right") - 1

    shares, scores = marginal.cell_shares(parts), column.scores[:, parents]
    trend = np.zeros(parts.count)
    trend[: parts.bins] = normal_scores(shares[: parts.bins])
    # What the measured scores miss of the trend is shared among those that follow it.
    terms = np.vstack([scores, np.ones(parts.count), np.arange(parts.count) >= parts.bins]) * np.sqrt(shares)
    slopes = np.linalg.lstsq(terms.T, trend * np.sqrt(shares), rcond=None)[0]
    missed, slopes = trend - slopes @ terms / np.sqrt(shares), slopes[: len(scores)]
    scores = scores + np.outer(slopes / max(slopes @ slopes, _LEAST_TREND), missed)
    return replace(column, binning=parts, marginal=marginal, scores=scores), parents


def _covariance(scores: Floats, shares: Floats) -> Floats:
    centred = scores - (scores @ shares)[:, None]
    covariance: Floats = centred * shares @ centred.T
    return covariance


def _clipped_products(layout: Layout, scores: Floats) -> tuple[Floats, Floats]:
    """These rows' `Products.clipped`, and about how fast each entry changes with its covariance."""
    kept = layout.clip / np.maximum(layout.weights**2 @ scores**2, layout.clip)
    squares, means = scores**2 + _LEAST_SQUARE, scores.mean(axis=1)
    # A change of hazard hardly moves the long survivors, whose residuals are far below zero.
    of_hazards = np.array([binning.lattice.endings > 1 for binning in layout.binnings])[layout.owners]
    squares[of_hazards] = (
        scores[of_hazards] * np.maximum(scores[of_hazards], -_LEAST_RESIDUAL) + _LEAST_SQUARE
    )
    slope = (squares * kept) @ squares.T / (squares @ squares.T)
    return (scores * kept) @ scores.T / len(kept) - np.outer(means, means), slope
