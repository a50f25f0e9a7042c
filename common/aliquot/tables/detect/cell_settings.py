"""The settings for single cells that settling fills in or refuses: day numbers, zeros and labels."""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from aliquot.column import Column
from aliquot.errors import TableError
from aliquot.study import Study
from aliquot.tables.arrays import as_text, to_numpy
from aliquot.tables.check.mapping_keys import mapping_faults
from aliquot.tables.formats.grid import Chunk
from aliquot.tables.header import Header, refuse_shared
from aliquot.tables.parse.cell_rule import UNKNOWN, label_values
from aliquot.tables.parse.column_reader import ColumnReader
from aliquot.tables.read_options import ColumnMapping, ReadOptions
from aliquot.tables.text_values import shown

_DAY_NUMBER = r"^ *-?[0-9]{3,5}(?:[.,][0-9]*)? *$"
_YEAR_OR_CODE = re.compile(rb" *(?:1[89][0-9]{2}|2[01][0-9]{2}|-?([0-9])\1+)(?:[.,][0-9]*)? *")
# Below this share a number of three or four digits is taken for a slip of the keyboard.
_SHARE_OF_CELLS = 0.05
_MAX_CELLS_SEEN = 50_000
_FIRST_CELLS = 2_000
_FAULTS_SHOWN = 5


@dataclass
class _DayNumbers:
    """The numbers in one date column that no origin is known for."""

    reader: ColumnReader
    place: int
    filled: int = 0
    count: int = 0
    has_five_digits: bool = False
    first: tuple[int, bytes] | None = None

    def add(self, chunk: Chunk) -> None:
        cells = chunk.columns[self.place]
        if self.filled >= _MAX_CELLS_SEEN or pa.types.is_temporal(cells.type):
            return
        cells = as_text(cells)
        self.filled += len(cells) - cells.null_count
        rows = np.flatnonzero(to_numpy(pc.match_substring_regex(cells, _DAY_NUMBER).fill_null(False)))
        rows = rows[self.reader.values(cells.take(rows)) == UNKNOWN]
        for row, cell in zip(rows, cells.take(rows).to_pylist(), strict=True):
            if not _YEAR_OR_CODE.fullmatch(cell):
                self.count += 1
                self.has_five_digits |= cell.strip()[:5].isdigit() and len(cell.strip()) >= 5
                self.first = self.first or (chunk.lines[row], cell)

    @property
    def need_an_origin(self) -> bool:
        return self.has_five_digits or self.count >= max(1, _SHARE_OF_CELLS * self.filled)


class CellSettings:
    """Refuses what the header shows to be wrong as soon as it is built, and then watches the rows."""

    def __init__(
        self, header: Header, options: ReadOptions, study: Study | None, table: str, *, is_inferred: bool
    ) -> None:
        self._header, self._table = header, table
        has_labels = _has_labels(header, options)
        self._defaults = {"date_origin": "unknown", "leading_zeros": "keep", "labels": has_labels}
        is_guess = options.labels is None and not has_labels
        options = options.with_defaults(**self._defaults)
        if faults := mapping_faults(options, None if is_inferred else study, header):
            more = [f"There are {len(faults) - _FAULTS_SHOWN} more."] * (len(faults) > _FAULTS_SHOWN)
            raise TableError("\n".join(faults[:_FAULTS_SHOWN] + more))
        columns = (
            [each for each in study.held_columns if not options.mapping_for(each.name).equals]
            if study
            else []
        )
        refuse_shared(header, [column.name for column in columns], options, table)
        self._watched = [
            _DayNumbers(ColumnReader(column, options), place)
            for column in columns
            if column.type == "date"
            and (options.mapping_for(column.name).date_origin or options.date_origin) == "unknown"
            for place in header.matches(options.local_name(column.name))
        ]
        named: dict[str, Column | None] = dict.fromkeys(options.columns)
        if study:
            named = {column.name: column for column in columns}
        self._labels = {
            place: labels
            for name, column in named.items()
            if is_guess and (labels := _telltale_labels(column, options.mapping_for(name)))
            for place in header.matches(options.local_name(name))
        }

    @property
    def saw_dates(self) -> bool:
        """Whether any column was searched for day numbers."""
        return bool(self._watched)

    def add(self, chunk: Chunk) -> None:
        """The chunk holds every column of the table."""
        for column in self._watched:
            column.add(chunk)
        for place, labels in self._labels.items():
            cells = as_text(chunk.columns[place])
            if len(rows := np.flatnonzero(to_numpy(pc.is_in(cells, pa.array(labels, cells.type))))):
                raise TableError(
                    f"{shown(cells[rows[0]].as_py())} in column {shown(self._header.names[place])} on line "
                    f"{chunk.lines[rows[0]]} of {self._table} is a label and no code, so the column is "
                    "ambiguous: other cells could be either. Settle it with --set labels=true if the export "
                    "holds labels, or --set labels=false if it holds codes."
                )

    def settle(self, options: ReadOptions) -> ReadOptions:
        for column in self._watched:
            if column.first and column.need_an_origin:
                line, cell = column.first
                raise TableError(
                    f"{shown(cell)} in column {shown(self._header.names[column.place])} on line {line} "
                    f"of {self._table} is ambiguous: it is a day number, and programs count from different "
                    "days. Settle it with --set date_origin=excel (from 1899-12-30), sas (1960, as Stata) or "
                    "unix (1970, as R), or none if numbers are not dates. A --mapping file can set "
                    "date_origin for each column."
                )
        return options.with_defaults(**self._defaults)


def with_bare_numbers(chunk: Chunk, header: Header) -> list[str]:
    """The columns whose first cells would need an origin, were a later study to take them for dates."""
    found = []
    for name, cells in zip(header.names, chunk[:_FIRST_CELLS].columns, strict=True):
        numbers = pc.match_substring_regex(as_text(cells), _DAY_NUMBER).true_count
        if name and numbers >= max(1, _SHARE_OF_CELLS * (len(cells) - cells.null_count)):
            found.append(name)
    return found


def needed_from_rows(options: ReadOptions, study: Study) -> list[str]:
    """The table's settings for whose lack a cell of the study's columns could be refused."""
    entries = [(column, options.mapping_for(column.name)) for column in study.held_columns]
    has_dates = any(column.type == "date" and not entry.date_origin for column, entry in entries)
    return ["date_origin"] * has_dates + ["labels"] * any(_telltale_labels(*each) for each in entries)


def _telltale_labels(column: Column | None, mapping: ColumnMapping) -> list[bytes]:
    """Where some label is another choice's code, the labels that are no code."""
    labels = label_values(column, mapping) if column else mapping.label_values
    listed = dict(column.codes) if column else {}
    codes = {code: level for level, texts in listed.items() for code in texts} | mapping.values
    if all(codes.get(label, level) == level for label, level in labels.items()):
        return []
    return [label.encode() for label in labels if label not in codes]


def _has_labels(header: Header, options: ReadOptions) -> bool | None:
    """Whether most columns go by an alias. None where no `label_values` make it matter."""
    if not any(mapping.label_values for mapping in options.columns.values()):
        return None
    found = (
        header.closest(options.local_name(name)) for name, each in options.columns.items() if each.aliases
    )
    by_alias = [distance[1] for distance, places in found if places]
    return 2 * sum(by_alias) > len(by_alias)
