"""Columns for a report when no study is at hand. They come from the cells, so they are for nothing else."""

import re
from collections.abc import Collection
from contextlib import suppress

from pydantic import ValidationError

from aliquot import limits
from aliquot.errors import TableError
from aliquot.study import Column, Study
from aliquot.tables import ReadOptions
from aliquot.tables.arrays import as_text
from aliquot.tables.detect.settle import lay_out
from aliquot.tables.formats import open_grid
from aliquot.tables.text_values import MISSING_WORDS, decode, fold, tidy

_MAX_ROWS = 100_000
_PATTERNS = {
    "boolean": r"(?i:true|false)",
    "integer": r"-?\d{1,15}(\.0)?",
    "real": r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?",
    "date": r"\d{4}-\d\d-\d\d",
}


def infer_study(real: str, options: ReadOptions, synthetic: str) -> Study:
    """The synthetic table's columns that the real one has too, but for those of free text."""
    source = lay_out(real, options, None)
    with open_grid(source.location, source.settings) as grid:
        real_header = grid.header
    source = lay_out(synthetic, ReadOptions(), None)
    with open_grid(source.location, source.settings) as grid:
        names = {
            place: name
            for place, name in enumerate(grid.header.names)
            if name and len(real_header.matches(options.local_name(name))) == 1
        }
        spellings: list[set[bytes | None]] = [set() for _ in names]
        rows = 0
        for chunk in grid.read(list(names)) if names else ():
            for seen, cells in zip(spellings, chunk.columns, strict=True):
                if len(seen) <= limits.MAX_LEVELS:
                    seen.update(as_text(cells).unique()[: 5 * limits.MAX_LEVELS].to_pylist())
            if (rows := rows + len(chunk)) >= _MAX_ROWS:
                break
    columns = list(filter(None, map(_infer_column, names.values(), spellings)))
    if not columns:
        raise TableError(
            "The two tables have no column in common that can be compared. Check the files, or give --study."
        )
    fields = {"name": "report", "epsilon": 1.0, "delta": 0.0, "columns": columns}
    return Study.from_dict(fields, "The list of columns inferred without --study")


def _infer_column(name: str, cells: Collection[bytes | None]) -> Column | None:
    texts = {tidy(decode(cell)) for cell in cells if cell} - {""}
    values = [text for text in texts if fold(text) not in MISSING_WORDS]
    matching = (kind for kind, form in _PATTERNS.items() if all(re.fullmatch(form, text) for text in values))
    kind = next(matching, "category") if values else "category"
    with suppress(ValidationError):
        levels = sorted(texts) if kind == "category" else []
        return Column.model_validate({"name": name, "type": kind, "nullable": True, "levels": levels})
    return None
