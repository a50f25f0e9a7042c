"""Replacing the CA. A rotation starts by adding a new CA, and finishes by destroying the old one's key."""

from collections.abc import Iterator
from contextlib import contextmanager

from aliquot.clock import utc_now
from aliquot.errors import AliquotError
from aliquot.wire.certificates import fingerprint, key_id
from aliquot_server.authority import Authority
from aliquot_server.home import LOCAL_CURATOR, CoordinatorHome
from aliquot_server.store import members, rotations
from aliquot_server.store.database import Connection, Row, Turn, take_turn


def not_moved(coordinator: CoordinatorHome) -> list[Row]:
    """The members in good standing whose latest certificate is not from the newest CA."""
    with coordinator.database.read() as connection:
        return _not_moved(connection, coordinator.authority)


def _not_moved(connection: Connection, authority: Authority) -> list[Row]:
    newest, now = key_id(authority.newest.certificate), utc_now()
    return [
        row
        for row in (members.list_members(connection) if authority.rotations else ())
        if row.authority_key_id != newest
        and row.name != LOCAL_CURATOR
        and members.standing(row.revoked_at, members.ends_at(row), now) == "active"
    ]


def start(coordinator: CoordinatorHome) -> None:
    with _changing(coordinator) as connection:
        if coordinator.authority.is_rotating:
            raise AliquotError("A rotation is under way. End it first, with `aliquot server ca finish`.")
        _adopt(coordinator, connection, coordinator.authority.with_successor())


def finish(coordinator: CoordinatorHome, *, force: bool = False) -> None:
    """It can be repeated, which completes one that was interrupted."""
    with _changing(coordinator) as connection:
        authority = coordinator.authority
        if not authority.rotations:
            raise AliquotError("No rotation has been started. Start one with `aliquot server ca rotate`.")
        if authority.is_rotating:
            if (waiting := _not_moved(connection, authority)) and not force:
                raise AliquotError(
                    f"{len(waiting):,} member(s) have not moved to the new CA. `aliquot server ca status` "
                    "lists them, and says what --force would mean for them."
                )
            expiries = [row.certificate_expires_at for row in members.list_members(connection)]
            authority = authority.succeeded(max([utc_now() + coordinator.certificate_lifetime, *expiries]))
        _adopt(coordinator, connection, authority)


@contextmanager
def _changing(coordinator: CoordinatorHome) -> Iterator[Connection]:
    with coordinator.database.write() as connection:
        take_turn(connection, Turn.ROTATION)
        coordinator.reload_authority(connection)
        yield connection
    coordinator.refresh_local_curator()


def _adopt(coordinator: CoordinatorHome, connection: Connection, authority: Authority) -> None:
    """The files go before the commit: a home may be ahead of the database, but never behind it."""
    authority = authority.with_passphrase(authority.passphrase)
    newest = fingerprint(authority.newest.certificate)
    rotations.record(connection, newest, is_finished=not authority.is_rotating)
    authority.save(coordinator.home)
    coordinator.authority = authority
