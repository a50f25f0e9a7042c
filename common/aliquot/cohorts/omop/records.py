"""Every patient's facts. What is fetched follows from the study's codes, and not from who is selected."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from aliquot.cohorts.definition import Kind
from aliquot.cohorts.facts import DIED, NO_UNIT, OPTED_OUT, PERIOD, PERSON, Facts, Wanted
from aliquot.cohorts.omop.cdm import EVENTS, PERSON_ID, REQUIRED, Tables, open_tables
from aliquot.cohorts.omop.cells import NO_ID, Cells, concept_ids, keys_of, whole_numbers
from aliquot.cohorts.omop.vocabulary import Concepts, Lookup, Matcher, resolve
from aliquot.cohorts.sources import CONCEPTS
from aliquot.errors import TableError
from aliquot.rows import Floats, Integers
from aliquot.tables.arrays import as_text, filter_cells, per_spelling
from aliquot.tables.parse.ids import IdReader, has_id
from aliquot.tables.source import Source
from aliquot.tables.text_values import decode

_FEMALE, _MALE = 8532, 8507
_MEASURED = ("value_as_number", "unit_concept_id", "unit_source_value")
_UNKNOWN_UNIT = NO_UNIT - 1


def read(source: Source, wanted: Wanted) -> Iterator[Facts]:
    with open_tables(source.location, source.settings) as tables:
        for table in ("person", "observation_period", *["concept"] * (CONCEPTS in source.contents)):
            if not tables.has(table):
                raise TableError(f"{source.name} no longer has the table {table}. Export it again.")
        concepts, records = resolve(tables, wanted, source.settings), _Records(source, tables, wanted)
        yield from records.people()
        yield from records.periods()
        yield from records.deaths()
        for kind in sorted(wanted.kinds):
            yield from records.events(kind, concepts)


class _Records:
    def __init__(self, source: Source, tables: Tables, wanted: Wanted) -> None:
        self._options, self._tables, self._wanted = source.settings, tables, wanted
        self._cells = Cells(source.settings, source.location)

    def people(self) -> Iterator[Facts]:
        known_by = self._options.patient_id if self._wanted.opt_outs else None
        fields = [*REQUIRED["person"], *[known_by] * (known_by not in (None, PERSON_ID))]
        for cells in self._tables.read("person", list(filter(None, fields))):
            ids, years, genders = map(whole_numbers, cells[:3])
            sexes = np.select([genders == _FEMALE, genders == _MALE], [0, 1], np.nan)
            yield self._facts("person", ids, PERSON, np.where((years > 0) & (years <= 9999), years, 0), sexes)
            if known_by:
                names = as_text(pa.array(ids) if known_by == PERSON_ID else cells[-1])
                # Somebody without the id that the list uses could be on it.
                listed = self._wanted.is_listed(names) | ~has_id(IdReader(self._options).keys(names))
                yield Facts.of(keys_of(ids[listed & (ids != NO_ID)]), OPTED_OUT)

    def periods(self) -> Iterator[Facts]:
        for ids, *dates in self._tables.read("observation_period", REQUIRED["observation_period"]):
            first, last = map(self._cells.days, dates)
            first[np.isnan(last)] = np.nan
            yield self._facts("observation_period", whole_numbers(ids), PERIOD, first, last)

    def deaths(self) -> Iterator[Facts]:
        for ids, dates in self._tables.read("death", REQUIRED["death"]):
            yield self._facts("death", whole_numbers(ids), DIED, self._cells.days(dates))

    def events(self, kind: Kind, concepts: Concepts) -> Iterator[Facts]:
        events, sets = EVENTS[kind], self._wanted.bits_by_kind[kind]
        matchers = {events.concept: Matcher.of(concepts.standard, sets)}
        by_source = Matcher.of(concepts.source, sets)
        if len(by_source.included.ids) or len(by_source.excluded.ids):
            matchers[events.source_concept] = by_source
        measured = _MEASURED[: 3 if self._wanted.units else 1] if sets & self._wanted.measured else ()
        units = Lookup(concepts.units, np.int16, _UNKNOWN_UNIT)
        among = {field: matcher.included.ids.tolist() for field, matcher in matchers.items()}
        for cells in self._tables.read(events.table, [*matchers, PERSON_ID, events.date, *measured], among):
            included, excluded = np.zeros((2, len(cells[0])), np.uint64)
            for matcher, found in zip(matchers.values(), map(concept_ids, cells), strict=False):
                included |= matcher.included.find(found)
                excluded |= matcher.excluded.find(found)
            bits = included & ~excluded
            ids, dates, *rest = (filter_cells(column, bits != 0) for column in cells[len(matchers) :])
            values = self._cells.values(rest[0]) if rest else np.nan
            unit = self._units(units, *rest[1:]) if rest[1:] else NO_UNIT
            days = self._cells.days(dates)
            yield self._facts(events.table, whole_numbers(ids), bits[bits != 0], days, values, unit)

    def _units(self, units: Lookup, concepts: pa.Array, written: pa.Array) -> NDArray[np.integer]:
        """By the concept, or by the source's own spelling where the vocabulary has no such unit."""
        numbers = self._wanted.units

        def by_spelling(texts: pa.Array) -> NDArray[np.int16]:
            return np.array(
                [numbers.get(decode(text).strip(), NO_UNIT) for text in texts.to_pylist()], np.int16
            )

        found = units.find(concept_ids(concepts))
        spelled = per_spelling(as_text(written), by_spelling, numbers.get("", NO_UNIT))
        return np.where(found == _UNKNOWN_UNIT, spelled, found)

    def _facts(
        self,
        table: str,
        ids: Integers,
        what: int | NDArray[np.uint64],
        days: Floats | Integers,
        values: Floats | float = np.nan,
        units: NDArray[np.integer] | int = NO_UNIT,
    ) -> Facts:
        faults = {"person_id": ids == NO_ID, "date": (ids != NO_ID) & np.isnan(days)}
        for field, rows in faults.items():
            if count := int(rows.sum()):
                self._wanted.faults[f"In {table}, the {field} cannot be read, so the row is left out."] += (
                    count
                )
        return Facts.of(keys_of(ids), what, np.where(ids == NO_ID, np.nan, days), values, units)
