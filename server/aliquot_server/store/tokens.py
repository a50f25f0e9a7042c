"""Tokens for browsers, curl and the command, and the sessions that they open. Only hashes are kept."""

import datetime as dt
import secrets
from collections.abc import Sequence
from dataclasses import dataclass

import sqlalchemy as sa

from aliquot.clock import utc_now
from aliquot.column import check_name
from aliquot.errors import AliquotError
from aliquot.release.links import Token, compact_token
from aliquot.wire.certificates import Role
from aliquot_server.errors import Busy, NotAllowed, NotAuthenticated, NotFound
from aliquot_server.store import members as member_store
from aliquot_server.store.access import Reader
from aliquot_server.store.database import Connection, Row, id_of
from aliquot_server.store.members import token_digest
from aliquot_server.store.schema import members, sessions, tokens

MAX_LIFETIME = dt.timedelta(days=365)
MAX_MANAGING_LIFETIME = dt.timedelta(days=90)
SESSION_LIFE = dt.timedelta(hours=12)
MAX_TOKENS_PER_HOLDER = 100
MAX_SESSIONS_PER_TOKEN = 20
_MAX_NAME = 64
_MAX_ID = 2**31 - 1

_WITH_HOLDER = sa.select(
    tokens,
    members.c.role,
    members.c.enrolled_at,
    members.c.access_ends_at,
    members.c.revoked_at.label("holder_revoked_at"),
).outerjoin(members, members.c.name == tokens.c.holder)


@dataclass(frozen=True)
class Issued:
    id: int
    text: str
    expires_at: dt.datetime


def issue(
    connection: Connection, token: Token, holder: str, valid_for: dt.timedelta, *, manages: bool = False
) -> Issued:
    """For a member, with the member's role; for any other name, as a guest researcher.

    Tokens end up in scripts, so even a curator's only reads unless it is issued as one that `manages`.
    """
    if not dt.timedelta() < valid_for <= MAX_LIFETIME:
        raise AliquotError(f"A token lasts for at most {MAX_LIFETIME.days} days. Ask for a time within that.")
    check_holder(holder)
    now, member = utc_now(), member_store.find(connection, holder)
    expires_at = now + valid_for
    if manages and (member is None or member.role != Role.CURATOR):
        raise NotAllowed(f"{holder!r} is not a curator, and only a curator's token can manage.")
    if manages and valid_for > MAX_MANAGING_LIFETIME:
        raise AliquotError(
            f"A token that manages lasts for at most {MAX_MANAGING_LIFETIME.days} days. Ask for less."
        )
    if member is not None:
        if member_store.in_good_standing(member).role == Role.SITE:
            raise NotAllowed(f"{holder!r} is a site, and only researchers and curators hold tokens.")
        expires_at = min(expires_at, member.access_ends_at or expires_at)
    if sum(state_of(row) == "active" for row in list_tokens(connection, holder)) >= MAX_TOKENS_PER_HOLDER:
        raise Busy(
            f"{holder!r} already holds {MAX_TOKENS_PER_HOLDER} tokens. Ask the curator to revoke them."
        )
    insert = tokens.insert().values(
        digest=token_digest(token.encode()),
        holder=holder,
        holder_enrolled_at=None if member is None else member.enrolled_at,
        issued_at=now,
        expires_at=expires_at,
        manages=manages,
    )
    return Issued(id_of(connection.execute(insert)), token.encode(), expires_at)


def check_holder(name: str) -> None:
    try:
        if len(check_name(name)) > _MAX_NAME:
            raise ValueError(f"must be at most {_MAX_NAME} characters")
    except ValueError as error:
        raise AliquotError(f"The name {name[:80]!r} {error}. Choose another.") from None


def list_tokens(connection: Connection, holder: str | None = None) -> Sequence[Row]:
    query = _WITH_HOLDER if holder is None else _WITH_HOLDER.where(tokens.c.holder == holder)
    return connection.execute(query.order_by(tokens.c.id)).all()


def state_of(token: Row) -> member_store.Standing:
    revoked = token.revoked_at or token.holder_revoked_at or token.holder_enrolled_at != token.enrolled_at
    end = min(token.expires_at, token.access_ends_at or token.expires_at)
    return member_store.standing(revoked, end, utc_now())


def revoke(connection: Connection, *, holder: str | None = None, token_id: int | None = None) -> int:
    """One token, or all of a holder's. Gives how many."""
    if holder is not None:
        check_holder(holder)
    which = tokens.c.holder == holder if token_id is None else tokens.c.id == min(token_id, _MAX_ID)
    first_time = sa.func.coalesce(tokens.c.revoked_at, sa.literal(utc_now(), tokens.c.revoked_at.type))
    count = connection.execute(tokens.update().where(which).values(revoked_at=first_time)).rowcount
    if not count:
        raise NotFound("There is no such token. `aliquot release tokens` lists them.")
    return count


def _usable(token: Row | None) -> Row:
    again = "Get a new one from the curator, or with `aliquot token`."
    if token is None:
        raise NotAuthenticated(f"This token is unknown here; it may be cut short or mistyped. {again}")
    if (state := state_of(token)) != "active":
        raise NotAuthenticated(
            f"This token {'has expired' if state == 'expired' else 'was revoked'}. {again}"
        )
    return token


def _presented(connection: Connection, text: str) -> Row:
    query = _WITH_HOLDER.where(tokens.c.digest == token_digest(compact_token(text)))
    return _usable(connection.execute(query).first())


def _reader(token: Row, credential: str) -> Reader:
    return Reader(token.holder, Role(token.role or Role.RESEARCHER), f"{credential} {token.id}")


def reader_of_token(connection: Connection, text: str) -> Reader:
    return _reader(_presented(connection, text), "token")


def session_manages(connection: Connection, secret: str) -> bool:
    """Whether a browser may make a curator's changes."""
    token = _token_of_session(connection, secret)
    return token is not None and token.manages and token.role == Role.CURATOR


def open_session(connection: Connection, text: str) -> str:
    """The secret for a browser's cookie. The session never outlives its token."""
    token, secret, now = _presented(connection, text), secrets.token_urlsafe(32), utc_now()
    own = sa.select(sessions.c.digest).where(sessions.c.token_id == token.id)
    oldest = own.order_by(sessions.c.expires_at.desc()).offset(MAX_SESSIONS_PER_TOKEN - 1)
    connection.execute(
        sessions.delete().where((sessions.c.expires_at <= now) | sessions.c.digest.in_(oldest))
    )
    connection.execute(
        sessions.insert().values(
            digest=token_digest(secret), token_id=token.id, expires_at=now + SESSION_LIFE
        )
    )
    return secret


def reader_of_session(connection: Connection, secret: str) -> Reader | None:
    """None once the session or its token has ended."""
    token = _token_of_session(connection, secret)
    return None if token is None else _reader(token, "browser, token")


def _token_of_session(connection: Connection, secret: str) -> Row | None:
    query = _WITH_HOLDER.join(sessions, sessions.c.token_id == tokens.c.id).where(
        sessions.c.digest == token_digest(secret), sessions.c.expires_at > utc_now()
    )
    token = connection.execute(query).first()
    return token if token is not None and state_of(token) == "active" else None


def close_session(connection: Connection, secret: str) -> None:
    connection.execute(sessions.delete().where(sessions.c.digest == token_digest(secret)))
