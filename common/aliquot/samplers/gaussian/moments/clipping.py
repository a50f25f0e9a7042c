"""What clipping does to a Gaussian's moments on average, and how to undo it. It bears on accuracy alone."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import chdtr, chdtrc

from aliquot.rows import Floats
from aliquot.samplers.gaussian.moments.meter import Moments
from aliquot.samplers.gaussian.tails import chi_mean, variance_kept

# Free to tune: the range in which the average variance is sought, and when the search ends.
_LEAST_VARIANCE, _MOST_VARIANCE, _STEPS, _PRECISION = 0.25, 2.0, 20, 1e-7


@dataclass(frozen=True)
class Slopes:
    """How much of a small change to N(0, I) shows in the clipped moments."""

    mean: float
    """c₁"""
    shape: float
    """c₂, for a change of the covariance that keeps its trace."""
    inflation: float
    """v: the sampling variance of such a change's estimate, against that from unclipped rows."""

    @classmethod
    def at(cls, dimension: int, cut: float) -> Self:
        d = dimension
        mean = chdtr(d + 2, cut) + math.sqrt(cut) * chi_mean(d) / d * chdtrc(d + 1, cut)
        shape = chdtr(d + 4, cut) + cut / (d + 2) * chdtrc(d + 2, cut)
        fourth = chdtr(d + 4, cut) + cut**2 / (d * (d + 2)) * chdtrc(d, cut)
        return cls(float(mean), float(shape), float(fourth / shape**2))


@dataclass(frozen=True, eq=False)
class Unclipped:
    mean: Floats
    covariance: Floats
    noise: float
    """s′: an entry off the diagonal has noise of variance s′²/2."""
    inflation: float


def unclip(moments: Moments) -> Unclipped:
    """The Gaussian whose clipped moments these are, to first order around a multiple of I."""
    d, variance = len(moments.first), 1.0
    average = float(moments.second.trace()) / d
    for _ in range(_STEPS):
        last, guess = variance, average / variance_kept(d, moments.cut / variance)
        variance = min(_MOST_VARIANCE, max(_LEAST_VARIANCE, guess))
        if abs(variance - last) < _PRECISION:
            break
    slopes = Slopes.at(d, moments.cut / variance)
    mean, identity = moments.first / slopes.mean, np.eye(d)
    # The mean's own noise would otherwise be taken off the covariance.
    level = variance + (moments.noise / slopes.mean) ** 2 / 2
    covariance = level * identity + (moments.second - average * identity) / slopes.shape
    return Unclipped(mean, covariance - np.outer(mean, mean), moments.noise / slopes.shape, slopes.inflation)
