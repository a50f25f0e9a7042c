"""Connections and transactions, the same on SQLite and PostgreSQL."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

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


class Database:
    def __init__(self, url: str, idle_seconds: float = 60) -> None:
        self.url = _parse(url)
        self.is_sqlite = self.url.get_backend_name() == "sqlite"
        self._engine = sa.create_engine(
            self.url,
            isolation_level="AUTOCOMMIT",
            pool_size=10,
            max_overflow=20,
            hide_parameters=True,
            connect_args={"timeout": _SQLITE_WAIT_SECONDS} if self.is_sqlite else _POSTGRES_OPTIONS,
        )
        # SQLite waits for its lock by sleeping, which is far slower than queueing this process's threads.
        self._writer: AbstractContextManager[object] = threading.Lock() if self.is_sqlite else nullcontext()
        # Otherwise a replica that hangs or loses power within a transaction would keep its locks.
        idle_limit = f"SET LOCAL idle_in_transaction_session_timeout = {round(idle_seconds * 1_000)}"
        self._begin = "BEGIN IMMEDIATE" if self.is_sqlite else f"BEGIN; {idle_limit}"
        if self.is_sqlite:
            sa.event.listen(self._engine, "connect", _configure_sqlite)

    @property
    def file(self) -> Path | None:
        return Path(self.url.database or "") if self.is_sqlite else None

    @contextmanager
    def read(self) -> Iterator[Connection]:
        """A connection on which each statement sees the latest commits."""
        try:
            with self._engine.connect() as connection:
                yield connection
        except (sa.exc.IntegrityError, sa.exc.ProgrammingError, sa.exc.DataError):
            raise
        except (sa.exc.DBAPIError, sa.exc.TimeoutError) as error:
            cause = str(getattr(error, "orig", "no connection is free")).strip().partition("\n")[0]
            raise StoreUnavailable(
                f"The coordinator's database cannot be used ({cause}). Check that it is running, whole and "
                "has free space, then try again."
            ) from error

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
            try:
                yield connection
                connection.exec_driver_sql("COMMIT")
            except BaseException:
                _roll_back(connection)
                raise

    def close(self) -> None:
        self._engine.dispose()


def upsert(connection: Connection, table: sa.Table) -> sqlite.Insert | postgresql.Insert:
    """An INSERT that offers ON CONFLICT."""
    return upsert_for(connection.dialect.name, table)


def upsert_for(dialect: str, table: sa.Table) -> sqlite.Insert | postgresql.Insert:
    return sqlite.insert(table) if dialect == "sqlite" else postgresql.insert(table)


def _roll_back(connection: Connection) -> None:
    try:
        connection.exec_driver_sql("ROLLBACK")
    except sa.exc.SQLAlchemyError:
        # A full disk or a lost server has ended the transaction already.
        connection.invalidate()


def _parse(text: str) -> sa.URL:
    try:
        url = sa.make_url(text)
    except (sa.exc.ArgumentError, ValueError):
        url = None
    if url is not None and url.get_backend_name() in ("postgres", "postgresql"):
        return url.set(drivername="postgresql+psycopg")
    if url is not None and url.drivername == "sqlite" and url.database:
        return url
    raise AliquotError("The database URL must look like postgresql://USER:PASSWORD@HOST:5432/NAME.")


def _configure_sqlite(connection: Any, _: object) -> None:
    for pragma in ("journal_mode=WAL", "synchronous=FULL", "foreign_keys=ON", "journal_size_limit=67108864"):
        connection.execute(f"PRAGMA {pragma}")
