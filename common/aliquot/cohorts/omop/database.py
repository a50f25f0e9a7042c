"""OMOP tables in a database. Each is read by one SELECT of plain columns, with bound values.

No query casts, computes, joins or sorts, so no cell can make one fail, and none knows who is in a cohort.
"""

import datetime as dt
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import partial
from operator import itemgetter
from types import NoneType
from typing import Any

import pyarrow as pa
import sqlalchemy as sa

from aliquot.cohorts.omop.cdm import FIRST_ROWS, REQUIRED, VOCABULARY, Among, spellings
from aliquot.cohorts.omop.cells import MAX_FLOAT_ID
from aliquot.errors import TableError
from aliquot.tables.arrays import from_values
from aliquot.tables.formats.database import load_driver, public_url, without_driver_errors
from aliquot.tables.formats.database_sessions import Run, open_session
from aliquot.tables.formats.database_url import parse_url
from aliquot.tables.header import list_names
from aliquot.tables.read_options import ReadOptions

# The most ids that are bound for one field. Beyond it their range is asked for, and the site filters.
_MAX_BOUND = {"postgresql": 30_000, "mysql": 30_000, "mariadb": 30_000, "sqlite": 15_000}
_MAX_BOUND_ELSEWHERE = 1_000
_ARROW_TYPES = {
    int: pa.int64(),
    float: pa.float64(),
    bytes: pa.large_binary(),
    str: pa.large_string(),
    dt.date: pa.date32(),
}
_SYSTEM_SCHEMAS = ("information_schema", "performance_schema", "mysql", "sys")


def _explained(location: str) -> AbstractContextManager[None]:
    fix = "Check the URL and the account's rights. A database that is not an OMOP CDM needs --query."
    return without_driver_errors(location, "Cannot read OMOP's tables in", fix)


def _plain_type(kind: object) -> sa.types.TypeEngine[Any] | None:
    """What values are bound as. An id may be too large for the column's own type."""
    if isinstance(kind, sa.Integer | sa.Numeric | sa.Float):
        return sa.BigInteger()
    return sa.String() if isinstance(kind, sa.String) else None


class _Catalogue:
    """The names of schemas, tables and columns, in whatever case the database has them."""

    def __init__(self, connection: sa.Connection) -> None:
        self._inspector = sa.inspect(connection)

    def tables(self, schema: str | None) -> dict[str, str]:
        names = [*self._inspector.get_table_names(schema), *self._inspector.get_view_names(schema)]
        with suppress(NotImplementedError):
            names += self._inspector.get_materialized_view_names(schema)
        return {name.lower(): name for name in sorted(names)}

    def table(self, schema: str | None, name: str) -> sa.TableClause:
        with warnings.catch_warnings(action="ignore", category=sa.exc.SAWarning):
            columns = self._inspector.get_columns(name, schema)
        plain = (sa.column(each["name"], _plain_type(each["type"])) for each in columns)
        return sa.table(name, *plain, schema=schema)

    def schemas_with(self, table: str, first: str | None) -> list[str | None]:
        """The `first` alone if it has the table, and otherwise all that have it. None is the default one."""
        if table in self.tables(first):
            return [first]
        return [schema for schema in self._schemas() if table in self.tables(schema)]

    def named(self, schema: str) -> str:
        alike = [each for each in self._schemas() if each.lower() == schema.lower()]
        if not alike:
            raise TableError(f"The database has no schema {schema!r}. It has {list_names(self._schemas())}.")
        return schema if schema in alike else alike[0]

    def chosen(self, table: str, key: str, told: str | None, first: str | None) -> str | None:
        if told:
            return self.named(told)
        found = self.schemas_with(table, first)
        if len(found) > 1:
            raise TableError(
                f"The schemas {list_names(list(map(str, found)))} each have a {table} table. "
                f"Choose one with --set {key}=NAME."
            )
        return found[0] if found else first

    def _schemas(self) -> list[str]:
        return [each for each in self._inspector.get_schema_names() if each.lower() not in _SYSTEM_SCHEMAS]


def holds_omop(location: str) -> bool:
    found: list[str | None] = []

    def look(connection: sa.Connection) -> None:
        catalogue = _Catalogue(connection)
        for schema in catalogue.schemas_with("person", None):
            person = catalogue.table(schema, catalogue.tables(schema)["person"])
            found.extend(schema for column in person.c if column.name.lower() == "gender_concept_id")

    with _explained(location):
        load_driver(url := parse_url(location))
        with open_session(url, look):
            return bool(found)


