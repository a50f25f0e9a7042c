"""OMOP's ids, days and values. Each cell is read by itself, and one that cannot be read is missing."""

import datetime as dt
import re
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from aliquot.cohorts.facts import FIRST_DAY, LAST_DAY
from aliquot.rows import Floats, Integers
from aliquot.study import Column
from aliquot.tables.arrays import as_text, lengths, offsets, per_spelling, to_floats, to_numpy
from aliquot.tables.parse.column_reader import ColumnReader
from aliquot.tables.parse.ids import Keys
from aliquot.tables.read_options import ReadOptions

NO_ID = -(2**63)
# R writes 100000 as 1e+05. A spreadsheet's 1.23E+11 has lost digits, so it is no id.
_WHOLE = re.compile(rb"\s*([+-]?[0-9]{1,40}(?:\.0{0,40})?|-?[0-9](?:\.[0-9]{1,14})?e\+(?:0[0-9]|1[0-4]))\s*")
MAX_FLOAT_ID = 2.0**53
"""A larger float may have been rounded into another patient's id."""
_SECONDS_A_DAY = 86_400
_DATE = Column(name="date", type="date", min=dt.date(1900, 1, 1), max=dt.date(2049, 12, 31))
_VALUE = Column(name="value_as_number", type="real")


def whole_numbers(cells: pa.Array) -> Integers:
    """Of 64 bits and either sign; NO_ID where a cell is none."""
    if pa.types.is_signed_integer(cells.type):
        return to_numpy(cells.cast(pa.int64()).fill_null(NO_ID))
    if pa.types.is_floating(cells.type):
        floats = to_floats(cells.cast(pa.float64()))
        limit = MAX_FLOAT_ID if pa.types.is_float64(cells.type) else 2.0**24
        is_whole = (np.abs(floats) < limit) & (floats == np.floor(floats))
        return np.where(is_whole, np.where(is_whole, floats, 0).astype(np.int64), NO_ID)
    texts = as_text(cells)
    # Those of 19 digits that start with 9 may be too large, and are left to the slower rule.
    is_plain = to_numpy(pc.match_substring_regex(texts, r"^-?[1-8]?[0-9]{1,18}$").fill_null(False))
    numbers = np.empty(len(texts), np.int64)
    numbers[is_plain] = to_numpy(texts.filter(is_plain).cast(pa.int64()))
    if not is_plain.all():
        numbers[~is_plain] = per_spelling(texts.filter(~is_plain), _each_whole, NO_ID)
    return numbers


def _each_whole(cells: pa.Array) -> Integers:
    def read(cell: bytes) -> int:
        match = _WHOLE.fullmatch(cell)
        number = Decimal(match[1].decode()) if match else Decimal(NO_ID)
        return int(number) if number == int(number) and abs(int(number)) < 2**63 else NO_ID

    return np.array([read(cell) for cell in cells.to_pylist()], np.int64)


def concept_ids(cells: pa.Array) -> Integers:
    """The same, but faster where few are distinct."""
    if pa.types.is_signed_integer(cells.type) or pa.types.is_floating(cells.type):
        return whole_numbers(cells)
    return per_spelling(as_text(cells), whole_numbers, NO_ID)


def keys_of(ids: Integers) -> Keys:
    return np.column_stack([np.ones(len(ids), np.uint64), ids.view(np.uint64)])


class Cells:
    """Reads days and values under a source's settled options."""

    def __init__(self, options: ReadOptions, location: str) -> None:
        # Nothing is guessed from cells: a date or a number that these do not fit is missing.
        options = options.with_defaults(decimal="point", date_order="unknown", date_origin="none")
        self._dates, self._values = ColumnReader(_DATE, options), ColumnReader(_VALUE, options)
        # OHDSI's tools store a date in SQLite as its seconds since 1970.
        self._counts_seconds = location.startswith("sqlite") and options.date_origin == "none"

    def values(self, cells: pa.Array) -> Floats:
        values = self._values.values(cells)
        return np.where(np.isfinite(values), values, np.nan)

    def days(self, cells: pa.Array) -> Floats:
        """Since 1970-01-01; NaN where a cell is no date."""
        texts = as_text(cells)
        days = _iso_days(texts)
        if (rest := np.isnan(days) & to_numpy(texts.is_valid())).any():
            days[rest] = per_spelling(texts.filter(rest), self._other_days, np.nan)
        return np.where((days >= FIRST_DAY) & (days <= LAST_DAY), days, np.nan)

    def _other_days(self, texts: pa.Array) -> Floats:
        seconds = whole_numbers(texts)
        is_counted = self._counts_seconds & (seconds != NO_ID) & (seconds % _SECONDS_A_DAY == 0)
        days = seconds / _SECONDS_A_DAY
        days[~is_counted] = self._dates.values(texts.filter(~is_counted))
        return days


def _iso_days(texts: pa.Array) -> Floats:
    """Of the cells that are a date such as 2020-01-31, with or without a time after it."""
    days, may_be = np.full(len(texts), np.nan), (lengths(texts) >= 10) & to_numpy(texts.is_valid())
    if not may_be.any():
        return days
    content = np.frombuffer(texts.buffers()[2], np.uint8)
    starts, sizes = offsets(texts)[:-1][may_be], lengths(texts)[may_be]

    def number(*places: int) -> NDArray[np.int32]:
        """Far too large unless all are digits."""
        total = np.zeros(len(starts), np.int32)
        for place in places:
            total = 10 * total + _DIGITS[content[starts + place]]
        return total

    year, month, day = number(0, 1, 2, 3), number(5, 6), number(8, 9)
    is_date = (content[starts + 4] == ord("-")) & (content[starts + 7] == ord("-"))
    after = content[np.minimum(starts + 10, len(content) - 1)]
    is_date &= (sizes == 10) | (after == ord(" ")) | (after == ord("T"))
    is_date &= (year >= 1) & (year <= 9999) & (month >= 1) & (month <= 12) & (day >= 1)
    months = np.where(is_date, (year - 1) * 12 + month - 1, 0)
    found = _MONTH_STARTS[months] + day - 1
    days[may_be] = np.where(is_date & (found < _MONTH_STARTS[months + 1]), found, np.nan)
    return days


_DIGITS = np.full(256, 10_000, np.int32)
_DIGITS[list(b"0123456789")] = range(10)
_MONTH_STARTS = (
    np.arange("0001-01", "10000-02", dtype="datetime64[M]").astype("datetime64[D]").astype(np.int64)
)
