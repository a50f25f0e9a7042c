"""The result of a SQL query, streamed from a session that cannot write. No message holds the password."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial

import pyarrow as pa
import sqlalchemy as sa

from aliquot.errors import TableError
from aliquot.safe_text import one_line
from aliquot.tables.arrays import from_values
from aliquot.tables.formats.database_sessions import open_session, run_query
from aliquot.tables.formats.database_url import normal_url, parse_url, public_url, sqlite_url, without_secrets
from aliquot.tables.formats.grid import Grid
from aliquot.tables.formats.typed import numbered
from aliquot.tables.header import Header

__all__ = [
    "load_driver",
    "normal_url",
    "open_query",
    "public_url",
    "sqlite_url",
    "try_login",
    "without_driver_errors",
]

# The package to install for each of SQLAlchemy's drivers, where its name is another.
_PACKAGES = {
    "mysqldb": "mysqlclient",
    "pymysql": "PyMySQL",
    "mysqlconnector": "mysql-connector-python",
    "mariadbconnector": "mariadb",
    "psycopg": "psycopg[binary]",
    "psycopg2": "psycopg2-binary",
    "cx_oracle": "cx_Oracle",
    "mssqlpython": "mssql-python",
    "pysqlcipher": "sqlcipher3-binary",
}


@contextmanager
def without_driver_errors(location: str, failure: str, fix: str) -> Iterator[None]:
    """Drivers raise errors of every kind, and any may repeat the URL."""
    try:
        yield
    except TableError:
        raise
    except Exception as error:
        cause = without_secrets(str(getattr(error, "orig", None) or error), parse_url(location))
        cause = one_line(cause.strip().partition("\n")[0], 300)
        raise TableError(f"{failure} {public_url(location)}: {cause}. {fix}") from None


@contextmanager
def open_query(location: str, query: str) -> Iterator[Grid]:
    url = parse_url(location)
    explained = partial(
        without_driver_errors, location, "Cannot run the query on", "Check the URL and the SELECT."
    )

    def batches(places: Sequence[int]) -> Iterator[list[pa.Array]]:
        with explained():
            for rows in result.batches:
                columns = list(zip(*rows, strict=True))
                yield [from_values(result.values(place, columns[place])) for place in places]

    stack = ExitStack()
    try:
        with explained():
            load_driver(url)
            result = stack.enter_context(run_query(url, query.strip().rstrip(";")))
        yield Grid(Header(result.names), lambda places: numbered(batches(places)))
    finally:
        with explained():
            stack.close()


def try_login(location: str) -> None:
    """Open a session and close it. No table is named."""
    with without_driver_errors(location, "Cannot log in to", "Check the URL and the account."):
        load_driver(url := parse_url(location))
        with open_session(url):
            pass


def load_driver(url: sa.URL) -> None:
    try:
        dialect = url.get_dialect()
    except (sa.exc.NoSuchModuleError, ValueError):
        raise TableError(
            f"There is no driver for {url.drivername}. Start the URL with postgresql, mariadb, mysql, mssql, "
            "oracle or sqlite, or install your database's SQLAlchemy dialect."
        ) from None
    try:
        dialect.import_dbapi()
    except ImportError as error:
        package = _PACKAGES.get(dialect.driver, dialect.driver)
        if isinstance(error, ModuleNotFoundError):
            fix = f"Install it with pip install '{package}'."
            raise TableError(f"The driver for {url.drivername} is missing. {fix}") from None
        library = "unixODBC" if package == "pyodbc" else "the database's client library"
        raise TableError(f"The driver {package} cannot be loaded: {error}. Install {library}.") from None
