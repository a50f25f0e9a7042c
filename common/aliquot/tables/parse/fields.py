"""Which of a table's columns a read takes, and what for. It follows from the header and the settings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from aliquot.column import Column
from aliquot.errors import TableError
from aliquot.expressions import Expression, Kind
from aliquot.rows import Floats, Integers
from aliquot.study import Study
from aliquot.tables.arrays import filter_cells
from aliquot.tables.formats.statistics import FORMATS
from aliquot.tables.header import Header, list_names, refuse_shared, shared_columns
from aliquot.tables.parse import formula, redcap
from aliquot.tables.parse.column_reader import ColumnReader
from aliquot.tables.parse.own_column import OwnColumn
from aliquot.tables.read_options import ColumnMapping, ReadOptions
from aliquot.tables.text_values import shown

# Of a computed column's keys, these apply to the result. The others apply to the columns that it uses.
_OF_THE_RESULT = {"values", "missing", "factor", "offset", "codes", "other", "exact", "leading_zeros"}
_AS_TEXT: tuple[Kind, str] = ("text", "")


@dataclass(frozen=True)
class Field:
    """A column of the table, as one use reads it."""

    name: str
    """Of the mapping's entry for it."""
    place: int
    entry: ColumnMapping
    reader: ColumnReader | OwnColumn
    compared_as: tuple[Kind, str] = _AS_TEXT
    """For one of the table's own columns: its kind in an expression, and that expression."""

    def cells_from(self, columns: Mapping[int, pa.Array]) -> pa.Array:
        """With value labels in the place of the codes that this use reads by their labels."""
        if isinstance(self.reader, ColumnReader):
            return self.reader.resolve_labels(columns[self.place])
        return self.reader.resolve_labels(columns[self.place], *self.compared_as)


@dataclass(frozen=True)
class Computed:
    key: str
    """What the mapping calls it."""
    expression: Expression
    inputs: dict[str, tuple[int, OwnColumn]]
    """For each name in the expression, the number of its field and its reader."""


@dataclass(frozen=True)
class Records:
    """Some rows, column by column."""

    cells: list[pa.Array]
    cell_lines: list[Integers] | None
    """Where each column's cells stand, if rows were joined."""
    lines: Integers

    def __len__(self) -> int:
        return len(self.lines)

    def lines_of(self, column: int) -> Integers:
        return self.lines if self.cell_lines is None else self.cell_lines[column]

    def where(self, keep: NDArray[Any]) -> "Records":
        if keep.all():
            return self
        cell_lines = self.cell_lines and [lines[keep] for lines in self.cell_lines]
        return Records([filter_cells(cells, keep) for cells in self.cells], cell_lines, self.lines[keep])


