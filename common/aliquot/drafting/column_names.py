"""A table's column names. A draft is public, so they are taken only where they cannot be a patient's row.

The rows under a header are looked at to that end alone, and no message here quotes a cell.
"""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

from aliquot.errors import StudyError
from aliquot.limits import MAX_NAME_LENGTH
from aliquot.tables import Source
from aliquot.tables.arrays import as_text
from aliquot.tables.detect.header_row import is_numeric
from aliquot.tables.formats import open_grid
from aliquot.tables.formats.json_lines import count_keys
from aliquot.tables.text_values import BOOLEAN_WORDS, MISSING_WORDS, decode, fold

_ROWS_COMPARED = 50
_BINARY = re.compile(rb"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f]")
_VALUE_WORDS = {*BOOLEAN_WORDS, *MISSING_WORDS, "female", "male", "m", "w", "unknown", "other"} - {""}
_NAME_WORDS = frozenset(
    """
    age sex gender id name date birth dob patient subject record site centre center hospital ward group arm
    treatment outcome status diagnosis code type stage grade weight height bmi race ethnicity smoker smoking
    died death visit score result value remark comment notes city country region
    """.split()  # noqa: SIM905 (a list would take a line for each word)
)
_PLAIN_NAME = re.compile(r"[a-z][a-z0-9_.]*")
_WHOLE_RECORD = re.compile(r'[{}<>|^]|": |\S@\S+\.|[0-9]{4}-[0-9]{2}-[0-9]{2}')


def of_header(source: Source, *, trusted: bool) -> list[str]:
    """With `trusted`, only a header that is not text, or that has swallowed rows, is refused."""
    with open_grid(source.location, source.settings) as grid:
        header = grid.header
        chunk = None if trusted else next(grid.read(range(len(header.cells))), None)
    delimiter = source.settings.delimiter
    if any(map(_BINARY.search, header.cells)):
        raise StudyError(
            f"The header of {source.name} is not text, so no draft can come from it. "
            "Export it as CSV, or name the columns with --columns alone."
        )
    if delimiter and any(_holds_rows(name, delimiter, len(header.names)) for name in header.names):
        raise StudyError(
            f"A quotation mark in the header of {source.name} seems to enclose rows of data. "
            "Remove it, or name the columns with --columns alone."
        )
    if trusted:
        return header.names
    below: list[list[str]] = [[] for _ in header.names]
    for texts, cells in zip(below, chunk[:_ROWS_COMPARED].columns if chunk else (), strict=False):
        texts += filter(None, (fold(decode(cell or b"")) for cell in as_text(cells).to_pylist()))
    line = source.settings.header_row
    doubt = _doubt([(name, cells) for name, cells in zip(header.names, below, strict=True) if name], line)
    if not doubt and any(_could_be_header(source, earlier) for earlier in range(1, line or 1)):
        doubt = "follows another line of names"
    if doubt:
        place = f"Line {line}" if line else "The header"
        confirm = "the header's line with --set header_row=N" if line else "the names with --trust-metadata"
        raise StudyError(
            f"{place} of {source.name} {doubt}, so it may be a patient's row and not a header. "
            f"Name the columns with --columns alone, or confirm {confirm}."
        )
    return header.names


def of_json_lines(source: Source, *, trusted: bool) -> list[str]:
    """A key that few lines have may be a value, such as a drug's name or a visit's date."""
    counts, lines = count_keys(Path(source.location), source.settings.encoding or "utf-8")
    shared = [
        key
        for key, count in counts.items()
        if trusted or (count > max(1, lines / 2) and not any(map(_is_number, key.split("."))))
    ]
    if not shared:
        raise StudyError(
            f"No key is in most lines of {source.name}, so the keys may be patients' data. "
            "Name the columns with --columns alone, or confirm the keys with --trust-metadata."
        )
    return shared


def _holds_rows(name: str, delimiter: str, width: int) -> bool:
    """A name may wrap, as "Weight\\n(kg)" does."""
    lines = name.splitlines()[1:]
    return len(lines) > 3 or any(line.count(delimiter) >= max(1, width - 1) for line in lines)


def _is_number(text: str) -> bool:
    return is_numeric(text.encode(errors="replace"))


def _shape(text: str) -> str:
    return re.sub(r"[0-9]+", "9", re.sub(r"[^\W\d_]+", "a", text))


def _is_name_like(text: str) -> bool:
    words = re.findall(r"[^\W\d_]+", fold(text))
    return len(words) <= 4 and ":" not in text and ("_" in text or not _NAME_WORDS.isdisjoint(words))


def _doubt(columns: Sequence[tuple[str, list[str]]], line: int | None) -> str | None:
    """Why a header, each of whose names comes with the cells under it, may be a row."""
    names = [name for name, _ in columns]
    if any(map(_is_number, names)):
        return "has numbers"
    if len(names) == 1 and (len(names[0]) > MAX_NAME_LENGTH or _WHOLE_RECORD.search(names[0])):
        return "is not split into names"
    if any(_is_like_its_cells(fold(name), cells) for name, cells in columns):
        return "is like the rows under it"
    if len(columns) > 1 and len(_NAME_WORDS.intersection(columns[0][1]) - {"died", "death", "smoker"}) > 1:
        return "has names down its first column"
    # A typed format keeps its names apart from its rows.
    return "has nothing to tell it from a row" if line and not _shows_names(columns) else None


def _is_like_its_cells(name: str, cells: list[str]) -> bool:
    # Over numbers, "female" and "Na" are names.
    if name in _VALUE_WORDS and not any(map(_is_number, cells)) and (cells or len(name) > 1):
        return True
    is_code = bool(re.search(r"[0-9@]", name))
    return name in cells or (is_code and _mostly(lambda cell: _shape(cell) == _shape(name), cells))


def _shows_names(columns: Sequence[tuple[str, list[str]]]) -> bool:
    worded = sum(_is_name_like(name) and not _mostly(_is_name_like, cells) for name, cells in columns)
    is_plain = all(_PLAIN_NAME.fullmatch(name) for name, _ in columns)
    if 2 * worded > len(columns) or (is_plain and not any(cells for _, cells in columns)):
        return True
    # A row may have a word, such as "refused", where the others have numbers, but seldom in two places.
    apart = sum(fold(name) not in _VALUE_WORDS and _mostly(_is_value, cells) for name, cells in columns)
    return apart >= (1 if worded or is_plain else 2)


def _is_value(cell: str) -> bool:
    return _is_number(cell) or (cell in _VALUE_WORDS and cell not in MISSING_WORDS)


def _mostly(test: Callable[[str], bool], cells: list[str]) -> bool:
    return 2 * sum(map(test, cells)) > len(cells)


def _could_be_header(source: Source, line: int) -> bool:
    """A title has one cell."""
    with open_grid(source.location, source.settings.replace(header_row=line)) as grid:
        return sum(map(bool, grid.header.names)) > 1
