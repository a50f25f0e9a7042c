"""How much each site counts in the pool, and the error that is left. Public numbers only."""

from collections.abc import Sequence

import numpy as np

from aliquot.rows import Floats
from aliquot.samplers.table.budget import Budget
from aliquot.samplers.table.fit.conditional import LEAST_PART
from aliquot.samplers.table.fit.damping import score_damping, share_damping

# All free to tune.
# How far sites are assumed to differ: the standard deviation of a cell's share times the root of the
# number of cells, and that of a correlation.
SHARE_SPREAD = 0.15
CORRELATION_SPREAD = 0.05
# The rows whose chance error balancing leaves: in a share, and in a product for each score.
_UNBALANCED_ROWS, _UNBALANCED_PER_SCORE = 30, 4


def _drawing_variance(budgets: Sequence[Budget], unbalanced: int) -> Floats:
    """What drawing rows adds to the mean of a score of variance one: only the last rows go uncorrected."""
    rows = np.array([budget.rows_out for budget in budgets], dtype=np.float64)
    return np.minimum(rows, unbalanced) / rows**2


def share_variances(budgets: Sequence[Budget], counts: Sequence[int]) -> Floats:
    """Of a cell's share as read back from rows: one row a budget and one column a study column."""
    noise = {budget: budget.share_errors(counts) for budget in set(budgets)}
    kept = {budget: share_damping(budget, counts) for budget in noise}
    drawing = _drawing_variance(budgets, _UNBALANCED_ROWS)[:, None] / np.array(counts)
    variances: Floats = np.array([noise[budget] for budget in budgets]) ** 2
    variances += drawing / np.array([kept[budget] for budget in budgets]) ** 2
    return variances


def product_variances(budgets: Sequence[Budget], clip: float, scores: int) -> Floats:
    """Of the mean product of two scores of weight one, as read back from rows."""
    kept = {budget: score_damping(budget, clip, np.ones(scores))[0] ** 2 for budget in set(budgets)}
    noise = np.array([budget.unit_error * clip for budget in budgets])
    drawing = _drawing_variance(budgets, _UNBALANCED_PER_SCORE * max(scores, LEAST_PART))
    variances: Floats = noise**2 + drawing / np.array([kept[budget] for budget in budgets]) ** 2
    return variances


def site_weights(sizes: Floats, variances: Floats, spread: float, total: float) -> tuple[Floats, float]:
    """The best linear estimate of the mean over `total` patients, and its variance.

    A site counts by its size as far as its own figure can be told from noise. The rest of its weight, and
    that of absent sites, goes to all sites by their precision.
    """
    precisions = 1 / (spread**2 + variances)
    weights = sizes / total * spread**2 * precisions
    weights += (1 - weights.sum()) * precisions / precisions.sum()
    unrepresented = np.sum((weights - sizes / total) ** 2) + (1 - sizes.sum() / total) ** 2
    return weights, float(weights**2 @ variances + spread**2 * unrepresented)
