"""A source of cohorts: recognising it, settling it, and the public facts by which it refuses a study."""

from collections.abc import Iterator, Sequence
from importlib import import_module
from pathlib import Path
from typing import Protocol, cast

from aliquot.cohorts.facts import Facts, Wanted
from aliquot.tables.read_options import ReadOptions
from aliquot.tables.source import Source

MODELS = {"omop": "OMOP CDM", "fhir": "FHIR R4"}
# Beside the kinds of record, `Source.contents` may hold these.
CONCEPTS, HIERARCHY = "concepts", "hierarchy"


class Reader(Protocol):
    """The module `aliquot.cohorts.MODEL`, for each of MODELS."""

    def recognises(self, folder: Path) -> bool:
        """By the names of its files."""

    def settle(self, location: str, options: ReadOptions) -> Source:
        """With `rows` (all its records), `patients`, `contents` and any `notices`. May raise TableError."""

    def files(self, source: Source) -> list[Path]:
        """Those that a read would open today, in a fixed order."""

    def read(self, source: Source, wanted: Wanted) -> Iterator[Facts]:
        """Every patient's facts. No record's content raises, or changes how another patient's is read."""

    def names(self, source: Source, codes: Sequence[str]) -> dict[str, str]:
        """The vocabulary's name for each of these codes that it has. No patient's record is read."""


def reader_of(model: str | None) -> Reader:
    return cast(Reader, import_module(f"aliquot.cohorts.{model}"))
