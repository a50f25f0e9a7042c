"""A counter by which one replica wakes the waiting calls of all."""

import sqlalchemy as sa

from aliquot_server.store.database import Connection
from aliquot_server.store.schema import change_counter


def announce(connection: Connection) -> None:
    connection.execute(change_counter.update().values(generation=change_counter.c.generation + 1))


def generation(connection: Connection) -> int:
    return int(connection.execute(sa.select(change_counter.c.generation)).scalar_one())
