"""Finding the table in a file: its delimiter or sheet, and its header under any title rows."""

import re
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from aliquot.errors import TableError
from aliquot.limits import MAX_TABLE_COLUMNS
from aliquot.tables.detect.unnamed_column import find_unnamed_column
from aliquot.tables.formats.delimited import first_rows
from aliquot.tables.formats.grid import Cells
from aliquot.tables.formats.text import detect_encoding, first_block, line_blocks
from aliquot.tables.header import Header, check_width, list_names
from aliquot.tables.read_options import DELIMITERS, ReadOptions
from aliquot.tables.text_values import shown

_NUMERIC = re.compile(rb"\s*[-+<>]?[0-9.][-+0-9.,/: eET]*\s*")
_DECLARED_DELIMITER = re.compile(rb'"?sep=([,;|\t])', re.IGNORECASE)
_ROWS_SEARCHED = 60
# Some exports pad a cell's end with NUL.
_CONTROL_BYTE = re.compile(rb"[\x01-\x08\x0e-\x19\x1b-\x1f\x7f]|\0[^\0\s,;|\"]")


@dataclass(frozen=True)
class _Candidate:
    """One way to read the start of a file."""

    line: int
    header: Cells
    body: list[Cells]
    names_found: int

    @property
    def merit(self) -> tuple[int, bool, float, int]:
        width = len(self.header)
        fitting = sum(width <= len(row) <= width + 1 for row in self.body)
        return self.names_found, width > 1, round(fitting / len(self.body), 1) if self.body else 0.0, width


def settle_text_layout(path: Path, options: ReadOptions, names: Sequence[str]) -> ReadOptions:
    """`names` are columns that the header is known to hold; there may be none."""
    encoding = options.encoding or detect_encoding(path)
    with closing(line_blocks(path, encoding)) as blocks:
        text = next(blocks, b"")
    declared = _DECLARED_DELIMITER.match(text)
    known = options.delimiter or (declared[1].decode() if declared else None)
    first_line = options.header_row or (2 if declared else 1)
    candidates = {}
    for delimiter in [known] if known else DELIMITERS.values():
        if candidate := _find_header(first_rows(text, delimiter, first_line), options, names):
            candidates[delimiter] = candidate
            if candidate.names_found == len(names) > 1:
                break
    if not candidates:
        raise _no_header(path, options)
    delimiter, best = max(candidates.items(), key=lambda item: item[1].merit)
    if not best.names_found:
        _refuse_binary(path, encoding, delimiter, best)
    _check_header(best, path, options)
    options = options.with_defaults(encoding=encoding, delimiter=delimiter, header_row=best.line)
    if options.unnamed_column is None:
        options = options.replace(unnamed_column=find_unnamed_column(text, path, options))
    return options


def _refuse_binary(path: Path, encoding: str, delimiter: str, found: _Candidate) -> None:
    """In a file that is not text, what passes for a header may hold the bytes of patients' rows."""
    last_line = found.line + b"".join(_filled(found.header)).count(b"\n")
    text = first_block(path, encoding)
    line_end = re.search(rb"\r*+\n|\r", text)
    lines = text.split(line_end[0][-1:] if line_end else b"\n", last_line)[:last_line]
    if _CONTROL_BYTE.search(b"\n".join(lines).replace(delimiter.encode(), b",")):
        raise TableError(
            f"{path} has control bytes where its header should be, so it is not a table in text. Export the "
            "table as CSV, Parquet or .xlsx, or give its encoding with --set encoding=NAME."
        )


def settle_sheet_layout(path: Path, options: ReadOptions, names: Sequence[str]) -> ReadOptions:
    from aliquot.tables.formats.workbook import first_rows_by_sheet

    candidates = {
        sheet: candidate
        for sheet, rows in first_rows_by_sheet(path, options).items()
        if (candidate := _find_header(rows, options, names))
    }
    if not candidates:
        raise _no_header(path, options)
    # A sheet of one column, beside wider ones, holds remarks.
    merits = {
        sheet: (found.names_found, len(_filled(found.header)) > 1) for sheet, found in candidates.items()
    }
    sheets = [sheet for sheet, merit in merits.items() if merit == max(merits.values())]
    if len(sheets) > 1:
        raise TableError(
            f"The table could be on any of the sheets {list_names(sheets)} of {path}. Use --sheet NAME."
        )
    _check_header(candidates[sheets[0]], path, options)
    return options.replace(sheet=sheets[0], header_row=candidates[sheets[0]].line)


