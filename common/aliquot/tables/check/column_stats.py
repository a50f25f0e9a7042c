"""What one column of a table holds, for the steward's eyes only: the figures are exact."""

import datetime as dt
from collections import Counter
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from aliquot.column import EPOCH, code_of, levels_of
from aliquot.rows import Floats, Integers
from aliquot.tables.arrays import as_text, to_numpy
from aliquot.tables.parse.cell_rule import UNKNOWN
from aliquot.tables.parse.column_reader import ColumnReader
from aliquot.tables.parse.finding import EXAMPLES, Finding
from aliquot.tables.text_values import decode, tidy

__all__ = ["EXAMPLES", "ColumnStats", "Finding"]

_VALUES_KEPT = 20_000
_MAX_SPELLINGS = 5_000
_MAX_SPELLING_BYTES = 200
_EXCEL_NUMBER = r"^ *[0-9]{5}(?:[.,][0-9]*)? *$"

# What databases and spreadsheets write for "never" or "not known", besides days in far-off years.
_PLACEHOLDERS = [
    code_of(dt.date.fromisoformat(day)) for day in ("1899-12-30", "1899-12-31", "1900-01-01", "2099-12-31")
]
_LIVED_FROM, _LIVED_TO = code_of(dt.date(1801, 1, 1)), code_of(dt.date(2199, 12, 31))
# Day 0 of SAS and of Unix. These are also real days, so they count only outside the study's range.
_ZERO_DAYS = [code_of(dt.date(1960, 1, 1)), 0.0]


class ColumnStats:
    def __init__(self, reader: ColumnReader) -> None:
        self.reader, self.column = reader, reader.column
        self.missing, self.unknown = Finding(), Finding()
        self.below, self.above, self.fractional = Finding(), Finding(), Finding()
        self.missing_words, self.excel_numbers = Finding(), Finding()
        """The missing cells that were not blank, and the dates taken for Excel's without being told."""
        self.spellings: dict[str, Counter[bytes]] = {
            kind: Counter() for kind in ("missing", "unknown", "read")
        }
        """How often the first few thousand spellings occur. Those that were read are kept for categories."""
        self.placeholders: Counter[float] = Counter()
        self.read = 0
        self.least, self.greatest = np.inf, -np.inf
        self.first_values: Floats = np.empty(0)
        """The first values, before they were rounded and clamped."""
        self._mean = 0.0
        self._levels: Counter[int] = Counter()

    def add(self, cells: pa.Array, lines: Integers) -> None:
        values = self.reader.values(cells)
        rounded, is_read = self.reader.rounded(values), np.isfinite(values)
        self.missing.add(np.isnan(values), lines)
        self.unknown.add(values == UNKNOWN, lines, cells)
        self.below.add(is_read & (rounded < self.column.lower), lines, cells)
        self.above.add(is_read & (rounded > self.column.upper), lines, cells)
        if self.column.type == "integer":
            self.fractional.add(is_read & (rounded != values), lines, cells)
        self._add_spellings(cells, lines, values)
        if self.column.type == "date":
            self._add_dates(cells, lines, values)
        if not is_read.any():
            return
        codes = self.reader.legal(values[is_read])
        self.read += len(codes)
        self._mean += (float(codes.mean()) - self._mean) * (len(codes) / self.read)
        self.least, self.greatest = min(self.least, codes.min()), max(self.greatest, codes.max())
        room = _VALUES_KEPT - len(self.first_values)
        self.first_values = np.concatenate([self.first_values, values[is_read][:room]])
        if self.column.type in ("boolean", "category"):
            self._levels.update(dict(enumerate(np.bincount(codes.astype(np.int64)).tolist())))

    def _add_spellings(self, cells: pa.Array, lines: Integers, values: Floats) -> None:
        is_category = self.column.type == "category"
        kinds = {
            "missing": np.isnan(values),
            "unknown": values == UNKNOWN,
            "read": np.isfinite(values) & is_category,
        }
        is_valid = to_numpy(cells.is_valid())
        for kind, rows in kinds.items():
            found = rows & is_valid
            if not found.any():
                continue
            texts, counter = as_text(cells).filter(found), self.spellings[kind]
            counts = texts.drop_null().value_counts()
            spelled = zip(counts.field("values").to_pylist(), counts.field("counts").to_pylist(), strict=True)
            words = [(cell, count) for cell, count in spelled if tidy(decode(cell))]
            for cell, count in words:
                key = cell.strip()[:_MAX_SPELLING_BYTES]
                if key in counter or len(counter) < _MAX_SPELLINGS:
                    counter[key] += count
            if kind == "missing" and words:
                is_word = pc.is_in(texts, pa.array([cell for cell, _ in words], texts.type))
                self.missing_words.add(to_numpy(is_word), lines[found], texts)

    def _add_dates(self, cells: pa.Array, lines: Integers, values: Floats) -> None:
        days = values[np.isfinite(values)]
        is_outside = (days < self.column.lower) | (days > self.column.upper)
        suspect = np.isin(days, _PLACEHOLDERS) | (is_outside & np.isin(days, _ZERO_DAYS))
        suspect |= is_outside & ((days < _LIVED_FROM) | (days > _LIVED_TO))
        if len(self.placeholders) < _MAX_SPELLINGS:
            self.placeholders.update(days[suspect].tolist())
        dates = self.reader.rule.dates
        if dates and dates.origin == "unknown" and not pa.types.is_temporal(cells.type):
            is_number = to_numpy(pc.match_substring_regex(as_text(cells), _EXCEL_NUMBER).fill_null(False))
            self.excel_numbers.add(is_number & np.isfinite(values), lines, cells)

    def count_of(self, code: int) -> int:
        """The cells read as one level."""
        return self._levels[code]

    def to_dict(self) -> dict[str, Any]:
        """The same however the table is spelled. `read`, `missing` and `unknown` add up to the rows."""
        summary: dict[str, Any] = {
            "name": self.column.name,
            "type": self.column.type,
            "read": self.read,
            "missing": self.missing.count,
            "unknown": self.unknown.count,
            "clamped": self.below.count + self.above.count,
        }
        if levels := levels_of(self.column):
            return summary | {"levels": {level: self._levels[code] for code, level in enumerate(levels)}}
        if not self.read:
            return summary | dict.fromkeys(("min", "max", "mean"))
        # Ten digits hide the rounding that depends on the order of the rows.
        mean = float(f"{self._mean:.10g}")
        return summary | {
            "min": self.show(self.least),
            "max": self.show(self.greatest),
            "mean": self.show(round(mean)) if self.column.type == "date" else mean,
        }

    def show(self, code: float) -> int | float | str:
        if self.column.type == "date":
            return (EPOCH + dt.timedelta(code)).isoformat()
        return int(code) if self.column.is_whole else float(code)
