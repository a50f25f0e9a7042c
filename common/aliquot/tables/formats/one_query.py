"""Whether SQL is one query that only reads. A read-only session backs this up where the database has one."""

import re
from itertools import dropwhile

from aliquot.errors import TableError

_STARTS = ("SELECT", "WITH", "VALUES", "TABLE")
_READ_ONLY_SESSIONS = ("sqlite", "postgresql", "mysql", "mariadb")
# A read-only session of MariaDB still lets INTO OUTFILE write a file.
_ALWAYS_WRITES = frozenset({"INTO"})
# SQL Server needs no semicolon between statements.
_WRITES = _ALWAYS_WRITES | frozenset(
    {"INSERT", "UPDATE", "DELETE", "MERGE", "DROP", "ALTER", "CREATE", "TRUNCATE", "GRANT", "REVOKE", "DENY"}
    | {"EXEC", "EXECUTE", "CALL", "COMMIT", "BACKUP", "RESTORE", "SHUTDOWN", "KILL", "DBCC", "WRITETEXT"}
    | {"UPDATETEXT", "OPENQUERY", "OPENROWSET", "RECONFIGURE", "TRIGGER"}
)
_QUOTED = r"""'[^']*'|"[^"]*\""""
_ESCAPED = r"""'(?:[^'\\]|\\.)*'"""
_LINE_COMMENT = r"--[^\r\n]*"
_MYSQL_COMMENT = r"(?:#|--(?=\s|$))[^\n]*"
# For each database, every way that it may tell text and line comments from the rest.
_MYSQL = [
    (rf"{_QUOTED}|`[^`]*`", _MYSQL_COMMENT),
    (rf'{_ESCAPED}|"(?:[^"\\]|\\.)*"|`[^`]*`', _MYSQL_COMMENT),
    (rf'{_ESCAPED}|"[^"]*"|`[^`]*`', _MYSQL_COMMENT),
]
_DIALECTS = {
    "mysql": _MYSQL,
    "mariadb": _MYSQL,
    "postgresql": [(rf"[eE]{_ESCAPED}|{_QUOTED}|\$(?P<tag>\w*)\$.*?\$(?P=tag)\$", _LINE_COMMENT)],
    "sqlite": [(rf"{_QUOTED}|`[^`]*`|\[[^\]]*\]", r"--[^\n]*")],
    "mssql": [(rf"{_QUOTED}|\[(?:[^\]]|\]\])*\]", _LINE_COMMENT)],
}


def check_query(query: str, url: str) -> None:
    backend = re.split(r"[+:]", url)[0]
    writes = _ALWAYS_WRITES if backend in _READ_ONLY_SESSIONS else _WRITES
    for quoted, comment in _DIALECTS.get(backend, [(_QUOTED, _LINE_COMMENT)]):
        if fault := _fault(_tokens(query, quoted, comment), writes):
            raise TableError(f"Cannot run the query: {fault}. Give --query one SELECT that only reads.")


def _tokens(query: str, quoted: str, comment: str) -> list[str]:
    """Words and marks. A comment that MariaDB would run, or that holds another, is left as a mark."""
    pattern = (
        rf"(?P<text>{quoted})|{comment}|/\*(?!M?!)(?:(?!/\*).)*?\*/"
        r"|(?P<token>/\*|\d+(?:\.\d*)?(?:[eE][-+]?\d+)?|\\N|(?:[^\W\d]|@)[\w$]*(?:\.[^\W\d][\w$]*)*|\S)"
    )
    found = re.finditer(pattern, query, re.DOTALL)
    return [(each["token"] or "'").upper() for each in found if each["token"] or each["text"]]


def _fault(tokens: list[str], writes: frozenset[str]) -> str | None:
    tokens = list(dropwhile(";".__eq__, tokens))
    while tokens[-1:] == [";"]:
        tokens.pop()
    if "/*" in tokens:
        return "it has a comment that is not closed, holds another, or would be run"
    if ";" in tokens:
        return "it has several statements"
    if next((token for token in tokens if token != "("), "") not in _STARTS:
        return "it does not start with SELECT or WITH"
    word = next((token for token in tokens if token in writes), None)
    return word and f"{word} could write (if it is a name, put it in quotes)"
