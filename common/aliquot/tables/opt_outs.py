"""The list of patients who have opted out. A list in doubt is refused: no id on it may be missed."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from aliquot.errors import TableError
from aliquot.tables.arrays import as_text
from aliquot.tables.formats import detect_format, open_grid
from aliquot.tables.formats.text import detect_encoding, line_blocks
from aliquot.tables.header import Header
from aliquot.tables.parse.ids import IdReader, Keys, has_id, packed
from aliquot.tables.read_options import ReadOptions
from aliquot.tables.text_values import decode, fold, shown, tidy

MAX_LIST_BYTES = 64 << 20

_Row = tuple[int, list[str]]
"""A line's number, and its cells."""

_TITLE_ROWS = 10
_NOT_A_LIST = re.compile(r"[\x01-\x08\x0e-\x19]|\A\s*[\[{<]")
_COMMENT = re.compile(r"^\s*#(?!\S*[0-9]).*|\s#\s.*")
_DIGIT = re.compile(r"\S*[0-9]")
"""Matches where the first word has a digit."""
_ROUNDED = re.compile(r"[0-9](?:[.,][0-9]+)?[eE]\+[0-9]+")


class OptOuts:
    """The list as it is now. No message quotes an id."""

    def __init__(self, options: ReadOptions, table_names: Sequence[str] = ()) -> None:
        """`table_names` are the table's columns, by which a list of some other number is known."""
        path = Path(options.opt_outs or "")
        try:
            ids = _ids(_rows(path), options, table_names)
        except OSError as error:
            raise TableError(
                f"Cannot read the opt-out list {path}: {error.strerror}. Check the path."
            ) from None
        except TableError as error:
            raise TableError(f"The opt-out list {path} cannot be used. {error}") from None
        self._ids = IdReader(options)
        keys = self._ids.keys(pa.array(ids, pa.large_string()))
        # What looks like a title is matched like any id, but counts as one only if the table has it.
        has_title = len(ids) > 1 and not _DIGIT.match(ids[0]) and _DIGIT.match(ids[1])
        self._title = packed(keys[:1][has_id(keys[:1])] if has_title else keys[:0])
        self._listed = np.unique(packed(keys[has_id(keys)]))
        self._found = np.zeros(len(self._listed), bool)

    @property
    def listed(self) -> int:
        return len(self._listed) - int(np.sum(~self._found[np.searchsorted(self._listed, self._title)]))

    @property
    def found(self) -> int:
        """The listed patients that `holds` has met."""
        return int(self._found.sum())

    def lists(self, ids: pa.Array) -> NDArray[np.bool_]:
        """`holds`, for ids as a source spells them."""
        return self.holds(self._ids.keys(ids))

    def holds(self, keys: Keys) -> NDArray[np.bool_]:
        if not len(self._listed):
            return np.zeros(len(keys), bool)
        sought = packed(keys)
        places = np.searchsorted(self._listed, sought) % len(self._listed)
        held: NDArray[np.bool_] = self._listed[places] == sought
        self._found[places[held]] = True
        return held


def _rows(path: Path) -> list[_Row]:
    size = path.stat().st_size
    if size > MAX_LIST_BYTES:
        raise _too_large()
    if not size and path.is_file():
        return []
    kind = detect_format(path)
    if kind == "csv":
        return _text_rows(path)
    if kind == "sql":
        raise TableError("It is a database. Save the ids as text, one to a line.")
    options = ReadOptions(format=kind)
    if kind == "workbook":
        from aliquot.tables.formats.workbook import first_rows_by_sheet

        sheets = list(first_rows_by_sheet(path, options))
        if len(sheets) > 1:
            raise TableError("It has several sheets. Save the one with the ids as a file of its own.")
        if not sheets:
            return []
        options = options.replace(sheet=sheets[0])
    with open_grid(str(path), options) as grid:
        rows = [(1, grid.header.names)]
        for chunk in grid.read(range(len(grid.header.names))):
            columns = (
                [decode(cell or b"") for cell in as_text(cells).to_pylist()] for cells in chunk.columns
            )
            rows += zip(chunk.lines.tolist(), map(list, zip(*columns, strict=True)), strict=True)
    return rows


