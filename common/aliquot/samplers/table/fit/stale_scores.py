"""Hinted scores that do not suit a column, as when a sample in the wrong units shaped them.

A number's scores are uncorrelated under the hinted distribution. Under a very different one they can nearly
coincide. Clipping then gives their difference products that no rows can have, and a fit that strains for
those loses the real associations. So both ends fit only the combinations of the scores that still vary.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from aliquot.rows import Floats
from aliquot.samplers.table.design import ColumnLayout, Layout
from aliquot.samplers.table.fit.marginal import Marginal

# Free to tune. Scores are stale where their correlation matrix has an eigenvalue below the first. A
# combination is then dropped if it has less than the second of the variance that the hints gave it.
_STALE_BELOW, _DROPPED_BELOW = 0.3, 0.25
_LEAST_VARIANCE = 1e-3


def without_stale_scores(
    layout: Layout, shares: Sequence[Floats], damping: Floats | None = None
) -> tuple[Layout, Floats]:
    """The layout to fit where the cells have these shares, and the matrix that gives its scores.

    The coordinator undoes a site's `damping` of each score before it combines them, so the site does too.
    """
    factors = np.ones(len(layout.weights)) if damping is None else damping
    columns, turns = [], []
    for index, (column, own) in enumerate(zip(layout.columns, shares, strict=True)):
        turn = np.eye(len(column.weights))
        if found := _principal_axes(column, own):
            turn, weights = found[0] / factors[layout.owners == index], found[1]
            scores = turn @ column.scores
            centred, binning = scores - (scores @ own)[:, None], column.binning
            column = ColumnLayout(binning, Marginal.of(binning, own), centred, weights)
        columns.append(column)
        turns.append(turn)
    return replace(layout, columns=columns), block_diag(*turns)


def _principal_axes(column: ColumnLayout, shares: Floats) -> tuple[Floats, Floats] | None:
    """With their weights. Weighted scores all have the same noise, so an axis's length is its weight."""
    if not column.binning.lattice.is_numeric or len(column.weights) < 2:
        return None
    centred = column.scores - (column.scores @ shares)[:, None]
    covariance = centred * shares @ centred.T + _LEAST_VARIANCE * np.eye(len(centred))
    deviations = np.sqrt(covariance.diagonal())
    if np.linalg.eigvalsh(covariance / np.outer(deviations, deviations))[0] > _STALE_BELOW:
        return None
    variances, axes = np.linalg.eigh(covariance * np.outer(column.weights, column.weights))
    # Rounding can take a variance below zero where the hinted weights are far apart.
    variances = np.maximum(variances, _LEAST_VARIANCE * column.weights.min() ** 2)
    turn = axes.T * column.weights / np.sqrt(variances)[:, None]
    kept = (np.sum(turn**2, axis=1) < 1 / _DROPPED_BELOW) | (variances == variances[-1])
    return turn[kept], np.sqrt(variances[kept])
