"""Connections and transactions, the same on SQLite and PostgreSQL."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from enum import IntEnum
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

from aliquot.databases import PSYCOPG_OPTIONS, check_sqlite_version, with_hosts_as_options
from aliquot.errors import AliquotError
from aliquot_server.errors import StoreUnavailable

Connection = sa.Connection
Row = sa.Row[*tuple[Any, ...]]
_SQLITE_WAIT_SECONDS = 120
# Without these, a database host that vanishes would hang its connections for hours.
_POSTGRES_OPTIONS = {
    "connect_timeout": 5,
    "keepalives_idle": 30,
    "keepalives_interval": 10,
    "keepalives_count": 3,
    "tcp_user_timeout": 60_000,
}
_DRIVER_ERRORS = (sa.exc.DBAPIError, sa.exc.TimeoutError)
_LAST = "before_commit"
_READ_ONLY = "25006"
# The second is what a user gets who may not even see the schema.
_NOT_PERMITTED = ("42501", "3F000")
_BAD_URL = "The database URL must look like postgresql://USER:PASSWORD@HOST:5432/NAME."
_IS_READ_ONLY = (
    "The coordinator's database is read-only. Name the primary server in its URL, or promote this one, or "
    "turn off default_transaction_read_only."
)


class Turn(IntEnum):
    """What transactions do one at a time, where there is no row to lock."""

    UPGRADING = 0x616C6971
    NAMING_A_STUDY = 0x616C6972
    REVOKING = 0x616C6973
    ROTATION = 0x616C6974


class Database:
    def __init__(self, url: str, idle_seconds: float = 60) -> None:
        self.url = _parse(url)
        self.is_sqlite = self.url.get_backend_name() == "sqlite"
        if self.is_sqlite:
            check_sqlite_version()
        options = {"timeout": _SQLITE_WAIT_SECONDS} if self.is_sqlite else _postgres_options(self.url)
        try:
            self._engine = sa.create_engine(
                self.url,
                isolation_level="AUTOCOMMIT",
                pool_size=10,
                max_overflow=20,
                hide_parameters=True,
                connect_args=options,
            )
        except (sa.exc.ArgumentError, ValueError):
            raise AliquotError(_BAD_URL) from None
        self._glancing: Connection | None = None
        # SQLite waits for its lock by sleeping, which is far slower than queueing this process's threads.
        self._writer: AbstractContextManager[object] = threading.Lock() if self.is_sqlite else nullcontext()
        # Otherwise a replica that hangs or loses power within a transaction would keep its locks.
        idle_limit = f"SET LOCAL idle_in_transaction_session_timeout = {round(idle_seconds * 1_000)}"
        self._begin = "BEGIN IMMEDIATE" if self.is_sqlite else f"BEGIN; {idle_limit}"
        if self.is_sqlite:
            sa.event.listen(self._engine, "connect", _configure_sqlite)
        else:
            sa.event.listen(self._engine, "handle_error", _reconnect_if_read_only)

    @property
    def file(self) -> Path | None:
        return Path(self.url.database or "") if self.is_sqlite else None

    @contextmanager
    def read(self) -> Iterator[Connection]:
        """A connection on which each statement sees the latest commits."""
        try:
            with self._engine.connect() as connection:
                yield connection
        except _DRIVER_ERRORS as error:
            raise explained(error)  # noqa: B904 (it may be the error itself)

    @contextmanager
    def glance(self) -> Iterator[Connection]:
        """`read`, for the event loop alone. It keeps its connection, which saves more than a query costs."""
        try:
            self._glancing = self._glancing or self._engine.connect()
            yield self._glancing
        except _DRIVER_ERRORS as error:
            self._stop_glancing()
            raise explained(error)  # noqa: B904 (it may be the error itself)

    def _stop_glancing(self) -> None:
        if self._glancing:
            self._glancing.close()
        self._glancing = None

    def check_writable(self) -> None:
        """Raise StoreUnavailable if the database is out of reach or read-only. It waits for no lock."""
        with self.read() as connection:
            query = "PRAGMA query_only" if self.is_sqlite else "SHOW transaction_read_only"
            if connection.exec_driver_sql(query).scalar() in (1, "on"):
                connection.invalidate()
                raise StoreUnavailable(_IS_READ_ONLY)

    @contextmanager
    def write(self) -> Iterator[Connection]:
        """A transaction, durable once the block ends. On PostgreSQL, lock the rows that it relies on."""
        with self._writer, self._transaction(self._begin) as connection:
            yield connection

    def snapshot(self) -> AbstractContextManager[Connection]:
        """A connection on which every statement sees the same moment."""
        return self._transaction("BEGIN" if self.is_sqlite else "BEGIN ISOLATION LEVEL REPEATABLE READ")

    @contextmanager
    def _transaction(self, begin: str) -> Iterator[Connection]:
        with self.read() as connection:
            connection.exec_driver_sql(begin)
            last: set[sa.Executable] = set()
            connection.info[_LAST] = last
            try:
                yield connection
                for statement in last:
                    connection.execute(statement)
                connection.exec_driver_sql("COMMIT")
            except BaseException:
                _roll_back(connection)
                raise

    def close(self) -> None:
        self._stop_glancing()
        self._engine.dispose()


def upsert(connection: Connection, table: sa.Table) -> sqlite.Insert | postgresql.Insert:
    """An INSERT that offers ON CONFLICT."""
    return upsert_for(connection.dialect.name, table)


def upsert_for(dialect: str, table: sa.Table) -> sqlite.Insert | postgresql.Insert:
    return sqlite.insert(table) if dialect == "sqlite" else postgresql.insert(table)


def take_turn(transaction: Connection, turn: Turn) -> None:
    """The lock ends with the transaction, as it must behind PgBouncer. SQLite has one writer anyway."""
    if transaction.dialect.name == "postgresql":
        transaction.execute(sa.select(sa.func.pg_advisory_xact_lock(turn.value)))


def before_commit(transaction: Connection, statement: sa.Executable) -> None:
    """Run the statement once, after all others."""
    transaction.info[_LAST].add(statement)


def id_of(inserted: sa.CursorResult[Any]) -> int:
    key: Any = inserted.inserted_primary_key
    return int(key[0])


def explained(error: Exception) -> Exception:
    """StoreUnavailable if the database is at fault, and otherwise the error itself."""
    trouble = _trouble(error) if isinstance(error, _DRIVER_ERRORS) else ""
    return StoreUnavailable(trouble) if trouble else error


def _trouble(error: sa.exc.SQLAlchemyError) -> str:
    """What an operator can do about the error. Empty where the statement itself is at fault."""
    original = getattr(error, "orig", "no connection is free")
    cause, state = str(original).strip().partition("\n")[0], getattr(original, "sqlstate", None)
    if state == _READ_ONLY:
        return _IS_READ_ONLY
    if state in _NOT_PERMITTED:
        return (
            f"The user in the database URL lacks a permission ({cause}). That user must create and own the "
            "coordinator's tables. Since PostgreSQL 15, an administrator must first run this in that "
            "database: GRANT USAGE, CREATE ON SCHEMA public TO the_user."
        )
    if isinstance(error, sa.exc.ProgrammingError) and error.statement is None:
        return f"An option in the database URL is not valid ({cause}). Mend or remove it."
    if isinstance(error, sa.exc.IntegrityError | sa.exc.ProgrammingError | sa.exc.DataError):
        return ""
    return (
        f"The coordinator's database cannot be used ({cause}). Check that it is running, whole and has free "
        "space, then try again."
    )


def _reconnect_if_read_only(context: sa.engine.ExceptionContext) -> None:
    """A session stays read-only once the database is mended, or another server has become the primary."""
    if getattr(context.original_exception, "sqlstate", None) == _READ_ONLY:
        context.is_disconnect = True


def _postgres_options(url: sa.URL) -> dict[str, object]:
    defaults: dict[str, object] = {**_POSTGRES_OPTIONS}
    # A lone server that is read-only can still be backed up.
    if "," in ",".join(url.normalized_query.get("host") or [url.host or ""]):
        defaults["target_session_attrs"] = "read-write"
    return {key: value for key, value in defaults.items() if key not in url.query} | PSYCOPG_OPTIONS


def _roll_back(connection: Connection) -> None:
    try:
        connection.exec_driver_sql("ROLLBACK")
    except sa.exc.SQLAlchemyError:
        # A full disk or a lost server has ended the transaction already.
        connection.invalidate()


def _parse(text: str) -> sa.URL:
    try:
        url = sa.make_url(with_hosts_as_options(text))
    except (sa.exc.ArgumentError, ValueError):
        url = None
    if url is not None and url.get_backend_name() in ("postgres", "postgresql"):
        return url.set(drivername="postgresql+psycopg")
    if url is not None and url.drivername == "sqlite" and url.database:
        return url
    raise AliquotError(_BAD_URL)


def _configure_sqlite(connection: Any, _: object) -> None:
    for pragma in ("journal_mode=WAL", "synchronous=FULL", "foreign_keys=ON", "journal_size_limit=67108864"):
        connection.execute(f"PRAGMA {pragma}")
