"""What a column's summary suggests is wrong, and how to put it right."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from aliquot.tables.check.column_stats import ColumnStats, Finding
from aliquot.tables.parse.cell_rule import CENSORED
from aliquot.tables.text_values import parse_number, squeeze, tidy

# For a study's unit, the units that it is mistaken for, each with the factor and offset that convert.
_CONVERSIONS = {
    "kg": [("pounds", 0.45359237, 0.0), ("grams", 0.001, 0.0)],
    "g": [("kilograms", 1000.0, 0.0)],
    "cm": [("metres", 100.0, 0.0), ("inches", 2.54, 0.0), ("millimetres", 0.1, 0.0)],
    "m": [("centimetres", 0.01, 0.0)],
    "c": [("°F", 0.5555556, -17.77778)],
    "mmhg": [("kPa", 7.50062, 0.0)],
    "g/dl": [("g/L", 0.1, 0.0)],
    "g/l": [("g/dL", 10.0, 0.0)],
    "years": [("months", 0.0833333, 0.0), ("days", 0.00273785, 0.0)],
    "%": [("fractions of 1", 100.0, 0.0)],
}
_FEWEST_VALUES = 5
_SHARE_OUTSIDE = 0.15
_SHARE_OF_RANGE = 0.02


@dataclass(frozen=True)
class Note:
    kind: str
    message: str
    column: str | None = None
    count: int | None = None
    lines: list[int] = field(default_factory=list)
    """Where the first few examples are."""
    cells: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, kind: str, finding: Finding, message: str, column: str | None = None) -> "Note":
        return cls(kind, message, column, finding.count, finding.lines, finding.cells)


def column_notes(summary: ColumnStats) -> Iterator[Note]:
    column = summary.column
    required = "" if column.nullable else " The study expects a value in every row; the rows are kept."
    findings = [
        ("unknown", summary.unknown, f"Not understood, so read as missing. {_unknown_fix(summary)}"),
        ("missing", summary.missing, f"Missing.{required}"),
        ("clamped", summary.below, f"Below the study's range, so read as {summary.show(column.lower)}."),
        ("clamped", summary.above, f"Above the study's range, so read as {summary.show(column.upper)}."),
        ("rounded", summary.fractional, "Not whole, so rounded to the nearest whole number."),
    ]
    for kind, finding, message in findings:
        if finding.count:
            yield Note.of(kind, finding, message, column.name)
    if column.type in ("integer", "real"):
        code = _missing_code(summary)
        if code is not None:
            advice = f"If {code:g} stands for missing, put missing = [{code:g}] in the column's mapping."
            yield Note("missing_code", advice, column.name)
        if sign := _sign_of_other_units(summary, code):
            yield Note("units", f"Likely a unit mix-up: {sign}. {_unit_fix(summary)}", column.name)


def _unknown_fix(summary: ColumnStats) -> str:
    examples = [tidy(cell) for cell in summary.unknown.cells]
    if summary.column.type in ("category", "boolean"):
        level = summary.column.levels[0] if summary.column.levels else "true"
        return f'Local codes go in the column\'s mapping, as in values = {{ CODE = "{level}" }}.'
    if summary.column.type == "date":
        return "Check --date-order, and write years with four digits."
    if any(map(CENSORED.fullmatch, examples)):
        return 'To use the limit in a value such as <0.5, put censored = "limit" or "half" in the mapping.'
    if any(parse_number(example, "point") is not None for example in examples):
        return "Say which is the decimal mark with --decimal."
    return 'Words that mean missing go in the column\'s mapping, as in missing = ["not done"].'


def _missing_code(summary: ColumnStats) -> float | None:
    """A value out of range that makes up most of those that are, such as 999."""
    values, column = summary.first_values, summary.column
    outside, counts = np.unique(values[(values < column.lower) | (values > column.upper)], return_counts=True)
    if len(counts) and counts.max() >= max(2, 0.6 * counts.sum()):
        code = float(outside[counts.argmax()])
        return code if code.is_integer() and (code <= 0 or f"{code:.0f}"[:2] in ("77", "88", "99")) else None
    return None


def _sign_of_other_units(summary: ColumnStats, missing_code: float | None) -> str | None:
    column = summary.column
    values = summary.first_values[summary.first_values != missing_code]
    if len(values) < _FEWEST_VALUES:
        return None
    for side, share in (("below", np.mean(values < column.lower)), ("above", np.mean(values > column.upper))):
        if share >= _SHARE_OUTSIDE:
            return f"{share:.0%} of the values lie {side} the study's range (median {np.median(values):.4g})"
    is_plain_range = column.is_bounded and column.lower >= 0 and len(np.unique(values)) >= _FEWEST_VALUES
    if is_plain_range and summary.greatest - column.lower < _SHARE_OF_RANGE * (column.upper - column.lower):
        return f"no value is above {summary.greatest:.4g}, though the study's range goes to {column.max}"
    return None


def _unit_fix(summary: ColumnStats) -> str:
    column = summary.column
    unit = squeeze(column.unit or "").removeprefix("°").removeprefix("deg").replace("celsius", "c")
    median = float(np.median(summary.first_values))
    margin = _SHARE_OF_RANGE * (column.upper - column.lower) if column.is_bounded else 0
    for name, factor, offset in _CONVERSIONS.get(unit, []):
        if column.lower + margin <= median * factor + offset <= column.upper:
            keys = f"factor = {factor}" + (f" and offset = {offset}" if offset else "")
            return f"If they are in {name}, not {column.unit}, put {keys} in the column's mapping."
    wanted = f"to {column.unit}" if column.unit else "them"
    return f"Convert {wanted} with factor (and offset) in the column's mapping."
