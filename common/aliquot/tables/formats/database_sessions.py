"""For each kind of database: a session that cannot write, and whose cells cannot fail to load.

On PostgreSQL, MariaDB, MySQL, Oracle and SQLite all of a session's queries see one state of the database.
"""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import dataclass, field
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from aliquot.databases import PSYCOPG_OPTIONS
from aliquot.errors import TableError
from aliquot.files import sqlite_uri
from aliquot.tables.text_values import spell

_FETCHED_ROWS = 5_000
_CONNECT_SECONDS = "15"
# psycopg raises on text that is mis-encoded, and on values such as the date 'infinity'. 0 is any other type.
_LOADED_AS_BYTES = (
    *(0, "text", "varchar", "bpchar", "name", '"char"', "json", "jsonb"),
    "interval",
)
# These are always ASCII, so psycopg's own loader of text takes them, which is much the faster.
_LOADED_AS_TEXT = ("date", "timestamp", "timestamptz", "time", "timetz")
_POSTGRES_SNAPSHOT = "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY"
_MYSQL_DECIMALS, _MYSQL_BIT = (0, 246), 16


@dataclass(frozen=True)
class Result:
    names: list[bytes | None]
    batches: Iterable[Sequence[Sequence[Any]]]
    converters: dict[int, Callable[[Any], object]] = field(default_factory=dict)

    def values(self, place: int, cells: Sequence[Any]) -> Iterable[object]:
        return map(self.converters[place], cells) if place in self.converters else cells


Run = Callable[[str, Any], AbstractContextManager[Result]]
"""Takes a query and its bound values as the driver wants them, or None."""
Inspect = Callable[[sa.Connection], None]


def open_session(url: sa.URL, inspect: Inspect = lambda _: None) -> AbstractContextManager[Run]:
    """`inspect` may look at the database's catalogue, before cells start to load as bytes."""
    if url.drivername == "postgresql+psycopg":
        return _postgresql(url, inspect)
    sessions = {"sqlite": _sqlite, "mysql": _mysql, "mariadb": _mysql}
    return sessions.get(url.get_backend_name(), _other)(url, inspect)


@contextmanager
def run_query(url: sa.URL, query: str) -> Iterator[Result]:
    with open_session(url) as run, run(query, None) as result:
        yield result


def _connect(url: sa.URL, **arguments: object) -> sa.Connection:
    """Nothing is ever committed."""
    try:
        return sa.create_engine(url, poolclass=sa.NullPool, connect_args=arguments).connect()
    except (ValueError, TypeError):
        raise TableError(f"An option in the {url.drivername} URL is not valid. Mend or remove it.") from None


@contextmanager
def _streamed(connection: sa.Connection, query: str, values: Any) -> Iterator[Result]:
    options = {"stream_results": True, "no_parameters": values is None}
    with connection.exec_driver_sql(query, values, execution_options=options) as result:
        names = [spell(name) for name in result.keys()]  # noqa: SIM118 (not a dict)
        yield Result(names, result.partitions(_FETCHED_ROWS))


@contextmanager
def _other(url: sa.URL, inspect: Inspect) -> Iterator[Run]:
    with _connect(url.difference_update_query(["autocommit"])) as connection:
        if url.get_backend_name() == "postgresql":
            connection.exec_driver_sql(_POSTGRES_SNAPSHOT)
        elif url.get_backend_name() == "oracle":
            connection.exec_driver_sql("SET TRANSACTION READ ONLY")
        inspect(connection)
        yield partial(_streamed, connection)


@contextmanager
def _postgresql(url: sa.URL, inspect: Inspect) -> Iterator[Run]:
    from psycopg.adapt import Loader
    from psycopg.pq import Format

    asked = str(url.query.get("client_encoding") or os.environ.get("PGCLIENTENCODING") or "utf8")
    asked = "utf8" if asked.lower() in ("sql_ascii", "auto") else asked
    url = url.set(query={"connect_timeout": _CONNECT_SECONDS, **url.query, "client_encoding": asked})
    with _connect(url.difference_update_query(["autocommit"]), **PSYCOPG_OPTIONS) as connection:
        driver: Any = connection.connection.driver_connection
        driver.execute(_POSTGRES_SNAPSHOT)
        driver.execute("SET LOCAL DateStyle = ISO")
        # Otherwise a cursor is planned for its first tenth.
        driver.execute("SET LOCAL cursor_tuple_fraction = 1")
        inspect(connection)
        # The server fails a whole query on one cell that it cannot convert, so it is asked to convert none.
        codec, stored_as = driver.info.encoding, driver.info.parameter_status("server_encoding")
        driver.execute("SELECT set_config('client_encoding', %s, true)", [stored_as])
        codec = codec if stored_as == "SQL_ASCII" else driver.info.encoding

        def as_utf8(cell: bytes) -> bytes:
            return cell if codec == "utf-8" else cell.decode(codec, "replace").encode()

        class BytesLoader(Loader):
            def load(self, data: Any) -> bytes:
                return as_utf8(bytes(data))

        text_loader = driver.adapters.get_loader(driver.adapters.types["text"].oid, Format.TEXT)
        for kind in (*_LOADED_AS_BYTES, *_LOADED_AS_TEXT):
            driver.adapters.register_loader(kind, text_loader if kind in _LOADED_AS_TEXT else BytesLoader)

        def fetch(count: int) -> Any:
            return driver.execute(f"FETCH FORWARD {count} FROM aliquot", prepare=False)

        @contextmanager
        def run(query: str, values: Any) -> Iterator[Result]:
            driver.execute("CLOSE ALL")
            # Asking for a binary reply selects the protocol that takes only one statement.
            declare = b"DECLARE aliquot NO SCROLL CURSOR FOR " + query.encode(codec)
            driver.execute(declare, values, binary=True, prepare=False)
            columns = fetch(0).pgresult
            names: list[bytes | None] = [as_utf8(columns.fname(place)) for place in range(columns.nfields)]
            yield Result(names, iter(lambda: fetch(_FETCHED_ROWS).fetchall(), []))

        yield run


