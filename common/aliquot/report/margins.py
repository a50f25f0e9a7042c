"""How well a `table` pool knows each column's figures. benchmarks/analyses.py measures these margins."""

import math

from aliquot.column import levels_of
from aliquot.report.summary import ColumnSummary, show_number
from aliquot.study import Column

_CRITICAL = 1.96
# The standard deviation of a level that holds a fifth of the rows. A rarer level has as much privacy noise.
_LEAST_DEVIATION = 0.4
# In standard deviations, from the median to the mean. Such a mean rests on a tail that the noise hides.
_SKEWED = 0.15


def mean_margin(deviation: float, present: float, worth: float) -> float:
    """Half a 95% interval. `present` is the share of rows with a value, and they bear all the rows' noise."""
    return _CRITICAL * deviation / (present * math.sqrt(worth))


def share_margin(share: float, present: float, worth: float) -> float:
    return mean_margin(max(math.sqrt(share * (1 - share)), _LEAST_DEVIATION), present, worth)


def is_skewed(summary: ColumnSummary) -> bool:
    if summary.mean is None or summary.deviation is None or summary.quartiles is None:
        return False
    return abs(summary.mean - summary.quartiles[1]) > _SKEWED * summary.deviation


def margin_in_words(column: Column, summary: ColumnSummary, worth: int) -> str:
    """`worth` is the pool's `marginal_effective_rows`. Empty where the page shows no mean and no share."""
    present = 1 - summary.missing
    if not any(summary.shares) or worth < 1:
        return ""
    if column.equals is not None:
        return "Computed from other columns, so its figures have no valid interval."
    if levels_of(column):
        margin = max(share_margin(share, present, worth) for share in summary.shares)
        return f"Shares ± {100 * min(margin, 1):.1f} points."
    if summary.deviation is None or column.type == "date" or column.scale == "log":
        return ""
    if is_skewed(summary):
        return "Skewed, so its mean has no valid interval."
    margin = mean_margin(summary.deviation, present, worth)
    return f"Mean ± {show_number(margin, 10 * margin)}."


def doubtful_levels(column: Column, summary: ColumnSummary, worth: int) -> list[str]:
    """Those whose share is within its margin of zero, so that noise may have made all of it."""
    if not levels_of(column) or not any(summary.shares) or worth < 1:
        return []
    return [
        level
        for level, share in zip(levels_of(column), summary.shares, strict=True)
        if share < share_margin(share, 1 - summary.missing, worth)
    ]
