"""A release is built once, as one signed archive, and every download is a stretch of its bytes."""

import datetime as dt
import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Literal

from aliquot import __version__
from aliquot.clock import utc_now
from aliquot.frozen import Frozen
from aliquot.question import Answer
from aliquot.release.about import ExcludedRound, ReleaseNotes
from aliquot.release.analysis import Analysis, ReleasedAnswer
from aliquot.release.datapackage import datapackage_of
from aliquot.release.follow_ups import line_of
from aliquot.release.manifest import (
    ABOUT,
    ANALYSIS,
    ARCHIVE,
    CARRIER_RECEIPTS,
    DATAPACKAGE,
    FOLLOW_UPS,
    FORMAT,
    README,
    RECEIPTS,
    SAMPLES,
    STUDY,
    Manifest,
    Part,
)
from aliquot.release.receipts import ReceiptLine
from aliquot.release.signature import sign_manifest
from aliquot.release.writing import ArchiveWriter, Extent
from aliquot.report.summary import Thinning
from aliquot.rows import Floats
from aliquot.samplers.base import FIRST_VERSION, Pool
from aliquot.study import Study
from aliquot_server.authority import Authority
from aliquot_server.home import CoordinatorHome
from aliquot_server.releases.notes import default_citation
from aliquot_server.releases.overview import Overview
from aliquot_server.releases.parts import PartWriter
from aliquot_server.releases.readme import readme_of
from aliquot_server.releases.roster import PublishedSample, excluded_rounds, roster_of
from aliquot_server.store import releases
from aliquot_server.store.contributions import StoredSample
from aliquot_server.store.database import Connection
from aliquot_server.store.follow_ups import Proposal

# The key signs one release and is dropped. Verification ignores expiry.
_SIGNING_LIFETIME = dt.timedelta(hours=1)
_MAX_EXCLUDED_ROUNDS = 200
_MAX_WARNINGS = 20


@dataclass(frozen=True)
class BuiltRelease:
    archive: Path
    manifest: Manifest
    signature: bytes
    extents: dict[str, Extent]
    overview: Overview
    about_json: bytes | None = None


@dataclass(frozen=True)
class PublishedFollowUp:
    """Until it is answered, it has no samples and no answers."""

    proposal: Proposal
    definition: bytes
    samples: Sequence[StoredSample] = ()
    answers: Sequence[Answer] = ()


class _Counts(Frozen):
    """Those of a manifest."""

    rows: int
    effective_rows: int
    sites: int
    excluded_sites: int
    unit: Literal["row", "patient"]


class Preview(_Counts):
    """What a release's page would show. It has no version, digests or signature."""

    analysis: Analysis
    overview: Overview
    excluded_rounds: tuple[ExcludedRound, ...]
    warnings: tuple[str, ...]

    @property
    def correction(self) -> float:
        return math.sqrt(self.rows / max(self.effective_rows, 1))


class _Contents:
    """A version's samples, as it publishes them."""

    def __init__(
        self, contributions: Sequence[StoredSample], pool: Pool, follow_ups: Sequence[PublishedFollowUp]
    ) -> None:
        every = [*contributions, *(sample for each in follow_ups for sample in each.samples)]
        published, left_out = roster_of(every), excluded_rounds(every)
        self.roster = [each for each in published if not each.carries_answers]
        self.carriers = [each for each in published if each.carries_answers]
        self.receipts = [each.line for each in self.roster]
        self.excluded_rounds = tuple(
            ExcludedRound(site=label, round=each.contribution.round.number, follow_up=each.follow_up)
            for label, each in left_out[:_MAX_EXCLUDED_ROUNDS]
        )
        # A round that is left out has still shaped the hints of later ones.
        lines = [each.line for each in published] + [
            ReceiptLine.unnamed(it, each.receipt) for it, each in left_out
        ]
        kept = {each.site_name for each in contributions if not each.excluded}
        self.counts = _Counts(
            rows=pool.rows.count,
            effective_rows=pool.effective_rows,
            sites=len({line.site for line in self.receipts if line.rows_out}),
            excluded_sites=len({each.site_name for each in contributions} - kept),
            unit="patient" if all(line.unit == "patient" for line in lines) else "row",
        )

    def overview(self, study: Study, values: Floats) -> Overview:
        return Overview.of(study, values, self.receipts, [each.line for each in self.carriers])


def preview_of(
    study: Study,
    contributions: Sequence[StoredSample],
    pool: Pool,
    follow_ups: Sequence[PublishedFollowUp],
    pooled_by: str,
    values: Floats,
    warnings: Sequence[str],
) -> Preview:
    """`values` are the pool's rows, or some of them."""
    contents = _Contents(contributions, pool, follow_ups)
    return Preview(
        **contents.counts.model_dump(),
        analysis=_analysis(pool, follow_ups, pooled_by),
        overview=contents.overview(study, values),
        excluded_rounds=contents.excluded_rounds,
        warnings=tuple(warnings),
    )


