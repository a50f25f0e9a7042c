"""The noise on counts of ones. Proof: docs/proofs/product.md."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from aliquot.privacy.gaussian import GaussianMechanism, largest_mu
from aliquot.privacy.randomness import Randomness
from aliquot.rows import Floats, Integers
from aliquot.samplers.product import budget
from aliquot.study import Study

# Less than 1e-13 of the noise lies beyond so many scales.
_LAPLACE_REACH, _GAUSSIAN_REACH = 30, 8


@dataclass(frozen=True)
class CountNoise:
    """Noise for counts of which a replaced record moves at most `moved`, each by one."""

    study: Study
    moved: int

    @property
    def is_gaussian(self) -> bool:
        """The pilot takes the law with the shorter tail."""
        risk = budget.tail_risk(self.study)
        return self.study.delta > 0 and self._gaussian_margin(risk) < self._laplace_margin(risk)

    @property
    def margin(self) -> int:
        """The noise passes this, on either side, with at most the study's tail risk."""
        return self.margin_at(budget.tail_risk(self.study))

    def margin_at(self, risk: float) -> int:
        return self._gaussian_margin(risk) if self.is_gaussian else self._laplace_margin(risk)

    @property
    def scale(self) -> float:
        return self._gaussian().scale if self.is_gaussian else self._laplace_scale()

    @property
    def deviation(self) -> float:
        """At least the noise's standard deviation."""
        return self.scale * (1 if self.is_gaussian else math.sqrt(2))

    @property
    def reach(self) -> int:
        return math.ceil(self.scale * (_GAUSSIAN_REACH if self.is_gaussian else _LAPLACE_REACH))

    def law(self) -> Floats:
        """The probabilities from −`reach` to `reach`."""
        sizes = np.abs(np.arange(-self.reach, self.reach + 1)) / self.scale
        weights: Floats = np.exp(-(sizes**2) / 2 if self.is_gaussian else -sizes)
        return weights / float(weights.sum())

    def release(self, counts: Integers, randomness: Randomness) -> Integers:
        if self.is_gaussian:
            return self._gaussian().release(counts, randomness)
        return randomness.add_laplace(counts, sensitivity=self.moved, scale=self._laplace_scale())

    def _laplace_margin(self, risk: float) -> int:
        return math.ceil(self._laplace_scale() * -math.log(2 * risk))

    def _gaussian_margin(self, risk: float) -> int:
        return math.ceil(self._gaussian().scale * -float(ndtri(risk)))

    def _laplace_scale(self) -> float:
        return math.nextafter(self.moved / self.study.epsilon, math.inf)

    def _gaussian(self) -> GaussianMechanism:
        sensitivity = math.nextafter(math.sqrt(self.moved), math.inf)
        return GaussianMechanism(sensitivity, largest_mu(self.study.epsilon, self.study.delta))


class LeastVarianceNoise(CountNoise):
    @property
    def is_gaussian(self) -> bool:
        return self.study.delta > 0 and self._gaussian().scale < math.sqrt(2) * self._laplace_scale()
