"""A coordinator's home: its settings, its CA and its database."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import sqlalchemy as sa
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec

from aliquot.clock import utc_now
from aliquot.errors import AliquotError
from aliquot.files import make_private_folder
from aliquot.release.links import Token
from aliquot.wire.certificates import Role, fingerprint
from aliquot.wire.identity import Identity, has_joined, own_key
from aliquot.wire.invite import Invite
from aliquot_server.authority import AUTHORITY_FILES, Authority
from aliquot_server.config import CONFIG_FILE, Config
from aliquot_server.store import members, migrations, rotations
from aliquot_server.store.database import Connection, Database

LOCAL_CURATOR = "curator"


@dataclass(eq=False)
class CoordinatorHome:
    home: Path
    config: Config
    authority: Authority
    """A rotation replaces it, so read it once for each piece of work."""
    database: Database

    @classmethod
    def create(cls, home: Path, config: Config, passphrase: str | None = None) -> Self:
        authority = Authority.create().with_passphrase(passphrase)
        coordinator = cls(home, config, authority, new_database(home, config))
        migrations.upgrade(coordinator.database)
        coordinator.save()
        return coordinator

    @classmethod
    def open(cls, home: Path) -> Self:
        """Open a home, migrating its database if an earlier release wrote it."""
        config = Config.load(home)
        database = Database(config.database_url(home), idle_seconds=4 * config.lease_seconds)
        lost = AliquotError(
            f"The database of {home} is missing or empty. Check `database` in {CONFIG_FILE} and "
            "ALIQUOT_DATABASE, or use `aliquot server restore` on a backup."
        )
        if database.file and not database.file.exists():
            raise lost
        with database.read() as connection:
            if migrations.revision_of(connection) is None:
                raise lost
        migrations.upgrade(database)
        coordinator = cls(home, config, Authority.load(home), database)
        with database.read() as connection:
            coordinator.reload_authority(connection)
        return coordinator

    def reload_authority(self, connection: Connection) -> None:
        """Take up a rotation. Raise if the database knows of one that this home lacks."""
        recorded = rotations.every(connection)
        # Split, in case a copy has changed the ends of the lines.
        if (self.home / AUTHORITY_FILES[1]).read_bytes().split() != self.authority.public_file.split():
            stored, passphrase = Authority.load(self.home), self.authority.passphrase
            if stored.has_passphrase and self.authority.key:
                try:
                    stored = stored.unlocked(passphrase or "")
                except AliquotError:
                    raise AliquotError(
                        "The CA has been rotated, under another passphrase. Restart the coordinator."
                    ) from None
            self.authority = stored
        if not all(self.authority.has_reached(row.fingerprint, row.is_finished) for row in recorded):
            raise AliquotError(
                f"The CA has been rotated, and {self.home} has an earlier copy. Copy the folder `authority` "
                "into it from the home in which `aliquot server ca` was run."
            )

    def unlocked(self, passphrase: str) -> Self:
        """With the CA's key in memory, as serving needs."""
        return replace(self, authority=self.authority.unlocked(passphrase))

    def save(self) -> None:
        """Write a new home. The settings go last, since they mark it as complete."""
        self.authority.save(self.home)
        self._certify_local_curator(register=True)
        self.config.save(self.home)

    def listening_on(self, bind: str | None, port: int | None) -> Self:
        """A replica that listens elsewhere. Invites still carry the stored, public address."""
        changes: dict[str, object] = {"bind": bind} if bind else {}
        if port:
            changes |= {"port": port, "enrol_port": port + 1, "web_port": port + 2}
            if self.config.web_certificate:
                changes["web_url"] = self.config.public_web_url
        return replace(self, config=self.config.replace(**changes))

    @property
    def certificate_lifetime(self) -> dt.timedelta:
        return dt.timedelta(days=self.config.certificate_days)

    def issue(self, key: ec.EllipticCurvePublicKey, name: str, role: Role) -> x509.Certificate:
        return self.authority.newest.issue_member(key, name, role, self.certificate_lifetime)

    def invite(
        self,
        names: Sequence[str],
        role: Role,
        valid_for: dt.timedelta,
        access_for: dt.timedelta | None = None,
    ) -> list[Invite]:
        with self.database.write() as connection:
            return self.add_invites(connection, names, role, valid_for, access_for)

    def add_invites(
        self,
        connection: Connection,
        names: Sequence[str],
        role: Role,
        valid_for: dt.timedelta,
        access_for: dt.timedelta | None,
    ) -> list[Invite]:
        if LOCAL_CURATOR in names:
            raise AliquotError(
                f"The name {LOCAL_CURATOR!r} belongs to the coordinator's own home. Choose another."
            )
        now = utc_now()
        tokens = members.add_invites(
            connection, names, role, now + valid_for, now + access_for if access_for else None
        )
        return [
            Invite(
                host=self.config.host,
                port=self.config.public_port or self.config.port,
                enrol_host=self.config.enrol_host,
                enrol_port=self.config.public_port or self.config.enrol_port,
                authority_pem=self.authority.pem.decode(),
                token=token,
                name=name,
                role=role,
                expires=int((now + valid_for).timestamp()),
            )
            for name, token in zip(names, tokens, strict=True)
        ]

    def revoke(self, name: str) -> None:
        with self.database.write() as connection:
            self.revoke_member(connection, name)

    def revoke_member(self, connection: Connection, name: str) -> None:
        if name == LOCAL_CURATOR:
            raise AliquotError(
                f"{name!r} is the coordinator's own identity. To change its key, delete the folder identity "
                "in the coordinator's home; the running coordinator makes a new one."
            )
        members.revoke(connection, name)

    def refresh_local_curator(self) -> None:
        """Keep the home's own certificate fresh, so that `study` and `download` always work from it.

        A running coordinator calls this every few seconds, and so takes up a rotation of the CA.
        """
        with self.database.read() as connection:
            self.reload_authority(connection)
        if not has_joined(self.home):
            self._certify_local_curator(register=True)
            return
        identity = Identity.load(self.home)
        if identity.is_due_for_renewal or identity.is_behind(self.authority.announcement):
            self._certify_local_curator(register=False)

    def _certify_local_curator(self, *, register: bool) -> None:
        key = own_key(self.home)
        certificate = self.issue(key.public_key(), LOCAL_CURATOR, Role.CURATOR)
        with self.database.write() as connection:
            (members.register if register else members.record_renewal)(connection, certificate)
        *earlier, newest = self.authority.lineage.authorities
        Identity(self.config.local_address, newest, certificate, key, None, tuple(earlier)).save(self.home)


def new_database(home: Path, config: Config) -> Database:
    """The empty database for a new home. Nothing that exists is ever overwritten."""
    if (home / CONFIG_FILE).exists() or has_joined(home):
        raise AliquotError(f"{home} is already in use as a home. Choose another --home.")
    database = Database(config.database_url(home))
    make_private_folder(home)
    if database.file:
        database.file.touch(mode=0o600)
    with database.read() as connection:
        if sa.inspect(connection).get_table_names():
            raise AliquotError(
                "The database is not empty. Give an empty one or, to add a replica, copy the first "
                "coordinator's home instead."
            )
    return database


def new_token(coordinator: CoordinatorHome) -> Token:
    return Token(coordinator.config.public_web_url, fingerprint(coordinator.authority.certificate))
