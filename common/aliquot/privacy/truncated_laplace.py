"""STLap: Laplace noise that is never positive. Proof: docs/proofs/gaussian-bounded.md."""

import math
from dataclasses import dataclass

import numpy as np

from aliquot.privacy.randomness import Randomness
from aliquot.rows import Integers

# s is never below this many scales, so that a draw lands in the support within about twenty tries.
LEAST_DEPTH = 0.05


@dataclass(frozen=True)
class TruncatedLaplace:
    """(ε, δ)-privacy for an integer of sensitivity Δ, by noise that never raises it.

    The noise lives on the integers of [−2s, 0], with mass ∝ exp(−ε·|x + s|/Δ).
    """

    sensitivity: int
    epsilon: float
    delta: float

    def __post_init__(self) -> None:
        if not (self.sensitivity >= 1 and 0 < self.epsilon < math.inf and 0 < self.delta < 1):
            raise ValueError("STLap needs a sensitivity of 1 or more, epsilon > 0 and 0 < delta < 1")

    @property
    def scale(self) -> float:
        return self.sensitivity / self.epsilon * (1 + 1e-14)

    @property
    def shift(self) -> int:
        """s, so large that the Δ outermost points on one side hold a mass of at most δ."""
        ratio = math.exp(-1 / self.scale)
        depth = math.log((math.expm1(self.epsilon) + 2 * self.delta) / (self.delta * (1 + ratio)))
        return max(self.sensitivity, math.ceil(self.scale * max(depth + 1e-12, LEAST_DEPTH)))

    def shortfall(self, risk: float) -> int:
        """The noise takes off more than this with probability at most `risk`."""
        return self.shift + min(self.shift, math.ceil(self.scale * max(0.0, math.log(0.5 / risk))))

    def release(self, values: Integers, randomness: Randomness) -> Integers:
        """Each value plus its own noise. A replaced row may move one of the values only."""
        noisy = np.empty_like(values)
        waiting = np.arange(len(values))
        # Redrawing depends on the noise alone, so it conditions the law and tells nothing of the values.
        while len(waiting):
            noisy[waiting] = randomness.add_laplace(
                values[waiting], sensitivity=self.sensitivity, scale=self.scale
            )
            waiting = waiting[np.abs(noisy[waiting] - values[waiting]) > self.shift]
        return noisy - self.shift
