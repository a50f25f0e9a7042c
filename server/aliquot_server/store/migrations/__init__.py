"""Bringing a database of any earlier release up to this one's schema."""

from pathlib import Path

import sqlalchemy as sa

from aliquot.errors import AliquotError
from aliquot_server.store.database import Connection, Database, Turn, take_turn

_FOLDER = Path(__file__).parent


def known_revisions() -> list[str]:
    """Oldest first. Each file is named for its revision, which spares every command importing Alembic."""
    return sorted(path.name[:4] for path in _FOLDER.glob("versions/[0-9]*.py"))


def revision_of(connection: Connection) -> str | None:
    if not sa.inspect(connection).has_table("alembic_version"):
        return None
    revision: str | None = connection.scalar(sa.text("SELECT version_num FROM alembic_version"))
    return revision


def upgrade(database: Database) -> None:
    """All or nothing, and safe for replicas that start together."""
    with database.read() as connection:
        revision = revision_of(connection)
    if revision == known_revisions()[-1]:
        return
    if revision not in [None, *known_revisions()]:
        raise AliquotError("The database was written by a newer Aliquot. Upgrade this installation.")
    with database.write() as connection:
        upgrade_within(connection)


def upgrade_within(transaction: Connection) -> None:
    from alembic import command
    from alembic.config import Config

    take_turn(transaction, Turn.UPGRADING)
    config = Config(attributes={"connection": transaction})
    config.set_main_option("script_location", str(_FOLDER).replace("%", "%%"))
    command.upgrade(config, "head")
