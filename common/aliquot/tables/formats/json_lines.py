"""JSON Lines: one object a line. The columns are settled once, so no line can add or remove one."""

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import pyarrow as pa

from aliquot.errors import TableError
from aliquot.tables.formats.grid import Chunk, Grid, Oddity, chunk_rows
from aliquot.tables.formats.text import line_blocks
from aliquot.tables.header import Header
from aliquot.tables.read_options import ReadOptions
from aliquot.tables.text_values import spell

MAX_LINE_BYTES = 32 << 20
MAX_KEYS = 5_000
MAX_DEPTH = 8

_FIRST_LINES = 20
# Whole numbers stay as they are written, since an id may have more digits than a float holds.
_DECODER = json.JSONDecoder(parse_int=str, strict=False)


def is_json_lines(path: Path, encoding: str) -> bool:
    """Whether at least half of the first lines are objects, so that no single line decides."""
    with closing(line_blocks(path, encoding, has_header=False)) as blocks:
        lines = [line for line in next(blocks, b"").split(b"\n", _FIRST_LINES)[:-1] if line.strip()]
    objects = sum(line.startswith(b"{") and _object(line) is not None for line in lines)
    return 2 * objects >= len(lines) > 0


def count_keys(path: Path, encoding: str) -> tuple[Counter[str], int]:
    """In how many lines each key stands, in the order of first appearance; and how many lines there are."""
    counts: Counter[str] = Counter()
    lines = 0
    for block in line_blocks(path, encoding, has_header=False):
        for line in filter(bytes.strip, block.split(b"\n")):
            counts.update((_cells(line) or {}).keys())
            lines += 1
        if len(counts) > MAX_KEYS:
            raise TableError(
                f"{path} has more than the limit of {MAX_KEYS:,} keys. Name those that are columns in a "
                '--mapping file, as in keys = ["id", "age"].'
            )
    return counts, lines


@contextmanager
def open_json_lines(path: Path, options: ReadOptions) -> Iterator[Grid]:
    keys = options.keys or ()
    with closing(line_blocks(path, options.encoding or "utf-8", has_header=False)) as blocks:
        yield Grid(
            Header([spell(key) for key in keys]), lambda places: _chunks(blocks, [keys[i] for i in places])
        )


def _chunks(blocks: Iterator[bytes], keys: Sequence[str]) -> Iterator[Chunk]:
    first, step = 1, chunk_rows(len(keys))
    parse = _cells if any("." in key for key in keys) else _object
    for block in blocks:
        lines = block.split(b"\n")[:-1]
        filled = [place for place, line in enumerate(lines) if line.strip(b" \t\r\x1a")]
        for start in range(0, len(filled), step):
            places = filled[start : start + step]
            rows = [parse(lines[place]) for place in places]
            columns = [
                pa.array([_spelled(row.get(key)) if row else None for row in rows], pa.large_binary())
                for key in keys
            ]
            oddities = [Oddity.NOT_AN_OBJECT if row is None else Oddity.NONE for row in rows]
            yield Chunk(columns, first + np.array(places), np.array(oddities, np.uint8))
        first += len(lines)


def _cells(line: bytes) -> dict[str, object] | None:
    """The line's values by key, with a.b for a key within another. None if the line is no object."""
    row = _object(line)
    return row and _flattened(row, "", MAX_DEPTH)


def _object(line: bytes) -> dict[str, object] | None:
    if len(line) > MAX_LINE_BYTES:
        return None
    try:
        row = _DECODER.decode(line.decode(errors="surrogateescape").lstrip("\ufeff"))
    except (ValueError, RecursionError):
        return None
    return row if isinstance(row, dict) else None


def _flattened(values: dict[str, object], prefix: str, depth: int) -> dict[str, object]:
    cells: dict[str, object] = {}
    for key, value in values.items():
        name = prefix + (key if key.isascii() else key.encode(errors="replace").decode())
        if isinstance(value, dict) and depth:
            cells |= _flattened(value, f"{name}.", depth - 1)
        else:
            cells[name] = value
    return cells


def _spelled(value: object) -> bytes | None:
    if isinstance(value, str):
        try:
            return value.encode(errors="surrogateescape")
        except UnicodeEncodeError:
            return spell(value)
    if isinstance(value, list | dict):
        return b"<list>" if value and isinstance(value, list) else None
    return spell(value)
