"""A download: who may start it, its pieces, and the log."""

from collections.abc import Sequence
from dataclasses import dataclass

import sqlalchemy as sa

from aliquot.clock import utc_now
from aliquot.release.manifest import DOWNLOADS
from aliquot.release.writing import Extent
from aliquot_server.errors import NotFound
from aliquot_server.store import access
from aliquot_server.store import releases as release_store
from aliquot_server.store.access import Reader
from aliquot_server.store.database import Connection, Row, id_of
from aliquot_server.store.releases import StoredRelease
from aliquot_server.store.schema import downloads, releases, studies


@dataclass(frozen=True)
class Download:
    release: StoredRelease
    file: str

    @property
    def extent(self) -> Extent:
        return self.release.extents[self.release.manifest.member_for(self.file)]

    @property
    def size(self) -> int:
        """Once inflated."""
        manifest = self.release.manifest
        return (
            manifest.files[manifest.member_for(self.file)].size
            if self.extent.deflated
            else self.extent.length
        )

    def read(self, connection: Connection, reader: Reader, offset: int) -> bytes:
        """The stored bytes from `offset` to the end of a piece, if the reader may still have them."""
        study = access.study_for(connection, reader, self.release.manifest.study)
        access.check_version(connection, reader, study, self.release.manifest.version)
        release_store.check_not_withdrawn(connection, study, self.release.id)
        start, end = self.extent.start + offset, self.extent.start + self.extent.length
        return release_store.read_piece(connection, self.release.id, start, end)

    def log_start(self, connection: Connection, reader: Reader) -> int:
        insert = downloads.insert().values(
            release_id=self.release.id,
            file=self.file,
            holder=reader.name,
            credential=reader.credential,
            started_at=utc_now(),
        )
        return id_of(connection.execute(insert))


def available(connection: Connection, reader: Reader, name: str, version: int | None) -> StoredRelease:
    study = access.study_for(connection, reader, name)
    release = release_store.find(connection, study, version)
    access.check_version(connection, reader, study, release.manifest.version)
    release_store.check_not_withdrawn(connection, study, release.id)
    return release


def prepare(connection: Connection, reader: Reader, name: str, version: int | None, file: str) -> Download:
    release = available(connection, reader, name, version)
    if file not in DOWNLOADS:
        raise NotFound(f"A release has no file {file[:40]!r}. Choose one of: {', '.join(DOWNLOADS)}.")
    return Download(release, file)


def log_finish(connection: Connection, entry_id: int) -> None:
    connection.execute(downloads.update().where(downloads.c.id == entry_id).values(finished_at=utc_now()))


def recent(connection: Connection, limit: int, study_id: int | None = None) -> Sequence[Row]:
    """Newest first."""
    query = sa.select(downloads, releases.c.version, studies.c.name.label("study")).select_from(
        downloads.join(releases).join(studies)
    )
    if study_id is not None:
        query = query.where(studies.c.id == study_id)
    return connection.execute(query.order_by(downloads.c.id.desc()).limit(limit)).all()
