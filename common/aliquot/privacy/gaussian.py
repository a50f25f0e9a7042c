"""The Gaussian mechanism on integers, and its exact privacy curve. Proof: docs/proofs/noise.md."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

from aliquot.privacy.randomness import Randomness
from aliquot.rows import Integers

# Covers the curve's floating-point error and the distance of the discrete law from the continuous one.
_MARGIN = 1e-7
# The discrete Gaussian is a continuous one, rounded at random with this standard deviation.
_ROUNDING_SCALE = 2.0


def delta_at(mu: float, epsilon: float) -> float:
    """δ(ε) = Φ(μ/2 − ε/μ) − e^ε·Φ(−μ/2 − ε/μ), for a sensitivity of μ standard deviations."""
    # Imported here because an idle daemon loads this module, and should not load SciPy.
    from scipy.special import log_ndtr

    first = float(log_ndtr(mu / 2 - epsilon / mu))
    second = epsilon + float(log_ndtr(-mu / 2 - epsilon / mu))
    return math.exp(first) * -math.expm1(min(0.0, second - first))


@lru_cache(maxsize=4096)
def largest_mu(epsilon: float, delta: float) -> float:
    """The largest sensitivity-to-noise ratio that `epsilon` and `delta` allow, rounded down."""
    if not (epsilon > 0 and 0 < delta < 1):
        raise ValueError("the Gaussian mechanism needs epsilon > 0 and 0 < delta < 1")
    allowed, refused = 1e-12, 100.0
    for _ in range(60):
        middle = math.sqrt(allowed * refused)
        if delta_at(middle, epsilon) <= delta:
            allowed = middle
        else:
            refused = middle
    return allowed * (1 - _MARGIN)


def split_mu(mu: float, weights: Sequence[float]) -> list[float]:
    """Parts whose squares, which add under composition, share `mu` squared in proportion to `weights`."""
    total = math.fsum(weights)
    return [mu * math.sqrt(weight / total) * (1 - 1e-14) for weight in weights]


@dataclass(frozen=True)
class GaussianMechanism:
    """μ-Gaussian privacy for an integer vector of the given L2 sensitivity.

    scale² = (sensitivity/μ)² + 4. The 4 pays for the noise being discrete, and costs next to nothing
    on a fine grid: multiply counts by a large unit first.

    Attributes:
        sensitivity: The most that replacing a row can move the vector, in L2 norm.
        mu: What one release spends.
    """

    sensitivity: float
    mu: float

    def __post_init__(self) -> None:
        if not (0 < self.sensitivity < math.inf and 0 < self.mu < math.inf):
            raise ValueError("sensitivity and mu must be positive and finite")

    @property
    def scale(self) -> float:
        """The noise's standard deviation."""
        return math.hypot(self.sensitivity / self.mu, _ROUNDING_SCALE) * (1 + 1e-14)

    def release(self, values: Integers, randomness: Randomness) -> Integers:
        """`values` plus exact noise from `randomness`."""
        return randomness.add_gaussian(values, sensitivity=self.sensitivity, scale=self.scale)
