"""What each column of some rows looks like."""

import datetime as dt
from collections.abc import Sequence

import numpy as np

from aliquot.column import EPOCH, levels_of
from aliquot.frozen import Frozen
from aliquot.rows import Floats, Rows
from aliquot.study import Column, Study

_MAX_ROWS = 200_000
_MAX_CELLS = 2_000_000
_BINS = 24
# With more steps than this to a bin, one step more or less does not show.
_STEPS_THAT_COMB = 30
# A plot spans these centiles, and its end bins take in what lies beyond.
_SPAN = (0.002, 0.998)


class ColumnSummary(Frozen):
    """Figures are codes (see `Column`), over the cells that are present."""

    missing: float
    shares: tuple[float, ...]
    """Of each level or, where there are `edges`, of each bin."""
    edges: tuple[float, ...] = ()
    mean: float | None = None
    deviation: float | None = None
    quartiles: tuple[float, float, float] | None = None


class Thinning:
    """Keeps all the rows or, of a large table, a repeatable random choice."""

    def __init__(self, study: Study, count: int) -> None:
        self._columns = study.columns
        self._share = min(_MAX_ROWS, _MAX_CELLS // len(study.columns)) / max(count, 1)
        self._generator = np.random.default_rng(0)
        self._kept = [np.empty((0, len(study.columns)))]

    def add(self, batch: Floats) -> None:
        self._kept.append(batch[self._generator.random(len(batch)) < self._share])

    def values(self) -> Floats:
        """Clamped to the study's bounds, and to a size whose square does not overflow."""
        lower = [max(column.lower, -1e150) for column in self._columns]
        upper = [min(column.upper, 1e150) for column in self._columns]
        clamped: Floats = np.clip(np.concatenate(self._kept), lower, upper)
        return clamped


def thin(study: Study, rows: Rows) -> Floats:
    thinning = Thinning(study, rows.count)
    for batch in rows.batches():
        thinning.add(batch)
    return thinning.values()


def summarise_rows(study: Study, rows: Rows) -> list[ColumnSummary]:
    """One summary for each of the study's columns, in one pass and bounded memory."""
    values = thin(study, rows)
    return [summarise_column(column, cells) for column, cells in zip(study.columns, values.T, strict=True)]


def summarise_column(column: Column, cells: Floats, edges: Sequence[float] | None = None) -> ColumnSummary:
    """Give two tables the same `edges` to compare them bin by bin."""
    present = cells[~np.isnan(cells)]
    missing = 1 - len(present) / len(cells) if len(cells) else 0.0
    if levels := levels_of(column):
        counts = np.bincount(present.astype(np.int64), minlength=len(levels))
        return ColumnSummary(missing=missing, shares=(counts / max(len(present), 1)).tolist())
    edges = bin_edges(column, cells) if edges is None else tuple(edges)
    counts = np.bincount(np.searchsorted(edges[1:-1], present, side="right"), minlength=len(edges) - 1)
    if not len(present):
        return ColumnSummary(missing=missing, shares=counts.tolist(), edges=edges)
    return ColumnSummary(
        missing=missing,
        shares=(counts / len(present)).tolist(),
        edges=edges,
        mean=present.mean(),
        deviation=present.std(),
        quartiles=np.quantile(present, [0.25, 0.5, 0.75], method="nearest").tolist(),
    )


def bin_edges(column: Column, cells: Floats) -> tuple[float, ...]:
    """Even, or even in logarithms. Even bins span whole steps of the column, or rounding would comb them."""
    present = cells[~np.isnan(cells)]
    low, high = np.quantile(present, _SPAN, method="nearest") if len(present) else (0.0, 1.0)
    grain = 1.0 if column.is_whole else 0.0 if column.decimals is None else 10.0**-column.decimals
    if column.scale == "log" and low > 0 and high > max(10 * low, 200 * grain):
        return tuple(np.geomspace(low, high, _BINS + 1).tolist())
    if grain > max(1e-12 * abs(low), (high - low) / (_BINS * _STEPS_THAT_COMB)):
        values = round((high - low) / grain) + 1
        width = -(-values // (_BINS + _BINS // 3))
        return tuple((low + grain * (width * np.arange(-(-values // width) + 1) - 0.5)).tolist())
    margin = 0.0 if high - low > max(1e-12 * abs(low), 1e-300) else max(1e-6 * abs(low), 0.5)
    return tuple(np.linspace(low - margin, high + margin, _BINS + 1).tolist())


def describe(column: Column, summary: ColumnSummary) -> str:
    """A few words, such as "mean 64.2, SD 15.1" or "31% true"."""
    if not any(summary.shares):
        return "no values"
    if summary.mean is None or summary.deviation is None or summary.quartiles is None:
        level = 1 if column.type == "boolean" else int(np.argmax(summary.shares))
        return f"{show_share(summary.shares[level])} {levels_of(column)[level]}"
    if column.type == "date":
        return f"median {show_code(column, summary.quartiles[1])}"
    if column.scale == "log":
        low, middle, high = (show_number(code) for code in summary.quartiles)
        return f"median {middle}, quartiles {low} to {high}"
    return f"mean {show_number(summary.mean, summary.deviation)}, SD {show_number(summary.deviation)}"


def show_share(share: float) -> str:
    return "0%" if share == 0 else "<0.1%" if share < 0.0005 else f"{share:.1%}"


def show_number(value: float, precision: float | None = None) -> str:
    """To the third significant digit of `precision`, by default the number itself."""
    size = abs(precision or value)
    if value == 0 or not (size > 1e-5 and abs(value) < 1e12):
        digits = 0 if value == 0 else np.clip(np.log10(abs(value)) - np.log10(size), 0, 12)
        return f"{value:.{3 + int(digits)}g}"
    decimals = max(0, 2 - int(np.floor(np.log10(size))))
    text = f"{value:,.{decimals}f}"
    return text.rstrip("0").rstrip(".") if decimals else text


def show_code(column: Column, code: float) -> str:
    """A cell as people read it."""
    if np.isnan(code):
        return ""
    if levels := levels_of(column):
        return levels[int(code)]
    if column.type == "date":
        return (EPOCH + dt.timedelta(days=round(code))).isoformat()
    if column.is_whole or (column.decimals is not None and abs(code) < 1e15):
        return f"{code:.{column.decimals or 0}f}"
    return f"{code:.10g}"
