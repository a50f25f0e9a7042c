"""Stored releases. Only their withdrawal ever changes."""

import datetime as dt
import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import IO

import sqlalchemy as sa

from aliquot.clock import utc_now
from aliquot.errors import AliquotError
from aliquot.release.about import ReleaseNotes, open_about
from aliquot.release.analysis import Analysis, open_analysis
from aliquot.release.inflating import inflate
from aliquot.release.manifest import ANALYSIS, Manifest
from aliquot.release.writing import Extent
from aliquot_server.errors import NotFound, NotNow
from aliquot_server.store import fed
from aliquot_server.store.database import Connection, Row, id_of
from aliquot_server.store.schema import Phase, release_pieces, releases

PIECE_BYTES = 1 << 20
_WITHOUT_OVERVIEW = sa.select(*(column for column in releases.c if column is not releases.c.overview))
_MAX_VERSION = 2**31 - 1
_MAX_REASON = 300
_STAGES = {
    Phase.PROPOSED: "only proposed",
    Phase.APPROVING: "waiting for the sites' approval",
    Phase.REVIEW: "held for the curator's review",
}


class Withdrawn(NotNow):
    """The curator has stopped offering this version."""


@dataclass(frozen=True)
class StoredRelease:
    id: int
    manifest: Manifest
    signed_bytes: bytes
    signature: bytes
    extents: Mapping[str, Extent]
    withdrawn_at: dt.datetime | None
    withdrawn_because: str
    about_json: bytes = b""

    @cached_property
    def about(self) -> ReleaseNotes | None:
        return open_about(self.manifest, self.about_json)


def add(
    connection: Connection,
    study_id: int,
    manifest: Manifest,
    signature: bytes,
    extents: Mapping[str, Extent],
    overview: str,
    archive: IO[bytes],
    about_json: bytes | None = None,
) -> None:
    insert = releases.insert().values(
        study_id=study_id,
        version=manifest.version,
        manifest=manifest.to_bytes(),
        signature=signature,
        extents=json.dumps({name: asdict(extent) for name, extent in extents.items()}),
        overview=overview,
        about=about_json,
    )
    release_id, start = id_of(connection.execute(insert)), 0
    while content := archive.read(PIECE_BYTES):
        connection.execute(
            release_pieces.insert(), {"release_id": release_id, "start": start, "content": content}
        )
        start += len(content)


def _stored(row: Row) -> StoredRelease:
    extents = {name: Extent(**fields) for name, fields in json.loads(row.extents).items()}
    manifest, because = Manifest.from_bytes(row.manifest), row.withdrawn_because or ""
    return StoredRelease(
        row.id, manifest, row.manifest, row.signature, extents, row.withdrawn_at, because, row.about or b""
    )


def versions_of(connection: Connection, study_id: int) -> list[StoredRelease]:
    """Newest first."""
    query = _WITHOUT_OVERVIEW.where(releases.c.study_id == study_id).order_by(releases.c.version.desc())
    return [_stored(row) for row in connection.execute(query)]


def latest_of(connection: Connection, studies: Sequence[Row]) -> dict[int, StoredRelease]:
    """By the study's id."""
    wanted = sa.tuple_(releases.c.study_id, releases.c.version).in_(
        [(row.id, row.version) for row in studies]
    )
    return {row.study_id: _stored(row) for row in connection.execute(_WITHOUT_OVERVIEW.where(wanted))}


def find(connection: Connection, study: Row, version: int | None) -> StoredRelease:
    """A version, by default the latest, withdrawn or not."""
    if study.phase == Phase.FAILED and not study.version:
        how = f"was {study.ended}" if study.ended else "failed"
        raise NotNow(f"The study {study.name!r} {how}, so it has no release. Ask the curator.")
    if not study.version:
        stage = _STAGES.get(study.phase, f"in round {study.round} of {study.rounds}")
        raise NotNow(f"The study {study.name!r} is not released yet: it is {stage}. Try again later.")
    number = min(study.version if version is None else version, _MAX_VERSION)
    query = _WITHOUT_OVERVIEW.where(releases.c.study_id == study.id, releases.c.version == number)
    row = connection.execute(query).first()
    if row is None:
        raise NotFound(f"The study {study.name!r} has no version {version}. Its latest is {study.version}.")
    return _stored(row)


def overview_of(connection: Connection, release_id: int) -> str:
    return str(connection.scalar(sa.select(releases.c.overview).where(releases.c.id == release_id)))


def analysis_json(connection: Connection, release: StoredRelease) -> bytes:
    """Empty for a release that has no such file."""
    if (extent := release.extents.get(ANALYSIS)) is None:
        return b""
    stored, end = b"", extent.start + extent.length
    while len(stored) < extent.length:
        stored += read_piece(connection, release.id, extent.start + len(stored), end)
    return b"".join(inflate([stored]))


def analysis_of(connection: Connection, release: StoredRelease) -> Analysis:
    return open_analysis(release.manifest, analysis_json(connection, release))


def check_not_withdrawn(connection: Connection, study: Row, release_id: int) -> None:
    state = sa.select(releases.c.version, releases.c.withdrawn_at, releases.c.withdrawn_because)
    row = connection.execute(state.where(releases.c.id == release_id)).one()
    if row.withdrawn_at is None:
        return
    newest_left = sa.select(sa.func.max(releases.c.version)).where(
        releases.c.study_id == study.id, releases.c.withdrawn_at.is_(None)
    )
    other = connection.scalar(newest_left)
    reason = f" ({row.withdrawn_because})" if row.withdrawn_because else ""
    raise Withdrawn(
        f"Version {row.version} of {study.name!r} was withdrawn on {row.withdrawn_at:%Y-%m-%d}{reason}. "
        + (f"Version {other} is available." if other else "Ask the curator whether another will follow.")
    )


def checked_reason(text: str) -> str:
    """A curator's words for readers, on one line."""
    reason = " ".join(text.split())
    if len(reason) > _MAX_REASON or not reason.isprintable():
        raise AliquotError(f"The reason must be at most {_MAX_REASON} printable characters. Shorten it.")
    return reason


def set_withdrawn(connection: Connection, release_ids: Sequence[int], because: str | None) -> None:
    """No reason at all, rather than an empty one, puts them back."""
    chosen = releases.c.id.in_(release_ids)
    update = releases.update().where(chosen)
    connection.execute(
        update.values(withdrawn_at=None if because is None else utc_now(), withdrawn_because=because)
    )
    for study_id in connection.scalars(sa.select(releases.c.study_id).where(chosen).distinct()).all():
        fed.note_change(connection, study_id)


def read_piece(connection: Connection, release_id: int, start: int, end: int) -> bytes:
    """The archive's bytes from `start`, up to `end` or the end of the piece that holds `start`."""
    query = sa.select(release_pieces).where(
        release_pieces.c.release_id == release_id, release_pieces.c.start <= start
    )
    piece = connection.execute(query.order_by(release_pieces.c.start.desc()).limit(1)).one()
    content: bytes = piece.content[start - piece.start : end - piece.start]
    if not content:
        raise LookupError("a piece of the release is missing")
    return content
