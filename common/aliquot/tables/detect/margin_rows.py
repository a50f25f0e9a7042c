"""Whether the first rows under a header are units, and whether the last are totals or remarks."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from aliquot.tables.text_values import MISSING_WORDS

_NUMBER = re.compile(
    r"(?:[<>≤≥]=? ?)?[-+]?[$€£]?[.,]?\d[-+\d.,/:' et]*(?:%|z| [ap]m)?|\d{1,2}[- ]?[a-z]{3}[- ]?\d{2,4}"
)
_UNIT = re.compile(
    r"-+|%|[(\[].*[)\]]|(?!n/a$)[^/]*[a-z][^/]*/\S+|°?[cf]|[kmμ]?g|[cm]?m|m?l|lbs?|mm ?hg|bpm|kpa|units?"
    r"|y(?:ea)?rs?|months?|days?|h(?:ou)?rs?|min(?:utes)?"
)
_OTHER_UNIT = re.compile(
    r"[$€£¥#‰°]|usd|eur|gbp|chf|dollars?|euros?|pounds?|percent|(?:[dmy]{1,4}[-/. ]?){2,3}(?: ?hh.*)?|hh:mm.*"
    r"|(?:x ?)?10[\^*e]?\d+ ?/.+|1?/[a-zμ]+\d?|[a-zμ]{1,4}[23]|[mμnp]?mol|[mμ]?i?u|[fd]l|[npu]g|kcal"
    r"|m?s|sec(?:onds)?|w(?:ee)?ks?|inch(?:es)?|points?|score|count|number|jahre|ans|años"
    r"|(?:in|deg(?:rees)?) \w+"
)
_NO_ANSWER = re.compile(r"(?:un|not |no |don't |ref|decl|pend|miss|n/?[adk]\b|[<>≤≥#?\d]).*|x+|qns|tnp")
_FOOTER = re.compile(
    r"(?:grand |sub-?)?totals?:?|sum|summe|gesamt|合計|合计|итого|```"
    r"|\(\d+ rows?(?: affected)?\)|\d+ rows? selected\.?"
)
_SUMMARY = re.compile(
    r"(?:(?:overall|grand|column) )?(?:totals?|sums?|means?|medians?|averages?|avg|mittelwert|moyenne"
    r"|promedio|std|stdev|standard deviation|variance|minimum|maximum|iqr|count)\b.*"
)
# "Total hip replacement" is a value, and "Total number of patients" is not.
_PHRASE = re.compile(r"(?!.*\b(?:of|for|all|number|patients|deviation)\b)[^\W\d]+(?: [^\W\d]+){2,}")
# These may as well be names, codes or initials.
_SHORT_SUMMARY = re.compile(r"(?:n|sd|se|sem|min|max|mode|range|all|overall|media|%)\.?(?: ?[:=(].*)?")
_REMARK = re.compile(r"[*#†©].*[^\W\d]{2}.*|[^\W\d][^:]+: .+|notes?:?|\S+(?: \S+){2,}")
_CODE = re.compile(r"\S*\d.*|\S+ \d.*")
_MAX_UNIT_ROWS = 3
_MAX_FOOTER_ROWS = 25


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[str]
    """Folded, and empty where there is nothing."""
    follows_gap: bool = False


@dataclass(frozen=True)
class Margin:
    """Rows that seem not to be records, and the cell that gives the first of them away."""

    count: int
    line: int
    cell: str


def find_units(rows: Sequence[Row], missing: Collection[str]) -> Margin | None:
    """`missing` are the steward's own words for a missing cell."""
    found = None
    for count, row in enumerate(rows[: min(_MAX_UNIT_ROWS, len(rows) - 2)], 1):
        cell = _unit_in(row.cells, _columns(rows[count:]), missing)
        if cell is None:
            break
        found = Margin(count, rows[0].line, found.cell if found else cell)
    return found


