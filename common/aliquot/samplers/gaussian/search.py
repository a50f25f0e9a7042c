"""Bisection on whole numbers."""

import math
from collections.abc import Callable


def smallest(holds: Callable[[int], bool], low: int, high: int) -> int | None:
    """The first number in [low, high] from which `holds` is true; None if it is false at `high`.

    The answer has itself been checked, so it is safe even where `holds` is not monotone.
    """
    if high < low or not holds(high):
        return None
    low -= 1
    while high - low > 1:
        middle = math.isqrt(max(low, 1) * high) if high > 4 * max(low, 1) else (low + high) // 2
        if holds(middle):
            high = middle
        else:
            low = middle
    return high


def largest(holds: Callable[[int], bool], high: int) -> int:
    """The last number in [1, high] up to which `holds` is true, itself checked; 0 if there is none."""
    if high < 1 or not holds(1):
        return 0
    refused = smallest(lambda number: not holds(number), 2, high)
    return high if refused is None else refused - 1
