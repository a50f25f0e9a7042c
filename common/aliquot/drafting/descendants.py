"""A study's code sets written out from a vocabulary, so that it needs none at the sites."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tomlkit

from aliquot import limits
from aliquot.cohorts.codes import OMOP, Code, CodeIndex
from aliquot.cohorts.definition import CodeSet
from aliquot.cohorts.facts import Wanted
from aliquot.cohorts.omop.cdm import Tables, open_tables
from aliquot.cohorts.omop.cells import whole_numbers
from aliquot.cohorts.omop.vocabulary import Matcher, resolve
from aliquot.drafting.code_sets import LabelledSet, with_code_sets
from aliquot.drafting.text import Draft
from aliquot.errors import StudyError
from aliquot.field_types import check_name
from aliquot.study import Study
from aliquot.tables import ReadOptions
from aliquot.tables.arrays import as_text, filter_cells
from aliquot.tables.text_values import decode

_CODES_SHOWN = 5


class _Concept(NamedTuple):
    code: str
    """As a study writes it."""
    name: str
    is_source: bool


def list_descendants(draft: Draft, study: Study, folder: Path) -> Draft:
    """`study` is the draft's. Only the folder's tables concept and concept_ancestor are read."""
    wanted, options = Wanted(study), ReadOptions()
    with open_tables(str(folder.absolute()), options) as tables:
        needed = ["concept"] + ["concept_ancestor"] * any(each.ancestors for each in wanted.sets.values())
        for table in needed:
            field = "concept_id" if table == "concept" else "ancestor_concept_id"
            if not tables.first_rows(table, [field]):
                raise StudyError(
                    f"{folder} has no rows of {table}. Give a folder with CONCEPT.csv and "
                    "CONCEPT_ANCESTOR.csv, such as a download from Athena."
                )
        bits = resolve(tables, wanted, options).standard
        concepts = _concepts(tables, bits)
    _check_known(wanted.sets.values(), concepts, folder)

    sets = {
        name: LabelledSet(each.kind, each.codes, each.exclude, each.descendants, each.exact)
        for name, each in study.codes
    }
    every_set = Matcher.of(bits)
    for name, code_set in wanted.sets.items():
        matcher = every_set.only(wanted.bits[name])
        included, excluded = (
            {concepts[key].code: concepts[key].name for key in part.ids.tolist() if key in concepts}
            for part in (matcher.included, matcher.excluded)
        )
        exclude = _spelled(code_set.exclude, excluded)
        if not (codes := _spelled(code_set.codes, included.keys() - excluded.keys(), less=excluded)):
            raise StudyError(f"The code set {name!r} excludes all that it includes. Correct it.")
        sets[name] = LabelledSet(code_set.kind, codes, exclude, labels=included | excluded)
    if (
        count := sum(len(each.codes) + len(each.exclude) for each in sets.values())
    ) > limits.MAX_COHORT_CODES:
        raise StudyError(
            f"With their descendants the code sets have {count:,} codes, and the limit is "
            f"{limits.MAX_COHORT_CODES:,}. Choose narrower codes, or leave out --vocabulary."
        )

    document = tomlkit.parse(draft.text)
    document.pop("codes", None)
    notes = [
        f"Codes listed, with the descendants that the vocabulary has: {count:,}. The study is public, "
        "so use a published vocabulary, and never one that was cut down to the codes that patients have."
    ]
    if lacking := len(bits) - len(concepts):
        notes.append(f"Descendants that the table concept lacks are left out, as in ATLAS: {lacking:,}.")
    if sources := sum(concept.is_source for concept in concepts.values()):
        notes.append(
            "Codes that are not standard also match a record's source code in OMOP, which an ATLAS concept "
            f"set does not: {sources:,}."
        )
    return replace(draft, text=with_code_sets(document.as_string(), sets), notes=[*draft.notes, *notes])


def _concepts(tables: Tables, ids: Collection[int]) -> dict[int, _Concept]:
    fields = ("concept_id", "vocabulary_id", "concept_code", "concept_name", "standard_concept")
    sought, found = np.array(list(ids), np.int64), {}
    for cells in tables.read("concept", fields, {"concept_id": ids}):
        keys = whole_numbers(cells[0])
        kept = np.isin(keys, sought)
        rest = (as_text(filter_cells(column, kept)).to_pylist() for column in cells[1:])
        for key, *row in zip(keys[kept].tolist(), *rest, strict=True):
            system, code, name, flag = (decode(cell or b"").strip() for cell in row)
            written = f"{system}:{code}"
            is_code = _can_be_written(written) and ":" not in system
            found[key] = _Concept(
                written if is_code else f"OMOP:{key}", name, is_code and flag not in ("S", "C")
            )
    return found


def _can_be_written(text: str) -> bool:
    try:
        code = Code.parse(check_name(text))
    except ValueError:
        return False
    return len(text) <= limits.MAX_NAME_LENGTH and not code.is_prefix and code.system != OMOP


def _check_known(sets: Collection[CodeSet], concepts: Mapping[int, _Concept], folder: Path) -> None:
    """Only a code that stands for itself, and that a site can find without a vocabulary, may be unknown."""
    known = {Code.parse(text) for key, each in concepts.items() for text in (each.code, f"OMOP:{key}")}
    unknown = {
        text
        for each in sets
        for ancestors in [each.ancestors]
        for text in each.codes + each.exclude
        if (code := Code.parse(text)) not in known
        and not code.is_prefix
        and (code.system == OMOP or text in ancestors)
    }
    if unknown:
        more = len(unknown) - _CODES_SHOWN
        raise StudyError(
            f"The vocabulary in {folder} lacks {', '.join(sorted(unknown)[:_CODES_SHOWN])}"
            + f" and {more:,} more" * (more > 0)
            + ". Correct the codes, or give a vocabulary that has them."
        )


def _spelled(listed: Collection[str], found: Collection[str], less: Collection[str] = ()) -> list[str]:
    """The `listed` codes that are no concept ids, and then what they do not cover of those `found`."""
    kept = [text for text in listed if Code.parse(text).system != OMOP and text not in less]
    covered = CodeIndex((Code.parse(text), 1) for text in kept)
    return kept + sorted(text for text in found if not covered.find(*text.split(":", 1)))
