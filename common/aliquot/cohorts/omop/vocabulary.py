"""From a study's codes to concept ids. Only the vocabulary's tables are read here.

Without descendants, whether a record matches depends on the rows of its own concepts alone.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from aliquot.cohorts.codes import OMOP, Code, CodeIndex, code_key, system_key
from aliquot.cohorts.facts import NO_UNIT, Wanted
from aliquot.cohorts.omop.cdm import Tables, open_tables
from aliquot.cohorts.omop.cells import NO_ID, concept_ids, whole_numbers
from aliquot.errors import TableError
from aliquot.rows import Integers
from aliquot.tables.arrays import as_text, filter_cells, per_spelling
from aliquot.tables.read_options import ReadOptions
from aliquot.tables.source import Source
from aliquot.tables.text_values import decode

_UCUM = "ucum"
# One number holds the bits of the sets that include a concept, and above them those that exclude it.
_EXCLUDED = 64


class Lookup:
    """A number for each of some ids."""

    def __init__(self, ids: Integers, numbers: NDArray[np.integer]) -> None:
        """The ids are in order. The last number is for any other id."""
        self.ids, self._numbers = ids, numbers

    @classmethod
    def of(cls, entries: Mapping[int, int], kind: type, default: int = 0) -> "Lookup":
        ids = sorted(entries)
        return cls(np.array(ids, np.int64), np.array([*map(entries.get, ids), default], kind))

    def only(self, bits: int) -> "Lookup":
        """The ids that have any of these bits, without their other bits."""
        numbers = self._numbers & np.uint64(bits)
        kept = np.flatnonzero(numbers[:-1])
        return Lookup(self.ids[kept], numbers[np.append(kept, -1)])

    def find(self, ids: Integers) -> NDArray[np.integer]:
        places = np.searchsorted(self.ids, ids)
        is_known = np.append(self.ids, 0)[places] == ids
        return self._numbers[np.where(is_known, places, len(self.ids))]


@dataclass(frozen=True)
class Matcher:
    """For one field of concept ids, the bits of the sets that include each, and of those that exclude it."""

    included: Lookup
    excluded: Lookup

    @classmethod
    def of(cls, concepts: Mapping[int, int]) -> "Matcher":
        sets = (1 << _EXCLUDED) - 1
        parts = (
            {key: own for key, bits in concepts.items() if (own := bits >> by & sets)}
            for by in (0, _EXCLUDED)
        )
        return cls(*(Lookup.of(part, np.uint64) for part in parts))

    def only(self, sets: int) -> "Matcher":
        return Matcher(self.included.only(sets), self.excluded.only(sets))


@dataclass(frozen=True)
class Concepts:
    """What a study's codes come to in one vocabulary.

    Attributes:
        standard: The bits for each id in a field such as condition_concept_id.
        source: Likewise for condition_source_concept_id, where a code that is not standard is found.
        units: For each of UCUM's concepts, its number in `Wanted.units`.
    """

    standard: Mapping[int, int]
    source: Mapping[int, int]
    units: Mapping[int, int]


def resolve(tables: Tables, wanted: Wanted, options: ReadOptions) -> Concepts:
    entries = [
        (Code.parse(code), wanted.bits[name] << by, code in ancestors)
        for name, each in wanted.sets.items()
        for ancestors in [each.ancestors]
        for codes, by in ((each.codes, 0), (each.exclude, _EXCLUDED))
        for code in codes
    ]
    listed = CodeIndex((code, bits) for code, bits, _ in entries)
    parents = CodeIndex((code, bits) for code, bits, has_descendants in entries if has_descendants)
    standard, ancestors = (
        defaultdict(int, {int(code.code): bits for code, bits in index.bits.items() if code.system == OMOP})
        for index in (listed, parents)
    )
    source, units = defaultdict[int, int](int), dict[int, int]()
    systems = (listed.systems - {OMOP}) | ({_UCUM} if wanted.units else set())
    for concept, system, code, flag in _concepts(tables, options, "standard_concept", systems):
        if system == _UCUM:
            units[concept] = wanted.units.get(code, NO_UNIT)
        if bits := listed.find(system, code):
            standard[concept] |= bits
            if flag != "S":
                source[concept] |= bits
            if above := parents.find(system, code):
                ancestors[concept] |= above
    if parents.bits:
        for concept, bits in _descendants(tables, ancestors):
            standard[concept] |= bits
    return Concepts(standard, source, units)


def _descendants(tables: Tables, ancestors: Mapping[int, int]) -> Iterator[tuple[int, int]]:
    fields = ("ancestor_concept_id", "descendant_concept_id")
    if not tables.first_rows("concept_ancestor", fields):
        raise TableError("The source's concept_ancestor table has become empty. Load it again.")
    ids = np.array(list(ancestors), np.int64)
    for above, below in tables.read("concept_ancestor", fields, {fields[0]: ancestors.keys()}):
        parents = concept_ids(above)
        kept = np.isin(parents, ids)
        children = whole_numbers(filter_cells(below, kept)).tolist()
        for parent, child in zip(parents[kept].tolist(), children, strict=True):
            if child not in (0, NO_ID):
                yield child, ancestors[parent]


def _concepts(
    tables: Tables, options: ReadOptions, field: str, systems: set[str], ids: Sequence[int] = ()
) -> Iterator[tuple[int, str, str, str]]:
    """The id, system, code and another `field` of each concept that is of those systems or has those ids."""
    if not (systems or ids):
        return
    renamed = {system_key(local): system_key(system) for local, system in options.systems.items()}
    local = (systems - renamed.keys()) | {name for name, system in renamed.items() if system in systems}

    def is_wanted(names: pa.Array) -> NDArray[np.bool_]:
        return np.array([system_key(name) in local for name in _texts(names)], bool)

    fields = ("concept_id", "vocabulary_id", "concept_code", field)
    for cells in tables.read("concept", fields, {"vocabulary_id": local, "concept_id": ids}):
        concepts = whole_numbers(cells[0])
        kept = per_spelling(as_text(cells[1]), is_wanted, False) | np.isin(concepts, np.array(ids, np.int64))
        # Concept 0 stands for every record that was not mapped.
        kept &= (concepts != 0) & (concepts != NO_ID)
        texts = (_texts(filter_cells(column, kept)) for column in cells[1:])
        for concept, name, code, other in zip(concepts[kept].tolist(), *texts, strict=True):
            yield concept, renamed.get(key := system_key(name), key), code, other


def _texts(cells: pa.Array) -> Iterable[str]:
    return [decode(cell).strip() if cell else "" for cell in as_text(cells).to_pylist()]


def names(source: Source, codes: Sequence[str]) -> dict[str, str]:
    """A prefix has the name of the code that it spells, if there is one."""
    parsed = {text: Code.parse(text)[:2] for text in codes}
    sought, found = set(parsed.values()), {}
    ids = [int(code) for system, code in sought if system == OMOP]
    systems = {system for system, _ in sought} - {OMOP}
    with open_tables(source.location, source.settings) as tables:
        for concept, system, code, name in _concepts(tables, source.settings, "concept_name", systems, ids):
            for key in ((system, code_key(system, code)), (OMOP, str(concept))):
                if key in sought and name:
                    found[key] = name
    return {text: found[key] for text, key in parsed.items() if key in found}
