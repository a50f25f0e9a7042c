"""An answer's figures, as pages and commands show them."""

import math

from aliquot.question import Answer

_MAX_RATIO = 1e6
_MAX_DECIMALS = 12


def figures_of(answer: Answer) -> list[str]:
    """The estimate and the ends of its interval, if any, as ratios where the model has them."""
    if answer.estimate is None or answer.low is None or answer.high is None:
        return []
    values = [answer.estimate, answer.low, answer.high]
    if answer.ratio_name:
        values = [math.exp(min(value, math.log(2 * _MAX_RATIO))) for value in values]
    # Enough decimals for two digits of the interval's width.
    decimals = min(_MAX_DECIMALS, max(0, 1 - math.floor(math.log10(values[2] - values[1] or 1))))
    if not answer.ratio_name:
        return [f"{value:,.{decimals}f}" for value in values]
    return [_ratio(value, max(2, decimals)) for value in values]


def _ratio(value: float, decimals: int) -> str:
    if value > _MAX_RATIO:
        return f"over {_MAX_RATIO:,.0f}"
    least = 10.0**-decimals
    return f"under {least:.{decimals}f}" if value < least else f"{value:,.{decimals}f}"
