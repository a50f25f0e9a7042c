"""How many rows an estimate is worth, and how many may be drawn from it.

These rules hold to leading order, and benchmarks/distance.py measures the distance that they leave.
"""

import math

USUAL_ALPHA = 0.05
# The total variation distance of m mixed rows, per m^1.5, that comes of noise without a Wishart's skew.
_SKEW = 0.163
_LEAST_WORTH_A_COLUMN = 3


def worth_of(rows: int, dimension: int, precision: float, noise: float, inflation: float) -> int:
    """k. `precision` is the mean of the estimate's inverse eigenvalues, which its own error inflates."""

    def variance(precision: float) -> float:
        return inflation / rows + (noise * precision) ** 2 / 2

    return math.floor(1 / variance(precision / (1 + (dimension + 1) * variance(precision))))


def rows_from(worth: int, rows: int, dimension: int, alpha: float) -> int:
    """m: the rows that are together within `alpha` of independent draws."""
    d = dimension
    if not _LEAST_WORTH_A_COLUMN * d <= worth < rows:
        return 0
    skew = _SKEW * math.sqrt(d * (d * d + 6 * d + 7)) * (worth**-2.0 - rows**-2.0)
    most = min(worth - d - 1, (max(alpha, USUAL_ALPHA) / (2 * skew)) ** (2 / 3))
    # Below the usual alpha a bias may matter more than the skew, and its distance falls only as √m.
    return math.floor(most * min(1.0, alpha / USUAL_ALPHA) ** 2)
