"""Drawing m of n bits without replacement, and what that reveals of their clipped count.

Proof: docs/proofs/product.md.
"""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from aliquot.privacy.composition import Losses, LossGrid
from aliquot.rows import Floats, Integers

Flags = NDArray[np.bool_]

# Covers the relative error of a computed probability or cost.
_MARGIN = 1e-9
_MAX_NEGLECTED = 1e-12


@dataclass(frozen=True)
class Urns:
    """One urn of `size` bits for each column, whose count of ones is clipped into [low, high]."""

    size: int
    low: Integers
    high: Integers

    def __post_init__(self) -> None:
        if not np.all((self.low >= 0) & (self.low <= self.high) & (self.high <= self.size)):
            raise ValueError("each interval must lie in [0, size]")

    def draw(self, counts: Integers, draws: int, generator: np.random.Generator) -> Flags:
        """One row of `draws` bits for each urn, from uniform integers alone."""
        bits = np.zeros((len(counts), draws), dtype=np.bool_)
        for urn, ones in enumerate(np.clip(counts, self.low, self.high).tolist()):
            places = []
            for place, ball in enumerate(generator.integers(self.size - np.arange(draws)).tolist()):
                if ball < ones:
                    ones -= 1
                    places.append(place)
            bits[urn, places] = True
        return bits

    def pure_costs(self, draws: int) -> tuple[Floats, Floats]:
        """Each urn's largest privacy loss when its count rises by one, and when it falls by one.

        They are ln((low + 1)/(low + 1 − m)) and ln((n − high + 1)/(n − high + 1 − m)), rounded up.
        """

        def cost(fewest: Integers) -> Floats:
            finite = np.log1p(draws / np.maximum(fewest + 1 - draws, 1)) * (1 + _MARGIN)
            return np.where(self.low == self.high, 0.0, np.where(draws <= fewest, finite, np.inf))

        return cost(self.low), cost(self.size - self.high)

    def delta_at(self, draws: int, epsilon: float, aim: float) -> float:
        """A bound on δ(ε) when every count may move by one either way. It is tightest near δ = `aim`."""
        grid = LossGrid.suited_to(epsilon, aim, len(self.low))
        neglected = min(_MAX_NEGLECTED, aim / (1000 * len(self.low)))
        intervals = Counter(zip(self.low.tolist(), self.high.tolist(), strict=True))
        parts = (
            (_dominating_losses(self.size, low, high, draws, grid, neglected), times)
            for (low, high), times in intervals.items()
            if low < high
        )
        return min(1.0, grid.delta_at(grid.compose(parts), epsilon))


def _dominating_losses(
    size: int, low: int, high: int, draws: int, grid: LossGrid, neglected: float
) -> Losses:
    """Losses that dominate (k, k + 1) and (k + 1, k) for every low ≤ k < high.

    Each such urn holds a core: `low` ones, `size − high` zeros and the bit that changes. Revealing
    the draws from outside the core leaves one pair that does not depend on k.
    """
    core = low + size - high + 1
    core_draws = _likely_range(size, core, draws, neglected)[1]
    first = _likely_range(core, low, core_draws, neglected)[0]
    last = _likely_range(core, low + 1, core_draws, neglected)[1]
    without, within = (_probabilities(core, ones, core_draws, first, last) for ones in (low, low + 1))
    drawn, zeros = np.arange(first, last + 1), size - high
    with np.errstate(divide="ignore"):
        losses = np.log((zeros + 1 - core_draws + drawn) / (zeros + 1) * (low + 1) / (low + 1 - drawn))
    points = grid.points(np.abs(losses[np.isfinite(losses)]).max(initial=0.0))
    # The loss rises with the number of ones drawn, so the best tests are tails.
    rising = _best_tail(within[::-1], without[::-1], losses[::-1], points)
    falling = _best_tail(without, within, -losses, points)
    # Left out: more draws from the core than `core_draws`, and the two tails of the number of ones.
    return grid.dominate(np.minimum(np.maximum(rising, falling) + 3 * neglected, 1.0))


def _best_tail(one: Floats, other: Floats, losses: Floats, epsilons: Floats) -> Floats:
    """Σ max(0, one − e^ε·other) for each ε, rounded up. `losses` is ln(one/other), and falls."""
    # Rounding must not leave out a loss just above ε. The margin makes those just below it add, too.
    lengths = np.searchsorted(-losses, _MARGIN / 2 - epsilons)
    one_tails, other_tails = (np.append(0.0, np.cumsum(law))[lengths] for law in (one, other))
    return np.asarray(one_tails * (1 + _MARGIN) - np.exp(epsilons) * other_tails)


def _likely_range(size: int, ones: int, draws: int, neglected: float) -> tuple[int, int]:
    """A hypergeometric count falls below or above this range with probability at most `neglected` each."""
    share = ones / size
    variance = draws * share * (1 - share) * (size - draws) / max(size - 1, 1)
    third = -math.log(neglected) / 3
    reach = third + math.sqrt(third**2 + 6 * third * variance)
    return (
        max(0, draws - (size - ones), math.floor(draws * share - reach)),
        min(draws, ones, math.ceil(draws * share + reach)),
    )


def _probabilities(size: int, ones: int, draws: int, first: int, last: int) -> Floats:
    """The hypergeometric law on first..last, scaled to add up to one."""
    start, stop = max(first, draws - (size - ones)), min(last, ones)
    drawn = np.arange(start, stop, dtype=np.float64)
    # Ratios of neighbouring terms stay accurate where differences of log-factorials would not.
    steps = (ones - drawn) * (draws - drawn) / ((drawn + 1) * (size - ones - draws + drawn + 1))
    logarithms = np.append(0.0, np.cumsum(np.log(steps)))
    law = np.zeros(last - first + 1)
    law[start - first : stop - first + 1] = np.exp(logarithms - logarithms.max())
    return law / float(law.sum())
