"""The geometry of the plots, in percent of their size. templates/plots.html draws them."""

import datetime as dt
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aliquot.column import EPOCH, code_of, levels_of
from aliquot.report.association import Associations, is_ordered
from aliquot.report.summary import ColumnSummary, show_number
from aliquot.study import Column, Study

_MAX_LEVELS = 8
_MAX_TICKS = 5
_LABEL_ROOM = 40
# A cell's shade steps up at each of these strengths.
_SHADES = (0.05, 0.1, 0.2, 0.35, 0.55)


@dataclass(frozen=True)
class HistogramPlot:
    heights: list[list[float]]
    """For each series, each bin's."""
    ticks: list[tuple[float, str]]
    in_logs: bool


@dataclass(frozen=True)
class Level:
    name: str
    shares: list[float]
    """One for each series."""
    is_remainder: bool = False


@dataclass(frozen=True)
class HeatCell:
    text: str
    shade: str


@dataclass(frozen=True)
class HeatMap:
    names: list[str]
    rows: list[list[HeatCell]]
    left_out: int


def histogram_of(column: Column, series: Sequence[ColumnSummary]) -> HistogramPlot:
    """The series must share their edges."""
    tallest = max(max(summary.shares) for summary in series) or 1.0
    heights = [[100 * share / tallest for share in summary.shares] for summary in series]
    low, high = series[0].edges[0], series[0].edges[-1]
    widths = np.diff(series[0].edges)
    in_logs = bool(widths[-1] > 2 * widths[0])
    if column.type == "date":
        marks = _date_ticks(low, high)
    else:
        marks = _log_ticks(low, high) if in_logs else []
        marks = marks if len(marks) > 1 else _even_ticks(low, high, whole=column.is_whole)
    while len(marks) > 2 and len(marks) * max(len(label) + 1 for _, label in marks) > _LABEL_ROOM:
        marks = marks[::2]
    scale = math.log if in_logs else float
    ticks = [(100 * (scale(at) - scale(low)) / (scale(high) - scale(low)), label) for at, label in marks]
    return HistogramPlot(heights, ticks, in_logs)


def _even_ticks(low: float, high: float, *, whole: bool) -> list[tuple[float, str]]:
    least = max((high - low) / _MAX_TICKS, float(whole))
    power = 10.0 ** math.floor(math.log10(least))
    step = next(power * factor for factor in (1, 2, 5, 10, 20) if power * factor >= least)
    multiples = range(math.ceil(low / step), math.floor(high / step) + 1)
    return [(step * multiple, show_number(step * multiple, 100 * step)) for multiple in multiples]


def _log_ticks(low: float, high: float) -> list[tuple[float, str]]:
    powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    factors = (1,) if high > 300 * low else (1, 3)
    marks = [factor * 10.0**power for power in powers for factor in factors]
    return [(mark, show_number(mark)) for mark in marks if low <= mark <= high]


def _date_ticks(low: float, high: float) -> list[tuple[float, str]]:
    first, last = (
        EPOCH + dt.timedelta(days=min(code, code_of(dt.date.max)))
        for code in (math.ceil(low), math.floor(high))
    )
    if last.year - first.year >= 2:
        years = range(first.year + 1, last.year + 1)
        return [(code_of(dt.date(year, 1, 1)), str(year)) for year in years]
    days = sorted({first + (last - first) * sixths / 6 for sixths in (1, 3, 5)})
    return [(code_of(day), day.isoformat()) for day in days]


def level_bars(column: Column, series: Sequence[ColumnSummary]) -> list[Level]:
    """In the study's order. Of many levels, the commonest, and the rest as one."""
    names, shares = levels_of(column), np.array([summary.shares for summary in series]).T
    if len(names) <= _MAX_LEVELS + 1:
        return [Level(name, row.tolist()) for name, row in zip(names, shares, strict=True)]
    order = np.argsort(-shares.sum(axis=1), kind="stable")
    common, rest = order[:_MAX_LEVELS], order[_MAX_LEVELS:]
    remainder = Level(f"{len(rest)} other levels", shares[rest].sum(axis=0).tolist(), is_remainder=True)
    return [*(Level(names[place], shares[place].tolist()) for place in common), remainder]


def heat_map_of(study: Study, associations: Associations) -> HeatMap:
    columns = [study.columns[place] for place in associations.columns]

    def cell(first: Column, second: Column, strength: float | None) -> HeatCell:
        if strength is None:
            return HeatCell("–", "none")
        hue = (
            "unsigned" if not (is_ordered(first) and is_ordered(second)) else "up" if strength > 0 else "down"
        )
        shade = sum(abs(strength) >= step for step in _SHADES)
        return HeatCell(f"{round(strength, 2) + 0.0:.2f}".replace("-", "−"), f"{hue} s{shade}")

    rows = [
        [cell(column, earlier, strength) for earlier, strength in zip(columns, strengths, strict=False)]
        for column, strengths in zip(columns, associations.strengths, strict=True)
    ]
    return HeatMap([column.name for column in columns], rows, len(study.columns) - len(columns))
