"""Tail bounds for Gaussian rows. They bear on accuracy alone. Proofs: docs/proofs/gaussian-known.md."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import chdtr, chdtrc, chdtri, gammaln, xlogy

from aliquot.rows import Floats

# Both free to tune.
# Past this the triangle inequality is nearly as good as the Poisson series, and much quicker.
MAX_NONCENTRALITY = 200.0
_RADIUS_PRECISION = 1e-5


@dataclass(frozen=True)
class Population:
    """N(μ, Σ) in whitened coordinates, with I ⪯ Σ ⪯ κ·I and ‖μ‖ ≤ radius."""

    dimension: int
    kappa: float = 1.0
    radius: float = 0.0

    def reach(self, rows: int, risk: float) -> float:
        """A norm that none of so many rows exceeds, except with probability `risk`."""
        return _norm_bound(self, _risk_per_row(rows, risk))

    def rough_reach(self, rows: int, risk: float) -> float:
        """An estimate of `reach`, quick enough to compare many plans."""
        central = chi_quantile(self.dimension, _risk_per_row(rows, risk))
        stretched = central * math.sqrt(self.kappa + self.radius**2 / self.dimension)
        return min(stretched, central * math.sqrt(self.kappa) + self.radius)


def chi_quantile(dimension: int, risk: float) -> float:
    """The norm that a standard normal vector exceeds with probability `risk`."""
    return math.sqrt(chdtri(dimension, risk))


def chi_mean(freedom: Floats | float) -> Floats:
    """The mean norm of a standard normal vector of this dimension."""
    mean: Floats = math.sqrt(2) * np.exp(gammaln((freedom + 1) / 2) - gammaln(freedom / 2))
    return mean


def variance_kept(dimension: int, cut: float) -> float:
    """The share of a standard normal vector's variance that is left by clipping its squared norm."""
    return float(chdtr(dimension + 2, cut) + cut / dimension * chdtrc(dimension, cut))


def smallest_scatter(dimension: int, terms: int, risk: float) -> float:
    """A lower bound on λ_min of a Wishart(terms, Σ ⪰ I) matrix (Davidson and Szarek, 2001)."""
    return max(0.0, math.sqrt(terms) - math.sqrt(dimension) - math.sqrt(-2 * math.log(risk))) ** 2


def inflation_distance(dimension: int, variance: float) -> float:
    """The total variation distance of N(0, (1 + variance)·I) from N(0, I)."""
    crossing = dimension * math.log1p(variance) / variance
    return float(chdtr(dimension, crossing * (1 + variance)) - chdtr(dimension, crossing))


def poisson_mixture(dimension: int, offset: float) -> tuple[Floats, Floats]:
    """A noncentral chi-square as central ones: their weights and degrees. The rest weigh below 1e-40."""
    terms = np.arange(int(offset**2 + 20 * offset + 30), dtype=np.float64)
    return np.exp(xlogy(terms, offset**2 / 2) - offset**2 / 2 - gammaln(terms + 1)), dimension + 2 * terms


def _risk_per_row(rows: int, risk: float) -> float:
    return -math.expm1(math.log1p(-risk) / rows)


@lru_cache(maxsize=1024)
def _norm_bound(population: Population, risk: float) -> float:
    spread = math.sqrt(population.kappa)
    offset = population.radius / spread
    low = chi_quantile(population.dimension, risk)
    triangle = high = low + offset
    if not 0 < offset**2 <= MAX_NONCENTRALITY:
        return spread * triangle
    weights, freedom = poisson_mixture(population.dimension, offset)
    while high - low > _RADIUS_PRECISION * high:
        middle = (low + high) / 2
        if weights @ chdtrc(freedom, middle**2) <= risk:
            high = middle
        else:
            low = middle
    if population.kappa == 1:
        return high
    # Σ ⪯ κ·I orders convex functions of a row, not its tails: add the mean excess over the quantile.
    cut = high**2
    excess = float(weights @ (freedom * chdtrc(freedom + 2, cut) - cut * chdtrc(freedom, cut)))
    return spread * min(triangle, math.sqrt(cut + excess / risk))
