"""The rule that turns one cell into a value. It sees that cell, the study and the settings, no more."""

import math
import re
from typing import Literal

from aliquot.column import Column, code_of
from aliquot.tables import text_values
from aliquot.tables.parse.code_pages import ListedReadings
from aliquot.tables.parse.date_rule import DateRule, Span
from aliquot.tables.parse.level_rule import (
    UNKNOWN,
    LevelRule,
    answer_of,
    has_dotted_codes,
    has_own_zero,
    is_codebook,
    zeros_rule,
)
from aliquot.tables.read_options import ColumnMapping, ReadOptions
from aliquot.tables.text_values import MISSING_WORDS, fold, parse_number, tidy

__all__ = ["CENSORED", "MAX_CELL_BYTES", "MISSING", "UNKNOWN", "CellRule", "Match"]

MISSING = math.nan

MAX_CELL_BYTES = 1_000
CENSORED = re.compile(r"([<>]=?|[≤≥]) *(.+)", re.DOTALL)

# pandas reads a zero in a SAS transport file as 5.4e-79. Only in a real column could such a value be meant.
_FALSE_ZERO, _NEGLIGIBLE = (5e-79, 6e-79), (0.0, 1e-70)
_ZERO_DATE = re.compile(r"0000-00-00|00[./]00[./]0000|00000000")
# How a draft names a choice whose code is another choice's label.
_LABEL_AND_CODE = re.compile(r"(.+) \(code .+\)")
_PADDED_DIGIT = re.compile(r"0[0-9]")

Match = Literal["exact", "loose", "prefix", "other"]


def label_values(column: Column, mapping: ColumnMapping) -> dict[str, str]:
    """What is laid over `values` in an export of labels. Without `label_values`, the levels may say."""
    if mapping.label_values:
        return mapping.label_values
    if is_codebook(column, mapping.values):
        return {level: level for level in column.levels}
    return {found[1]: level for level in column.levels if (found := _LABEL_AND_CODE.fullmatch(level))}


