"""A file on its way from a coordinator, and the check that it is the one signed."""

import hashlib
import zlib
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import IO

from aliquot.release.manifest import ARCHIVE, Manifest, ReleaseError
from aliquot.release.signature import SignedManifest, open_manifest
from aliquot.wire import certificates
from aliquot.wire.lineage import authorities_with


def open_under(known: str, manifest: bytes, signature: bytes, lineage: Callable[[], bytes]) -> SignedManifest:
    """A manifest signed under the CA of a home or a token, or under one that a rotation links to it."""
    try:
        return open_manifest(manifest, signature, known)
    except ReleaseError:
        for authority in authorities_with(known, lineage()):
            with suppress(ReleaseError):
                return open_manifest(manifest, signature, certificates.fingerprint(authority))
        raise


@dataclass(frozen=True)
class Wanted:
    study: str
    version: int | None
    file: str

    def check(self, manifest: Manifest) -> None:
        if manifest.study != self.study or self.version not in (None, manifest.version):
            raise ReleaseError(
                f"The coordinator sent version {manifest.version} of {manifest.study!r}, which is not what "
                "was asked for. Tell the curator."
            )


@dataclass(frozen=True)
class Transfer:
    signed: SignedManifest
    blocks: Iterable[bytes]

    def copy(self, file: str, sink: IO[bytes]) -> None:
        """The archive is not listed in its own manifest, so the caller verifies that one."""
        manifest = self.signed.manifest
        entry = None if file == ARCHIVE else manifest.files[manifest.member_for(file)]
        # An archive adds only headers to its members.
        most_bytes = (
            entry.size if entry else 2 * sum(each.size for each in manifest.files.values()) + (1 << 20)
        )
        damaged = ReleaseError("The download is not the file that was signed, so it was not kept. Try again.")
        digest, size = hashlib.sha256(), 0
        try:
            for block in self.blocks:
                size += len(block)
                if size > most_bytes:
                    raise damaged
                digest.update(block)
                sink.write(block)
        except zlib.error:
            raise damaged from None
        if entry and digest.hexdigest() != entry.sha256:
            raise damaged
