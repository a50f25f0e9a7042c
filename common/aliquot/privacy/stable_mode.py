"""The fullest bin of a histogram with no bounds, where it is stable. Proof: docs/proofs/gaussian-pilot.md."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from aliquot.privacy.gaussian import GaussianMechanism
from aliquot.privacy.randomness import Randomness
from aliquot.rows import Floats

_UNIT = 1024
# A replaced row can leave the fullest bin and join the next one.
_LEAD_SENSITIVITY = 2


@dataclass(frozen=True)
class StableModes:
    """Releases each histogram's fullest bin if its noisy lead over the next passes a threshold.

    The leads are μ-Gaussian private, and the bins cost δ more. Noise goes to one number a histogram,
    so no shape depends on which bins the rows occupy.
    """

    histograms: int
    mu: float
    delta: float

    @staticmethod
    def mu_needed(histograms: int, delta: float, lead: float, risk: float) -> float:
        """The μ at which a histogram with this lead is withheld with probability at most `risk`."""
        room = lead - _LEAD_SENSITIVITY - 1
        deviations = -float(ndtri(delta / histograms) + ndtri(risk))
        return _LEAD_SENSITIVITY * math.sqrt(histograms) * deviations / room if room > 0 else math.inf

    @property
    def mechanism(self) -> GaussianMechanism:
        return GaussianMechanism(_LEAD_SENSITIVITY * _UNIT * math.sqrt(self.histograms), self.mu)

    @property
    def threshold(self) -> int:
        """A lead that one row could overturn reaches this with probability at most δ/histograms."""
        tail = -float(ndtri(self.delta / self.histograms)) * self.mechanism.scale
        return _LEAD_SENSITIVITY * _UNIT + math.ceil(tail * (1 + 1e-9)) + 1

    def release(self, histograms: Iterable[Floats], randomness: Randomness) -> tuple[Floats, Floats]:
        """The modes (NaN where withheld) and their noisy leads.

        A histogram is given as each row's bin. A row whose bin is not finite counts nowhere.
        """
        modes, leads = np.array([_mode_and_lead(bins) for bins in histograms]).T
        if len(modes) != self.histograms:
            raise ValueError("the noise was calibrated for another number of histograms")
        noisy = self.mechanism.release(leads.astype(np.int64) * _UNIT, randomness)
        return np.where(noisy >= self.threshold, modes, np.nan), noisy / _UNIT


def _mode_and_lead(bins: Floats) -> tuple[float, float]:
    # Adding zero merges −0.0 with 0.0, whose sign would otherwise come from a single row.
    names, counts = np.unique(bins[np.isfinite(bins)] + 0.0, return_counts=True)
    names, counts = np.append(names, [0.0, 0.0]), np.append(counts, [0, 0])
    second, first = np.partition(counts, -2)[-2:]
    return float(names[counts.argmax()]), float(first - second)
