"""Whether a code with a value label is read by its label or as it is.

The choice rests on the file's list of labels, the study and the mapping, and on no cell.
"""

import math
from collections.abc import Iterable, Mapping

import pyarrow as pa
import pyarrow.compute as pc

from aliquot.tables.formats.labelled import Labelled
from aliquot.tables.parse.cell_rule import CellRule
from aliquot.tables.text_values import fold


def by_label_or_code(cells: pa.Array, rule: CellRule) -> pa.Array:
    """The cells, with its label in the place of each code that is to be read by its label."""
    if not isinstance(cells.type, Labelled):
        return cells
    return _with_labels(cells.storage, _labels_to_read(cells.type.labels, rule))


def as_compared(cells: pa.Array, expression: str) -> pa.Array:
    """For use as text in an expression: the labels, unless it quotes a code and no label."""
    if not isinstance(cells.type, Labelled):
        return cells
    labels, text = cells.type.labels, fold(expression)

    def quotes_any(words: Iterable[str]) -> bool:
        return any(f"{mark}{fold(word)}{mark}" in text for word in words for mark in "'\"")

    by_code = quotes_any(labels) and not quotes_any(labels.values())
    return cells.storage if by_code else _with_labels(cells.storage, labels)


def _with_labels(codes: pa.Array, chosen: Mapping[str, str]) -> pa.Array:
    keys, labels = (
        pa.array([text.encode() for text in texts], codes.type) for texts in (chosen, chosen.values())
    )
    return pc.coalesce(labels.take(pc.index_in(codes, keys)), codes)


def _labels_to_read(labels: Mapping[str, str], rule: CellRule) -> dict[str, str]:
    # What the mapping says of a code comes first, and then what it says of a label.
    labels = {code: label for code, label in labels.items() if not rule.is_mapped(code)}
    mapped = {code: label for code, label in labels.items() if rule.is_mapped(label)}
    by_label = {code: rule.read_listed(label.encode()) for code, label in labels.items()}
    named = {code: labels[code] for code, value in by_label.items() if math.isfinite(value)}
    gaps = {code: labels[code] for code, value in by_label.items() if math.isnan(value)}
    if rule.column.type not in ("category", "boolean"):
        # A label such as "None" may well stand for 0. Numbers as labels are what the package itself shows.
        return mapped | (named if len(named) + len(gaps) == len(labels) and len(named) > 1 else {})
    by_code = {code: value for code in labels if math.isfinite(value := rule.read_listed(code.encode()))}
    unmatched = {code: label for code, label in gaps.items() if code not in by_code}
    clash = any(by_code[code] != by_label[code] for code in named.keys() & by_code.keys())
    # With 1 for Alive and 2 for Dead, the 1 does not mean true.
    counts_from_one = rule.column.type == "boolean" and "2" in labels and "0" not in labels
    if counts_from_one or (clash and len(named) >= len(by_code)):
        return labels
    return mapped | unmatched | ({} if clash else named)
