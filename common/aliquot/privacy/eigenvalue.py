"""A private test that a scatter is large in every direction. Proof: docs/proofs/gaussian-bounded.md."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from aliquot.privacy.randomness import Randomness
from aliquot.privacy.truncated_laplace import TruncatedLaplace
from aliquot.rows import Floats


@dataclass(frozen=True, kw_only=True)
class EigenvalueTest:
    """An (ε, δ)-private test of λ_min(Σ vvᵀ) ≥ L that never passes when that is false."""

    terms: int
    """How many vectors v the sum has."""
    dimension: int
    squared_norm: float
    """A bound on each ‖v‖², and so the sensitivity of λ_min."""
    epsilon: float
    delta: float

    @property
    def numerical_error(self) -> float:
        """Covers the rounding of the matrix's entries and LAPACK's error, both relative to its trace."""
        return 128 * self.dimension * 2.0**-53 * self.terms * self.squared_norm

    @property
    def noise(self) -> TruncatedLaplace:
        sensitivity = math.ceil(self.squared_norm + 2 * self.numerical_error)
        return TruncatedLaplace(sensitivity, self.epsilon, self.delta)

    def threshold_for(self, eigenvalue: float, risk: float) -> int:
        """The largest L at which a matrix with this λ_min fails with probability at most `risk`."""
        return math.floor(eigenvalue - 2 * self.numerical_error) - self.noise.shortfall(risk)

    def passes(self, matrices: Floats, threshold: int, randomness: Randomness) -> NDArray[np.bool_]:
        """Test a stack of matrices that are made from disjoint rows."""
        smallest = np.linalg.eigvalsh(matrices)[:, 0]
        # The noise is whole, so without the floor the fraction would come through untouched.
        floored = np.floor(smallest - self.numerical_error).astype(np.int64)
        return self.noise.release(floored, randomness) >= threshold
