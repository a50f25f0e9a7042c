"""Where the rows and cells of delimited text begin and end.

Text that follows RFC 4180 is read as it says. A quote that does not fit is an ordinary character, so
that it cannot swallow the rows after it.
"""

import re
from dataclasses import dataclass

from aliquot.tables.formats.grid import Cells, Oddity

MAX_MULTILINE_ROW_BYTES = 32 << 20

_MANY_ROWS = 10
_NARROW = 3


@dataclass(frozen=True)
class Record:
    cells: Cells
    """None for a cell with nothing in it; empty bytes for a pair of quotes."""
    end: int
    oddity: Oddity = Oddity.NONE


class Splitter:
    """Splits text that ends in a line feed. `width` is the header's, or None until that is known.

    Without `rows_in_cells`, lines that look like whole rows are never joined, whatever their quotes say.
    """

    def __init__(
        self, delimiter: bytes, width: int | None, *, multiline: bool, rows_in_cells: bool = True
    ) -> None:
        self._delimiter, self._width, self._multiline = delimiter, width, multiline
        self._rows_in_cells = rows_in_cells
        mark = re.escape(delimiter)
        pad = b"" if delimiter == b" " else b" *+"
        end = pad + rb"(%b|\r*+\n)" % mark
        in_line = rb'[^"\n]*+(?:""[^"\n]*+)*'
        across_lines = rb'[^"]*+(?:""[^"]*+)*'
        self._quoted_in_line = re.compile(rb'%b"(%b)"%b' % (pad, in_line, end))
        self._quoted = re.compile(rb'%b"(%b)"%b' % (pad, across_lines, end))
        self._unclosed = re.compile(rb'%b"%b\Z' % (pad, across_lines))
        self._plain = re.compile(rb"([^%b\n]*+)(%b|\n)" % (mark, mark))
        cell = rb'(?:"%b"|[^"%b\r\n]*+)' % (in_line, mark)
        self.regular_lines = re.compile(
            rb"(?:%b(?:%b%b){%d}\r?\n){1,500}" % (cell, mark, cell, (width or 1) - 1)
        )
        """Lines that are each one well-formed row."""

    def record(self, text: bytes, start: int, *, is_all: bool) -> Record | None:
        """The row at `start`; None if that depends on text that is yet to come."""
        line = self._line(text, start)
        if not self._multiline or line.oddity != Oddity.STRAY_QUOTE:
            return line
        cells: Cells = []
        position = start
        while True:
            if match := self._quoted.match(text, position):
                cells.append(match[1].replace(b'""', b'"'))
            elif (match := self._plain.match(text, position)) and b'"' not in match[1]:
                cells.append(match[1].rstrip(b"\r") or None)
            else:
                may_close = not is_all and len(text) - start <= MAX_MULTILINE_ROW_BYTES
                return None if may_close and self._unclosed.match(text, position) else line
            position = match.end()
            if match[2] != self._delimiter:
                break
        if position - start > MAX_MULTILINE_ROW_BYTES or self._misfit(cells) in (Oddity.SHORT, Oddity.LONG):
            return line
        if not self._are_rows(text[start : position - 1].split(b"\n")):
            return Record(cells, position, Oddity.MULTILINE)
        return Record(cells, position, Oddity.ROWS_IN_CELL) if self._rows_in_cells else line

    def _are_rows(self, lines: list[bytes]) -> bool:
        """A ragged or blank line among them must hide nothing."""
        widths = [
            len(self._line(line + b"\n", 0).cells) if b'"' in line else line.count(self._delimiter) + 1
            for line in lines
            if line.strip()
        ]
        width = self._width or 0
        # In a narrow table, a line of prose often has as many commas as a row.
        if width in widths[1:-1] and (width > _NARROW or not self._rows_in_cells):
            return True
        return widths.count(width) >= _MANY_ROWS or 2 * widths.count(width) > len(widths)

    def _line(self, text: bytes, start: int) -> Record:
        end = text.index(b"\n", start) + 1
        line = text[start:end]
        if b'"' not in line:
            cells: Cells = [cell or None for cell in line.rstrip(b"\r\n").split(self._delimiter)]
            return Record(cells, end, self._misfit(cells))
        cells, position, is_stray = [], 0, False
        while position < len(line):
            if match := self._quoted_in_line.match(line, position):
                cells.append(match[1].replace(b'""', b'"'))
            elif match := self._plain.match(line, position):
                cells.append(match[1].rstrip(b"\r") or None)
                is_stray |= b'"' in match[1]
            position = match.end() if match else len(line)
        return Record(cells, end, Oddity.STRAY_QUOTE if is_stray else self._misfit(cells))

    def _misfit(self, cells: Cells) -> Oddity:
        if self._width is None:
            return Oddity.NONE
        if len(cells) < self._width:
            return Oddity.SHORT
        if len(cells) == self._width:
            return Oddity.NONE
        return Oddity.LONG if any(cell and cell.strip() for cell in cells[self._width :]) else Oddity.PADDED
