"""Rotations of the CA. The keys are in each home, and these rows tell a replica that its copy is behind."""

from collections.abc import Sequence

import sqlalchemy as sa

from aliquot_server.store.database import Connection, Row, upsert
from aliquot_server.store.schema import rotations


def every(connection: Connection) -> Sequence[Row]:
    return connection.execute(sa.select(rotations)).all()


def record(connection: Connection, fingerprint: str, *, is_finished: bool) -> None:
    insert = upsert(connection, rotations).values(fingerprint=fingerprint, is_finished=is_finished)
    connection.execute(
        insert.on_conflict_do_update(index_elements=["fingerprint"], set_={"is_finished": is_finished})
    )
