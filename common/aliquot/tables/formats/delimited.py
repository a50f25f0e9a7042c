"""CSV and its kin. Arrow parses blocks of well-formed lines; other blocks are mended first."""

import codecs
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from aliquot.errors import TableError
from aliquot.limits import MAX_TABLE_COLUMNS
from aliquot.tables.formats.grid import HEAD_ROWS, Cells, Chunk, Grid, Oddity
from aliquot.tables.formats.records import Record, Splitter
from aliquot.tables.formats.text import BLOCK_BYTES, line_blocks
from aliquot.tables.header import Header
from aliquot.tables.read_options import ReadOptions

_BLANK_LINE = re.compile(rb"[ \r\x0c\x1a]*+\n|\t[ \t\r]*+\n")
_BLANK_LINE_BETWEEN_TABS = re.compile(rb"[ \r\x0c\x1a]*+\n")
_NO_DELIMITER = b"\x1f"
_MAX_KEPT_CELL = 1 << 16
_MAX_PLAIN_BLOCK = 64 << 20
# Blocks are joined for a wide table, since each column of a chunk has a fixed cost.
_CHUNK_BYTES_A_COLUMN = 1 << 10
# Short rows are filled up, so a small block could otherwise take any memory.
_MAX_MENDED_CELLS = 8 << 20


def first_rows(
    text: bytes, delimiter: str, first_line: int = 1, count: int = HEAD_ROWS
) -> list[tuple[int, Cells]]:
    """The rows at the start of some text, each with its line. A row is cut just past the limit on columns."""
    splitter = Splitter(delimiter.encode(), None, multiline=True)
    rows: list[tuple[int, Cells]] = []
    position, line = _start_of_line(text, first_line), first_line
    while position < len(text) and len(rows) < count:
        record = splitter.record(text, position, is_all=True)
        assert record is not None
        rows.append((line, record.cells[: MAX_TABLE_COLUMNS + 2]))
        position, line = record.end, line + text.count(b"\n", position, record.end)
    return rows


@contextmanager
def open_delimited(path: Path, options: ReadOptions) -> Iterator[Grid]:
    delimiter = (options.delimiter or ",").encode()
    with closing(line_blocks(path, options.encoding or "utf-8")) as blocks:
        text = next(blocks, b"")
        start = _start_of_line(text, options.header_row or 1)
        splitter = Splitter(delimiter, None, multiline=True)
        header = splitter.record(text, start, is_all=True) if start < len(text) else None
        if header is None:
            raise TableError(f"{path} ends before its header on line {options.header_row}. Export it again.")
        names = header.cells
        if options.unnamed_column in ("first", "last"):
            names = [None, *names] if options.unnamed_column == "first" else [*names, None]
        body = chain([text[header.end :]], blocks)
        first_line = text.count(b"\n", 0, header.end) + 1

        columns = Header(names)
        columns.add_aliases(options.aliases())
        ids = columns.matches(options.local_name(options.patient_id)) if options.patient_id else []

        def read(places: Sequence[int]) -> Iterator[Chunk]:
            parser = _Parser(delimiter, len(names), places, options.multiline, ids[0] if ids else None)
            return parser.chunks(body, first_line)

        yield Grid(columns, read)


def _start_of_line(text: bytes, line: int) -> int:
    position = 0
    for _ in range(line - 1):
        position = text.find(b"\n", position) + 1 or len(text)
    return position


def _joined(blocks: Iterator[bytes], size: int) -> Iterator[bytes]:
    if size <= BLOCK_BYTES:
        yield from blocks
        return
    while joined := list(islice(blocks, math.ceil(size / BLOCK_BYTES))):
        yield b"".join(joined)


def _shortened(cell: bytes) -> bytes:
    """Within what Arrow can hold, and still too long to be any value."""
    cell = cell.strip()
    return cell if len(cell) <= _MAX_KEPT_CELL else cell[:_MAX_KEPT_CELL] + b"..."


@contextmanager
def _signals_left_to_python() -> Iterator[None]:
    """Arrow's own handler loses a Ctrl-C or SIGTERM that comes as it finishes a block."""
    pa.enable_signal_handlers(False)
    try:
        yield
    finally:
        pa.enable_signal_handlers(True)