@contextmanager
def _mysql(url: sa.URL, inspect: Inspect) -> Iterator[Run]:
    driver_name = url.get_driver_name()
    url = url.difference_update_query(["autocommit", "client_flag"])
    url = url.set(query={"connect_timeout": _CONNECT_SECONDS, **url.query})
    with _connect(url, **({"multi_statements": False} if driver_name == "mysqldb" else {})) as connection:
        # For the session, since a statement such as DROP ends the transaction before it runs.
        connection.exec_driver_sql("SET SESSION TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY")
        inspect(connection)
        if driver_name == "pymysql":
            driver: Any = connection.connection.driver_connection
            driver.use_unicode = False
            driver.decoders.update(dict.fromkeys(_MYSQL_DECIMALS, lambda cell: Decimal(cell.decode())))
        descriptions: list[Any] = []
        sa.event.listen(
            connection, "after_cursor_execute", lambda _, cursor, *__: descriptions.append(cursor.description)
        )

        @contextmanager
        def run(query: str, values: Any) -> Iterator[Result]:
            with _streamed(connection, query, values) as result:
                for place, column in enumerate(descriptions[-1] or ()):
                    if column[1] == _MYSQL_BIT:
                        result.converters[place] = partial(_from_bits, width=column[3] or 64)
                yield result

        yield run


def _from_bits(cell: object, width: int) -> object:
    if not isinstance(cell, bytes):
        return cell
    number = int.from_bytes(cell)
    # The result of an expression such as COALESCE keeps the type, but comes in digits.
    return cell if number >> width else number


@contextmanager
def _sqlite(url: sa.URL, inspect: Inspect) -> Iterator[Run]:
    path = Path(url.database or "").resolve()
    log = path.with_name(f"{path.name}-wal")
    options, before = {"mode": "ro", "uri": "true"}, _state(path, log)
    is_unlocked = _lacks_wal_index(path, log)
    if is_unlocked:
        # With no locks SQLite keeps the log's index in memory. Calling the file immutable would skip the log.
        options |= {"vfs": "unix-none"} if log.exists() else {"immutable": "1"}
    with _connect(url.set(database=sqlite_uri(path), query=options)) as connection:
        driver: Any = connection.connection.driver_connection
        if is_unlocked:
            driver.execute("PRAGMA locking_mode = EXCLUSIVE")
        driver.execute("PRAGMA query_only = ON")
        driver.execute("BEGIN")
        inspect(connection)
        driver.text_factory = bytes

        def unless_changed(cursor: Any) -> Iterator[Sequence[Sequence[Any]]]:
            yield from iter(partial(cursor.fetchmany, _FETCHED_ROWS), [])
            if is_unlocked and _state(path, log) != before:
                raise TableError(f"{path} changed while it was read from a read-only folder. Try again.")

        @contextmanager
        def run(query: str, values: Any) -> Iterator[Result]:
            with closing(driver.execute(query, values or ())) as cursor:
                yield Result([spell(column[0]) for column in cursor.description], unless_changed(cursor))

        yield run


def _lacks_wal_index(path: Path, log: Path) -> bool:
    """Whether the file is in WAL mode, and SQLite would have to make files beside it but cannot."""
    by_effective_user = os.access in os.supports_effective_ids
    if not path.is_file() or os.access(path.parent, os.W_OK, effective_ids=by_effective_user):
        return False
    with path.open("rb") as file:
        is_wal = file.read(20)[18:] == b"\2\2"
    return is_wal and not (log.exists() and path.with_name(f"{path.name}-shm").exists())


def _state(*paths: Path) -> list[tuple[int, int]]:
    return [(path.stat().st_size, path.stat().st_mtime_ns) for path in paths if path.exists()]
