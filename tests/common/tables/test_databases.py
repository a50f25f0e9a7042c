"""A query harms nothing, no cell stops it, and no message holds a password."""

import contextlib
import os
import shutil
import sqlite3
import sys
import tempfile
from pathlib import Path
from urllib.parse import quote

import psycopg
import pytest
import sqlalchemy as sa
from numpy.testing import assert_array_equal

from aliquot.errors import TableError
from aliquot.tables import ReadOptions, Source
from aliquot.tables.formats import database_sessions
from aliquot.tables.formats.database_url import without_secrets
from aliquot.tables.formats.one_query import check_query
from support.exports import NAN, read, settled, study_of
from support.formats import execute

NUMBER = study_of({"name": "x", "type": "integer"})
PLACE = study_of({"name": "x", "type": "integer"}, {"name": "town", "type": "category", "levels": ["Zürich"]})


@pytest.fixture(params=["sqlite", "postgres", pytest.param("mariadb", marks=pytest.mark.full)])
def database(request, tmp_path):
    is_file = request.param == "sqlite"
    url = f"sqlite:///{tmp_path}/a.db" if is_file else request.getfixturevalue(f"{request.param}_url")
    execute(url, "CREATE TABLE n (x integer)", "INSERT INTO n VALUES (1), (2)")
    return url


WRITES = [
    "drop table n",
    "TRUNCATE TABLE n",
    "DELETE FROM n RETURNING x",
    "CREATE TABLE m AS SELECT * FROM n",
    "ALTER TABLE n RENAME TO m",
    "SELECT x FROM n; COMMIT; DROP TABLE n",
    "WITH gone AS (DELETE FROM n RETURNING x) SELECT x FROM gone",
    "SELECT x INTO m FROM n",
]


def test_a_query_that_writes_is_refused(database, tmp_path):
    to_file = [f"SELECT x FROM n INTO OUTFILE '{tmp_path}/out'", f"VACUUM INTO '{tmp_path}/out'"]
    for query in [*WRITES, *to_file, "SET STATEMENT tx_read_only = 0 FOR DROP TABLE n"]:
        with pytest.raises(TableError, match="Cannot run the query"):
            settled(database, query=query)
    assert execute(database, "SELECT x FROM n") == [[(1,), (2,)]]
    assert not (tmp_path / "out").exists()


def test_the_session_itself_cannot_write(database):
    location = settled(database, query="SELECT x FROM n").location
    for query in WRITES:
        with pytest.raises(TableError, match="Cannot run the query"):
            read(Source(location=location, settings=ReadOptions(format="sql", query=query)), NUMBER)
    assert execute(database, "SELECT x FROM n") == [[(1,), (2,)]]
    assert sa.inspect(sa.create_engine(database, poolclass=sa.NullPool)).get_table_names() == ["n"]


def test_a_query_may_have_comments_marks_and_many_batches(database, monkeypatch):
    monkeypatch.setattr(database_sessions, "_FETCHED_ROWS", 1)
    query = "-- it's;\nWITH a AS (SELECT x FROM n WHERE 'into; %' <> ':x') /* ; */ SELECT * FROM a; -- end"
    assert_array_equal(read(settled(database, query=query), NUMBER), [[1], [2]])
    assert len(read(settled(database, query="SELECT x FROM n WHERE x > 2"), NUMBER)) == 0


@pytest.mark.parametrize(
    ("backend", "query"),
    [
        ("mariadb", "SELECT 1 /*! INTO OUTFILE 'a' */"),
        ("mariadb", "SELECT 1 /*M!100000 INTO OUTFILE 'a' */"),
        ("mariadb", r"SELECT 'a\'' INTO OUTFILE 'a' -- '"),
        ("mariadb", r"SELECT 'a\' INTO OUTFILE 'a' -- '"),
        ("mariadb", "SELECT 1--1 INTO OUTFILE 'a'"),
        ("mysql", "SELECT 1e0INTO DUMPFILE 'a'"),
        ("postgresql", "SELECT $a$'$a$; DROP TABLE n --'"),
        ("mssql", "SELECT x FROM n DROP TABLE n"),
        ("mssql", "SELECT 1 /* /* */ ' */ DROP TABLE n --'"),
        ("oracle", ""),
    ],
)
def test_each_database_is_checked_as_it_reads_quotes_and_comments(backend, query):
    with pytest.raises(TableError, match="one SELECT"):
        check_query(query, f"{backend}://host/ehr")


@pytest.mark.full
def test_mariadb_types(mariadb_url):
    execute(
        mariadb_url,
        "SET sql_mode = ''",
        "CREATE TABLE t (died BIT(1), flags BIT(16), dose DEC(6, 3), seen DATETIME, town TEXT, note TEXT)",
        "INSERT INTO t VALUES (1, 305, 1.234, '1970-01-03 10:00:00', 'Zürich', x'eda080'),"
        "(0, 49, 0.5, '0000-00-00', x'eda080', ''), (NULL, NULL, NULL, NULL, NULL, NULL)",
    )
    types = {"died": "boolean", "filled": "boolean", "flags": "integer", "dose": "real", "seen": "date"}
    study = study_of(*({"name": name, "type": kind} for name, kind in types.items()), PLACE.columns[1])
    query = "SELECT *, COALESCE(died, died) AS filled FROM t"
    source = settled(mariadb_url.replace("+pymysql", ""), query=query, decimal="comma")
    assert_array_equal(read(source, study), [[1, 1, 305, 1.234, 2, 0], [0, 0, 49, 0.5, NAN, NAN], [NAN] * 6])


