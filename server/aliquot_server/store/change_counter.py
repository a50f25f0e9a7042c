"""A counter by which one replica wakes the waiting calls of all."""

import sqlalchemy as sa

from aliquot_server.store.database import Connection, before_commit
from aliquot_server.store.schema import change_counter
from aliquot_server.store.statement import Statement

_GENERATION = Statement(sa.select(change_counter.c.generation))
_RAISE = change_counter.update().values(generation=change_counter.c.generation + 1)


def announce(connection: Connection) -> None:
    """Every transaction locks the counter last, so that none can deadlock on it."""
    before_commit(connection, _RAISE)


def generation(connection: Connection) -> int:
    return int(_GENERATION.rows(connection)[0].generation)