def _unit_in(cells: list[str], below: list[tuple[str, ...]], missing: Collection[str]) -> str | None:
    above_numbers = [
        cell
        for cell, others in zip(cells, below, strict=True)
        if cell and _is_numbers(others) and cell not in others
    ]
    if len(cells) > 1 and above_numbers and all(_UNIT.fullmatch(cell) for cell in cells if cell):
        return above_numbers[0]
    if any(_NUMBER.fullmatch(cell) for cell in cells):
        return None
    words = [cell for cell in above_numbers if cell not in MISSING_WORDS and cell not in missing]
    units = [word for word in words if _UNIT.fullmatch(word) or _OTHER_UNIT.fullmatch(word)]
    # Failing a known unit, a word of its own above each of several columns of numbers.
    labels = [word for word in words if not _NO_ANSWER.fullmatch(word)]
    return units[0] if units else labels[0] if len(set(labels)) >= 2 else None


def find_footer(rows: Sequence[Row], levels: Collection[str]) -> Margin | None:
    """The longest run of last rows that seem not to be records. `levels` are those of the study."""
    for start in range(max(1, len(rows) - _MAX_FOOTER_ROWS), len(rows)):
        above, footer = _columns(rows[:start]), rows[start:]
        is_set_apart = footer[0].follows_gap and not any(row.follows_gap for row in rows[1:start])
        is_marked = (_is_summary(row, above, levels, is_set_apart=is_set_apart) for row in footer)
        # Below a gap, a line that cannot be a record shows that those around it are none either.
        if next(is_marked) and (all(is_marked) or (is_set_apart and _most_misfit(footer, above))):
            return Margin(len(footer), footer[0].line, next(filter(None, footer[0].cells), ""))
    return None


def _is_summary(
    row: Row, above: list[tuple[str, ...]], levels: Collection[str], *, is_set_apart: bool
) -> bool:
    filled = [(cell, others) for cell, others in zip(row.cells, above, strict=True) if cell]
    if not filled:
        return False
    label, others = filled[0]
    if not _NUMBER.fullmatch(label) and (label in levels or label in others):
        return False
    if _FOOTER.fullmatch(label):
        return True
    misfits = _misfits(row, above)
    if is_set_apart and misfits:
        return True
    if _SUMMARY.fullmatch(label):
        return _is_codes(others) or (misfits and not _PHRASE.fullmatch(label))
    if _SHORT_SUMMARY.fullmatch(label):
        return _is_codes(others) and len(above) > 1
    is_alone = len(filled) == 1 < len(above)
    return is_alone and misfits and bool(_REMARK.fullmatch(label)) and not any(map(_REMARK.fullmatch, others))


def _most_misfit(rows: Sequence[Row], above: list[tuple[str, ...]]) -> bool:
    return 2 * sum(_misfits(row, above) for row in rows) > len(rows)


def _misfits(row: Row, above: list[tuple[str, ...]]) -> bool:
    """It starts with a word where the others have numbers, or lacks the first cell or most that they fill."""
    always = [place for place, others in enumerate(above) if all(others)]
    lacking = [place for place in always if not row.cells[place]]
    label, others = next(
        ((cell, others) for cell, others in zip(row.cells, above, strict=True) if cell), ("", ())
    )
    is_word = label not in MISSING_WORDS and not _NUMBER.fullmatch(label)
    lacks_most = 2 * len(lacking) + is_word > len(always) > 0 and bool(lacking)
    return (is_word and _is_numbers(others)) or 0 in lacking or lacks_most


def _columns(rows: Sequence[Row]) -> list[tuple[str, ...]]:
    return list(zip(*(row.cells for row in rows), strict=True))


def _is_numbers(cells: Sequence[str]) -> bool:
    filled = [cell for cell in cells if cell not in MISSING_WORDS]
    return 2 * sum(bool(_NUMBER.fullmatch(cell)) for cell in filled) > len(filled)


def _is_codes(cells: Sequence[str]) -> bool:
    """Numbers, or ids such as P017."""
    return 2 * sum(bool(_CODE.fullmatch(cell)) for cell in cells) > len(cells)
