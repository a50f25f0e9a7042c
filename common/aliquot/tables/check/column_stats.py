"""What one column of a table holds, for the steward's eyes only: the figures are exact."""

import datetime as dt
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from aliquot.column import EPOCH, levels_of
from aliquot.rows import Floats, Integers
from aliquot.tables.arrays import as_text
from aliquot.tables.parse.cell_rule import UNKNOWN
from aliquot.tables.parse.column_reader import ColumnReader
from aliquot.tables.text_values import decode

EXAMPLES = 5
_VALUES_KEPT = 20_000


@dataclass
class Finding:
    """How many rows have something in common, with the first few."""

    count: int = 0
    lines: list[int] = field(default_factory=list)
    cells: list[str] = field(default_factory=list)

    def add(self, found: NDArray[Any], lines: Integers, cells: pa.Array | None = None) -> None:
        rows = np.flatnonzero(found)
        self.count += len(rows)
        if len(examples := rows[: EXAMPLES - len(self.lines)]):
            self.lines += lines[examples].tolist()
            if cells is not None:
                self.cells += [
                    decode((cell or b"")[:200]) for cell in as_text(cells).take(examples).to_pylist()
                ]


class ColumnStats:
    def __init__(self, reader: ColumnReader) -> None:
        self.reader, self.column = reader, reader.column
        self.missing, self.unknown = Finding(), Finding()
        self.below, self.above, self.fractional = Finding(), Finding(), Finding()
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