def build_release(
    folder: Path,
    study: Study,
    version: int,
    contributions: Sequence[StoredSample],
    pool: Pool,
    coordinator: CoordinatorHome,
    follow_ups: Sequence[PublishedFollowUp] = (),
    pooled_by: str = __version__,
    notes: ReleaseNotes | None = None,
) -> BuiltRelease:
    """Write the archive into a scratch folder, with no transaction open."""
    now, authority = utc_now().replace(microsecond=0), coordinator.authority
    if authority.rotations:
        contributions = _certified_by(authority, contributions)
        follow_ups = [replace(each, samples=_certified_by(authority, each.samples)) for each in follow_ups]
    contents, notes = _Contents(contributions, pool, follow_ups), notes or ReleaseNotes()
    roster, samples = contents.roster, [line.sample_line() for line in contents.receipts]
    completed = {
        "citation": notes.citation or default_citation(study, version, now, coordinator.config),
        "excluded_rounds": contents.excluded_rounds,
        "warnings": notes.warnings[:_MAX_WARNINGS],
    }
    notes = notes.model_copy(update=completed)
    thinning = Thinning(study, pool.rows.count)
    with (folder / ARCHIVE).open("w+b") as file, closing(ArchiveWriter(file, now)) as archive:
        parts = PartWriter(archive, study, folder)
        parts.write_rows(Part.POOLED, pool.rows, thinning)
        if pool.effective is not pool.rows:
            parts.write_rows(Part.EFFECTIVE, pool.effective)
        parts.write_contributed(roster)
        archive.add(DATAPACKAGE, datapackage_of(study, version, now, archive.files))
        archive.add(STUDY, study.to_bytes())
        _add_receipts(archive, RECEIPTS, roster)
        if any(line.count_kind or line.sampler_version != FIRST_VERSION for line in samples):
            archive.add(SAMPLES, b"".join(line.to_bytes() for line in samples))
        _add_questions(archive, parts, contents.carriers, follow_ups)
        archive.add(ANALYSIS, _analysis(pool, follow_ups, pooled_by).to_bytes())
        archive.add(ABOUT, notes.to_bytes())
        asked = [each.proposal for each in follow_ups]
        archive.add(README, readme_of(study, contents.counts.unit, asked, pooled_by, notes))
        manifest = Manifest(
            format=FORMAT,
            study=study.name,
            study_digest=study.digest,
            version=version,
            released_at=now,
            contributed_rows=sum(line.rows_out for line in contents.receipts),
            **contents.counts.model_dump(),
            files=archive.files,
        )
        key, certificate = authority.issue_server([coordinator.config.host], _SIGNING_LIFETIME)
        signature = sign_manifest(manifest.to_bytes(), key, certificate, authority.certificate)
        extents = archive.finish(manifest.to_bytes(), signature, key)
    overview = contents.overview(study, thinning.values())
    return BuiltRelease(folder / ARCHIVE, manifest, signature, extents, overview, notes.to_bytes())


def _certified_by(authority: Authority, samples: Sequence[StoredSample]) -> list[StoredSample]:
    """A reader checks each site's certificate against the one CA that signed the release."""
    reissue = cache(authority.reissue_member)
    return [replace(each, certificate=reissue(each.certificate)) for each in samples]


def _add_receipts(archive: ArchiveWriter, name: str, roster: Sequence[PublishedSample]) -> None:
    with archive.member(name, large=len(roster) > 100_000) as member:
        member.writelines(each.line.model_dump_json().encode() + b"\n" for each in roster)


def _analysis(pool: Pool, follow_ups: Sequence[PublishedFollowUp], pooled_by: str) -> Analysis:
    answers = (
        *map(ReleasedAnswer.of, pool.answers),
        *(ReleasedAnswer.of(answer, each.proposal.number) for each in follow_ups for answer in each.answers),
    )
    return Analysis(
        marginal_effective_rows=pool.marginal_effective_rows, answers=answers, pooled_by=pooled_by
    )


def _add_questions(
    archive: ArchiveWriter,
    parts: PartWriter,
    carriers: Sequence[PublishedSample],
    follow_ups: Sequence[PublishedFollowUp],
) -> None:
    """In files of their own, which a released reader checks only against the manifest."""
    if follow_ups:
        with archive.member(FOLLOW_UPS) as member:
            member.writelines(line_of(each.proposal, each.definition) for each in follow_ups)
    if carriers:
        parts.write_carriers(carriers)
        _add_receipts(archive, CARRIER_RECEIPTS, carriers)


def store_release(connection: Connection, study_id: int, built: BuiltRelease) -> None:
    """Copy it into the database, inside the caller's transaction."""
    with built.archive.open("rb") as archive:
        releases.add(
            connection,
            study_id,
            built.manifest,
            built.signature,
            built.extents,
            built.overview.model_dump_json(),
            archive,
            built.about_json,
        )
