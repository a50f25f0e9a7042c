"""Bounds on what clipping does to a Gaussian's sample mean. Proof: docs/proofs/gaussian-known.md."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import chdtrc

from aliquot.rows import Floats
from aliquot.samplers.gaussian.tails import MAX_NONCENTRALITY, Population, chi_mean, poisson_mixture

# Free to tune: the norms that are tried, from that of a typical row.
_OFFSETS = np.arange(-3, 8, 0.05)
# Terms of less weight are left out. The floor covers them, and the margin covers rounding.
_LEAST_WEIGHT, _FLOOR, _MARGIN = 1e-30, 1e-20, 1e-10


@dataclass(frozen=True, eq=False)
class ClippingBias:
    """For each of several norms at which rows are clipped."""

    reaches: Floats
    shift: Floats
    """The most by which clipping moves the population's mean."""
    mean_square: Floats
    """The most by which it moves a row, in mean square."""

    def distance_times_deviation(self, rows: int) -> Floats:
        """Divided by the deviation of the noise on the mean of so many rows, it bounds total variation."""
        return np.sqrt((self.shift**2 + self.mean_square / rows) / (2 * math.pi))


@lru_cache(maxsize=1024)
def clipping_bias(population: Population) -> ClippingBias | None:
    """For a covariance of I. None where the mean may be so far out that little is to be gained."""
    if population.radius**2 > MAX_NONCENTRALITY:
        return None
    reaches = math.sqrt(population.dimension + population.radius**2) + _OFFSETS
    reaches = reaches[reaches > 0.1]
    weights, freedom = poisson_mixture(population.dimension, population.radius)
    weights, freedom = weights[weights > _LEAST_WEIGHT], freedom[weights > _LEAST_WEIGHT]
    # tails[i] is the chance that a χ with freedom[0] + i degrees exceeds each reach.
    tails = chdtrc(np.arange(freedom[0], freedom[-1] + 3)[:, None], reaches**2)
    beyond, wider = weights @ tails[:-2:2], weights @ tails[2::2]
    squares = (weights * freedom) @ tails[2::2] + reaches**2 * beyond
    norms = (weights * chi_mean(freedom)) @ tails[1::2]
    inverses = (weights / chi_mean(freedom + 1)) @ tails[1::2]
    return ClippingBias(
        reaches,
        population.radius * (wider * (1 + _MARGIN) - reaches * inverses + _FLOOR),
        squares * (1 + _MARGIN) - 2 * reaches * norms + _FLOOR,
    )
