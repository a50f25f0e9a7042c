"""Checking a release's archive offline. Nothing is extracted, and memory is bounded for any file."""

import hashlib
import io
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from os import PathLike
from typing import IO

from aliquot import limits
from aliquot.release.about import MAX_ABOUT_BYTES
from aliquot.release.analysis import MAX_ANALYSIS_BYTES
from aliquot.release.follow_ups import FollowUp, FollowUpState, open_follow_up
from aliquot.release.manifest import (
    ABOUT,
    ANALYSIS,
    CARRIER_RECEIPTS,
    FOLLOW_UPS,
    MANIFEST,
    RECEIPTS,
    SIGNATURE,
    STUDY,
    Manifest,
    ReleaseError,
)
from aliquot.release.receipts import open_line
from aliquot.release.seal import check_seal
from aliquot.release.signature import SignedManifest, open_manifest, parse_fingerprint
from aliquot.study import Study

_BLOCK_BYTES = 1 << 20
_MAX_MEMBERS = 32
_MAX_MANIFEST = 64 << 10
_MAX_LINE = 8 << 10
_MAX_NAMES = 1_000
_MALFORMED = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, RuntimeError, OverflowError)


@dataclass(frozen=True)
class VerifiedRelease:
    signed: SignedManifest
    study: Study
    receipts: int
    signed_receipts: int
    """Those that bear their site's own signature. The coordinator vouches for the others."""
    named_sites: tuple[str, ...]
    """At most 1,000."""
    follow_ups: tuple[FollowUp, ...] = ()
    data_models: tuple[tuple[str, str], ...] = ()
    """For a study with a cohort, up to 1,000 pairs of a site's name or label and "omop" or "fhir"."""

    @property
    def manifest(self) -> Manifest:
        return self.signed.manifest


class _Guarded(io.BufferedReader):
    """zipfile reads the whole directory at once, at whatever size the file claims."""

    has_directory = False

    def read(self, size: int | None = -1) -> bytes:
        if self.has_directory:
            return super().read(size)
        content = super().read(_BLOCK_BYTES + 1 if size is None or size < 0 else min(size, _BLOCK_BYTES + 1))
        if len(content) > _BLOCK_BYTES:
            raise zipfile.BadZipFile("the directory is too large")
        return content


def verify_release(path: str | PathLike[str], fingerprint: str | None = None) -> VerifiedRelease:
    """Raise ReleaseError unless every byte is as signed, under this fingerprint's CA if one is given."""
    with open_release(path, fingerprint) as (release, _):
        return release


@contextmanager
def open_release(
    path: str | PathLike[str], fingerprint: str | None = None
) -> Iterator[tuple[VerifiedRelease, zipfile.ZipFile]]:
    """Verify, and keep the very file open for reading."""
    fingerprint = None if fingerprint is None else parse_fingerprint(fingerprint)
    try:
        file = _Guarded(io.FileIO(path))
    except OSError as error:
        raise ReleaseError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    with file:
        sealing_key = check_seal(file)
        try:
            archive = zipfile.ZipFile(file)
            file.has_directory = True
            _check_directory(archive)
            signed = open_manifest(
                _read(archive, MANIFEST, _MAX_MANIFEST),
                _read(archive, SIGNATURE, _MAX_MANIFEST),
                fingerprint,
            )
            if sealing_key != signed.certificate.public_key():
                raise ReleaseError("The file was sealed again by someone else. Do not use it.")
            _check_members(archive, signed.manifest)
            if ANALYSIS in signed.manifest.files:
                signed = signed.with_analysis(_read(archive, ANALYSIS, MAX_ANALYSIS_BYTES))
            if ABOUT in signed.manifest.files:
                signed = signed.with_about(_read(archive, ABOUT, MAX_ABOUT_BYTES))
            release = _check_content(archive, signed)
        except (*_MALFORMED, OSError):
            raise ReleaseError("The file is not a well-formed release. Do not use it.") from None
        with archive:
            yield release, archive


