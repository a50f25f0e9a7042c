"""Batches of mixed rows set against independent N(0, I) rows, for benchmarks/distance.py.

Both laws are uniform given a batch's mean and covariance, so those two are drawn in place of the rows.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.special import ndtr

from aliquot.rows import Floats, Integers

# Batches drawn from each estimate: at least so many, and more where they are cheap.
_LEAST_REPEATS, _MOST_REPEATS, _REPEAT_CELLS = 2, 12, 400
# With fewer, the features' estimated covariance inflates the distance.
_BATCHES_A_FEATURE = 20


@dataclass(frozen=True, eq=False)
class Batches:
    """One estimate for each table, in coordinates in which the population is N(0, I)."""

    means: Floats
    roots: Floats
    """The covariance is rootᵀ·root."""
    worth: Integers
    rows: Integers

    @property
    def repeats(self) -> int:
        tables, d = self.means.shape
        needed = math.ceil(_BATCHES_A_FEATURE * d * (d + 3) / tables)
        return max(needed, _LEAST_REPEATS, min(_MOST_REPEATS, _REPEAT_CELLS // d**2))

    def draw(self, generator: np.random.Generator) -> tuple[tuple[Floats, Floats], tuple[Floats, Floats]]:
        """The mean and the scatter of what `mix` gives, and of as many independent rows."""
        d, m, k = self.means.shape[1], self.rows, self.worth
        normal, within = generator.standard_normal(self.means.shape), _wishart(m - 1, d, generator)
        whole = within + normal[:, :, None] * normal[:, None, :] + _wishart(k - 1 - m, d, generator)
        turn = np.linalg.solve(np.linalg.cholesky(whole).mT, self.roots) * np.sqrt(k - 1)[:, None, None]
        mean = self.means + (normal[:, None, :] @ turn)[:, 0] * np.sqrt(1 / m - 1 / k)[:, None]
        return (mean, turn.mT @ within @ turn), (normal / np.sqrt(m)[:, None], within)


def distance(batches: Batches, generator: np.random.Generator) -> tuple[float, float]:
    """Total variation from the shift in moments of orders one to four; and with two standard errors added.

    The shift is measured in the independent rows' standard deviations, and converted as for a Gaussian.
    A difference that no such moment shows is missed, so this is an estimate and not a bound.
    """
    mixed, independent = [], []
    for _ in range(batches.repeats):
        one, other = batches.draw(generator)
        mixed.append(_features(*one, batches.rows))
        independent.append(_features(*other, batches.rows))
    # Tables are independent, and the batches of one table are not.
    shifts = np.mean(mixed, axis=0) - np.mean(independent, axis=0)
    null = np.concatenate(independent)
    variances, axes = np.linalg.eigh(np.corrcoef(null, rowvar=False))
    kept = variances > 1e-9
    shifts = shifts / null.std(axis=0) @ (axes[:, kept] / np.sqrt(variances[kept]))
    shift, error = shifts.mean(axis=0), np.cov(shifts, rowvar=False) / len(shifts)
    squared, floor = shift @ shift - error.trace(), (error**2).sum()
    deviation = math.sqrt(2 * floor + 4 * max(0.0, shift @ error @ shift - floor))
    low, high = (2 * ndtr(math.sqrt(max(0.0, each)) / 2) - 1 for each in (squared, squared + 2 * deviation))
    return float(low), float(high)


def coverage(batches: Batches, generator: np.random.Generator) -> tuple[float, float, float]:
    """Of ordinary 95% intervals for means, for the slopes of each column on the others, and for variances."""
    d = batches.means.shape[1]
    usable = batches.rows > d + 1
    if usable.mean() < 0.5:
        return math.nan, math.nan, math.nan
    m, (first, second), covered = batches.rows[usable, None], np.triu_indices(d, 1), []
    for _ in range(2):
        mean, scatter = (part[usable] for part in batches.draw(generator)[0])
        squares, inverse = scatter.diagonal(axis1=1, axis2=2), np.linalg.inv(scatter)
        partial = inverse[:, first, second] ** 2 / (inverse[:, first, first] * inverse[:, second, second])
        slopes = partial * (m - d) / (1 - partial) < stats.t.isf(0.025, m - d) ** 2
        covered.append(
            [
                np.mean(mean**2 * m * (m - 1) / squares < stats.t.isf(0.025, m - 1) ** 2),
                np.mean(slopes) if d > 1 else math.nan,
                np.mean((stats.chi2.ppf(0.025, m - 1) < squares) & (squares < stats.chi2.isf(0.025, m - 1))),
            ]
        )
    means, slope, variances = np.mean(covered, axis=0).tolist()
    return means, slope, variances


def _wishart(freedom: Integers, dimension: int, generator: np.random.Generator) -> Floats:
    """By Bartlett's factor, which has fewer columns where the matrix is singular."""
    places = np.arange(dimension)
    factor = np.tril(generator.standard_normal((len(freedom), dimension, dimension)), -1)
    factor[:, places, places] = np.sqrt(generator.chisquare(np.maximum(freedom[:, None] - places, 1)))
    factor *= places < freedom[:, None, None]
    return factor @ factor.mT


def _features(mean: Floats, scatter: Floats, rows: Integers) -> Floats:
    """Each entry's error and its square, and ten sums of orders two to four that no rotation changes."""
    d, root = mean.shape[1], np.sqrt(rows)[:, None]
    y = mean * root
    error = (scatter + y[:, :, None] * y[:, None, :]) / root[:, :, None] - root[:, :, None] * np.eye(d)
    entries, square = np.hstack([y, error[:, *np.triu_indices(d)]]), error @ error
    trace, norm, length = np.einsum("rii->r", error), np.einsum("rii->r", square), (y * y).sum(axis=1)
    cube, along = (square * error).sum(axis=(1, 2)), np.einsum("ri,rij,rj->r", y, error, y)
    third = [cube, along, trace * norm, trace**3, trace * length]
    fourth = [(square**2).sum(axis=(1, 2)), norm**2, length**2, length * norm]
    return np.column_stack([entries, entries**2, trace**2, *third, *fourth])
