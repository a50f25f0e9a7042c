"""What the pilot knows of each column's prevalence, and the binomial limits behind it."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import betaincc, betaincinv

from aliquot.privacy.urn import Flags
from aliquot.rows import Floats, Integers


@dataclass(frozen=True)
class Bounds:
    """Each column's prevalence, or where `flipped` its complement, lies in [lower, upper]."""

    lower: Floats
    upper: Floats
    flipped: Flags

    @classmethod
    def unknown(cls, columns: int) -> Self:
        return cls(np.zeros(columns), np.ones(columns), np.zeros(columns, dtype=np.bool_))

    def narrowed(self, columns: Flags, lower: Floats, upper: Floats) -> "Bounds":
        """Take in new limits for some columns, then flip those that now lie mostly above one half."""
        low, high = self.lower.copy(), self.upper.copy()
        # Limits that contradict each other give the gap between them.
        ends = np.maximum(low[columns], lower), np.minimum(high[columns], upper)
        low[columns], high[columns] = np.minimum(*ends), np.maximum(*ends)
        flip = low + high > 1
        return Bounds(np.where(flip, 1 - high, low), np.where(flip, 1 - low, high), self.flipped ^ flip)


def least_prevalence(counts: Integers, rows: int, risk: float) -> Floats:
    """Clopper and Pearson's lower limit. Counts outside [0, rows] are clipped."""
    counts = np.clip(counts, 0, rows)
    return np.where(counts > 0, betaincinv(np.maximum(counts, 1), rows - counts + 1, risk), 0.0)


def least_count(prevalences: Floats, rows: int, risk: float) -> Integers:
    """The largest k that a binomial count falls below with probability at most `risk`."""
    mean = rows * prevalences
    # Chernoff's bound and the median bracket the answer.
    safe = np.floor(np.maximum(mean - np.sqrt(-2 * math.log(risk) * mean), 0)).astype(np.int64)
    unsafe = np.minimum(np.ceil(mean).astype(np.int64), rows) + 1
    while np.any(unsafe - safe > 1):
        middle = (safe + unsafe) // 2
        holds = (middle == safe) | (betaincc(np.maximum(middle, 1), rows - middle + 1, prevalences) <= risk)
        safe, unsafe = np.where(holds, middle, safe), np.where(holds, unsafe, middle)
    return safe
