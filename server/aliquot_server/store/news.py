"""A counter by which one replica wakes the waiting calls of all."""

import sqlalchemy as sa

from aliquot_server.store.database import Connection
from aliquot_server.store.tables import news


def announce(connection: Connection) -> None:
    connection.execute(news.update().values(generation=news.c.generation + 1))


def generation(connection: Connection) -> int:
    return int(connection.execute(sa.select(news.c.generation)).scalar_one())