class CellRule:
    """Gives a code before units are converted and bounds applied, or MISSING, or UNKNOWN."""

    def __init__(self, column: Column, options: ReadOptions) -> None:
        self.column = column
        self.mapping = mapping = options.mapping_for(column.name)
        self.decimal: text_values.DecimalMark = mapping.decimal_mark or options.decimal or "unknown"
        self.read_as_zero = _FALSE_ZERO if column.type == "real" else _NEGLIGIBLE
        """Numbers whose size is strictly between these two are zero."""
        mark = re.escape(mapping.thousands or "")
        self._grouped = (
            re.compile(
                rf"([+-]?[1-9][0-9]{{0,2}}(?:{mark}[0-9]{{2,3}})*{mark}[0-9]{{3}})((?!{mark})[.,][0-9]*)?"
            )
            if mark
            else None
        )
        self.levels = LevelRule(column, options) if column.type == "category" else None
        self.dates = DateRule(column, options, self.decimal) if column.type == "date" else None

        self.values = mapping.values | (label_values(column, mapping) if options.labels else {})
        recodes = dict.fromkeys((*options.missing, *mapping.missing), "") | self.values
        self._zeros = zeros_rule(column.name, options, recodes) if self.levels else "ignore"
        self._is_dotted = has_dotted_codes(recodes)
        self._readings = ListedReadings([*recodes, *(self.levels.listed if self.levels else ())])
        self._exact_recodes = {tidy(local): meant for local, meant in recodes.items()}
        self.recodes = {
            self._key(local, by_number=self._zeros != "keep"): meant for local, meant in recodes.items()
        }
        days = ((self.dates.written(tidy(local)), meant) for local, meant in recodes.items() if self.dates)
        self._recoded_days = {day: meant for day, meant in days if day}

    def read(self, cell: bytes) -> float:
        value = self.read_listed(cell)
        return self.levels.other if self.levels and value == UNKNOWN else value

    def read_meant(self, text: str) -> float:
        """The right-hand side of an entry in `values`, which no local code applies to."""
        if self.dates:
            span = self.dates.span(tidy(text))
            return self._day_within(span) if span else self._gap(text)
        if self.levels:
            value = self.levels.spelled(text, self._number(tidy(text)))
            if value is None and fold(text) not in MISSING_WORDS:
                value = self.levels.by_prefix(text)
        elif self.column.type == "boolean":
            value = answer_of(text, self._number(tidy(text)))
        else:
            value = self._quantity(tidy(text))
        return self._gap(text) if value is None else value

    def match(self, cell: bytes) -> Match:
        """How a cell that `read` gives a level came by it."""
        assert self.levels is not None
        text = text_values.decode(cell.strip()[:MAX_CELL_BYTES])
        if self.read_listed(cell) == UNKNOWN:
            return "other"
        if tidy(text) in self._exact_recodes or self.levels.is_named(text):
            return "exact"
        is_spelled = self.is_mapped(text) or self.levels.spelled(text, self._number(tidy(text))) is not None
        return "loose" if is_spelled or self.levels.by_prefix(text) is None else "prefix"

    def is_mapped(self, text: str) -> bool:
        """Whether the mapping's `values` or `missing` name this text."""
        return self._recode(text) is not None

    def read_listed(self, cell: bytes) -> float:
        """As `read`, but UNKNOWN for a cell that only the level for other cells would take."""
        cell = cell.strip()
        if len(cell) > MAX_CELL_BYTES:
            return UNKNOWN
        value = self._read_text(text_values.decode(cell))
        if value == UNKNOWN and (self.levels or self.recodes):
            known = filter(self._is_listed, self._readings.of(cell))
            values = {self._read_text(text) for text in known}
            return values.pop() if len(values) == 1 else UNKNOWN
        return value

    def _is_listed(self, text: str) -> bool:
        return fold(text) in self.recodes or bool(self.levels and self.levels.is_listed(text))

    def _read_text(self, text: str) -> float:
        meant = self._recode(text) if self.recodes else None
        if meant is None and self.dates and self._recoded_days:
            span = self.dates.span(tidy(text))
            if span is None:
                return self._gap(text)
            meant = self._recoded_days.get(span[0]) if span[0] == span[1] else None
            if meant is None:
                return self._day_within(span)
        return self.read_meant(text if meant is None else meant)

    def _recode(self, text: str) -> str | None:
        text = tidy(text)
        if text in self._exact_recodes or self.mapping.exact:
            return self._exact_recodes.get(text)
        # A steward who lists the code 2 means 02 as well. Longer codes, such as 0414, are ones of their own.
        is_padded = bool(_PADDED_DIGIT.fullmatch(text) and self.levels and not self.levels.is_named(text))
        return self.recodes.get(self._key(text, by_number=self._zeros == "ignore" or is_padded))

    def _key(self, text: str, *, by_number: bool) -> str | float:
        """The same for 1 and 1.0, and for any letter case. `by_number` makes it the same for 01."""
        is_code = not by_number and has_own_zero(text, among_dotted_codes=self._is_dotted)
        number = None if is_code else self._number(tidy(text))
        return fold(text) if number is None else number

    def _gap(self, text: str) -> float:
        # MySQL and SAP write a date of zeros for none.
        is_zeros = self.dates and _ZERO_DATE.fullmatch(text_values.without_time(tidy(text)))
        return MISSING if is_zeros or fold(text) in MISSING_WORDS else UNKNOWN

    def _day_within(self, span: Span) -> float:
        assert self.dates is not None
        if day := self.dates.within(*span):
            return code_of(day)
        return MISSING if self.dates.drops_partial else UNKNOWN

    def _number(self, text: str) -> float | None:
        if self._grouped and (parts := self._grouped.fullmatch(text)):
            text = parts[1].replace(self.mapping.thousands or "", "") + (parts[2] or "")
        number = parse_number(text, self.decimal)
        return 0.0 if number and self.read_as_zero[0] < abs(number) < self.read_as_zero[1] else number

    def _quantity(self, text: str) -> float | None:
        if self.column.unit and (self.mapping.factor, self.mapping.offset) == (1, 0):
            bare = text.lower().removesuffix(self.column.unit.lower()).rstrip()
            if self._number(text) is None:
                text = bare
        censored = CENSORED.fullmatch(text) if self.mapping.censored else None
        if censored is None:
            number = self._number(text)
            return {"true": 1.0, "false": 0.0}.get(text.lower()) if number is None else number
        limit = self._number(censored[2])
        if limit is None:
            return None
        if self.mapping.censored == "missing":
            return MISSING
        return limit / 2 if self.mapping.censored == "half" and text[0] in "<≤" else limit
