"""The result of a SQL query, streamed. No message holds the password."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import quote

import pyarrow as pa
import sqlalchemy as sa
from sqlalchemy.exc import SQLAlchemyError

from aliquot.errors import TableError
from aliquot.tables.arrays import from_values
from aliquot.tables.formats.grid import Grid
from aliquot.tables.formats.typed import numbered
from aliquot.tables.header import Header
from aliquot.tables.text_values import spell

_FETCHED_ROWS = 5_000
_CONNECT_SECONDS = 15
# Options that say where the database is. Any other might hold a secret.
_ADDRESS_OPTIONS = ("host", "port", "dbname", "service")
# psycopg raises on values that Python's types cannot hold, such as the date 'infinity'.
_LOADED_AS_TEXT = ("date", "timestamp", "timestamptz", "time", "timetz", "interval", "json", "jsonb")


def normal_url(location: str) -> str:
    """The URL to store: with the driver that is installed, and a SQLite path that is absolute."""
    url = _parse(location)
    if url.drivername in ("postgres", "postgresql"):
        url = url.set(drivername="postgresql+psycopg")
    if url.get_backend_name() == "sqlite":
        url = url.set(database=str(Path(url.database or "").expanduser().absolute()))
    return url.render_as_string(hide_password=False)


def sqlite_url(path: Path) -> str:
    return sa.URL.create("sqlite", database=str(path)).render_as_string()


def public_url(location: str) -> str:
    """The database's address alone."""
    url = _parse(location)
    if url.get_backend_name() == "sqlite":
        return f"sqlite:///{Path(url.database or '').resolve()}"
    options = {key: value for key, value in url.query.items() if key in _ADDRESS_OPTIONS}
    host = url.host.lower() if url.host else None
    return str(sa.URL.create(url.get_backend_name(), None, None, host, url.port, url.database, options))


@contextmanager
def open_query(location: str, query: str) -> Iterator[Grid]:
    url = _parse(location)
    try:
        with _connect(url) as connection:
            streaming = connection.execution_options(stream_results=True, no_parameters=True)
            result = streaming.exec_driver_sql(query.strip().rstrip(";"))
            names = [spell(name) for name in result.keys()]  # noqa: SIM118 (not a dict)

            def batches(places: Sequence[int]) -> Iterator[list[pa.Array]]:
                for rows in result.partitions(_FETCHED_ROWS):
                    columns = list(zip(*rows, strict=True))
                    yield [from_values(columns[place]) for place in places]

            with result:
                yield Grid(Header(names), lambda places: numbered(batches(places)))
    except SQLAlchemyError as error:
        cause = str(getattr(error, "orig", None) or error).strip().partition("\n")[0]
        hidden = (values for key, values in url.normalized_query.items() if re.search("pass|pwd", key, re.I))
        for secret in filter(None, [url.password, *(value for values in hidden for value in values)]):
            cause = cause.replace(secret, "***")
        cause = "".join(filter(str.isprintable, cause))[:300]
        raise TableError(
            f"Cannot run the query on {public_url(location)}: {cause}. Check the URL and the SELECT."
        ) from None


def _parse(location: str) -> sa.URL:
    try:
        url = sa.make_url(location)
    except (SQLAlchemyError, ValueError):
        url = None
    # With an unescaped @ in it, part of a password would pass for the address.
    if url is None or (url.get_backend_name() != "sqlite" and location.count("@") > 1):
        raise TableError(
            "The database URL is malformed. Write it as postgresql://USER:PASSWORD@HOST/DATABASE or "
            "sqlite:///PATH, with %40 for any @ in the user or the password."
        )
    return url


@contextmanager
def _connect(url: sa.URL) -> Iterator[sa.Connection]:
    is_sqlite, is_psycopg = url.get_backend_name() == "sqlite", url.drivername == "postgresql+psycopg"
    if is_sqlite:
        url = url.set(database=f"file:{quote(url.database or '')}", query={"mode": "ro", "uri": "true"})
    if is_psycopg:
        url = url.set(query={"connect_timeout": str(_CONNECT_SECONDS), **url.query})
    try:
        engine = sa.create_engine(url, poolclass=sa.NullPool)
    except ImportError as error:
        raise TableError(f"The driver for {url.drivername} is missing. Install {error.name}.") from None
    except (ValueError, TypeError):
        raise TableError(f"An option in the {url.drivername} URL is not valid. Mend or remove it.") from None
    with engine.connect() as connection:
        driver: Any = connection.connection.driver_connection
        if is_sqlite:
            driver.text_factory = bytes
        if is_psycopg:
            from psycopg.types.string import TextLoader

            for name in _LOADED_AS_TEXT:
                driver.adapters.register_loader(name, TextLoader)
            connection.exec_driver_sql("SET TRANSACTION READ ONLY")
            connection.exec_driver_sql("SET LOCAL DateStyle = ISO")
        yield connection