def _text_rows(path: Path) -> list[_Row]:
    content = bytearray()
    for block in line_blocks(path, detect_encoding(path)):
        content += block
        if len(content) > MAX_LIST_BYTES:
            raise _too_large()
    text = decode(bytes(content))
    if _NOT_A_LIST.search(text):
        raise TableError("It is not a plain list. Save the ids as text, one to a line.")
    lines = [_COMMENT.sub("", line) if "#" in line else line for line in text.splitlines()]
    if lines and lines[0].lower().startswith("sep="):
        lines[0] = ""
    delimiter = max(",;\t|", key="".join(lines[:1_000]).count)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    rows: list[_Row] = []
    try:
        for cells in reader:
            if reader.line_num > len(rows) + 1:
                break
            rows.append((reader.line_num, cells))
        else:
            return rows
    except csv.Error:
        pass
    raise TableError(f"Line {len(rows) + 1} is too long, or has a quotation mark that it does not close.")


def _ids(rows: list[_Row], options: ReadOptions, table_names: Sequence[str]) -> list[str]:
    rows = [(line, cells) for line, cells in rows if any(map(tidy, cells))]
    name = options.local_name(options.patient_id or "")
    ids = _under_heading(
        rows, [name, options.patient_id or "", *options.mapping_for(options.patient_id or "").aliases]
    )
    if ids is None:
        ids = _without_heading(rows, name, table_names)
    for line, text in ids:
        if _ROUNDED.fullmatch(text):
            raise TableError(
                f"A spreadsheet has rounded the id on line {line}. Format the ids as text and save it again."
            )
    return [text for _, text in ids]


def _under_heading(rows: Sequence[_Row], names: Sequence[str]) -> list[tuple[int, str]] | None:
    for start, (_, heading) in enumerate(rows[:_TITLE_ROWS]):
        header = Header([cell.encode() for cell in heading])
        places = sorted({place for name in names for place in header.matches(name)})
        if not places or any(tidy(cell).isdigit() for cell in heading):
            continue
        for line, cells in rows[start + 1 :]:
            if any(map(tidy, cells[len(heading) :])) or not any(map(tidy, cells[places[0] : places[-1] + 1])):
                raise TableError(f"Line {line} has no id, or more cells than the heading. Mend it.")
        # Sorting a list moves its heading down, so what stands above it is taken too.
        others = [*rows[:start], *rows[start + 1 :]]
        return [
            (line, tidy(cells[place])) for line, cells in others for place in places if place < len(cells)
        ]
    return None


def _without_heading(rows: Sequence[_Row], name: str, table_names: Sequence[str]) -> list[tuple[int, str]]:
    fix = f"Give one id to a line, or head the column of ids with {shown(name)}."
    ids = [(line, text) for line, cells in rows for cell in cells if (text := tidy(cell))]
    if ids and fold(ids[0][1]) in set(map(fold, table_names)) - {fold(name)}:
        raise TableError(f"It lists {shown(ids[0][1])}, but patients are told apart by {shown(name)}. {fix}")
    if len(ids) > len(rows) > 1:
        raise TableError(f"It has several columns. {fix}")
    # The first line may be a title.
    for line, text in ids[1:] if 1 < len(ids) == len(rows) and not _DIGIT.match(ids[0][1]) else ids:
        if re.search(r"[\s,;|]", text):
            raise TableError(f"Line {line} may hold more than an id. {fix}")
    return ids


def _too_large() -> TableError:
    return TableError(f"It is larger than the limit of {MAX_LIST_BYTES >> 20} MiB. Keep only the ids.")
