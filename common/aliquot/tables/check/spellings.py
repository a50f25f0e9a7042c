"""What to say about the spellings that were not understood, taken for missing, or matched loosely."""

import difflib
import re
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from aliquot.tables.check.column_stats import ColumnStats
from aliquot.tables.parse.cell_rule import CENSORED
from aliquot.tables.parse.level_rule import has_dotted_codes, has_leading_zero
from aliquot.tables.text_values import decode, fold, parse_number, shown, tidy

_SHARE_UNREAD = 0.1
_SPELLINGS_SHOWN = 8
_WORDS_FOR_NO = ("none", "nil", "-", "--")
_NUMBER = re.compile(r"-?[0-9]+(?:[.,][0-9]*)?")


def unread_warning(summary: ColumnStats) -> str | None:
    unknown = summary.unknown.count
    if not unknown:
        nothing = summary.missing.count and not summary.read
        return "no cell has a value, so what is sampled for this column is noise." if nothing else None
    if unknown < _SHARE_UNREAD * (unknown + summary.read):
        return None
    return (
        f"{unknown / (unknown + summary.read):.0%} of the filled cells are not understood, so the sample "
        f"would not show this column as it is. Most often: {_counted(summary.spellings['unknown'])}."
        f"{_misspelt_level(summary, summary.spellings['unknown'])}"
    )


def missing_text(summary: ColumnStats) -> str:
    words = summary.spellings["missing"]
    if not words:
        return "Missing."
    blank = summary.missing.count - summary.missing_words.count
    text = f"Missing: {_counted(words)}{f', blank ({blank:,})' if blank else ''}."
    column = summary.column
    for word in map(decode, words):
        if (
            fold(word) in _WORDS_FOR_NO
            and fold(word) not in summary.reader.rule.recodes
            and column.type != "date"
        ):
            meant = {"boolean": '"false"', "category": '"LEVEL"'}.get(column.type, "0")
            entry = f'values = {{ "{tidy(word)}" = {meant} }}'
            return f"{text} If {shown(word)} is an answer, put {entry} in the column's mapping."
    return text


def unknown_fix(summary: ColumnStats) -> str:
    examples = [tidy(decode(cell)) for cell, _ in summary.spellings["unknown"].most_common(_SPELLINGS_SHOWN)]
    if summary.column.type in ("category", "boolean"):
        return _category_fix(summary, examples)
    if summary.column.type == "date":
        return _date_fix(summary, examples)
    if any(map(CENSORED.fullmatch, examples)):
        return 'To use the limit in a value such as <0.5, put censored = "limit" or "half" in the mapping.'
    if any(parse_number(example, "point") is not None for example in examples):
        return "Say which is the decimal mark with --decimal."
    return 'Words that mean missing go in the column\'s mapping, as in missing = ["not done"].'


def _category_fix(summary: ColumnStats, examples: Sequence[str]) -> str:
    column = summary.column
    numbers = {parse_number(level, "point"): level for level in column.levels}
    for example in examples:
        level = numbers.get(number) if (number := parse_number(example, "point")) is not None else None
        if level and (has_leading_zero(level) or has_leading_zero(example)):
            rule = "ignore" if has_leading_zero(example) else "restore"
            return (
                f"Leading zeros count, so {shown(example)} is not {shown(level)}. If it should be, put "
                f'leading_zeros = "{rule}" in the column\'s mapping.'
            )
        if level and has_dotted_codes([example]):
            return (
                f"In codes such as ICD-9 a last zero counts, so {shown(example)} is not {shown(level)}. If "
                'these are plain numbers, put leading_zeros = "ignore" in the column\'s mapping.'
            )
    level = column.levels[0] if column.levels else "true"
    text = f'Local codes go in the column\'s mapping, as in values = {{ CODE = "{level}" }}.'
    if column.type == "category" and len(summary.spellings["unknown"]) > 1:
        text += ' Many codes can be grouped with codes = { LEVEL = ["PREFIX*"] } and other = "LEVEL".'
    return text