class _Parser:
    def __init__(
        self, delimiter: bytes, width: int, places: Sequence[int], multiline: object, id_place: int | None
    ) -> None:
        # With one column a whole line is the cell, so that 70,5 is not cut short.
        self._delimiter = delimiter if width > 1 else _NO_DELIMITER
        self._width, self._places, self._id_place = width, places, id_place
        self._splitter = Splitter(
            self._delimiter, width, multiline=multiline is not False, rows_in_cells=multiline != "unknown"
        )
        self._blank_line = _BLANK_LINE_BETWEEN_TABS if delimiter == b"\t" else _BLANK_LINE
        self._beside_quote = np.zeros(256, bool)
        self._beside_quote[list(self._delimiter + b'"\r\n')] = True

    def chunks(self, blocks: Iterator[bytes], line: int) -> Iterator[Chunk]:
        rest = b""
        size = min(self._width * _CHUNK_BYTES_A_COLUMN, _MAX_PLAIN_BLOCK // 2)
        for block in chain(_joined(blocks, size), [None]):
            text, rest = rest + (block or b""), b""
            if not text:
                continue
            columns = self._parse_if_regular(text)
            if columns is not None:
                yield Chunk.regular(columns, line)
                line += len(columns[0])
                continue
            start = 0
            while True:
                chunk, end = self._mend(text, start, line, is_all=block is None)
                start, line = end, line + text.count(b"\n", start, end)
                if chunk is None:
                    break
                yield chunk
            rest = text[end:]

    def _parse_if_regular(self, text: bytes) -> list[pa.Array] | None:
        if len(text) > _MAX_PLAIN_BLOCK:
            return None
        codes = np.frombuffer(text, np.uint8)
        line_ends = codes == ord("\n")
        if b"\r" in text and np.any((codes[:-1] == ord("\r")) > line_ends[1:]):
            return None
        if b'"' in text:
            quotes = np.flatnonzero(codes == ord('"'))
            if len(quotes) % 2:
                return None
            # What comes before each opening quote and after each closing one.
            quotes[0::2] -= 1
            quotes[1::2] += 1
            if not self._beside_quote.take(codes.take(quotes)).all():
                return None
        try:
            columns = self._parse(text)
        except pa.ArrowInvalid:
            return None
        return columns if len(columns[0]) == np.count_nonzero(line_ends) else None

    def _mend(self, text: bytes, position: int, line: int, *, is_all: bool) -> tuple[Chunk | None, int]:
        """The next rows that can be told apart so far, and where the rest of the text starts."""
        parts: list[bytes] = []
        lines: list[int] = []
        oddities = bytearray()
        may_copy = len(text) <= _MAX_PLAIN_BLOCK
        while position < len(text) and len(lines) * self._width < _MAX_MENDED_CELLS:
            if may_copy and (run := self._splitter.regular_lines.match(text, position)):
                count = run[0].count(b"\n")
                parts.append(run[0])
                lines.extend(range(line, line + count))
                oddities.extend(bytes(count))
                position, line = run.end(), line + count
            elif self._width > 1 and (blank := self._blank_line.match(text, position)):
                position, line = blank.end(), line + 1
            elif record := self._splitter.record(text, position, is_all=is_all):
                record = self._without_shifted_id(record)
                parts.append(self._rewrite(record.cells))
                lines.append(line)
                oddities.append(record.oddity)
                position, line = record.end, line + text.count(b"\n", position, record.end)
            else:
                break
        if not parts:
            return None, position
        return Chunk(self._parse(b"".join(parts)), np.array(lines), np.array(oddities, np.uint8)), position

    def _without_shifted_id(self, record: Record) -> Record:
        """One patient's rows would count as many patients if a visit's number stood in the id's place."""
        place, cells = self._id_place, record.cells
        if place is None or len(cells) == self._width or (place == 0 and len(cells) < self._width):
            return record
        # A pair of quotes is no id, but the row still counts among a footer's rows.
        cells = [b"" if index == place and cell is not None else cell for index, cell in enumerate(cells)]
        return Record(cells, record.end, Oddity.NO_ID)

    def _rewrite(self, cells: Cells) -> bytes:
        cells = cells[: self._width] + [None] * (self._width - len(cells))
        quoted = (b"" if cell is None else b'"%b"' % _shortened(cell).replace(b'"', b'""') for cell in cells)
        return self._delimiter.join(quoted) + b"\n"

    @_signals_left_to_python()
    def _parse(self, text: bytes) -> list[pa.Array]:
        if text.startswith(codecs.BOM_UTF8):
            # Arrow drops one from the start, though here it belongs to a cell.
            text = codecs.BOM_UTF8 + text
        wanted = [str(place) for place in sorted(set(self._places))]
        table = csv.read_csv(
            pa.BufferReader(text),
            csv.ReadOptions(
                use_threads=False,
                block_size=len(text) + 1,
                column_names=[str(place) for place in range(self._width)],
            ),
            csv.ParseOptions(
                delimiter=self._delimiter.decode(),
                newlines_in_values=True,
                ignore_empty_lines=self._width > 1,
            ),
            csv.ConvertOptions(
                column_types=dict.fromkeys(wanted, pa.binary()),
                include_columns=wanted,
                null_values=[""],
                strings_can_be_null=True,
                quoted_strings_can_be_null=False,
            ),
        )
        columns = (table[str(place)] for place in self._places)
        return [cells.chunk(0) if cells.num_chunks == 1 else cells.combine_chunks() for cells in columns]
