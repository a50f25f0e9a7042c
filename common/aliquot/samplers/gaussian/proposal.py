"""How the eigenvalue test and the mixing share a budget. The estimates here only choose; others certify."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from aliquot.privacy.gaussian import largest_mu
from aliquot.privacy.truncated_laplace import LEAST_DEPTH
from aliquot.rows import Floats

# Free to tune.
# Shares of a stage's risk: a row is clipped, the scatter is small by chance, the test's noise is large.
CLIP_RISK, SCATTER_RISK, NOISE_RISK = 0.7, 0.1, 0.2


@dataclass(frozen=True, eq=False)
class Splits:
    """Candidate budgets, side by side. Each pair of parts adds up to no more than the whole."""

    test_epsilon: Floats
    test_delta: Floats
    mixing_epsilon: Floats
    mixing_delta: Floats
    mixing_mu: Floats

    def test_margins(self, risk: float) -> Floats:
        """About what the test's noise takes off an eigenvalue, in sensitivities."""
        shift = np.maximum(np.log1p(np.expm1(self.test_epsilon) / (2 * self.test_delta)), self.test_epsilon)
        shift = np.maximum(shift, LEAST_DEPTH)
        margins: Floats = (shift + np.minimum(shift, np.log(0.5 / risk))) / self.test_epsilon
        return margins


@lru_cache(maxsize=64)
def budget_splits(epsilon: float, delta: float) -> Splits:
    odds, delta_shares = np.meshgrid(np.geomspace(0.003, 5, 36), [0.4, 0.7])
    test_epsilon, test_delta = epsilon * (odds / (1 + odds)).ravel(), delta * delta_shares.ravel()
    mixing_epsilon, mixing_delta = (epsilon - test_epsilon) * (1 - 1e-12), (delta - test_delta) * (1 - 1e-12)
    mu = np.array(list(map(largest_mu, mixing_epsilon.tolist(), mixing_delta.tolist())))
    return Splits(test_epsilon, test_delta, mixing_epsilon, mixing_delta, mu)
