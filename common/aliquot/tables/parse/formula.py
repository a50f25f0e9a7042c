"""The expressions of a mapping, applied to a table's own cells."""

import re
from collections.abc import Callable

import numpy as np
import pyarrow as pa

from aliquot.column import Column
from aliquot.errors import TableError
from aliquot.expressions import Expression, ExpressionError, Kind, Texts
from aliquot.rows import Floats
from aliquot.tables.read_options import ReadOptions
from aliquot.tables.text_values import MISSING_WORDS, fold

_WANTED: dict[str, Kind] = {"integer": "number", "real": "number", "boolean": "boolean", "date": "date"}


def where_of(options: ReadOptions) -> Expression | None:
    return _parse("where", options.where, "boolean") if options.where else None


def equals_of(options: ReadOptions, name: str, column: Column | None = None) -> Expression | None:
    """With the study's `column`, the result must be of its type."""
    text = options.mapping_for(name).equals
    return (
        _parse(f"columns.{name}.equals", text, _WANTED.get(column.type) if column else None) if text else None
    )


def quoted_words(expression: Expression) -> set[str]:
    """The words for missing that it compares with, as in complication == 'None'."""
    text = fold(expression.text)
    return {word for word in MISSING_WORDS if re.search(rf"(['\"]){re.escape(word)}\1", text)}


def compute(expression: Expression, read: Callable[[str, Kind], Floats | Texts], count: int) -> pa.Array:
    """The results as typed cells, so that they are read as any column is."""
    results = expression.evaluate_cells(read, count)
    if isinstance(results, Texts):
        places = pa.array(results.places, mask=results.places < 0)
        return pa.array(results.values, pa.large_string()).take(places)
    gaps = np.isnan(results)
    if expression.kind == "date":
        return pa.array(np.nan_to_num(results).astype(np.int32), mask=gaps).cast(pa.date32())
    return pa.array(results == 1 if expression.kind == "boolean" else results, mask=gaps)


def _parse(key: str, text: str, wanted: Kind | None) -> Expression:
    try:
        return Expression(text, None, wanted)
    except ExpressionError as error:
        raise TableError(f"The mapping is not valid: {key}: {error}") from None
