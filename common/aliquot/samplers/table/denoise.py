"""Empirical-Bayes shrinkage of noisy covariances between scores."""

import numpy as np

from aliquot.rows import Floats
from aliquot.samplers.table.layout import Layout

# A pair's prior is a mixture of centred normal laws with these standard deviations, times its scores' own.
_SCALES = np.array([0.003, 0.015, 0.04, 0.1, 0.25, 0.6])
_ITERATIONS = 30
_PRIOR_PAIRS = 3.0


def shrink(layout: Layout, covariance: Floats, errors: Floats) -> Floats:
    """Posterior means. Some scores are tied to many others and some to none, so each has a learned factor."""
    first, second = layout.pairs
    values, noise = covariance[first, second], errors[first, second] ** 2
    size = len(layout.weights)
    mixture, factors = np.full(len(_SCALES), 1 / len(_SCALES)), np.ones(size)

    def by_score(terms: Floats) -> Floats:
        return np.bincount(first, terms, size) + np.bincount(second, terms, size)

    for _ in range(_ITERATIONS):
        signal = _SCALES[:, None] ** 2 * factors[first] * factors[second]
        total = signal + noise
        logs = np.log(mixture)[:, None] - (np.log(total) + values**2 / total) / 2
        chances = np.exp(logs - logs.max(axis=0))
        chances /= chances.sum(axis=0)
        kept = chances * signal / total
        mixture = (chances.sum(axis=1) + 0.3) / (len(values) + 0.3 * len(_SCALES))
        seen, expected = by_score((kept * values**2 / total).sum(axis=0)), by_score(kept.sum(axis=0))
        factors *= np.sqrt((seen + _PRIOR_PAIRS / factors) / (expected + _PRIOR_PAIRS * factors**0.5))
    return layout.symmetric(values * kept.sum(axis=0))
