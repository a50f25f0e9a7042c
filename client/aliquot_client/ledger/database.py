"""The ledger's SQLite file. Whatever goes wrong with it stops the site."""

import sqlite3
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, Self

from filelock import FileLock

from aliquot.databases import check_sqlite_version
from aliquot.errors import AliquotError
from aliquot.files import make_private_folder, sqlite_uri, write_private
from aliquot_client.home import runs_elsewhere
from aliquot_client.ledger import schema

_BUSY_SECONDS = 60
# A daemon of this version upgrades the ledger within this time of starting.
_DAEMON_START_SECONDS = 3


class LedgerError(AliquotError):
    """The ledger cannot be trusted or written, so nothing more may be drawn."""


class DamagedLedgerError(LedgerError):
    def __init__(self, path: Path, finding: str) -> None:
        super().__init__(
            f"The ledger {path} {finding}. The site has stopped, since it cannot tell what it has spent. "
            "Put the file back if it was only moved; otherwise run `aliquot site recover`, which rebuilds "
            "the spends. It never starts from zero."
        )


def ledger_file(home: Path) -> Path:
    return home / "ledger.db"


def witness_file(home: Path) -> Path:
    return home / "witness.json"


def has_ledger(home: Path) -> bool:
    """Whether the home ever had one."""
    return ledger_file(home).exists() or witness_file(home).exists()


def write_empty_ledger(path: Path) -> None:
    """All at once, so that a ledger without its tables is always a damaged one."""
    check_sqlite_version()
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        draft = Path(folder) / path.name
        with _explained(path), closing(sqlite3.connect(draft)) as connection:
            schema.add_functions(connection)
            connection.executescript(f"PRAGMA synchronous = OFF; {schema.SCHEMA}")
        write_private(path, draft.read_bytes())


class Ledger:
    def __init__(self, home: Path, path: Path | None = None) -> None:
        check_sqlite_version()
        self.home = home
        self.path = path or ledger_file(home)
        self._inode = self._current_inode()
        with _explained(self.path):
            self._connection = sqlite3.connect(
                f"{sqlite_uri(self.path)}?mode=rw",
                timeout=_BUSY_SECONDS,
                isolation_level=None,
                uri=True,
            )
        self._connection.row_factory = sqlite3.Row
        try:
            found = self._format()
            # EXTRA also syncs the journal's removal, without which a power cut could undo a commit.
            self.run("PRAGMA synchronous = EXTRA")
            # On macOS a plain sync stops at the drive's cache. Other systems ignore this.
            self.run("PRAGMA fullfsync = ON")
            # A removed table's source may hold a password.
            self.run("PRAGMA secure_delete = ON")
            if found < schema.FORMAT:
                self._migrate()
        except LedgerError:
            self.close()
            raise

    @classmethod
    def open_or_create(cls, home: Path) -> Self:
        if not has_ledger(home):
            make_private_folder(home)
            with FileLock(home / "create.lock", mode=0o600):
                if not has_ledger(home):
                    write_empty_ledger(ledger_file(home))
        return cls(home)

    def close(self) -> None:
        self._connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def run(self, statement: str, *values: object) -> list[sqlite3.Row]:
        with _explained(self.path):
            return self._connection.execute(statement, values).fetchall()

    def value(self, statement: str, *values: object) -> Any:
        """The first cell of the answer, or None."""
        rows = self.run(statement, *values)
        return rows[0][0] if rows else None

    @contextmanager
    def transaction(self, *, write: bool = True) -> Iterator[None]:
        """One writer at a time, across processes. An inner transaction is part of the outer one."""
        if self._connection.in_transaction:
            yield
            return
        try:
            self.run("BEGIN IMMEDIATE" if write else "BEGIN")
            yield
            self.run("COMMIT")
        finally:
            with _explained(self.path):
                self._connection.rollback()

    @property
    def outside_changes(self) -> int:
        """A number that changes when another process commits."""
        if self._current_inode() != self._inode:
            raise self.damaged("was replaced while in use")
        return int(self.value("PRAGMA data_version"))

    def note(self, key: str) -> str:
        return str(self.value("SELECT value FROM notes WHERE key = ?", key) or "")

    def set_note(self, key: str, value: str) -> None:
        if value != self.note(key):
            self.run("INSERT OR REPLACE INTO notes VALUES (?, ?)", key, value)

    def damaged(self, finding: str) -> DamagedLedgerError:
        return DamagedLedgerError(self.path, finding)

    def _current_inode(self) -> int:
        try:
            return self.path.stat().st_ino
        except FileNotFoundError:
            raise self.damaged("is missing") from None

    def _format(self) -> int:
        found = int(self.value("PRAGMA user_version"))
        if found > schema.FORMAT:
            raise LedgerError(
                f"The ledger {self.path} has format {found}, from a newer Aliquot. Upgrade to open it."
            )
        if found < 1:
            raise self.damaged("has been emptied")
        return found

    def _migrate(self) -> None:
        """One transaction holds the steps and the new number, so a crash leaves the older format whole."""
        give_up = time.monotonic() + _DAEMON_START_SECONDS
        while self._format() < schema.FORMAT and runs_elsewhere(self.home):
            if time.monotonic() > give_up:
                raise LedgerError(
                    f"A daemon of an earlier Aliquot is running on {self.home}, and could not read the "
                    "ledger once it is upgraded. Restart the daemon, then run this again."
                )
            time.sleep(0.05)
        schema.add_functions(self._connection)
        with self.transaction():
            # Read again under the write lock, since another process may have been first.
            for statement in schema.statements_from(self._format()):
                self.run(statement)


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except UnicodeDecodeError:
        raise DamagedLedgerError(path, "is damaged") from None
    except sqlite3.DatabaseError as error:
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        if code in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR):
            fix = "The disk is full or failing: free some space"
        elif code in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED):
            fix = "Another program holds it: close that program"
        elif code in (sqlite3.SQLITE_READONLY, sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_PERM):
            fix = "Check its owner, its permissions and the free space"
        else:
            raise DamagedLedgerError(path, f"is damaged ({error})") from None
        raise LedgerError(
            f"Cannot use the ledger {path}: {error}. {fix}, then start again. "
            "Nothing was sent that the ledger does not record."
        ) from None
