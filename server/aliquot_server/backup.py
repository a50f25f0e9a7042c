"""A backup is one SQLite file, encrypted or not: every table at one moment, with the CA and the settings."""

import shutil
import sqlite3
import tempfile
import tomllib
from collections.abc import Callable
from contextlib import closing
from functools import cache
from pathlib import Path

import sqlalchemy as sa

from aliquot.databases import check_sqlite_version
from aliquot.errors import AliquotError
from aliquot.files import make_private_folder, sync_folder, write_atomically, write_private
from aliquot_server import encryption
from aliquot_server.authority import AUTHORITY_FILES, Authority
from aliquot_server.config import CONFIG_FILE, Config, sqlite_url
from aliquot_server.home import CoordinatorHome, new_database
from aliquot_server.store import migrations
from aliquot_server.store.database import Connection, Database
from aliquot_server.store.schema import metadata

_HOME_FILES = sa.Table(
    "backup_files",
    sa.MetaData(),
    sa.Column("name", sa.Text, primary_key=True),
    sa.Column("content", sa.LargeBinary, nullable=False),
)
# Some rows are a few megabytes each.
_ROWS_AT_ONCE = 16


def back_up(coordinator: CoordinatorHome, destination: Path, passphrase: str | None = None) -> None:
    """Safe while the coordinator runs. If the CA's key has a passphrase, `passphrase` must be that one."""
    if destination.exists():
        raise AliquotError(f"{destination} already exists. Choose another name, so that no backup is lost.")
    if not destination.parent.is_dir():
        raise AliquotError(f"There is no folder {destination.parent}. Make it, or choose another --out.")
    if passphrase is not None:
        coordinator.unlocked(passphrase)
    # What is to be encrypted never touches the backup's disk in the clear.
    scratch = destination.parent if passphrase is None else coordinator.home
    with tempfile.TemporaryDirectory(dir=scratch, prefix=".aliquot-") as folder:
        path = Path(folder) / "backup"
        path.touch(mode=0o600)
        with closing(Database(sqlite_url(path))) as copy:
            migrations.upgrade(copy)
            with coordinator.database.snapshot() as source, copy.write() as target:
                _copy_tables(source, target)
                # After the tables, so that the CA is not older than a rotation that they record.
                files = {name: (coordinator.home / name).read_bytes() for name in AUTHORITY_FILES}
                files[CONFIG_FILE] = coordinator.config.replace(database=None).to_toml()
                _HOME_FILES.create(target)
                target.execute(
                    _HOME_FILES.insert(), [{"name": name, "content": files[name]} for name in files]
                )
        if passphrase is None:
            path.replace(destination)
        else:
            with path.open("rb") as plain, write_atomically(destination, mode=0o600) as encrypted:
                encryption.encrypt(plain, encrypted, passphrase)
    sync_folder(destination.parent)


def _no_passphrase() -> str:
    raise AliquotError("The backup has a passphrase. Give it.")


def restore(
    backup: Path, home: Path, database_url: str | None, passphrase: Callable[[], str] = _no_passphrase
) -> CoordinatorHome:
    """Make a new home, on SQLite or on an empty PostgreSQL database, whichever the backup came from.

    `passphrase` is called only if the backup, or the CA's key in it, is encrypted.
    """
    check_sqlite_version()
    passphrase = cache(passphrase)
    make_private_folder(home)
    with tempfile.TemporaryDirectory(dir=home) as scratch:
        # Migrations run on a copy, so that the backup stays as it is.
        folder = Path(scratch)
        path = folder / "backup"
        _copy_in_the_clear(backup, path, passphrase)
        files = _home_files(path, backup)
        make_private_folder(folder / "authority")
        for name in AUTHORITY_FILES:
            write_private(folder / name, files[name])
        authority = Authority.load(folder)
        if authority.has_passphrase:
            authority = authority.unlocked(passphrase())
        config = Config.build(tomllib.loads(files[CONFIG_FILE].decode()) | {"database": database_url})
        with closing(Database(sqlite_url(path))) as original:
            migrations.upgrade(original)
            database = new_database(home, config)
            with original.snapshot() as source, database.write() as target:
                migrations.upgrade_within(target)
                _copy_tables(source, target)
    coordinator = CoordinatorHome(home, config, authority, database)
    coordinator.save()
    return coordinator


def _copy_in_the_clear(backup: Path, copy: Path, passphrase: Callable[[], str]) -> None:
    with backup.open("rb") as source, copy.open("xb") as target:
        if source.peek().startswith(encryption.MARK):
            encryption.decrypt(source, target, passphrase(), backup)
        else:
            shutil.copyfileobj(source, target)


def _home_files(copy: Path, backup: Path) -> dict[str, bytes]:
    try:
        with closing(sqlite3.connect(copy)) as connection:
            whole = connection.execute("PRAGMA integrity_check").fetchone() == ("ok",)
            files = dict(connection.execute("SELECT name, content FROM backup_files"))
    except sqlite3.Error:
        whole, files = False, {}
    if not whole or not files.keys() >= {CONFIG_FILE, *AUTHORITY_FILES}:
        raise AliquotError(
            f"{backup} is damaged, or was not made by `aliquot server backup`. Use another backup."
        )
    return files


def _copy_tables(source: Connection, target: Connection) -> None:
    for table in metadata.sorted_tables:
        # Migrations leave starting rows in some tables.
        target.execute(table.delete())
        key, last = list(table.primary_key), None
        while True:
            query = sa.select(table)
            if key:
                after = (
                    sa.true()
                    if last is None
                    else sa.tuple_(*key) > tuple(last[column.name] for column in key)
                )
                query = query.where(after).order_by(*key).limit(_ROWS_AT_ONCE)
            rows = [dict(row) for row in source.execute(query).mappings()]
            if rows:
                target.execute(table.insert(), rows)
                last = rows[-1]
            if not key or len(rows) < _ROWS_AT_ONCE:
                break
        if target.dialect.name == "postgresql" and (counter := table.autoincrement_column) is not None:
            sequence = sa.func.pg_get_serial_sequence(table.name, counter.name)
            target.execute(sa.select(sa.func.setval(sequence, sa.func.max(counter))))
