"""The tables and fields that are read. They are the same in versions 5.3 and 5.4."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple, Protocol

import pyarrow as pa

from aliquot.cohorts.definition import Kind
from aliquot.tables.formats import is_url
from aliquot.tables.read_options import ReadOptions

PERSON_ID = "person_id"
FIRST_ROWS = 1_000


class Events(NamedTuple):
    table: str
    concept: str
    source_concept: str
    date: str


def _events(table: str, stem: str, date: str) -> Events:
    return Events(table, f"{stem}_concept_id", f"{stem}_source_concept_id", date)


EVENTS: dict[Kind, Events] = {
    "condition": _events("condition_occurrence", "condition", "condition_start_date"),
    "drug": _events("drug_exposure", "drug", "drug_exposure_start_date"),
    "procedure": _events("procedure_occurrence", "procedure", "procedure_date"),
    "measurement": _events("measurement", "measurement", "measurement_date"),
    "observation": _events("observation", "observation", "observation_date"),
    "device": _events("device_exposure", "device", "device_exposure_start_date"),
    "visit": _events("visit_occurrence", "visit", "visit_start_date"),
}
VOCABULARY = ("concept", "concept_ancestor")
REQUIRED: dict[str, tuple[str, ...]] = {
    "person": (PERSON_ID, "year_of_birth", "gender_concept_id"),
    "observation_period": (PERSON_ID, "observation_period_start_date", "observation_period_end_date"),
    "death": (PERSON_ID, "death_date"),
    **{each.table: (PERSON_ID, each.concept, each.date) for each in EVENTS.values()},
    "concept": ("concept_id", "vocabulary_id", "concept_code"),
    "concept_ancestor": ("ancestor_concept_id", "descendant_concept_id"),
}
"""For each table, the fields without which it cannot be used."""

Among = Mapping[str, Collection[int] | Collection[str]]
"""Fields, each with the values that are of use. Text is in lower case."""


def spellings(field: str) -> list[str]:
    """Some exports keep only the time stamp beside a date."""
    return [field, f"{field}time"] if field.endswith("_date") else [field]


class Tables(Protocol):
    """A folder or a schema. A table that it lacks has no rows."""

    places: dict[str, str | None]
    """Where the records and the vocabulary were found, as settings to store."""

    def has(self, table: str) -> bool:
        """With or without rows."""

    def count(self, table: str) -> int:
        """About how many rows it has. It raises if the table lacks a required field."""

    def first_rows(self, table: str, fields: Sequence[str]) -> list[pa.Array] | None:
        """Up to FIRST_ROWS of them; None if it has none."""

    def read(self, table: str, fields: Sequence[str], among: Among | None = None) -> Iterator[list[pa.Array]]:
        """Raw cells, all null for an optional field that is absent.

        With `among`, rows may be left out in which none of those fields has one of its values.
        """


def open_tables(location: str, options: ReadOptions) -> AbstractContextManager[Tables]:
    if is_url(location):
        from aliquot.cohorts.omop.database import open_schema

        return open_schema(location, options)
    from aliquot.cohorts.omop.folder import Folder

    return nullcontext(Folder(location, options))
