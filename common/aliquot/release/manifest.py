"""The manifest: what a release is, and the digest of each of its files."""

import json
import math
from enum import StrEnum
from typing import Annotated, Final, Literal, Self

from pydantic import AwareDatetime, Field, ValidationError, model_validator

from aliquot.column import Name
from aliquot.errors import AliquotError
from aliquot.frozen import Frozen

FORMAT: Final = 1
ARCHIVE = "release.zip"
MANIFEST = "manifest.json"
SIGNATURE = "signature.json"
STUDY = "study.json"
RECEIPTS = "receipts.jsonl"
SAMPLES = "samples.jsonl"
ABOUT = "about.json"
ANALYSIS = "analysis.json"
FOLLOW_UPS = "followups.jsonl"
CARRIER_RECEIPTS = "carriers.jsonl"
CARRIERS = "carriers.csv"
DATAPACKAGE = "datapackage.json"
README = "README.txt"
TABLE_SUFFIXES = (".csv", ".parquet")

Count = Annotated[int, Field(ge=0, lt=2**63)]
Digest = Annotated[str, Field(pattern=r"^[0-9a-f]{64}$")]
FileName = Annotated[str, Field(pattern=r"^[A-Za-z]{1,20}\.[a-z]{1,10}$")]


class ReleaseError(AliquotError):
    """A release is damaged, altered, or not from the expected coordinator."""


class Part(StrEnum):
    POOLED = "pooled"
    EFFECTIVE = "effective"
    CONTRIBUTED = "contributed"

    @classmethod
    def parse(cls, text: str) -> Self:
        try:
            return cls(text)
        except ValueError:
            raise AliquotError(f"A release has no part {text!r}. Choose one of: {', '.join(cls)}.") from None


DOWNLOADS = (ARCHIVE, *(f"{part}{suffix}" for part in Part for suffix in TABLE_SUFFIXES))


class FileEntry(Frozen):
    size: Count
    sha256: Digest


class Manifest(Frozen):
    format: Literal[1]
    study: Name
    study_digest: Digest
    version: Annotated[Count, Field(ge=1)]
    released_at: AwareDatetime
    rows: Count
    effective_rows: Count
    contributed_rows: Count
    sites: Count
    """Those that gave rows and were not excluded."""
    excluded_sites: Count
    unit: Literal["row", "patient"]
    """"patient" only if every site kept one row for each."""
    files: dict[FileName, FileEntry]
    """Every member of the archive but the manifest and its signature."""

    @model_validator(mode="after")
    def _lists_every_part(self) -> Self:
        needed = {STUDY, RECEIPTS, DATAPACKAGE, *(self.member_for(file) for file in DOWNLOADS[1:])}
        if self.files.keys() & {CARRIERS, CARRIER_RECEIPTS}:
            needed |= {CARRIERS, CARRIER_RECEIPTS}
        if not needed <= self.files.keys():
            raise ValueError("a file is missing")
        return self

    @classmethod
    def from_bytes(cls, content: bytes) -> Self:
        try:
            if json.loads(content)["format"] > FORMAT:
                raise ReleaseError("This release was written by a newer Aliquot. Upgrade this installation.")
            return cls.model_validate_json(content)
        except (ValidationError, ValueError, LookupError, TypeError, RecursionError):
            raise ReleaseError("The release's manifest is malformed. Tell the curator.") from None

    def to_bytes(self) -> bytes:
        return self.model_dump_json(indent=2).encode() + b"\n"

    @property
    def correction(self) -> float:
        """What to multiply the pooled rows' standard errors by."""
        return math.sqrt(self.rows / max(self.effective_rows, 1))

    def member_for(self, file: str) -> str:
        """The member that holds a download. Pooled rows that need no correction are stored once."""
        return file if file in self.files else file.replace(Part.EFFECTIVE, Part.POOLED)

    def rows_of(self, part: Part) -> int:
        counts = (self.rows, self.effective_rows, self.contributed_rows)
        return dict(zip(Part, counts, strict=True))[part]
