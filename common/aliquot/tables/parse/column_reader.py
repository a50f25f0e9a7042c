"""A column's cells at once. Every short cut gives what `CellRule` would give for each cell alone."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from aliquot.column import Column
from aliquot.rows import Floats, legal_codes, rounded
from aliquot.tables.arrays import as_text, is_text, lengths, per_spelling, to_floats, to_numpy
from aliquot.tables.parse.cell_rule import MAX_CELL_BYTES, MISSING, UNKNOWN, CellRule
from aliquot.tables.parse.value_labels import by_label_or_code
from aliquot.tables.read_options import ReadOptions
from aliquot.tables.text_values import TIME_OF_DAY

_REMEMBERED_SPELLINGS = 1 << 15
_MAX_REMEMBERED = 40
# Only days that every year has, so that a cast cannot fail.
_ISO_DATE = (
    r"^[12][0-9]{3}-(?:(?:0[1-9]|1[0-2])-(?:0[1-9]|1[0-9]|2[0-8])|(?:0[13-9]|1[0-2])-(?:29|30)"
    r"|(?:0[13578]|1[02])-31)$"
)


class ColumnReader:
    def __init__(self, column: Column, options: ReadOptions) -> None:
        self.column = column
        self.rule = CellRule(column, options)
        self._remembered: Callable[[bytes], float] = lru_cache(_REMEMBERED_SPELLINGS)(self.rule.read)
        self.blank = self.rule.read(b"")
        """What an empty cell reads as: MISSING, unless the mapping gives it a value."""
        self._is_numeric = column.type in ("integer", "real")
        self._recoded_numbers = [key for key in self.rule.recodes if isinstance(key, float)]
        # A cast that fails is slow, so it is tried until it first does.
        self._try_cast = self._is_numeric and self.rule.decimal == "point"

    def codes(self, cells: pa.Array) -> Floats:
        return self.legal(self.values(cells))

    def values(self, cells: pa.Array) -> Floats:
        """In the study's units but not yet within its bounds; MISSING or UNKNOWN where there is none."""
        numbers = self._plain_numbers(cells) if self._is_numeric else None
        values = (
            per_spelling(as_text(cells), self._read_spellings, self.blank) if numbers is None else numbers
        )
        mapping = self.rule.mapping
        if self._is_numeric and (mapping.factor, mapping.offset) != (1, 0):
            with np.errstate(all="ignore"):
                values = values * mapping.factor + mapping.offset
            values[np.isinf(values)] = UNKNOWN
        return values

    def resolve_labels(self, cells: pa.Array) -> pa.Array:
        return by_label_or_code(cells, self.rule)

    def rounded(self, values: Floats) -> Floats:
        return rounded(self.column, values)

    def legal(self, values: Floats) -> Floats:
        """Codes within the study's precision and bounds, or NaN."""
        codes = legal_codes(self.column, values)
        codes[values == UNKNOWN] = np.nan
        return codes

    def _plain_numbers(self, cells: pa.Array) -> Floats | None:
        """The cells by one cast, where Arrow can read them all."""
        if pa.types.is_integer(cells.type) or pa.types.is_float64(cells.type):
            return self._revise(cells, to_floats(cells.cast(pa.float64(), safe=False)))
        if not (self._try_cast and is_text(cells.type)) or lengths(cells).max(initial=0) > MAX_CELL_BYTES:
            return None
        try:
            return self._revise(cells, to_floats(cells.cast(pa.float64())))
        except pa.ArrowInvalid:
            self._try_cast = False
            return None

    def _revise(self, cells: pa.Array, numbers: Floats) -> Floats:
        """Leave to the rule what a cast cannot judge: NaN, infinities, false zeros and local codes."""
        sizes = np.abs(numbers)
        doubtful = ~(sizes < np.inf)
        if (is_tiny := sizes < self.rule.read_as_zero[1]).any():
            doubtful |= is_tiny & (sizes > 0)
        if self._recoded_numbers:
            doubtful |= np.isin(numbers, self._recoded_numbers)
        if np.count_nonzero(doubtful) > (cells.null_count if np.isnan(self.blank) else 0):
            numbers[doubtful] = per_spelling(as_text(cells.filter(doubtful)), self._read_each, self.blank)
        return numbers

    def _read_spellings(self, spellings: pa.Array) -> Floats:
        if self._is_numeric:
            return self._read_numbers(spellings)
        if self.rule.dates and not (self.rule.recodes or self.rule.dates.format):
            # Times of day would make nearly every cell a spelling of its own.
            pattern = rf"^([0-9][-/.0-9]{{4,8}}[0-9]){TIME_OF_DAY.replace(']+', ']{1,9}')}"
            days = pc.replace_substring_regex(spellings, pattern, r"\1")
            return per_spelling(days, self._read_days, MISSING)
        return self._read_each(spellings)

    def _read_days(self, spellings: pa.Array) -> Floats:
        is_iso = to_numpy(pc.match_substring_regex(spellings, _ISO_DATE))
        values = np.empty(len(spellings))
        values[is_iso] = to_numpy(
            spellings.filter(is_iso).cast(pa.string()).cast(pa.date32()).view(pa.int32())
        )
        values[~is_iso] = self._read_each(spellings.filter(~is_iso))
        return values

    def _read_numbers(self, spellings: pa.Array) -> Floats:
        mark = {"point": r"\.", "comma": ","}.get(self.rule.decimal)
        fraction = rf"(?:{mark}[0-9]{{1,30}})?" if mark else ""
        plain = pc.match_substring_regex(spellings, rf"^-?[0-9]{{1,30}}{fraction}$")
        chosen, is_plain = spellings.filter(plain), to_numpy(plain)
        values = np.empty(len(spellings))
        pointed = pc.replace_substring(chosen, ",", ".") if mark == "," else chosen
        values[is_plain] = self._revise(chosen, to_floats(pointed.cast(pa.float64())))
        values[~is_plain] = self._read_each(spellings.filter(pc.invert(plain)))
        return values

    def _read_each(self, spellings: pa.Array) -> Floats:
        return np.array(
            [
                self._remembered(cell) if len(cell) <= _MAX_REMEMBERED else self.rule.read(cell)
                for cell in spellings.to_pylist()
            ],
            dtype=np.float64,
        )
