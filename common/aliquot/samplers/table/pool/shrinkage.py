"""Empirical-Bayes shrinkage of noisy covariances between scores."""

import numpy as np

from aliquot.rows import Floats
from aliquot.samplers.table.design import Layout

# All free to tune.
# A pair's prior is a mixture of centred normal laws with these standard deviations, times its scores' own.
_SCALES = np.array([0.003, 0.015, 0.04, 0.1, 0.25, 0.6])
_ITERATIONS = 30
# Imagined pairs that steady each score's factor, and each law's share of the mixture.
_PRIOR_PAIRS, _MIXTURE_PAIRS = 3.0, 0.3
_FLOOR_ERRORS, _MAX_FLOOR = 3.0, 0.2
_LEAST_EFFECT = 0.01


def denoise(layout: Layout, covariance: Floats, errors: Floats, outcome: int | None) -> Floats:
    """The covariances between columns, shrunk. Those within a column are taken as known."""
    within = layout.owners[:, None] == layout.owners
    variances, directions = np.linalg.eigh(np.where(within, covariance, shrink(layout, covariance, errors)))
    # A combination of scores is not believed to vary less than its own noise could show.
    noise = np.sqrt(np.sum(directions**2 * ((errors * ~within) ** 2 @ directions**2), axis=0))
    floor = np.minimum(_MAX_FLOOR, _FLOOR_ERRORS * noise)
    estimate: Floats = directions * np.maximum(variances, floor) @ directions.T
    if outcome is not None:
        others = np.flatnonzero(layout.owners != outcome)
        block = np.ix_(others, others)
        doubts = np.minimum(errors[block], _SCALES[3]) ** 2 * ~within[block]
        for score in np.flatnonzero(layout.owners == outcome):
            effects = _sparse_effects(
                estimate[block], doubts, covariance[score, others], errors[score, others]
            )
            estimate[score, others] = estimate[others, score] = estimate[block] @ effects
    return estimate


def _sparse_effects(predictors: Floats, doubts: Floats, covariances: Floats, errors: Floats) -> Floats:
    """Regression coefficients under a Cauchy prior of learned scale: few columns act on an outcome directly.

    `predictors` is their covariance matrix, and `doubts` the variances of its entries.
    """
    effects, variances = np.zeros(len(covariances)), np.full(len(covariances), _SCALES[3] ** 2)
    for _ in range(_ITERATIONS):
        weighted = predictors / (errors**2 + doubts @ effects**2)
        posterior = np.linalg.inv(weighted @ predictors + np.diag(1 / variances))
        effects = posterior @ (weighted @ covariances)
        scale = max(1 / np.mean(1 / variances), _LEAST_EFFECT**2)
        variances = (scale + effects**2 + posterior.diagonal()) / 2
    return effects


def shrink(layout: Layout, covariance: Floats, errors: Floats) -> Floats:
    """Posterior means. Some scores are tied to many others and some to none, so each has a learned factor."""
    first, second = layout.pairs
    values, noise = covariance[first, second], errors[first, second] ** 2
    size = len(layout.weights)
    mixture, factors = np.full(len(_SCALES), 1 / len(_SCALES)), np.ones(size)

    def by_score(terms: Floats) -> Floats:
        return np.add(np.bincount(first, terms, size), np.bincount(second, terms, size), dtype=np.float64)

    for _ in range(_ITERATIONS):
        signal = _SCALES[:, None] ** 2 * factors[first] * factors[second]
        total = signal + noise
        logs = np.log(mixture)[:, None] - (np.log(total) + values**2 / total) / 2
        chances = np.exp(logs - logs.max(axis=0))
        chances /= chances.sum(axis=0)
        kept = chances * signal / total
        mixture = (chances.sum(axis=1) + _MIXTURE_PAIRS) / (len(values) + _MIXTURE_PAIRS * len(_SCALES))
        seen, expected = by_score((kept * values**2 / total).sum(axis=0)), by_score(kept.sum(axis=0))
        factors *= np.sqrt((seen + _PRIOR_PAIRS / factors) / (expected + _PRIOR_PAIRS * factors**0.5))
    return layout.symmetric(values * kept.sum(axis=0))
