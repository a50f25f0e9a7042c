"""Statements that run on every call or every tick."""

import sqlite3
from collections import namedtuple
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import sqlalchemy as sa

from aliquot_server.store.database import Connection, Row, id_of

_Built = sa.Select[*tuple[Any, ...]] | sa.Insert | sa.Update


class Statement:
    """Compiled once, and on SQLite given straight to the driver, which takes far less time than SQLAlchemy.

    Every call must name the same values. An IN over a list, or a column's Python default, is not supported.
    """

    def __init__(self, statement: _Built | Callable[[str], _Built]) -> None:
        """A function is given the dialect's name."""
        self._build = statement if callable(statement) else lambda _: statement
        self._for_postgres: _Built | None = None
        self._for_sqlite: _Compiled | None = None

    def rows(self, connection: Connection, **values: object) -> list[Row]:
        result = self._execute(connection, values)
        return result[1] if isinstance(result, tuple) else list(result)

    def run(self, connection: Connection, **values: object) -> None:
        self._execute(connection, values)

    def insert(self, connection: Connection, **values: object) -> int | None:
        """The new row's id, or None if a conflict kept it out."""
        result = self._execute(connection, values)
        if isinstance(result, tuple):
            return result[0].lastrowid if result[0].rowcount else None
        return id_of(result) if result.rowcount else None

    def _execute(
        self, connection: Connection, values: Mapping[str, object]
    ) -> sa.CursorResult[Any] | tuple[sqlite3.Cursor, list[Row]]:
        dialect = connection.dialect
        if dialect.name != "sqlite":
            if self._for_postgres is None:
                self._for_postgres = self._build(dialect.name).execution_options(preserve_rowcount=True)
            return connection.execute(self._for_postgres, values)
        if self._for_sqlite is None:
            self._for_sqlite = _Compiled(self._build(dialect.name), dialect, list(values))
        return self._for_sqlite.execute(connection, values)


def execute_on_sqlite(
    connection: Connection, sql: str, inputs: Sequence[object] = ()
) -> tuple[sqlite3.Cursor, list[Any]]:
    driver: Any = connection.connection.dbapi_connection
    try:
        cursor = driver.execute(sql, inputs)
        return cursor, cursor.fetchall()
    except sqlite3.Error as error:
        raise sa.exc.DBAPIError.instance(sql, None, error, sqlite3.Error) from error


class _Compiled:
    def __init__(self, statement: _Built, dialect: sa.Dialect, given: list[str]) -> None:
        compiled: Any = statement.compile(dialect=dialect, column_keys=given)
        self._sql = str(compiled)
        binds = {name: compiled.binds[name] for name in compiled.positiontup}
        self._constants = {name: bind.value for name, bind in binds.items() if not bind.required}
        self._inputs = [
            (name, binds[name].type.dialect_impl(dialect).bind_processor(dialect))
            for name in compiled.positiontup
        ]
        columns = dict(statement.selected_columns) if isinstance(statement, sa.Select) else {}
        self._row: Any = namedtuple("Row", list(columns), rename=True)  # type: ignore[misc]
        readers = (
            each.type.dialect_impl(dialect).result_processor(dialect, None) for each in columns.values()
        )
        self._readers = [(place, read) for place, read in enumerate(readers) if read]

    def execute(
        self, connection: Connection, values: Mapping[str, object]
    ) -> tuple[sqlite3.Cursor, list[Row]]:
        values = {**self._constants, **values}
        inputs = [write(values[name]) if write else values[name] for name, write in self._inputs]
        cursor, rows = execute_on_sqlite(connection, self._sql, inputs)
        return cursor, [self._read(list(cells)) for cells in rows]

    def _read(self, cells: list[object]) -> Any:
        for place, read in self._readers:
            cells[place] = read(cells[place])
        return self._row._make(cells)
