"""Writing a release's archive: members first, then the manifest, its signature and the seal."""

import datetime as dt
import hashlib
import io
import struct
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from aliquot.release.manifest import ARCHIVE, MANIFEST, SIGNATURE, FileEntry
from aliquot.release.seal import BLANK_SEAL, seal
from aliquot.wire.certificates import PrivateKey

_LOCAL_HEADER = struct.Struct("<26xHH")


@dataclass(frozen=True)
class Extent:
    """Where a member's bytes lie, so that a server can send one without opening the archive."""

    start: int
    length: int
    deflated: bool


class _Digesting(io.RawIOBase):
    def __init__(self, member: IO[bytes]) -> None:
        self._member, self.digest, self.size = member, hashlib.sha256(), 0

    def writable(self) -> bool:
        return True

    def write(self, content: Any) -> int:
        self.digest.update(content)
        self.size += len(content)
        return self._member.write(content)


class ArchiveWriter:
    def __init__(self, file: IO[bytes], time: dt.datetime) -> None:
        self._zip = zipfile.ZipFile(file, "w")
        self._file, self._time = file, time
        self.files: dict[str, FileEntry] = {}

    @contextmanager
    def member(self, name: str, *, large: bool = False) -> Iterator[IO[bytes]]:
        """`large` is for one that could pass 2 GiB."""
        info = zipfile.ZipInfo(name, self._time.timetuple()[:6])
        info.external_attr = 0o100644 << 16
        if Path(name).suffix != ".parquet":
            info.compress_type = zipfile.ZIP_DEFLATED
            # The fastest level. Python has no public name for this attribute before 3.13.
            info._compresslevel = 1  # type: ignore[attr-defined]
        with self._zip.open(info, "w", force_zip64=large) as member:
            digesting = _Digesting(member)
            with io.BufferedWriter(digesting) as buffered:
                yield buffered
        self.files[name] = FileEntry(size=digesting.size, sha256=digesting.digest.hexdigest())

    def add(self, name: str, content: bytes) -> None:
        with self.member(name) as member:
            member.write(content)

    def finish(self, manifest: bytes, signature: bytes, key: PrivateKey) -> dict[str, Extent]:
        self.add(MANIFEST, manifest)
        self.add(SIGNATURE, signature)
        self._zip.comment = BLANK_SEAL
        self._zip.close()
        seal(self._file, key)
        whole = Extent(0, self._file.tell(), deflated=False)
        return {ARCHIVE: whole} | {info.filename: self._extent_of(info) for info in self._zip.infolist()}

    def close(self) -> None:
        self._zip.close()

    def _extent_of(self, info: zipfile.ZipInfo) -> Extent:
        self._file.seek(info.header_offset)
        name_and_extra = sum(_LOCAL_HEADER.unpack(self._file.read(_LOCAL_HEADER.size)))
        start = info.header_offset + _LOCAL_HEADER.size + name_and_extra
        return Extent(start, info.compress_size, info.compress_type == zipfile.ZIP_DEFLATED)
