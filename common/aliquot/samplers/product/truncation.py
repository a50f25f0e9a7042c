"""Weighted truncation in integers: the paper's trunc_{B,w}, by dropping ones instead of scaling them."""

from dataclasses import dataclass

import numpy as np

from aliquot.privacy.urn import Flags
from aliquot.rows import Floats, Integers


@dataclass(frozen=True)
class Truncation:
    """Each record keeps its ones, lightest first, while their weights add up to at most `capacity`."""

    weights: Integers
    capacity: int

    def count(self, flags: Flags) -> Integers:
        """The ones kept in each column. `flags` has one row a column and one column a record."""
        counts = np.zeros(len(flags), dtype=np.int64)
        load = np.zeros(flags.shape[1], dtype=np.int64)
        for column in self._order():
            load += flags[column] * self.weights[column]
            counts[column] = np.count_nonzero(flags[column] & (load <= self.capacity))
        return counts

    def expected_drops(self, prevalences: Floats) -> float:
        """The mean number of ones that a record of independent flags loses. It rises with each prevalence."""
        loads = np.zeros(self.capacity + 1)
        loads[0] = 1.0
        overloaded = drops = 0.0
        for column in self._order():
            weight, prevalence = int(self.weights[column]), float(prevalences[column])
            room = max(0, len(loads) - weight)
            too_full = float(loads[room:].sum())
            drops += prevalence * (overloaded + too_full)
            overloaded += prevalence * too_full
            moved = prevalence * loads[:room]
            loads *= 1 - prevalence
            loads[len(loads) - room :] += moved
        return drops

    def _order(self) -> Integers:
        return np.argsort(self.weights, kind="stable")


def ones_seldom_reached(prevalences: Floats, chance: float) -> int:
    """The least B such that a record of independent flags has B ones or more with at most this chance."""
    law = np.ones(1)
    for prevalence in prevalences:
        law = np.convolve(law, [1 - prevalence, prevalence])
    return int(np.count_nonzero(np.cumsum(law[::-1]) > chance))
