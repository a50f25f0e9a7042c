"""The part of the cell rule that reads dates: written out, as a count from an origin, or in part."""

import calendar
import datetime as dt
import math
import re

from aliquot.column import EPOCH, Column
from aliquot.tables.date_format import compile_format, order_of
from aliquot.tables.read_options import ReadOptions
from aliquot.tables.text_values import (
    EXCEL_EPOCH,
    MONTH_NAME,
    DecimalMark,
    build_date,
    excel_date,
    parse_number,
    without_time,
    written_date,
)

Span = tuple[dt.date, dt.date]

ORIGINS = {
    "excel": EXCEL_EPOCH,
    "excel1904": dt.date(1904, 1, 1),
    "sas": dt.date(1960, 1, 1),
    "stata": dt.date(1960, 1, 1),
    "unix": EPOCH,
    "r": EPOCH,
    "spss": dt.date(1582, 10, 14),
}
# Counted from SAS's origin or from R's, Excel's numbers for this day and later ones fall after 2049.
_SURELY_EXCEL = dt.date(1990, 1, 1)
_UNITS_A_DAY = {"days": 1, "seconds": 86_400, "milliseconds": 86_400_000}

_YEAR = r"(?P<year>1[89][0-9]{2}|2[01][0-9]{2})"
_BLANK = r"(?:un|uk|unk|nk|xx|xxx|uu|uuu|00|99|\?{2,3}|-{1,3})"
_MONTH = rf"(?:{_BLANK}|(?P<month>[0-9]{{1,2}}|{MONTH_NAME}))"
_PARTIAL = [
    re.compile(rf"{_YEAR}(?:[.,]0|[-/]{_BLANK}[-/][0-9]{{2}}|-{{1,4}})?"),
    re.compile(rf"{_YEAR}(?:[-/ m]|\.(?=[0-9]{{2}})){_MONTH}(?:[-/.]{_BLANK})?"),
    re.compile(rf"{_YEAR}(?:00|99|(?P<month>[0-9]{{2}}))(?:00|99)?"),
    re.compile(rf"{_BLANK}[-/. ]?{_MONTH}[-/. ]?{_YEAR}"),
    re.compile(rf"{_MONTH}(?:[-/.]{_BLANK})?(?:[-/., ]{{1,2}}|(?<=[a-z])){_YEAR}"),
]


class DateRule:
    def __init__(self, column: Column, options: ReadOptions, decimal: DecimalMark) -> None:
        mapping = options.mapping_for(column.name)
        self._range = EPOCH + dt.timedelta(column.lower), EPOCH + dt.timedelta(column.upper)
        self._century = self._range
        if mapping.first_year:
            self._century = dt.date(mapping.first_year, 1, 1), dt.date(mapping.first_year + 99, 12, 31)
        self._decimal = decimal
        date_format = mapping.date_format or options.date_format
        self.format = compile_format(date_format) if date_format else None
        told = None if mapping.date_format or options.date_order == "unknown" else options.date_order
        self._order = mapping.date_order or told or order_of(date_format or "")
        # Sources stored before the setting existed were read as Excel's.
        self.origin = mapping.date_origin or options.date_origin or "excel"
        self._unit = mapping.date_unit or ("seconds" if self.origin == "spss" else "days")
        self._partial = mapping.partial or options.partial
        self._years_before_counts = bool(mapping.partial and not mapping.date_origin)

    def written(self, text: str) -> dt.date | None:
        """The day that tidy text writes out in full."""
        span = self._formatted(text)
        if span and span[0] == span[1]:
            return span[0]
        return written_date(without_time(text), self._order, *self._century)

    def span(self, text: str) -> Span | None:
        """The first and last day that tidy text could mean. They differ for a year or a month."""
        if span := self._formatted(text):
            return span
        text = without_time(text)
        if self._unit != "days" and (date := self._counted(text)):
            return date, date
        if date := written_date(text, self._order, *self._century):
            return date, date
        if self._years_before_counts and (span := self._year_or_month(text)):
            return span
        if date := self._counted(text):
            return date, date
        return self._year_or_month(text)

    def within(self, first: dt.date, last: dt.date) -> dt.date | None:
        """The day that stands for a span; None without a `partial` that chooses one."""
        if first == last:
            return first
        days = {"start": first, "middle": first + (last - first) // 2, "end": last}
        return days.get(self._partial or "")

    @property
    def drops_partial(self) -> bool:
        return self._partial == "missing"

    def _formatted(self, text: str) -> Span | None:
        if self.format is None:
            return None
        parts = self.format.fullmatch(text.lower()) or self.format.fullmatch(without_time(text))
        return self._span_of(parts.groupdict()) if parts else None

    def _year_or_month(self, text: str) -> Span | None:
        for pattern in _PARTIAL:
            if parts := pattern.fullmatch(text):
                return self._span_of(parts.groupdict())
        return None

    def _span_of(self, parts: dict[str, str]) -> Span | None:
        first = build_date(parts["year"], parts.get("month") or "1", parts.get("day") or "1", *self._century)
        if first is None:
            return None
        if ordinal := parts.get("ordinal"):
            if not 1 <= int(ordinal) <= 365 + calendar.isleap(first.year):
                return None
            first += dt.timedelta(int(ordinal) - 1)
        if ordinal or parts.get("day"):
            return first, first
        month = first.month if parts.get("month") else 12
        return first, dt.date(first.year, month, calendar.monthrange(first.year, month)[1])

    def _counted(self, text: str) -> dt.date | None:
        if self.origin == "none":
            return None
        if self.origin == "unknown":
            date = excel_date(text, *self._range)
            return date if date and date >= _SURELY_EXCEL else None
        if (self.origin, self._unit) == ("excel", "days"):
            return excel_date(text, *self._range)
        count = parse_number(text, self._decimal)
        if count is None:
            return None
        origin = self.origin if isinstance(self.origin, dt.date) else ORIGINS[self.origin]
        ordinal = origin.toordinal() + math.floor(count / _UNITS_A_DAY[self._unit])
        return dt.date.fromordinal(ordinal) if 1 <= ordinal <= dt.date.max.toordinal() else None
