"""Noise taken out of the covariances between scores, by empirical Bayes, without shrinking the strong ones.

Two estimates are averaged. One expects few pairs of scores to be correlated. The other expects few to act on
each other directly, so it can infer a poorly measured covariance from well measured ones.
"""

import numpy as np
from numpy.typing import NDArray

from aliquot.rows import Floats, Integers
from aliquot.samplers.table.design import Layout

# All free to tune.
# An effect's prior is a mixture of centred normal laws with these standard deviations, times its scores' own.
_SCALES = np.array([0.003, 0.015, 0.04, 0.1, 0.25, 0.6])
_PAIR_STEPS, _DIRECT_STEPS, _PRIOR_STEPS = 30, 10, 3
# Imagined pairs that steady each score's factor, and each law's share of the mixture.
_PRIOR_PAIRS, _MIXTURE_PAIRS = 3.0, 0.3
# The estimate by direct effects has the smaller error, but shrinks collinear effects more.
_DIRECT_SHARE = 0.7
_MAX_PREDICTORS = 40
# A combination of scores that seems constant is given this many standard errors of variance.
_FIRST_MARGIN, _LAST_MARGIN = 0.7, 0.3
_PROJECTION_STEPS, _PROJECTION_TOLERANCE = 60, 1e-4
# No effect is taken to be less certain than this, and no variance to be smaller.
_MAX_VARIANCE, _LEAST_VARIANCE = 100.0, 1e-3


def denoise(layout: Layout, covariance: Floats, errors: Floats, outcome: int | None) -> Floats:
    """A valid covariance matrix. Within a column, covariances are taken as known."""
    between = layout.owners[:, None] != layout.owners
    # A score of a level that turned out to be absent has no variance.
    covariance = covariance + _LEAST_VARIANCE * np.eye(len(covariance))
    units = np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
    measured, noise = covariance / units, (errors / units) ** 2
    by_pairs = np.where(between, shrink(layout, measured, errors / units), measured)
    by_pairs = _nearest_valid(by_pairs, between, noise, _FIRST_MARGIN)
    by_effects = _by_direct_effects(between, by_pairs, measured, noise, layout.owners == outcome)
    mean = np.where(between, by_pairs + _DIRECT_SHARE * (by_effects - by_pairs), measured)
    estimate: Floats = units * _nearest_valid(mean, between, noise, _LAST_MARGIN)
    return estimate


class _Prior:
    """Of effects between pairs of scores. Some scores are tied to many others, so each has a factor."""

    def __init__(self, first: Integers, second: Integers, size: int, units: Floats | float = 1.0) -> None:
        self.first, self.second, self.units = first, second, units
        self.mixture, self.factors = np.full(len(_SCALES), 1 / len(_SCALES)), np.ones(size)

    def learn(self, values: Floats, noise: Floats, steps: int, copies: int = 1) -> tuple[Floats, Floats]:
        """Fit the prior to noisy effects, each listed `copies` times. Gives posterior means and variances."""
        for _ in range(steps):
            signal = _SCALES[:, None] ** 2 * self.units * self.factors[self.first] * self.factors[self.second]
            total = signal + noise
            logs = np.log(self.mixture)[:, None] - (np.log(total) + values**2 / total) / 2
            chances = np.exp(logs - logs.max(axis=0))
            chances /= chances.sum(axis=0)
            kept = chances * signal / total
            counts = chances.sum(axis=1) / copies + _MIXTURE_PAIRS
            self.mixture = counts / counts.sum()
            seen = self._by_score(kept * values**2 / total) / copies + _PRIOR_PAIRS / self.factors
            expected = self._by_score(kept) / copies + _PRIOR_PAIRS * self.factors**0.5
            self.factors *= np.sqrt(seen / expected)
        means = values * kept.sum(axis=0)
        return means, np.sum(kept * (noise + values**2 * signal / total), axis=0) - means**2

    def _by_score(self, terms: Floats) -> Floats:
        sums, size = terms.sum(axis=0), len(self.factors)
        return np.add(np.bincount(self.first, sums, size), np.bincount(self.second, sums, size), dtype=float)