class Fields:
    """Raises TableError for a column that the header lacks."""

    def __init__(
        self,
        columns: Sequence[Column],
        options: ReadOptions,
        header: Header,
        table: str,
        also: Sequence[str] = (),
    ) -> None:
        self._options, self.header, self._table = options, header, table
        self.layout = redcap.Layout(header, options)
        self.all: list[Field] = []
        self._inputs: dict[tuple[object, ...], tuple[int, OwnColumn]] = {}
        names = stored_names(options, columns)
        wanted = [options.local_name(name) for name in (*names, *filter(None, [options.patient_id]))]
        found = header.locate(wanted, table)
        refuse_shared(header, names, options, table)
        places = dict(zip(names, found, strict=False))
        self.id_place = found[-1] if options.patient_id else None
        self.readers: list[ColumnReader] = []
        """For the study's columns."""
        self.outputs: list[int | Computed] = []
        """The study's columns and then those in `also`: a field's number, or how it is computed."""
        for column in columns:
            entry = options.mapping_for(column.name)
            if expression := formula.equals_of(options, column.name, column):
                reader = ColumnReader(column, result_options(column.name, options))
                self.outputs.append(self._computed(expression, column.name, entry))
            else:
                reader = ColumnReader(column, options)
                self.outputs.append(self._add(Field(column.name, places[column.name], entry, reader)))
            self.readers.append(reader)
        self.outputs += [self._input(name, "A setting names")[0] for name in also]
        where = formula.where_of(options)
        self.where = self._computed(where) if where else None
        self._keep_by = None
        if options.keep_by:
            _, place, entry = self._resolve(options.keep_by, "--keep-by names")
            self._keep_by = place, OwnColumn(entry, options)

    @property
    def places(self) -> list[int]:
        others = (self._keep_by[0] if self._keep_by else None, self.id_place)
        return [*(field.place for field in self.all), *(place for place in others if place is not None)]

    def ranks(self, cells: Mapping[int, pa.Array], count: int) -> Floats:
        """The row to keep has the least. A row with nothing to keep it by has infinity."""
        if self._keep_by is None:
            return np.zeros(count)
        place, reader = self._keep_by
        ranks = reader.ranks(cells[place])
        return np.where(np.isfinite(ranks), -ranks if self._options.keep == "highest" else ranks, np.inf)

    def _add(self, field: Field) -> int:
        self.all.append(field)
        return len(self.all) - 1

    def _computed(
        self, expression: Expression, name: str = "", entry: ColumnMapping | None = None
    ) -> Computed:
        key = f"equals for {shown(name)}" if entry else "where"
        shared = entry.model_dump(exclude={*_OF_THE_RESULT, "equals"}, exclude_defaults=True) if entry else {}
        words = frozenset(formula.quoted_words(expression))
        # Only a file with value labels needs a field for each expression.
        kinds = dict(expression.reads) if self._options.format in FORMATS else {}
        use = f"The mapping's {key} uses"
        inputs = {
            each: self._input(each, use, shared, words, (kinds[each], expression.text) if kinds else _AS_TEXT)
            for each in expression.names
        }
        return Computed(key, expression, inputs)

    def _input(
        self,
        name: str,
        use: str,
        shared: Mapping[str, Any] = {},
        words: frozenset[str] = frozenset(),
        compared_as: tuple[Kind, str] = _AS_TEXT,
    ) -> tuple[int, OwnColumn]:
        key, place, entry = self._resolve(name, use)
        entry = ColumnMapping(**{**shared, **entry.model_dump(exclude_defaults=True)})
        identity = place, entry.model_dump_json(), words, compared_as
        if identity not in self._inputs:
            reader = OwnColumn(entry, self._options, words)
            self._inputs[identity] = self._add(Field(key, place, entry, reader, compared_as)), reader
        return self._inputs[identity]

    def _resolve(self, name: str, use: str) -> tuple[str, int, ColumnMapping]:
        """One of the table's own columns, with the mapping's entry for it and that entry's name."""
        options, header = self._options, self.header
        places = own_places(header, options, name)
        if len(places) != 1:
            fault = (
                "has it more than once" if places else f"has {list_names(list(filter(None, header.names)))}"
            )
            raise TableError(
                f"{use} the column {shown(name)}, but the header of {self._table} {fault}. Mend the name; "
                "in an expression, text needs quotes and a name with spaces needs backticks."
            )
        entries = self._entries_by_places.get(tuple(places), [])
        keys = [key for key in entries if key.casefold() == name.casefold()] or entries
        if len(keys) != 1:
            return name, places[0], ColumnMapping()
        return keys[0], places[0], options.columns[keys[0]]

    @cached_property
    def _entries_by_places(self) -> dict[tuple[int, ...], list[str]]:
        entries: dict[tuple[int, ...], list[str]] = {}
        for key, entry in self._options.columns.items():
            entries.setdefault(tuple(self.header.matches(entry.local_name or key)), []).append(key)
        return entries


def stored_names(options: ReadOptions, columns: Sequence[Column]) -> list[str]:
    """The study's columns that the table must hold, since the mapping does not compute them."""
    return [column.name for column in columns if not options.mapping_for(column.name).equals]


def result_options(name: str, options: ReadOptions) -> ReadOptions:
    """How the result of a computed column is read."""
    entry = ColumnMapping(**options.mapping_for(name).model_dump(include=_OF_THE_RESULT))
    return ReadOptions(decimal="point", leading_zeros=options.leading_zeros, columns={name: entry})


def own_places(header: Header, options: ReadOptions, name: str) -> list[int]:
    """A name in an expression is the table's own or, failing that, that of an entry with a `from`."""
    return header.matches(name) or header.matches(options.local_name(name))


def own_names(options: ReadOptions, columns: Sequence[Column] | None) -> list[str]:
    """The columns that `keep_by`, `where` and `equals` use: for these study columns, or for any."""
    names = options.columns if columns is None else [column.name for column in columns]
    expressions = [formula.where_of(options), *(formula.equals_of(options, name) for name in names)]
    used = [name for expression in expressions if expression for name in expression.names]
    return list(dict.fromkeys([*filter(None, [options.keep_by]), *used]))


def missing_columns(study: Study, options: ReadOptions, header: Header) -> list[str]:
    """The table's own names are not given, since the answer may go to a coordinator."""

    def has_inputs(expression: Expression | None) -> bool:
        return not expression or all(len(own_places(header, options, name)) == 1 for name in expression.names)

    def is_given(column: Column) -> bool:
        if not options.mapping_for(column.name).equals:
            return len(header.matches(options.local_name(column.name))) == 1
        try:
            return has_inputs(formula.equals_of(options, column.name, column))
        except TableError:
            # The study wants another type than the expression gives.
            return False

    shared = shared_columns(header, stored_names(options, study.held_columns), options)
    missing = [column.name for column in study.held_columns if column.name in shared or not is_given(column)]
    return missing if has_inputs(formula.where_of(options)) else [*missing, "the mapping's where"]
