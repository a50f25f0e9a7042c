"""Who may call: invites, members and their standing."""

import datetime as dt
import hashlib
import secrets
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Literal

import sqlalchemy as sa
from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.types import PublicKeyTypes

from aliquot.clock import utc_now
from aliquot.column import check_name
from aliquot.errors import AliquotError
from aliquot.wire import certificates
from aliquot.wire.causes import Cause
from aliquot.wire.certificates import Role
from aliquot_server.errors import Conflict, NotAuthenticated, NotFound
from aliquot_server.store import change_counter
from aliquot_server.store.database import Connection, Row, Turn, take_turn, upsert
from aliquot_server.store.schema import answers, invites, members
from aliquot_server.store.software import Software
from aliquot_server.store.statement import Statement

Standing = Literal["active", "expired", "revoked"]

_MAX_NAME_BYTES = 64
_BY_NAME = sa.select(members).where(members.c.name == sa.bindparam("name"))
_CALLER = Statement(
    sa.select(*members.c["id", "name", "role", "key_digest", "revoked_at", "access_ends_at"])
    .add_columns(
        *members.c["software_version", "sampler_versions", "answers_proposals", "calls_every_seconds"]
    )
    .where(members.c.name == sa.bindparam("name"))
)


@dataclass(frozen=True)
class Member:
    id: int
    name: str
    role: Role
    software: Software = field(default_factory=Software)


@dataclass(frozen=True)
class Presented:
    """What a certificate that TLS has verified says of its holder."""

    certificate: x509.Certificate
    name: str
    role: str
    key_digest: str
    expires_at: dt.datetime


@lru_cache(maxsize=2_048)
def presented(pem: bytes) -> Presented:
    """Cached, since a member shows the same certificate on every call. Its standing is never cached."""
    certificate = x509.load_pem_x509_certificate(pem)
    name, role = certificates.name_of(certificate), certificates.role_of(certificate)
    return Presented(
        certificate, name, role, key_digest(certificate.public_key()), certificate.not_valid_after_utc
    )


def key_digest(key: PublicKeyTypes) -> str:
    encoded = key.public_bytes(serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo)
    return hashlib.sha256(encoded).hexdigest()


def token_digest(token: str) -> str:
    """Tokens are long and random, so a plain hash keeps a copy of the database from yielding them."""
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()


def is_active() -> sa.ColumnElement[bool]:
    return members.c.revoked_at.is_(None) & (
        members.c.access_ends_at.is_(None) | (members.c.access_ends_at > utc_now())
    )


def find(connection: Connection, name: str) -> Row | None:
    # PostgreSQL cannot compare text that holds a NUL, and no name has one.
    return None if "\0" in name else connection.execute(_BY_NAME, {"name": name}).first()


def named(connection: Connection, name: str, role: Role) -> Member:
    row = find(connection, name)
    if row is None or row.role != role:
        raise NotFound(f"No {role} named {name[:80]!r} has joined. `aliquot server members` lists them.")
    return Member(row.id, row.name, role)


def ends_at(row: Row) -> dt.datetime:
    """When a member is shut out unless it renews: with its latest certificate, or with its access."""
    end: dt.datetime = min(row.certificate_expires_at, row.access_ends_at or row.certificate_expires_at)
    return end


def standing(revoked: object, end: dt.datetime | None, now: dt.datetime) -> Standing:
    """Of a member or a token."""
    return "revoked" if revoked else "expired" if end is not None and end <= now else "active"


def standing_of(member: Row) -> Standing | Literal["not connected"]:
    """As the curator is told. A site that has joined has not connected until its daemon polls."""
    found = standing(member.revoked_at, ends_at(member), utc_now())
    has_not_polled = member.role == Role.SITE and member.software_version is None
    return "not connected" if found == "active" and has_not_polled else found


def in_good_standing(row: Row) -> Member:
    """Raise NotAuthenticated for a member who is revoked or whose access has ended."""
    again = "Ask the curator for a new invite and run `aliquot join INVITE` with the same --home."
    found = standing(row.revoked_at, row.access_ends_at, utc_now())
    if found == "revoked":
        raise NotAuthenticated(f"The curator has revoked {row.name!r}. {again}", cause=Cause.REVOKED)
    if found == "expired":
        message = f"The access of {row.name!r} expired on {row.access_ends_at:%Y-%m-%d}. {again}"
        raise NotAuthenticated(message, cause=Cause.ACCESS_ENDED)
    return Member(row.id, row.name, Role(row.role), Software.stored(row))


def authenticate(connection: Connection, shown: Presented) -> Member:
    """A connection can outlive its certificate and its member's standing, so every call asks again."""
    name = shown.name
    # An Aliquot 0.1.0 site looks for "expired", "revoked" and " Ask the curator" in these sentences.
    again = (
        f"Ask the curator for a new invite for {name!r} and run `aliquot join INVITE` with the same --home."
    )
    if shown.expires_at <= utc_now():
        raise NotAuthenticated(f"The certificate has expired. {again}", cause=Cause.CERTIFICATE_EXPIRED)
    row = next(iter(_CALLER.rows(connection, name=name)), None)
    if row is None or row.role != shown.role:
        raise NotAuthenticated(
            f"The coordinator has no record of this member. {again}", cause=Cause.UNKNOWN_MEMBER
        )
    if row.key_digest != shown.key_digest:
        raise NotAuthenticated(
            f"This certificate was revoked when {name!r} joined with another key. {again}",
            cause=Cause.KEY_REPLACED,
        )
    return in_good_standing(row)


