"""Drafts that have a cohort: from an ATLAS definition, or from a study whose codes are to be listed."""

import tomllib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from aliquot import limits
from aliquot.drafting.atlas.entry import is_definition, translate
from aliquot.drafting.atlas.text import write_study
from aliquot.drafting.json_file import read_json
from aliquot.drafting.text import Draft
from aliquot.errors import StudyError
from aliquot.study import Study
from aliquot.toml_file import read_toml_text

_NEEDS_VOCABULARY = (
    "The draft names OMOP's concept ids, so it runs only on OMOP sources, and descendants need a complete "
    "vocabulary there. --vocabulary FOLDER lists the codes instead, for FHIR and for any OMOP source."
)


def defines_cohort(path: Path) -> bool:
    suffix = path.suffix.lower()
    return suffix == ".toml" or (suffix == ".json" and is_definition(read_json(path)))


def from_atlas(path: Path, name: str, columns: Sequence[str] = (), vocabulary: Path | None = None) -> Draft:
    entry = translate(read_json(path), path)
    draft = write_study(entry, name, columns)
    study = _loaded(draft, path)
    if vocabulary:
        return _listed(draft, study, vocabulary, path)
    return replace(draft, notes=[*draft.notes, _NEEDS_VOCABULARY]) if entry.sets else draft


def from_study(path: Path, vocabulary: Path) -> Draft:
    study = Study.load(path)
    if not study.codes:
        raise StudyError(f"{path} has no [codes], so there is nothing to list. Give a study with a cohort.")
    draft = Draft(read_toml_text(path, "study", StudyError), list(study.column_names), [], {})
    return _listed(draft, study, vocabulary, path)


def _listed(draft: Draft, study: Study, vocabulary: Path, path: Path) -> Draft:
    from aliquot.drafting.descendants import list_descendants

    draft = list_descendants(draft, study, vocabulary)
    _loaded(draft, path)
    return draft


def _loaded(draft: Draft, path: Path) -> Study:
    """No draft of a cohort is written that would not load."""
    if len(draft.text.encode()) > limits.MAX_STUDY_BYTES:
        raise StudyError(
            f"The study from {path} would be larger than the limit of {limits.MAX_STUDY_BYTES >> 20} MiB. "
            "Use fewer codes."
        )
    return Study.from_dict(tomllib.loads(draft.text), f"The study from {path}")