class Schema:
    """`Tables`, all in one state of the database."""

    def __init__(self, location: str, options: ReadOptions, stack: ExitStack) -> None:
        self._location, url = location, parse_url(location)
        load_driver(url)
        self._max_bound = _MAX_BOUND.get(url.get_backend_name(), _MAX_BOUND_ELSEWHERE)
        self._tables: dict[str, sa.TableClause] = {}
        self.places: dict[str, str | None] = {}
        self._run: Run = stack.enter_context(open_session(url, partial(self._inspect, options)))

    def _inspect(self, options: ReadOptions, connection: sa.Connection) -> None:
        self._dialect, catalogue = connection.dialect, _Catalogue(connection)
        records = catalogue.chosen("person", "cdm_schema", options.cdm_schema, None)
        vocabulary = catalogue.chosen("concept", "vocabulary_schema", options.vocabulary_schema, records)
        self.places = {"cdm_schema": records, "vocabulary_schema": vocabulary}
        for table in REQUIRED:
            schema = vocabulary if table in VOCABULARY else records
            if name := catalogue.tables(schema).get(table):
                self._tables[table] = catalogue.table(schema, name)

    def has(self, table: str) -> bool:
        return table in self._tables

    def first_rows(self, table: str, fields: Sequence[str]) -> list[pa.Array] | None:
        if table not in self._tables:
            return None
        columns = self._columns(table, fields)
        query = sa.select(*columns.values()).limit(FIRST_ROWS)
        rows = [row for batch in self._rows(query) for row in batch]
        return _by_field(rows, columns, fields) if rows else None

    def count(self, table: str) -> int:
        if table not in self._tables:
            return 0
        self._columns(table, REQUIRED[table])
        (rows,) = self._rows(sa.select(sa.func.count()).select_from(self._tables[table]))
        return int(rows[0][0])

    def read(self, table: str, fields: Sequence[str], among: Among | None = None) -> Iterator[list[pa.Array]]:
        if table not in self._tables:
            return
        columns = self._columns(table, fields)
        query = sa.select(*columns.values())
        if among is not None:
            tests = [self._is_among(columns[key], among[key]) for key in columns if among.get(key)]
            query = query.where(sa.or_(sa.false(), *tests))
        for rows in self._rows(query):
            yield _by_field(rows, columns, fields)

    def _columns(self, table: str, fields: Sequence[str]) -> dict[str, sa.ColumnElement[Any]]:
        known = {column.name.lower(): column for column in self._tables[table].c}
        found = {field: known[name] for field in fields for name in spellings(field)[::-1] if name in known}
        if absent := [field for field in fields if field in REQUIRED[table] and field not in found]:
            raise TableError(
                f"The table {table} in {public_url(self._location)} has no column {absent[0]}. "
                "Give an OMOP CDM of version 5.3 or 5.4."
            )
        return dict(found)

    def _is_among(self, column: sa.ColumnElement[Any], values: Collection[Any]) -> sa.ColumnElement[bool]:
        values = sorted(values)
        is_text, is_many = isinstance(values[0], str), len(values) > self._max_bound
        # A table that was loaded from text may spell an id in many ways, so only the site can filter it.
        if not isinstance(column.type, sa.String if is_text else sa.BigInteger) or (is_text and is_many):
            return sa.true()
        if is_text:
            return sa.func.lower(column).in_(values)
        return column.between(values[0], values[-1]) if is_many else column.in_(values)

    def _rows(self, query: sa.Select[Any]) -> Iterator[Sequence[Sequence[Any]]]:
        compiled = query.compile(dialect=self._dialect).construct_expanded_state()
        values = compiled.positional_parameters if compiled.positiontup is not None else compiled.parameters
        with _explained(self._location), self._run(compiled.statement, values) as result:
            yield from result.batches


@contextmanager
def open_schema(location: str, options: ReadOptions) -> Iterator[Schema]:
    stack = ExitStack()
    try:
        with _explained(location):
            schema = Schema(location, options, stack)
        yield schema
    finally:
        with _explained(location):
            stack.close()


def _by_field(
    rows: Sequence[Sequence[object]], held: Collection[str], fields: Sequence[str]
) -> list[pa.Array]:
    """All null for a field that the table lacks."""
    cells = dict(zip(held, _arrays(rows), strict=True))
    return [cells[field] if field in cells else pa.nulls(len(rows)) for field in fields]


def _arrays(rows: Sequence[Sequence[object]]) -> list[pa.Array]:
    return [_array(list(map(itemgetter(place), rows))) for place in range(len(rows[0]))]


def _array(values: Sequence[object]) -> pa.Array:
    """Typed where all are of one type, for speed. `cells.py` reads a value alike whether typed or as text."""
    kinds = set(map(type, values)) - {NoneType}
    has_floats = float in kinds
    if len(kinds) == 1 and (kind := _ARROW_TYPES.get(kinds.pop())):
        with suppress(OverflowError, UnicodeError, pa.ArrowException):
            return pa.array(values, kind)
    return from_values(map(_without_false_digits, values) if has_floats else values)


def _without_false_digits(value: object) -> object:
    """As text, a float too large to be an id must not pass for one."""
    return f"{value:.17E}" if isinstance(value, float) and abs(value) >= MAX_FLOAT_ID else value
