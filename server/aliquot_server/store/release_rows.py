"""A stored release's rows, read from the database a piece at a time."""

import io
import os
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from aliquot.release.manifest import Part
from aliquot.release.reading import codes_of
from aliquot.release.writing import Extent
from aliquot.rows import Floats, Rows, StreamedRows, batch_rows
from aliquot.study import Study
from aliquot_server.store.database import Database
from aliquot_server.store.releases import StoredRelease, read_piece


def rows_of(database: Database, release: StoredRelease, study: Study, part: Part) -> Rows:
    extent = release.extents[release.manifest.member_for(f"{part}.parquet")]

    def read() -> Iterator[Floats]:
        member = io.BufferedReader(_Member(database, release.id, extent))
        with parquet.ParquetFile(member, pre_buffer=False) as file:
            for batch in file.iter_batches(batch_rows(len(study.columns)), use_threads=False):
                table = pa.Table.from_batches([batch])
                yield np.column_stack([codes_of(column, table[column.name]) for column in study.columns])

    return StreamedRows(release.manifest.rows_of(part), read)


class _Member(io.RawIOBase):
    """One that the archive holds uncompressed, as it does Parquet."""

    def __init__(self, database: Database, release_id: int, extent: Extent) -> None:
        self._database, self._release_id, self._extent, self._place = database, release_id, extent, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._place = (
            offset + {os.SEEK_SET: 0, os.SEEK_CUR: self._place, os.SEEK_END: self._extent.length}[whence]
        )
        return self._place

    def readinto(self, buffer: Any) -> int:
        start, end = self._place, min(self._place + len(buffer), self._extent.length)
        if start >= end:
            return 0
        with self._database.read() as connection:
            content = read_piece(
                connection, self._release_id, self._extent.start + start, self._extent.start + end
            )
        buffer[: len(content)] = content
        self._place += len(content)
        return len(content)
