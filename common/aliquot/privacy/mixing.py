"""The accountant for rows mixed by random orthonormal vectors. Proof: docs/proofs/gaussian-bounded.md.

Each curve is a hockey-stick divergence, evaluated at the point where its likelihood ratio crosses e^ε.
Grids serve only to choose a split of ε, and every split gives a valid bound.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import betainc, betaincc, betaincinv

from aliquot.rows import Floats

# Each curve is a difference of two tails; this share of the larger covers the error of both.
_TAIL_ERROR = 1e-8
_GRID = 8
_ZOOMS = 7


def rare_event_risk(epsilon: float, delta: float) -> float:
    """η, small enough that its term takes next to nothing from δ."""
    return 2e-6 * delta * min(1.0, math.exp(1 - epsilon))


@dataclass(frozen=True, kw_only=True)
class Mixing:
    """The privacy of Z = H·S^(1/2), where H is the top m×d block of a Haar matrix of order q."""

    rows: int
    """m"""
    dimension: int
    """d"""
    order: int
    """q"""
    leverage: float
    """ℓ: one row adds uuᵀ to the scatter S₋ of the others, with uᵀS₋⁻¹u ≤ ℓ."""
    shift: float
    """τ: replacing one row moves H by a matrix of rank one and norm at most τ."""
    eta: float

    def __post_init__(self) -> None:
        if not 1 <= self.rows <= self.order - self.dimension - 2:
            raise ValueError("mixing needs 1 <= m <= q - d - 2")
        if not (self.leverage > 0 and self.shift > 0 and 0 < self.eta < 1):
            raise ValueError("leverage, shift and eta must be positive")

    @property
    def shape(self) -> float:
        """k"""
        return (self.order - self.rows - self.dimension + 1) / 2

    @cached_property
    def widest_shift(self) -> float:
        """τ/√β₀: the shift of the scalar t, except with probability 2η."""
        width = self._lower_quantile(self.rows) * self._lower_quantile(self.dimension)
        return self.shift / math.sqrt(width) if width > 0 else math.inf

    def narrower(self, epsilon: Floats) -> Floats:
        """D₁: the divergence of b from (1 + ℓ)·b, where b ~ Beta(m/2, k)."""
        point, a, k = self._scatter_crossing(epsilon), self.rows / 2, self.shape
        return _excess(betainc(a, k, point), betainc(a, k, point / (1 + self.leverage)), epsilon)

    def wider(self, epsilon: Floats) -> Floats:
        """D₃: the divergence of (1 + ℓ)·b from b."""
        point, a, k = self._scatter_crossing(-epsilon), self.rows / 2, self.shape
        return _excess(betaincc(a, k, point / (1 + self.leverage)), betaincc(a, k, point), epsilon)

    def shifted(self, epsilon: Floats) -> Floats:
        """D₂: 2η plus the divergence of t − τ/√β₀ from t, where (t + 1)/2 ~ Beta(k, k)."""
        shift, k = self.widest_shift, self.shape
        if shift >= 1:
            return np.ones_like(epsilon)
        growth = np.expm1(epsilon / (k - 1))
        point = -(shift**2 + growth) / (shift + np.sqrt(shift**2 + growth * (shift**2 + growth)))
        return 2 * self.eta + _excess(self._t_below(point + shift), self._t_below(point), epsilon)

    def delta(self, epsilon: float) -> float:
        """δ where a row moves both scatter and mean: D₃(e₃) + e^e₃·D₂(e₂) + e^(e₂+e₃)·D₁(e₁)."""
        best, step, corner = 1.0, epsilon / _GRID, np.zeros(2)
        steps = np.arange(_GRID + 1)
        sums = steps[:, None] + steps
        for _ in range(_ZOOMS):
            first, third = corner[:, None] + step * steps
            second = epsilon - corner.sum() - step * np.arange(2 * _GRID + 1)
            middle = np.where(second >= 0, self.shifted(np.maximum(second, 0)), np.inf)
            bounds = (
                self.wider(third)
                + np.exp(third) * middle[sums]
                + (np.exp(epsilon - first) * self.narrower(first))[:, None]
            )
            row, column = divmod(int(bounds.argmin()), _GRID + 1)
            best = min(best, float(bounds[row, column]))
            step /= 3
            corner = np.maximum(np.array([first[row], third[column]]) - step * _GRID / 2, 0)
        return best

    def scatter_delta(self, epsilon: float) -> float:
        """δ where a row moves the scatter alone: D₃(e₃) + e^e₃·D₁(e₁)."""
        # D₁ vanishes from (m/2)·ln(1 + ℓ) on, so a larger e₁ is never of use.
        first = np.linspace(0, min(epsilon, self.rows / 2 * math.log1p(self.leverage) * (1 + 1e-9)), 17)
        third = epsilon - first
        return min(1.0, float(np.min(self.wider(third) + np.exp(third) * self.narrower(first))))

    def mean_delta(self, epsilon: float) -> float:
        """δ where a row moves the mean alone."""
        return min(1.0, float(self.shifted(np.array([epsilon]))[0]))

    def _lower_quantile(self, size: int) -> float:
        """Beta(k + 1/2, (size − 1)/2) is below this with probability at most η, checked by its CDF."""
        if size == 1:
            return 1.0
        a, b = self.shape + 0.5, (size - 1) / 2
        quantile = float(betaincinv(a, b, self.eta / 1.001)) * (1 - 1e-12)
        return quantile if betainc(a, b, quantile) * (1 + _TAIL_ERROR) <= self.eta else 0.0

    def _scatter_crossing(self, loss: Floats) -> Floats:
        """Where the density of b is e^loss times that of (1 + ℓ)·b; 0 if it is less everywhere."""
        exponent = (loss - self.rows / 2 * math.log1p(self.leverage)) / (self.shape - 1)
        gap: Floats = -np.expm1(np.minimum(exponent, 0))
        return np.minimum(gap * (1 + self.leverage) / (gap + self.leverage), 1)

    def _t_below(self, point: Floats) -> Floats:
        """T, through t² ~ Beta(1/2, k), which keeps its digits when k is large."""
        tail: Floats = betaincc(0.5, self.shape, np.minimum(point**2, 1)) / 2
        return np.where(point < 0, tail, 1 - tail)


def _excess(larger: Floats, smaller: Floats, epsilon: Floats) -> Floats:
    """larger − e^ε·smaller, rounded up. A tail that could not be evaluated counts as no privacy."""
    excess: Floats = np.nan_to_num(larger * (1 + _TAIL_ERROR) - np.exp(epsilon) * smaller, nan=1.0)
    return np.maximum(excess, 0)
