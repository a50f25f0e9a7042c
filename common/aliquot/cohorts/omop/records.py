"""Every patient's facts. What is fetched follows from the study's codes, and not from who is selected."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from aliquot.cohorts.codes import OMOP, Code
from aliquot.cohorts.definition import Kind
from aliquot.cohorts.facts import DIED, NO_UNIT, OPTED_OUT, PERIOD, PERSON, Facts, Wanted
from aliquot.cohorts.omop.cdm import EVENTS, PERSON_ID, REQUIRED, Among, Tables, open_tables
from aliquot.cohorts.omop.cells import NO_ID, Cells, concept_ids, keys_of, whole_numbers
from aliquot.cohorts.omop.vocabulary import Lookup, Matcher, resolve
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
_LARGEST_ID = 2**63 - 1


def read(source: Source, wanted: Wanted) -> Iterator[Facts]:
    with open_tables(source.location, source.settings) as tables:
        for table in ("person", "observation_period", *["concept"] * (CONCEPTS in source.contents)):
            if not tables.has(table):
                raise TableError(f"{source.name} no longer has the table {table}. Export it again.")
        records = _Records(source, tables, wanted)
        yield from records.people()
        yield from records.periods()
        yield from records.deaths()
        for kind in sorted(wanted.kinds):
            yield from records.events(kind)


class _Records:
    def __init__(self, source: Source, tables: Tables, wanted: Wanted) -> None:
        self._options, self._tables, self._wanted = source.settings, tables, wanted
        self._cells, self._has_concepts = Cells(source.settings, source.location), tables.has("concept")
        concepts = resolve(tables, wanted, source.settings)
        self._standard, self._source = Matcher.of(concepts.standard), Matcher.of(concepts.source)
        self._unit_concepts = Lookup.of(concepts.units, np.int16, _UNKNOWN_UNIT)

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

    def events(self, kind: Kind) -> Iterator[Facts]:
        events, sets = EVENTS[kind], self._wanted.bits_by_kind[kind]
        matchers = {events.concept: self._standard.only(sets)}
        by_source, may_be_pruned = self._source.only(sets), self._may_be_pruned(kind)
        if may_be_pruned or len(by_source.included.ids) or len(by_source.excluded.ids):
            matchers[events.source_concept] = by_source
        measured = _MEASURED[: 3 if self._wanted.units else 1] if sets & self._wanted.measured else ()
        found_ids = {field: matcher.included.ids.tolist() for field, matcher in matchers.items()}
        among = self._in_one_form(kind, found_ids) if may_be_pruned else found_ids
        for cells in self._tables.read(events.table, [*matchers, PERSON_ID, events.date, *measured], among):
            included, excluded = np.zeros((2, len(cells[0])), np.uint64)
            for matcher, found in zip(matchers.values(), map(concept_ids, cells), strict=False):
                included |= matcher.included.find(found)
                excluded |= matcher.excluded.find(found)
            bits = included & ~excluded
            ids, dates, *rest = (filter_cells(column, bits != 0) for column in cells[len(matchers) :])
            values = self._cells.values(rest[0]) if rest else np.nan
            unit = self._units(*rest[1:]) if rest[1:] else NO_UNIT
            days = self._cells.days(dates)
            yield self._facts(events.table, whole_numbers(ids), bits[bits != 0], days, values, unit)

    def _may_be_pruned(self, kind: Kind) -> bool:
        """Whether one patient could decide which concepts the codes of this kind come to."""
        sets = (each for each in self._wanted.sets.values() if each.kind == kind)
        has_codes = any(
            Code.parse(code).system != OMOP for each in sets for code in each.codes + each.exclude
        )
        return has_codes and self._has_concepts and self._options.vocabulary != "complete"

    def _in_one_form(self, kind: Kind, among: dict[str, list[int]]) -> Among | None:
        """As many ids, over the same range, whichever codes the vocabulary has. A prefix has no such number.

        Otherwise one patient's code would decide whether the database scans a table, or times out.
        """
        codes = [code for each in self._wanted.sets.values() if each.kind == kind for code in each.codes]
        if any(Code.parse(code).is_prefix for code in codes):
            return None
        return {
            field: [-_LARGEST_ID, *ids, *range(_LARGEST_ID, _LARGEST_ID - 1 - len(codes) + len(ids), -1)]
            for field, ids in among.items()
        }

    def _units(self, concepts: pa.Array, written: pa.Array) -> NDArray[np.integer]:
        """By the concept, or by the source's own spelling where the vocabulary has no such unit."""
        numbers = self._wanted.units

        def by_spelling(texts: pa.Array) -> NDArray[np.int16]:
            return np.array(
                [numbers.get(decode(text).strip(), NO_UNIT) for text in texts.to_pylist()], np.int16
            )

        ids, none = concept_ids(concepts), numbers.get("", NO_UNIT)
        found, spelled = self._unit_concepts.find(ids), per_spelling(as_text(written), by_spelling, none)
        # A value with a concept for its unit has a unit, even if the vocabulary cannot name it.
        spelled[(spelled == none) & (ids != 0) & (ids != NO_ID)] = NO_UNIT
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