@pytest.mark.parametrize(
    ("encoding", "town"), [("SQL_ASCII", "5ac3bc"), ("SQL_ASCII", "5afc"), ("WIN1252", "5afc")]
)
def test_a_mis_encoded_postgresql_cell_affects_itself_alone(postgres_url, encoding, town):
    name = f"{sa.make_url(postgres_url).database}_2"
    with psycopg.connect(postgres_url, autocommit=True) as connection:
        connection.execute(f"CREATE DATABASE {name} ENCODING '{encoding}' TEMPLATE template0")
    url = f"{postgres_url}_2"
    good, bad = (f"convert_from('\\x{cell}', '{encoding}')" for cell in (f"{town}72696368", "81ff"))
    with psycopg.connect(url, autocommit=True) as connection:
        connection.execute("CREATE TABLE t (x integer, town varchar, unused text, list text[], doc json)")
        connection.execute(f"INSERT INTO t VALUES (1, {good}, 'a')")
        source = settled(url, query="SELECT * FROM t WHERE unused <> 'é'")
        connection.execute(f"INSERT INTO t VALUES (2, {good}, {bad}, ARRAY[{bad}], to_json({bad}))")
        connection.execute(f"INSERT INTO t VALUES (3, {bad}, 'a')")
    assert_array_equal(read(source, PLACE), [[1, 0], [2, 0], [3, NAN]])


ODBC = "DRIVER={ODBC Driver 18 for SQL Server};SERVER=localhost;UID=reader;PWD=s3cret"


@pytest.mark.parametrize(
    "location",
    [
        ODBC,
        "dsn=ehr; Pwd = s3cret",
        "Server=localhost;User Id=reader;Password=s3cret",
        f"mssql+pyodbc://{ODBC}",
        f"mssql+pyodbc:///{ODBC}",
        f"mssql+pyodbc:///?odbc_connect={quote(ODBC)}",
        "jdbc:sqlserver://localhost;user=reader;password=s3cret",
        "reader/s3cret@localhost",
        "oracle://reader/s3cret@localhost",
        "postgresql:///?dbname=password%3Ds3cret",
        "nosuch://reader:s3cret@localhost/ehr",
    ],
)
def test_no_connection_string_is_repeated(location, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyodbc", None)
    with pytest.raises(TableError) as failure:
        settled(location, query="SELECT 1")
    assert "s3cret" not in str(failure.value)


def test_a_driver_that_repeats_its_connection_string():
    text = "DSN=ehr;PWD={s3;c}}ret};UID=reader"
    url = sa.make_url(f"mssql+pyodbc:///?odbc_connect={quote(text)}")
    assert without_secrets(f"No {text}, nor s3;c}}ret", url) == "No DSN=ehr;PWD={***};UID=reader, nor ***"


@pytest.mark.parametrize(
    ("scheme", "module", "package"),
    [
        ("mysql+mysqldb", "MySQLdb", "mysqlclient"),
        ("mariadb+pymysql", "pymysql", "PyMySQL"),
        ("mysql+mysqlconnector", "mysql", "mysql-connector-python"),
        ("postgresql+psycopg2", "psycopg2", "psycopg2-binary"),
        ("mssql", "pyodbc", "pyodbc"),
        ("oracle", "oracledb", "oracledb"),
    ],
)
def test_a_missing_driver_is_named_as_pip_knows_it(monkeypatch, scheme, module, package):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(TableError, match=f"pip install '{package}'"):
        settled(f"{scheme}://localhost/ehr", query="SELECT 1")


@contextlib.contextmanager
def read_only(folder):
    """Root may write anywhere, so it becomes another user meanwhile."""
    user = os.geteuid()
    folder.chmod(0o555)
    os.seteuid(user or 65534)
    try:
        yield
    finally:
        os.seteuid(user)
        folder.chmod(0o755)


@pytest.mark.parametrize("beside", [(), ("-wal",), ("-wal", "-shm")])
def test_sqlite_in_wal_mode_in_a_read_only_folder(tmp_path, beside):
    with (
        contextlib.closing(sqlite3.connect(tmp_path / "a.db")) as writer,
        tempfile.TemporaryDirectory() as name,
    ):
        writer.executescript(
            "PRAGMA journal_mode = WAL; CREATE TABLE n AS SELECT 1 AS x; PRAGMA wal_checkpoint"
        )
        writer.executescript("INSERT INTO n VALUES (2)" + ("" if beside else "; PRAGMA wal_checkpoint"))
        folder, expected = Path(name), read(settled(tmp_path / "a.db", query="SELECT * FROM n"), NUMBER)
        for suffix in ("", *beside):
            shutil.copyfile(tmp_path / f"a.db{suffix}", folder / f"a.db{suffix}")
        with read_only(folder):
            codes = read(settled(folder / "a.db", query="SELECT * FROM n"), NUMBER)
        assert codes.tolist() == expected.tolist() == [[1], [2]]
        assert len(list(folder.iterdir())) == 1 + len(beside)


def test_sqlite_that_changes_while_it_cannot_be_locked(tmp_path, monkeypatch):
    execute(f"sqlite:///{tmp_path}/a.db", "PRAGMA journal_mode = WAL", "CREATE TABLE n AS SELECT 1 AS x")
    monkeypatch.setattr(database_sessions, "_lacks_wal_index", lambda *_: True)
    with settled(tmp_path / "a.db", query="SELECT * FROM n").open() as grid:
        execute(f"sqlite:///{tmp_path}/a.db", "INSERT INTO n VALUES (zeroblob(100000))")
        with pytest.raises(TableError, match="changed while it was read"):
            list(grid.read([0]))
