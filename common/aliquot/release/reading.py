"""Loading the rows of a release's archive, once it is verified."""

from dataclasses import dataclass, field
from os import PathLike

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import parquet

from aliquot.release.about import ReleaseNotes
from aliquot.release.analysis import Analysis, ReleasedAnswer
from aliquot.release.follow_ups import FollowUp
from aliquot.release.manifest import Manifest, Part
from aliquot.release.verification import open_release
from aliquot.rows import ArrayRows, Floats, Rows
from aliquot.study import Column, Study

__all__ = ["Release", "read_release"]


@dataclass(frozen=True)
class Release:
    """One part of a verified release.

    Attributes:
        manifest: The signed facts, such as `version`, `rows` and `effective_rows`.
        study: The study that the sites answered.
        table: The rows of the part that was asked for.
        analysis: The signed facts beyond the manifest's.
        follow_ups: All that had been asked of the release when this version was made, opened or not.
        about: The `cohort`, `terms`, `contact`, `citation` and `note`. None from an earlier Aliquot.
    """

    manifest: Manifest
    study: Study
    table: pa.Table
    analysis: Analysis = field(default_factory=lambda: Analysis(marginal_effective_rows=0))
    follow_ups: tuple[FollowUp, ...] = ()
    about: ReleaseNotes | None = None

    @property
    def marginal_effective_rows(self) -> int:
        """What the pooled rows are worth for a figure of one column, such as a proportion or a mean."""
        return self.analysis.marginal_effective_rows

    @property
    def answers(self) -> tuple[ReleasedAnswer, ...]:
        """Those to the study's questions, and then those to its follow-ups."""
        return self.analysis.answers

    @property
    def rows(self) -> Rows:
        """The study's columns, as codes."""
        return ArrayRows(np.stack([codes_of(each, self.table[each.name]) for each in self.study.columns]).T)


def read_release(
    path: str | PathLike[str], part: Part | str = Part.POOLED, fingerprint: str | None = None
) -> Release:
    """Verify a release's zip and load one part of it into memory.

    Args:
        path: The release's .zip file.
        part: "pooled", "effective" or "contributed".
        fingerprint: That of the coordinator's certificate authority. A release signed by another is refused.
    """
    file = f"{Part.parse(part)}.parquet"
    with open_release(path, fingerprint) as (verified, archive):
        content = archive.read(verified.manifest.member_for(file))
    table = read_parquet(pa.BufferReader(content))
    signed = verified.signed
    return Release(signed.manifest, verified.study, table, signed.analysis, verified.follow_ups, signed.about)


def read_parquet(source: object) -> pa.Table:
    with parquet.ParquetFile(source) as file:
        return file.read()


def codes_of(column: Column, cells: pa.ChunkedArray) -> Floats:
    if column.type == "category":
        cells = pc.index_in(cells, pa.array(column.levels, pa.string()))
    elif column.type == "date":
        cells = cells.cast(pa.int32())
    codes: Floats = cells.cast(pa.float64()).to_numpy()
    return codes
