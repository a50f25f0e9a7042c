"""Counting rows that have something in common, for the steward's eyes only."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from aliquot.rows import Integers
from aliquot.tables.arrays import as_text
from aliquot.tables.text_values import decode

EXAMPLES = 5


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
