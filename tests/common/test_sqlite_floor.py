"""Today's SQLite takes statements that 3.34 does not, so the source is searched for them."""

import ast
import re
import sqlite3
from pathlib import Path

import pytest

from support.cli import aliquot

ROOT = Path(__file__).parents[2]
NEWER_SQL = re.compile(
    r"\b(RETURNING|DROP COLUMN|MATERIALIZED|(RIGHT|FULL)( OUTER)? JOIN|IS( NOT)? DISTINCT FROM)\b"
    r"|\)\s*STRICT\b|->>|ON CONFLICT DO UPDATE"
    r"|(?i:\b(jsonb?(_\w+)?|unixepoch|timediff|concat(_ws)?|string_agg|octet_length|unhex|format"
    r"|floor|ceil(ing)?|sqrt|pow(er)?|ln|log(2|10)?|exp|sign|mod|trunc)\()"
)
IS_SQL = re.compile(r"\b(SELECT|INSERT|UPDATE|DELETE|CREATE|ALTER|FROM|WHERE|VALUES)\b")
NEWER_METHODS = {"returning", "return_defaults", "drop_column", "serialize", "deserialize"}


def too_new(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Attribute):
            is_function = ast.unparse(node.value).endswith("func") and NEWER_SQL.match(f"{node.attr}(")
            if is_function or node.attr in NEWER_METHODS:
                yield node.attr
        elif isinstance(node, ast.Constant) and isinstance(node.value, str) and IS_SQL.search(node.value):
            yield from (found[0] for found in NEWER_SQL.finditer(node.value))


def test_no_statement_needs_a_newer_sqlite():
    paths = [path for part in ("common", "client", "server") for path in (ROOT / part).rglob("*.py")]
    sources = {path.relative_to(ROOT).as_posix(): path.read_text() for path in paths}
    with_sql = {
        name: text
        for name, text in sources.items()
        if re.search(r"sqlite3|sqlalchemy|\.ledger|\.store", text)
    }
    assert len(with_sql) > 50
    assert [(name, found) for name, text in with_sql.items() for found in too_new(text)] == []


@pytest.mark.parametrize(
    "source",
    ["insert.returning(id)", "sa.func.unixepoch()", "'DELETE FROM a RETURNING b'", "'SELECT json_set(a)'"],
)
def test_the_search_finds_newer_sql(source):
    assert list(too_new(source))


@pytest.mark.parametrize("role", ["server", "site"])
def test_an_older_sqlite_is_refused_before_anything_is_stored(tmp_path, monkeypatch, role):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 26, 0))
    (table := tmp_path / "table.csv").write_text("age\n40\n")
    command = ["init"] if role == "server" else ["add-table", "a", table, "--epsilon", 1, "--delta", 1e-6]
    result = aliquot(role, *command, "--home", tmp_path / "home")
    assert (result.code, "needs SQLite 3.34 or newer" in result.err) == (1, True), result.err
    assert not list(tmp_path.rglob("*.db"))
