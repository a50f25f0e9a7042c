"""How much each site counts in the pool, and the error that is left.

Counting by patients has no bias, and counting by precision has the least noise. The best mixture of the two
depends on how far sites differ, which a forecast assumes and the pool estimates.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aliquot.rows import Floats, Integers
from aliquot.samplers.table.budget import Budget
from aliquot.samplers.table.fit.conditional import LEAST_PART
from aliquot.samplers.table.fit.damping import score_damping, share_damping

# All free to tune.
# How far sites usually differ: the standard deviation of a cell's share times the root of the
# number of cells, and that of a correlation.
SHARE_SPREAD = 0.15
CORRELATION_SPREAD = 0.05
# Before their figures are seen, the spread is as likely to be any of these multiples of the usual one.
SPREAD_FACTORS = 2.0 ** np.arange(-2.5, 4, 0.5)
# The rows whose chance error balancing leaves: in a share, and in a product for each score.
_UNBALANCED_ROWS, _UNBALANCED_PER_SCORE = 30, 4
# Measured on simulated draws: the most that balancing loses, and the rows a score at which it loses half.
_BALANCING_LOSS, _HALF_LOSS_ROWS = 0.15, 14


def _drawing_variance(budgets: Sequence[Budget], unbalanced: int) -> Floats:
    """What drawing rows adds to the mean of a score of variance one: only the last rows go uncorrected."""
    rows = np.array([budget.rows_out for budget in budgets], dtype=np.float64)
    return np.minimum(rows, unbalanced) / rows**2


def products_kept(rows_out: int, scores: int) -> float:
    """How much of the associations a site's rows show. Its last rows lose some in balancing the rest."""
    balanced = rows_out >= 2 * max(LEAST_PART, scores)
    return 1 - balanced * _BALANCING_LOSS / (1 + rows_out / (_HALF_LOSS_ROWS * scores))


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


@dataclass(frozen=True, eq=False)
class SizeClasses:
    """Sites with about the same noise, and so of about the same size, taken together by their patients.

    Only differences between the classes can bias the pool. Many small sites show such a difference together,
    where each alone would be lost in its noise.
    """

    members: Integers
    """Each site's class."""
    parts: Floats
    """Each site's share of its class."""
    sizes: Floats
    variances: Floats

    @classmethod
    def of(cls, sizes: Floats, variances: Floats) -> "SizeClasses":
        """Within a class, the sites' `variances` differ by less than a factor of two."""
        keys = np.floor(np.log2(variances))
        members = np.unique(keys, return_inverse=True)[1]
        totals = np.bincount(members, sizes).astype(np.float64)
        parts = sizes / totals[members]
        return cls(members, parts, totals, np.bincount(members, parts**2 * variances).astype(np.float64))

    def evidence(self, figures: Floats, spreads: Floats) -> Floats:
        """The log likelihood of each spread. `figures` has a row for each class."""
        precisions = 1 / (spreads[:, None] ** 2 + self.variances)
        means = precisions @ figures / precisions.sum(axis=1, keepdims=True)
        squares = np.sum(precisions * np.sum((figures - means[:, None]) ** 2, axis=2), axis=1)
        scales = np.log(precisions).sum(axis=1) - np.log(precisions.sum(axis=1))
        logs: Floats = (figures.shape[1] * scales - squares) / 2
        return logs

    def weights(
        self, spreads: Floats, evidence: Floats, total: float, noise_left: float = 1.0
    ) -> tuple[Floats, float]:
        """Each class's weight and the estimate's variance, averaged over the spreads by their evidence.

        Other rounds reduce the noise to `noise_left` of this one's, but they do not reduce a bias.
        """
        chances = np.exp(evidence - evidence.max())
        found = [site_weights(self.sizes, noise_left * self.variances, each, total) for each in spreads]
        weights, variance = (np.average(each, axis=0, weights=chances) for each in zip(*found, strict=True))
        return weights, float(variance + (1 - noise_left) * weights**2 @ self.variances)