def _date_fix(summary: ColumnStats, examples: Sequence[str]) -> str:
    dates = summary.reader.rule.dates
    assert dates is not None
    fixes = []
    for example in examples:
        if dates.span(example):
            fix = 'For a year or a month alone, put partial = "start", "middle" or "end" in the mapping.'
        elif re.fullmatch(r"[0-9]{6}|[0-9]{8}", example):
            fix = (
                'For digits without separators, put a pattern such as date_format = "%d%m%Y" in the mapping.'
            )
        elif _NUMBER.fullmatch(example):
            fix = (
                'For a count of days, put date_origin = "excel", "sas" or "unix" in the mapping, and '
                'for seconds add date_unit = "seconds".'
            )
        elif re.match(r"[0-9]{1,2}[-/.] ?[0-9]{1,2}[-/.] ?[0-9]{2}", example):
            fix = "Check --date-order. For years of two digits, put first_year = 1930, say, in the mapping."
        else:
            fix = (
                'Another spelling needs a pattern in the mapping, as in date_format = "%d|%m|%Y", and '
                'what means "no date" goes under missing.'
            )
        fixes.append(fix)
    return " ".join(dict.fromkeys(fixes))


def level_matches(summary: ColumnStats) -> Iterator[tuple[str, str, int | None]]:
    """The spellings that became a level without being one to the letter, as a kind, a message and a count."""
    rule, column = summary.reader.rule, summary.column
    found: dict[str, Counter[bytes]] = {match: Counter() for match in ("exact", "loose", "prefix", "other")}
    for cell, count in summary.spellings["read"].items():
        found[rule.match(cell)][cell] = count

    def listed(spellings: Counter[bytes], most: int | None) -> str:
        levels = ((cell, rule.read(cell), count) for cell, count in spellings.most_common(most))
        pairs = [
            f"{shown(cell)} as {shown(column.levels[int(code)])} ({count:,})"
            for cell, code, count in levels
            if np.isfinite(code)
        ]
        return ", ".join(pairs + ["..."] * (len(pairs) < len(spellings)))

    if loose := found["loose"]:
        message = f"Matched loosely: {listed(loose, None)}. If one is wrong, put exact = true in the mapping."
        yield "loose_levels", message, loose.total()
    if prefixed := found["prefix"]:
        message = f"Matched by a prefix: {listed(prefixed, _SPELLINGS_SHOWN)}."
        yield "prefix", message, prefixed.total()
    if others := found["other"]:
        assert rule.levels is not None
        level = shown(column.levels[int(rule.levels.other)])
        message = f"Match no level, so read as {level}: {_counted(others)}.{_misspelt_level(summary, others)}"
        yield "other", message, others.total()
    if message := _codes_that_are_levels(summary):
        yield "codes_or_labels", message, None


def _codes_that_are_levels(summary: ColumnStats) -> str:
    """With values = { 1 = "0", 2 = "1" }, an export that holds labels would be read one too low."""
    values, levels = summary.reader.rule.values, summary.column.levels
    cells = [tidy(decode(cell)) for cell in summary.spellings["read"]]
    shifted = [cell for cell in cells if cell in levels and values.get(cell, cell) != cell]
    if not shifted:
        return ""
    code = shifted[0]
    text = f"{shown(code)} is a level, but the mapping reads it as the code for {shown(values[code])}."
    fix = "remove this column's values from the mapping, or give label_values and --set labels=true"
    if labels := [cell for cell in cells if cell in levels and cell not in values]:
        sign = f"The column also has {shown(labels[0])}, which is no code, so it seems to hold labels."
        return f"WARNING: {text} {sign} If so, {fix}."
    return f"{text} If the column holds labels and not codes, {fix}."


def _counted(spellings: Counter[bytes]) -> str:
    listed = [f"{shown(cell)} ({count:,})" for cell, count in spellings.most_common(_SPELLINGS_SHOWN)]
    return ", ".join(listed + ["..."] * (len(spellings) > _SPELLINGS_SHOWN))


def _misspelt_level(summary: ColumnStats, unmatched: Counter[bytes]) -> str:
    unused = {
        fold(level): level for code, level in enumerate(summary.column.levels) if not summary.count_of(code)
    }
    for cell, _ in unmatched.most_common(_SPELLINGS_SHOWN):
        if close := difflib.get_close_matches(fold(decode(cell)), unused, n=1, cutoff=0.7):
            return f" No cell has the level {shown(unused[close[0]])}: is that {shown(cell)}?"
    return ""
