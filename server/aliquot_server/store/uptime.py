"""When a coordinator last ran, so that deadlines stand still while no site can answer."""

import datetime as dt

import sqlalchemy as sa

from aliquot.clock import utc_now
from aliquot_server.store import change_counter, rounds
from aliquot_server.store.database import Connection
from aliquot_server.store.schema import Phase, studies, uptime

BEAT_SECONDS = 1.0
_MAX_SILENCE = dt.timedelta(seconds=5)
# `waits_from` is null once the curator has closed the round.
_IS_WAITING = studies.c.phase.in_([Phase.APPROVING, Phase.COLLECTING]) & studies.c.waits_from.is_not(None)


def beat(connection: Connection) -> dt.timedelta | None:
    """Record that a replica runs. After an outage, move the deadlines on by its length, and give that."""
    # A replica that hangs with the lock must not hang the others.
    last = connection.execute(sa.select(uptime).with_for_update(skip_locked=True)).first()
    if last is None:
        return None
    now = utc_now()
    since = last.alive_at or now
    # Replicas' clocks differ a little, and the fastest counts.
    connection.execute(uptime.update().values(alive_at=max(since, now)))
    if now - since <= _MAX_SILENCE:
        return None
    times = (studies.c.deadline, studies.c.waits_from, studies.c.approved_at, studies.c.holds_back)
    waiting = sa.select(studies.c.id, *times).where(_IS_WAITING).order_by(studies.c.id)
    for study in connection.execute(rounds.locked(waiting)).all():
        lost = max(now - max(since, study.waits_from), dt.timedelta())
        moved = {"deadline": study.deadline + lost, "waits_from": study.waits_from + lost}
        if study.holds_back:
            moved["approved_at"] = study.approved_at + lost
        rounds.update_study(connection, study.id, **moved)
    change_counter.announce(connection)
    return now - since


def is_accounted_for(connection: Connection) -> bool:
    """False from an outage until the beat that moves the deadlines."""
    alive_at = connection.scalar(sa.select(uptime.c.alive_at))
    return alive_at is not None and utc_now() - alive_at <= _MAX_SILENCE