def _check_directory(archive: zipfile.ZipFile) -> None:
    members = archive.infolist()
    if len(members) > _MAX_MEMBERS or len({member.filename for member in members}) < len(members):
        raise zipfile.BadZipFile("too many members, or one twice")
    # Python inflates the other methods with no bound on memory.
    if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members):
        raise zipfile.BadZipFile("unexpected compression")


def _read(archive: zipfile.ZipFile, name: str, most_bytes: int) -> bytes:
    if archive.getinfo(name).file_size > most_bytes:
        raise zipfile.BadZipFile("a member is too large")
    with archive.open(name) as member:
        return member.read(most_bytes)


def _check_members(archive: zipfile.ZipFile, manifest: Manifest) -> None:
    if set(archive.namelist()) != {MANIFEST, SIGNATURE, *manifest.files}:
        raise ReleaseError("The archive's files are not those that its manifest lists. Do not use it.")
    for name, entry in manifest.files.items():
        with archive.open(name) as member:
            is_whole = archive.getinfo(name).file_size == entry.size and _digest(member) == entry.sha256
        if not is_whole:
            raise ReleaseError(f"{name} is not the file that the coordinator signed. Do not use it.")


def _digest(member: IO[bytes]) -> str:
    digest = hashlib.sha256()
    while block := member.read(_BLOCK_BYTES):
        digest.update(block)
    return digest.hexdigest()


def _check_content(archive: zipfile.ZipFile, signed: SignedManifest) -> VerifiedRelease:
    manifest = signed.manifest
    study = Study.from_bytes(_read(archive, STUDY, limits.MAX_STUDY_BYTES))
    if (study.name, study.digest) != (manifest.study, manifest.study_digest):
        raise ReleaseError("The study in the archive is not the one that its manifest names. Do not use it.")
    follow_ups = _follow_ups(archive, study, signed)
    answered = [each for each in follow_ups if each.state == FollowUpState.ANSWERED and each.spent]
    if {each.follow_up for each in signed.analysis.answers} - {None} != {each.number for each in answered}:
        raise ReleaseError("The answers are not those of the follow-ups listed. Do not use this release.")
    receipts = signed_receipts = 0
    rows: Counter[str] = Counter()
    names: dict[str, None] = {}
    models: dict[tuple[str, str], None] = {}
    for file, may_answer in ((RECEIPTS, []), (CARRIER_RECEIPTS, answered)):
        for content in _lines(archive, file, _MAX_LINE):
            line = open_line(content, study, manifest.study_digest, signed.authority, may_answer)
            receipts += 1
            rows[file] += line.rows_out
            if line.proof is not None:
                signed_receipts += 1
                if len(names) < _MAX_NAMES:
                    names[line.site] = None
            if (model := line.sample_line().data_model) and len(models) < _MAX_NAMES:
                models[line.site, model] = None
            if manifest.unit == "patient" and line.unit != "patient":
                raise ReleaseError("The manifest claims more than the receipts do. Do not use this release.")
    if rows[RECEIPTS] != manifest.contributed_rows:
        raise ReleaseError("The receipts do not account for the contributed rows. Do not use this release.")
    return VerifiedRelease(signed, study, receipts, signed_receipts, tuple(names), follow_ups, tuple(models))


def _follow_ups(archive: zipfile.ZipFile, study: Study, signed: SignedManifest) -> tuple[FollowUp, ...]:
    found: list[FollowUp] = []
    for content in _lines(archive, FOLLOW_UPS, 2 * limits.MAX_STUDY_BYTES):
        found.append(open_follow_up(content, study, signed.manifest.study_digest))
        if found[-1].number != len(found):
            raise ReleaseError("A follow-up is missing from the release's list. Do not use this release.")
    return tuple(found)


def _lines(archive: zipfile.ZipFile, name: str, most_bytes: int) -> Iterator[bytes]:
    """None where the release has no such file."""
    if name in archive.namelist():
        with archive.open(name) as member:
            while content := member.readline(most_bytes):
                yield content
