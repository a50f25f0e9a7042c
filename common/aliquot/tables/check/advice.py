"""What a column's summary suggests is wrong, and how to put it right."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from aliquot.study import Study
from aliquot.tables.check.column_stats import EXAMPLES, ColumnStats, Finding
from aliquot.tables.check.mapping_keys import WITHOUT_ORIGIN, dates_with_origin
from aliquot.tables.check.spellings import level_matches, missing_text, unknown_fix, unread_warning
from aliquot.tables.header import Header, list_names
from aliquot.tables.read_options import ReadOptions
from aliquot.tables.text_values import shown, squeeze

if TYPE_CHECKING:
    from aliquot.samplers import Sampler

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
_SHARE_OF_GAPS = 0.2
# Rounding is coarse where it moves this share of the values by a tenth or more.
_SHARE_ROUNDED = 0.05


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


def name_notes(header: Header, names: Sequence[str], options: ReadOptions) -> Iterator[Note]:
    """Each of `names` that is read from a column spelled otherwise than the study or the mapping says."""
    pairs = [
        f"{shown(name)} from {shown(header.names[place])}"
        for name in dict.fromkeys(names)
        for place in header.matches(options.local_name(name))[:1]
        if header.names[place] != options.local_name(name)
    ]
    if pairs:
        yield Note("loose_names", f"Read from a column of another name: {', '.join(pairs)}.")


def gap_warnings(study: Study) -> list[str]:
    """Where the sampler counts a gap as a value, which one. From the study alone, so it is public."""
    names: dict[str, list[str]] = {}
    for column in study.held_columns:
        if stand_in := _sampler(study).gap_becomes(study, column):
            names.setdefault(stand_in, []).append(column.name)
    return [
        f"In {list_names(columns)}, an empty or unknown cell counts as {stand_in}. "
        "`aliquot check` counts such cells."
        for stand_in, columns in names.items()
    ]


def origin_warnings(told: ReadOptions, study: Study) -> list[str]:
    """For a saved mapping, with which `sample` looks at no cell to find day numbers."""
    dates = dates_with_origin("unknown", told, study)
    return [
        f"In {list_names(dates)}, {WITHOUT_ORIGIN}. `aliquot check` finds such numbers. If the table has "
        "none, say so with --set date_origin=none."
    ] * bool(dates)


def _sampler(study: Study) -> "Sampler":
    from aliquot.samplers import sampler_named

    return sampler_named(study.sampler)


def _fate_of_gaps(summary: ColumnStats, study: Study | None) -> str:
    if study is None or not (summary.missing.count or summary.unknown.count):
        return ""
    if stand_in := _sampler(study).gap_becomes(study, summary.column):
        return f" The {study.sampler} sampler counts each as {stand_in}."
    if summary.column.nullable:
        return " The sample has gaps for such cells."
    return " Such cells add to no value, and the sample has none, since the column is not nullable."


def column_notes(summary: ColumnStats, study: Study | None = None) -> Iterator[Note]:
    """With the `study`, the notes also say what its sampler does with gaps and with small values."""
    column = summary.column
    fate = _fate_of_gaps(summary, study)
    if warning := unread_warning(summary):
        yield Note("unread", f"WARNING: {warning}", column.name)
    # Words are the examples worth showing, since they might not mean "missing".
    examples = summary.missing_words if summary.missing_words.count else summary.missing
    missing = Finding(summary.missing.count, examples.lines, examples.cells)
    findings = [
        ("unknown", summary.unknown, f"Not understood.{fate} {unknown_fix(summary)}"),
        ("missing", missing, f"{missing_text(summary)}{fate}"),
        ("clamped", summary.below, f"Below the study's range, so read as {summary.show(column.lower)}."),
        ("clamped", summary.above, f"Above the study's range, so read as {summary.show(column.upper)}."),
        ("rounded", summary.fractional, "Not whole, so rounded to the nearest whole number."),
        ("day_numbers", summary.excel_numbers, "Read as Excel's day numbers. If not, give date_origin."),
    ]
    for kind, finding, message in findings:
        if finding.count:
            yield Note.of(kind, finding, message, column.name)
    gaps = summary.missing.count + summary.unknown.count
    if not column.nullable and gaps > _SHARE_OF_GAPS * (gaps + summary.read):
        message = (
            f"{gaps / (gaps + summary.read):.0%} of the cells are gaps, though the study expects none, so "
            "the release would seem more precise than it is. If the gaps are real, ask for nullable = true."
        )
        yield Note("many_gaps", message, column.name)
    if study and study.sampler.startswith("gaussian") and summary.least == summary.greatest:
        message = (
            f"WARNING: every value is {summary.show(summary.least)}. A Gaussian sampler cannot follow a "
            "constant column, and may give no rows for its budget. Ask the curator to leave the column out."
        )
        yield Note("constant", message, column.name)
    if column.type == "category":
        for kind, message, count in level_matches(summary):
            yield Note(kind, message, column.name, count)
    if days := [f'"{summary.show(day)}"' for day, _ in summary.placeholders.most_common(EXAMPLES)]:
        advice = f"put missing = [{', '.join(days)}] in the column's mapping."
        yield Note(
            "missing_code",
            f"Some dates look like placeholders. If they stand for no date, {advice}",
            column.name,
        )
    if column.type == "real" and study and (coarse := _coarse_rounding(summary, study)):
        yield Note("precision", coarse, column.name)
    if column.type in ("integer", "real"):
        code = _missing_code(summary)
        if code is not None:
            advice = f"If {code:g} stands for missing, put missing = [{code:g}] in the column's mapping."
            yield Note("missing_code", advice, column.name)
        if sign := _sign_of_other_units(summary, code):
            yield Note("units", f"Likely a unit mix-up: {sign}. {_unit_fix(summary)}", column.name)


def _coarse_rounding(summary: ColumnStats, study: Study) -> str | None:
    column = summary.column
    if column.decimals is None and not column.is_bounded:
        return None
    values = summary.first_values
    values = values[(values != 0) & (values >= column.lower) & (values <= column.upper)]
    step = _sampler(study).grid_step(study, column)
    if step is None:
        return None
    with np.errstate(all="ignore"):
        rounded = np.rint(values / step) * step
    moved = np.isfinite(rounded) & (np.abs(rounded - values) >= 0.1 * np.abs(values))
    if not moved.any() or (moved.mean() < _SHARE_ROUNDED and (rounded == 0).mean() < _SHARE_ROUNDED / 5):
        return None
    # Where the study leaves the precision open, the sampler keeps a small value apart from zero.
    smallest = "are raised to one step" if column.decimals is None else "become 0"
    return (
        f"The sample is rounded to steps of {step:g}, which is coarser than these values: {moved.mean():.0%} "
        f"move by a tenth or more, and {(rounded == 0).mean():.0%} {smallest}. Ask the curator to give the "
        'column more decimals, and scale = "log" if most values are small.'
    )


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
