"""Who may see a study's releases."""

from collections.abc import Sequence
from dataclasses import dataclass

import sqlalchemy as sa

from aliquot.wire.certificates import Role
from aliquot_server.errors import NotAllowed, NotAuthenticated, NotFound
from aliquot_server.store import fed
from aliquot_server.store.database import Connection, Row, upsert
from aliquot_server.store.rounds import locked, update_with_follow_ups
from aliquot_server.store.schema import Access, Phase, follow_ups, grants, studies

_MAX_STUDIES = 1_000
_NARROWEST_FIRST = (Access.LISTED, Access.INVITED, Access.PUBLIC)
_WITHOUT_DEFINITION = [column for column in studies.c if column is not studies.c.definition]
# A follow-up has no page or release of its own.
_IS_NO_FOLLOW_UP = ~sa.exists().where(follow_ups.c.opened_id == studies.c.id)


@dataclass(frozen=True)
class Reader:
    """A member, a guest with a token, or with no name anybody at all."""

    name: str | None
    role: Role | None
    credential: str
    """For the download log."""


ANONYMOUS = Reader(None, None, "none")


def _is_open_to(reader: Reader) -> sa.ColumnElement[bool]:
    if reader.role == Role.CURATOR:
        return sa.true()
    if reader.role == Role.SITE:
        return (studies.c.access == Access.PUBLIC) | fed.versions_fed_by(reader.name, studies.c.id).exists()
    if reader.role != Role.RESEARCHER:
        return studies.c.access == Access.PUBLIC
    granted = sa.exists().where(grants.c.study_id == studies.c.id, grants.c.holder == reader.name)
    return studies.c.access.in_([Access.PUBLIC, Access.INVITED]) | granted


def visible_studies(connection: Connection, reader: Reader) -> Sequence[Row]:
    query = sa.select(studies).where(studies.c.name.is_not(None), _IS_NO_FOLLOW_UP, _is_open_to(reader))
    return connection.execute(query.order_by(studies.c.id.desc()).limit(_MAX_STUDIES)).all()


def study_for(connection: Connection, reader: Reader, name: str) -> Row:
    """The study without its definition, if the reader may see it."""
    query = sa.select(*_WITHOUT_DEFINITION, _is_open_to(reader).label("is_open")).where(
        studies.c.name == name, _IS_NO_FOLLOW_UP
    )
    row = None if "\0" in name else connection.execute(query).first()
    if row is not None and row.is_open:
        return row
    if reader.name is None:
        # The same words whether or not the study exists.
        raise NotAuthenticated("No public study has this name. Any other needs a token from the curator.")
    if row is None:
        raise NotFound(f"There is no study named {name[:100]!r}. Check the name in the catalogue.")
    if reader.role == Role.SITE:
        raise NotAllowed(
            f"{reader.name!r} is a site, and the role site is not allowed to download a study that is not "
            "public, unless a release has its rows and the study was opened with that right. Ask the "
            "curator for a researcher's invite, and use another --home."
        )
    raise NotAllowed(
        f"{reader.name!r} is not allowed to see {name!r}, which is for listed researchers only. "
        "Ask the curator for access."
    )


def check_version(connection: Connection, reader: Reader, study: Row, version: int) -> None:
    """A site may have only the versions that hold its rows."""
    if reader.role == Role.SITE and study.access != Access.PUBLIC:
        own = connection.scalars(fed.versions_fed_by(reader.name, study.id)).all()
        if version not in own:
            raise NotAllowed(
                f"Version {version} has no rows of {reader.name!r}. Ask for --version {max(own)}."
            )


def _told_access(connection: Connection, study_id: int) -> Access | None:
    """None for a proposal: no site has paid, and its stewards are asked again if its access changes."""
    query = sa.select(studies.c.access, studies.c.phase, studies.c.approved_at).filter_by(id=study_id)
    study = connection.execute(locked(query)).one()
    is_proposal = study.phase in (Phase.PROPOSED, Phase.APPROVING) and study.approved_at is None
    return None if is_proposal else Access(study.access)


def set_access(connection: Connection, study_id: int, access: Access) -> None:
    before = _told_access(connection, study_id)
    if before and _NARROWEST_FIRST.index(access) > _NARROWEST_FIRST.index(before):
        fed.record_widening(connection, study_id, before, access)
    elif before and before != access:
        fed.note_change(connection, study_id)
    update_with_follow_ups(connection, study_id, access=access)


def grant(connection: Connection, study_id: int, holder: str) -> None:
    counts = _told_access(connection, study_id) == Access.LISTED
    insert = upsert(connection, grants).values(study_id=study_id, holder=holder).on_conflict_do_nothing()
    if connection.execute(insert.execution_options(preserve_rowcount=True)).rowcount and counts:
        fed.record_widening(connection, study_id, Access.LISTED, Access.LISTED)


def end_grant(connection: Connection, study_id: int, holder: str) -> bool:
    delete = grants.delete().where(grants.c.study_id == study_id, grants.c.holder == holder)
    return connection.execute(delete).rowcount == 1


def granted(connection: Connection, study_id: int) -> Sequence[str]:
    query = sa.select(grants.c.holder).where(grants.c.study_id == study_id)
    return connection.scalars(query.order_by(grants.c.holder)).all()
