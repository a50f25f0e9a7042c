"""Composition of privacy curves through their loss distributions. Proof: docs/proofs/product.md."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from aliquot.privacy.gaussian import largest_mu
from aliquot.rows import Floats

# Covers floating-point error, which stays relative to δ however small δ is.
_MARGIN = 1e-6
_POINTS_PER_DEVIATION = 8
_DEVIATIONS_PAST_EPSILON = 8


@dataclass(frozen=True)
class Losses:
    """A measure on the multiples of a grid's step, centred on zero, with some mass at infinite loss."""

    masses: Floats
    infinite: float


@dataclass(frozen=True)
class LossGrid:
    """The losses i·step for |i| ≤ reach. Its fineness affects how tight a bound is, never its truth."""

    step: float
    reach: int

    @classmethod
    def suited_to(cls, epsilon: float, delta: float, parts: int) -> Self:
        deviation = largest_mu(epsilon, delta)
        step = deviation / (_POINTS_PER_DEVIATION * math.sqrt(parts))
        if step < epsilon:
            step = epsilon / math.ceil(epsilon / step)
        return cls(step, math.ceil((epsilon + _DEVIATIONS_PAST_EPSILON * deviation) / step))

    def points(self, largest_loss: float) -> Floats:
        """0, step, 2·step and so on, up to `largest_loss` or the grid's end."""
        return self.step * np.arange(min(self.reach, math.ceil(largest_loss / self.step)) + 1.0)

    def dominate(self, curve: Floats) -> Losses:
        """Symmetric losses whose δ(ε) joins the dots of `curve`, a bound in both directions at `points`."""
        ratios = np.exp(self.step * np.arange(len(curve)))
        slopes = np.append(np.diff(curve) / (ratios[:-1] * math.expm1(self.step)), 0.0)
        negative = np.maximum(np.diff(slopes), 0.0)
        positive = negative * ratios[1:]
        at_zero = max(0.0, 1 - curve[-1] - positive.sum() - negative.sum())
        return Losses(np.concatenate([negative[::-1], [at_zero], positive]), float(curve[-1]))

    def compose(self, parts: Iterable[tuple[Losses, int]]) -> Losses:
        """The sum of independent losses, each taken the given number of times."""
        total = Losses(np.ones(1), 0.0)
        for losses, times in parts:
            while times:
                if times % 2:
                    total = self._add(total, losses)
                times //= 2
                if times:
                    losses = self._add(losses, losses)
        return total

    def delta_at(self, losses: Losses, epsilon: float) -> float:
        values = self.step * (np.arange(len(losses.masses)) - len(losses.masses) // 2)
        finite = losses.masses @ -np.expm1(np.minimum(epsilon - values, 0.0))
        return (float(finite) + losses.infinite) * (1 + _MARGIN)

    def _add(self, one: Losses, other: Losses) -> Losses:
        # Direct convolution keeps its relative accuracy in the tails, which an FFT would lose.
        masses = np.convolve(one.masses, other.masses)
        infinite = one.infinite * (other.masses.sum() + other.infinite) + other.infinite * one.masses.sum()
        excess = len(masses) // 2 - self.reach
        if excess > 0:
            # Losses off either end of the grid are rounded up.
            infinite += masses[-excess:].sum()
            masses[excess] += masses[:excess].sum()
            masses = masses[excess:-excess]
        return Losses(masses, float(infinite))