def _find_header(
    rows: list[tuple[int, Cells]], options: ReadOptions, names: Sequence[str]
) -> _Candidate | None:
    """The row with the most of the names; failing that, the fullest row above the first numbers."""
    searched = rows[: 1 if options.header_row else _ROWS_SEARCHED]
    filled = [index for index, (_, cells) in enumerate(searched) if _filled(cells)]
    if not filled:
        return None
    # A few rows past the limit, under the first, are faulty records. They must not get the table refused.
    too_wide = [index for index in filled[1:] if len(rows[index][1]) > MAX_TABLE_COLUMNS]
    if too_wide and 2 * len(too_wide) < len(filled):
        others = [row for index, row in enumerate(rows) if index not in too_wide]
        return _find_header(others, options, names)
    found = dict.fromkeys(filled, 0)
    for index in filled if names else ():
        header = Header(rows[index][1])
        header.add_aliases(options.aliases())
        found[index] = sum(bool(header.matches(name)) for name in names)
        if found[index] == len(names):
            break
    best = max(found, key=found.__getitem__)
    if not found[best]:
        best = _fullest_above_numbers([cells for _, cells in searched], filled)
    body = [cells for _, cells in rows[best + 1 :] if _filled(cells)]
    return _Candidate(*rows[best], body, found[best])


def _fullest_above_numbers(rows: Sequence[Cells], filled: Sequence[int]) -> int:
    counts = {index: len(_filled(rows[index])) for index in filled}
    usual = sorted(counts.values())[len(counts) // 2]
    # Titles have few cells, and details such as "Exported, 2024-01-31" have a number or come before a gap.
    worded = [index for index in filled if not _is_mostly_numbers(rows[index])]
    start = next((index for index in worded if counts[index] > usual / 2), None)
    if start is None:
        return filled[0]
    above = [start]
    for index in range(start + 1, min(start + 6, len(rows))):
        if any(map(is_numeric, _filled(rows[index]))):
            # Numbers start here, so a gap just above the last row of words sets a title apart.
            if len(above) > 1 and above[-1] - above[-2] > 1 and counts[above[-1]] >= counts[start]:
                return above[-1]
            names = {row: counts[row] - len(_recurring(rows[row], rows[row + 1 :])) for row in above}
            return max(above, key=lambda row: names[row] + _has_index_column(rows[row]))
        if index in counts:
            above.append(index)
    return start


def is_numeric(cell: bytes) -> bool:
    """A number, a date or a time."""
    return _NUMERIC.fullmatch(cell) is not None


def _has_index_column(cells: Cells) -> bool:
    return not cells[0] and all(cells[1:])


def _filled(cells: Cells) -> list[bytes]:
    return [cell for cell in cells if cell and cell.strip()]


def _is_mostly_numbers(cells: Cells) -> bool:
    filled = _filled(cells)
    return 2 * sum(map(is_numeric, filled)) >= len(filled)


def _recurring(cells: Cells, below: Sequence[Cells]) -> list[bytes]:
    """Cells that come again in their own column, as values do and names seldom do."""
    # A header may itself come again, where exports were joined end to end.
    others = [row for row in below if _filled(row) != _filled(cells)]
    return _filled(
        [cell for place, cell in enumerate(cells) if any(row[place : place + 1] == [cell] for row in others)]
    )


def _check_header(candidate: _Candidate, path: Path, options: ReadOptions) -> None:
    check_width(len(candidate.header), path)
    if options.header_row or candidate.names_found:
        return
    cells, values = _filled(candidate.header), _recurring(candidate.header, candidate.body)
    if _is_mostly_numbers(candidate.header):
        values = list(filter(is_numeric, cells))
    elif len(values) < max(2, len(cells) / 3):
        return
    raise TableError(
        f"{path} seems to have no header: line {candidate.line} holds values such as {shown(values[0])}. "
        "Add a line of column names, or point at it with --set header_row=N."
    )


def _no_header(path: Path, options: ReadOptions) -> TableError:
    if options.header_row:
        return TableError(
            f"Line {options.header_row} of {path} is empty. Set header_row to the header's line."
        )
    return TableError(f"{path} has no header near its start. Export it again, or use --set header_row=N.")
