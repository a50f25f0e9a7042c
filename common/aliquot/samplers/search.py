"""Bisection on whole numbers."""

import math
from collections.abc import Callable


def halfway(low: int, high: int) -> int:
    return (low + high) // 2


def bisect(
    holds: Callable[[int], bool],
    low: int,
    high: int,
    middle: Callable[[int, int], int] = halfway,
    precision: float = 1.0,
) -> tuple[int, int]:
    """Narrow a range where `holds` is false at `low` and true at `high`, to one step or to that ratio."""
    while high > max(low + 1, low * precision):
        trial = max(low + 1, middle(low, high))
        low, high = (low, trial) if holds(trial) else (trial, high)
    return low, high


def _by_ratio_then_halfway(low: int, high: int) -> int:
    return math.isqrt(max(low, 1) * high) if high > 4 * max(low, 1) else halfway(low, high)


def smallest(holds: Callable[[int], bool], low: int, high: int) -> int | None:
    """The first number in [low, high] from which `holds` is true; None if it is false at `high`.

    The answer has itself been checked, so it is safe even where `holds` is not monotone.
    """
    if high < low or not holds(high):
        return None
    return bisect(holds, low - 1, high, _by_ratio_then_halfway)[1]


def largest(holds: Callable[[int], bool], high: int) -> int:
    """The last number in [1, high] up to which `holds` is true, itself checked; 0 if there is none."""
    if high < 1 or not holds(1):
        return 0
    refused = smallest(lambda number: not holds(number), 2, high)
    return high if refused is None else refused - 1