def add_invites(
    connection: Connection,
    names: Sequence[str],
    role: Role,
    expires_at: dt.datetime,
    access_ends_at: dt.datetime | None = None,
) -> list[str]:
    """One token a name. An invite for an existing member lets it join again; it replaces any unused one."""
    tokens = []
    for name in names:
        _check_member_name(name)
        if (row := find(connection, name)) and row.role != role:
            raise Conflict(f"{name!r} is already a {row.role}. Choose another name for the {role}.")
        tokens.append(secrets.token_urlsafe(32))
        connection.execute(invites.delete().where(invites.c.name == name, invites.c.used_by_key.is_(None)))
        connection.execute(
            invites.insert(),
            {
                "token_digest": token_digest(tokens[-1]),
                "name": name,
                "role": role,
                "expires_at": expires_at,
                "access_ends_at": access_ends_at,
            },
        )
    return tokens


def redeem_invite(
    connection: Connection, token: str, key: PublicKeyTypes, issue: Callable[[str, Role], x509.Certificate]
) -> tuple[str, bytes]:
    """Spend a token on one key. Gives the member's name and PEM certificate."""
    this_invite = invites.c.token_digest == token_digest(token)
    invite = connection.execute(sa.select(invites).where(this_invite).with_for_update()).first()
    if invite is None:
        raise NotAuthenticated(
            "This invite is unknown, withdrawn or replaced. Ask the curator for a new one."
        )
    expired = invite.expires_at <= utc_now()
    if invite.used_by_key == key_digest(key) and not expired:
        # The first answer may have been lost on its way.
        return invite.name, invite.certificate
    if invite.used_by_key is not None:
        raise NotAuthenticated("This invite has already been used. Ask the curator for a new one.")
    if expired:
        raise NotAuthenticated("This invite has expired. Ask the curator for a new one.")
    certificate = issue(invite.name, Role(invite.role))
    pem = certificates.certificate_pem(certificate)
    register(connection, certificate, invite.access_ends_at)
    connection.execute(
        invites.update().where(this_invite).values(used_by_key=key_digest(key), certificate=pem)
    )
    return invite.name, pem


def register(
    connection: Connection, certificate: x509.Certificate, access_ends_at: dt.datetime | None = None
) -> None:
    """Make the certificate's holder a member in good standing, under the same id if it was one before."""
    admitted = {
        "key_digest": key_digest(certificate.public_key()),
        "enrolled_at": utc_now(),
        "certificate_expires_at": certificate.not_valid_after_utc,
        "authority_key_id": certificates.issuer_key_id(certificate),
        "access_ends_at": access_ends_at,
        "revoked_at": None,
    }
    insert = upsert(connection, members).values(
        name=certificates.name_of(certificate), role=certificates.role_of(certificate), **admitted
    )
    connection.execute(insert.on_conflict_do_update(index_elements=["name"], set_=admitted))


def record_renewal(connection: Connection, certificate: x509.Certificate) -> None:
    update = members.update().where(members.c.name == certificates.name_of(certificate))
    connection.execute(
        update.values(
            certificate_expires_at=certificate.not_valid_after_utc,
            authority_key_id=certificates.issuer_key_id(certificate),
        )
    )


def record_seen(connection: Connection, member_ids: Collection[int]) -> None:
    update = members.update().where(members.c.id == sa.bindparam("member")).values(last_seen_at=utc_now())
    # In one order, so that two replicas cannot deadlock.
    connection.execute(update, [{"member": member_id} for member_id in sorted(member_ids)])


def revoke(connection: Connection, name: str) -> None:
    """Shut out a member and withdraw its invites. No round waits for it any longer."""
    take_turn(connection, Turn.REVOKING)
    withdrawn = (
        "\0" not in name and connection.execute(invites.delete().where(invites.c.name == name)).rowcount
    )
    row = find(connection, name)
    if row is None and not withdrawn:
        raise NotFound(
            f"There is no member or invite named {name!r}. `aliquot server members` lists members; "
            "`aliquot release revoke` ends a guest's tokens."
        )
    if row is not None:
        connection.execute(members.update().where(members.c.id == row.id).values(revoked_at=utc_now()))
        connection.execute(answers.update().where(answers.c.member_id == row.id).values(awaited=False))
        change_counter.announce(connection)


def list_members(connection: Connection) -> Sequence[Row]:
    return connection.execute(sa.select(members).order_by(members.c.role, members.c.name)).all()


def unused_invites(connection: Connection, limit: int | None = None) -> Sequence[Row]:
    query = sa.select(invites.c.name, invites.c.role, invites.c.expires_at).where(_is_unused())
    return connection.execute(query.order_by(invites.c.role, invites.c.name).limit(limit)).all()


def has_unused_invite(connection: Connection, name: str) -> bool:
    query = sa.select(invites.c.name).where(invites.c.name == name, _is_unused())
    return "\0" not in name and connection.execute(query).first() is not None


def _is_unused() -> sa.ColumnElement[bool]:
    return invites.c.used_by_key.is_(None) & (invites.c.expires_at > utc_now())


def active_sites(connection: Connection, limit: int) -> Sequence[str]:
    query = sa.select(members.c.name).where(members.c.role == Role.SITE, is_active())
    return connection.scalars(query.order_by(members.c.name).limit(limit)).all()


def _check_member_name(name: str) -> None:
    try:
        check_name(name)
        if len(name.encode()) > _MAX_NAME_BYTES:
            raise ValueError(f"must fit in a certificate's {_MAX_NAME_BYTES} bytes")
    except ValueError as error:
        raise AliquotError(f"The name {name[:80]!r} {error}. Choose another.") from None