def shrink(layout: Layout, covariance: Floats, errors: Floats) -> Floats:
    """The posterior mean of each covariance between columns, on its own measurement."""
    prior = _Prior(*layout.pairs, len(covariance))
    return layout.symmetric(prior.learn(covariance[layout.pairs], errors[layout.pairs] ** 2, _PAIR_STEPS)[0])


def _by_direct_effects(
    between: NDArray[np.bool_], start: Floats, measured: Floats, noise: Floats, favoured: NDArray[np.bool_]
) -> Floats:
    """Regress each score on those of other columns, all at once, by expectation propagation.

    A score's measured covariances are about `start` times its coefficients. In a wide table it has the
    `favoured` scores and the closest others as predictors.
    """
    variances, directions = np.linalg.eigh(start)
    inverse = directions / np.maximum(variances, _LEAST_VARIANCE) @ directions.T
    inflation = inverse.diagonal()
    closeness = np.where(between, np.where(favoured, np.inf, np.abs(inverse) / np.sqrt(inflation)), -1)
    predictors = np.argsort(-closeness, axis=1, kind="stable")[:, :_MAX_PREDICTORS]
    used = np.take_along_axis(between, predictors, axis=1)
    design = start[predictors] * used[:, :, None]
    weighted = design * (between / noise)[:, None]
    information, evidence = weighted @ design.transpose(0, 2, 1), (weighted @ measured[:, :, None])[:, :, 0]

    prior = _Prior(np.nonzero(used)[0], predictors[used], len(start), inflation[predictors[used]])
    # A normal law stands in for each coefficient's prior, with these precisions and precisions times means.
    precisions, shifts = np.full(used.shape, _SCALES[3] ** -2), np.zeros(used.shape)
    for _ in range(_DIRECT_STEPS):
        posterior = np.linalg.inv(information + precisions[:, :, None] * np.eye(used.shape[1]))
        effects = (posterior @ (evidence + shifts)[:, :, None])[:, :, 0]
        certainty = 1 / posterior.diagonal(axis1=1, axis2=2)[used]
        # What the measurements and the other coefficients' priors say of each.
        doubts = 1 / np.maximum(certainty - precisions[used], 1 / _MAX_VARIANCE)
        values = doubts * (effects[used] * certainty - shifts[used])
        means, variances = prior.learn(values, doubts, _PRIOR_STEPS, copies=2)
        matched = np.maximum(1 / np.maximum(variances, 1e-6 * doubts) - 1 / doubts, 1)
        precisions[used] += (matched - precisions[used]) / 2
        shifts[used] += (means * (matched + 1 / doubts) - values / doubts - shifts[used]) / 2
    implied: Floats = (effects[:, None] @ design)[:, 0]
    return (implied + implied.T) / 2


def _nearest_valid(estimate: Floats, between: NDArray[np.bool_], noise: Floats, margin: float) -> Floats:
    """The positive definite matrix that moves the entries least, in units of their noise.

    Minimises χ²/2 − margin²·log det, by alternating directions. Well measured entries hardly move.
    """
    precisions = 1 / (2 * noise)
    stiffness = float(np.median(precisions[between]))
    moved = np.where(between, stiffness / (precisions + stiffness), 0)
    nearest, owed = estimate, np.zeros_like(estimate)
    for _ in range(_PROJECTION_STEPS):
        variances, directions = np.linalg.eigh(nearest - owed)
        raised = (variances + np.sqrt(variances**2 + 4 * margin**2 / stiffness)) / 2
        valid = directions * raised @ directions.T
        nearest = estimate + moved * (valid + owed - estimate)
        owed += valid - nearest
        if np.abs(valid - nearest).max() < _PROJECTION_TOLERANCE:
            break
    return nearest
