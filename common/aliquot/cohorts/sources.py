"""A source of cohorts: recognising it, settling it, and the public facts by which it refuses a study."""

import os
from collections.abc import Iterator, Sequence
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Protocol, cast

from aliquot.cohorts.checking import used_sets
from aliquot.cohorts.codes import OMOP, Code
from aliquot.cohorts.words import in_words
from aliquot.errors import TableError
from aliquot.study import Study
from aliquot.tables.formats import detect_format, is_download, is_url
from aliquot.tables.read_options import DATA_MODELS, ReadOptions
from aliquot.tables.source import Source

if TYPE_CHECKING:
    from aliquot.cohorts.facts import Facts, Wanted

# Beside the kinds of record, `Source.contents` may hold these.
CONCEPTS, HIERARCHY = "concepts", "hierarchy"
_REWRITE = "`aliquot study draft STUDY.toml --vocabulary FOLDER` does that."
_UNNAMED = (
    "The codes have no names here, as your vocabulary may hold only the codes that patients have. Look them "
    "up in a published vocabulary. If yours is whole, refresh the table with --set vocabulary=complete."
)
_SHARED_KEYS = {"format", "patient_id", "opt_outs", "vocabulary", "systems"}
_KEYS = {
    "fhir": _SHARED_KEYS,
    "omop": _SHARED_KEYS
    | {"cdm_schema", "vocabulary_schema", "encoding", "multiline", "decimal", "missing"}
    | {"date_order", "date_format", "date_origin"},
}


class Reader(Protocol):
    """The module `aliquot.cohorts.MODEL`, for each of DATA_MODELS."""

    def recognises(self, folder: Path) -> bool:
        """By the names of its files."""

    def settle(self, location: str, options: ReadOptions) -> Source:
        """With `rows` (all its records), `patients`, `contents` and any `notices`. May raise TableError."""

    def files(self, source: Source) -> list[Path]:
        """Those that a read would open today, in a fixed order."""

    def patient_files(self, source: Source) -> list[Path]:
        """Those of them that are no vocabulary."""

    def read(self, source: Source, wanted: "Wanted") -> Iterator["Facts"]:
        """Every patient's facts. No record's content raises, or changes how another patient's is read."""

    def names(self, source: Source, codes: Sequence[str]) -> dict[str, str]:
        """The vocabulary's name for each of these codes that it has. No patient's record is read."""


def reader_of(model: str | None) -> Reader:
    return cast(Reader, import_module(f"aliquot.cohorts.{model}"))


def settle_records(location: str, options: ReadOptions, study: Study | None) -> Source | None:
    """The source, if `location` holds OMOP or FHIR records. None leaves it to be settled as a table."""
    location, model = _recognised(location, options)
    if model is None:
        require_fit(None, study)
        return None
    if idle := sorted(options.to_dict().keys() - _KEYS[model]):
        raise TableError(
            f"The setting {idle[0]} does not apply to {DATA_MODELS[model]} records, from which each study "
            "takes its own patients and columns. Remove it."
        )
    source = reader_of(model).settle(location, options.replace(format=model).beside())
    source = source.model_copy(update={"settings": source.settings.with_defaults(patient_id="id")})
    source.check_opt_outs()
    require_fit(source, study)
    return source


def _recognised(location: str, options: ReadOptions) -> tuple[str, str | None]:
    """The location as it is stored, and its model."""
    told: str | None = options.format if options.format in DATA_MODELS else None
    path = Path(os.path.expanduser(location)).absolute()  # noqa: PTH111 (Path's raises on '~$book.xlsx')
    if not is_url(location) and os.path.isdir(path):  # noqa: PTH112 (Path's raises on a name too long)
        for model in [told] if told else DATA_MODELS:
            if told or reader_of(model).recognises(path):
                return str(path), model
        raise TableError(
            f"{path} is a folder, with neither OMOP's person table nor FHIR's Patient resources in it. "
            "Give the folder that holds them, or the path of a table's file."
        )
    may_be_omop = not (options.query or is_download(location)) and options.format in (None, "sql", "omop")
    if may_be_omop and (is_url(location) or detect_format(path) == "sql"):
        from aliquot.cohorts.omop.database import holds_omop
        from aliquot.tables.formats.database import normal_url, sqlite_url

        url = normal_url(location) if is_url(location) else sqlite_url(path)
        if told or options.cdm_schema or holds_omop(url):
            return url, "omop"
    if told:
        place = "a folder, or a database without --query" if told == "omop" else "a folder"
        raise TableError(f"{DATA_MODELS[told]} records are read from {place}. Give that, or remove format.")
    return location, None


def objection(source: Source | None, study: Study) -> str | None:
    """Why the source cannot serve the study. None stands for any table.

    It follows from the study, the steward's declarations and what was settled. Whether a code is known
    plays no part, since a vocabulary may hold only the codes that patients have.
    """
    if source is None or not source.data_model:
        if not study.cohort:
            return None
        return (
            "The study defines a cohort, which is taken from OMOP or FHIR records and not from a table. Give "
            "a folder of OMOP or FHIR files, or an OMOP database without --query."
        )
    if not study.cohort:
        return (
            f"The source holds {DATA_MODELS[source.data_model]} records and not one table, so a study must "
            "say which patients it wants. Give the study a [cohort], and each column its from."
        )
    for name, code_set in used_sets(study).items():
        if code_set.ancestors and (why := _without_descendants(source)):
            return f"The code set {name!r} asks for descendants, and {why}"
        # To pass over one entry would quietly change the set, since no site can tell that another repeats it.
        for code in (*code_set.codes, *code_set.exclude):
            is_id = Code.parse(code).system == OMOP
            if is_id and source.data_model == "fhir":
                return (
                    f"The code set {name!r} lists {code}, and FHIR records have no OMOP concept ids. "
                    f"List codes instead: {_REWRITE}"
                )
            if not is_id and source.data_model == "omop" and CONCEPTS not in source.contents:
                return (
                    f"The code set {name!r} lists {code}, and the source has no concept table to look it up "
                    'in. Name one with --set vocabulary_schema=NAME, or list only "OMOP:id"s.'
                )
    return None


def _without_descendants(source: Source) -> str | None:
    fix = f"list the descendants in the study: {_REWRITE}"
    if source.data_model == "fhir":
        return f"FHIR records have no hierarchy of codes. Instead {fix}"
    if HIERARCHY not in source.contents or CONCEPTS not in source.contents:
        return f"the source's concept_ancestor or concept table is empty or absent. Load both, or {fix}"
    if source.settings.vocabulary != "complete":
        return (
            "the vocabulary is not declared complete. If it was not cut down to the codes that patients "
            f"have, say so with --set vocabulary=complete. Otherwise {fix}"
        )
    return None


def require_fit(source: Source | None, study: Study | None) -> None:
    if study and (why := objection(source, study)):
        raise TableError(why)


def codes_of(study: Study) -> list[str]:
    """As the study writes them."""
    sets = used_sets(study).values()
    return list(dict.fromkeys(code for each in sets for code in (*each.codes, *each.exclude)))


def in_local_words(source: Source, study: Study) -> list[str]:
    """The study's definition for a steward who is to decide on it, so nothing in it depends on a patient."""
    if source.data_model != "omop":
        return in_words(study)
    # In a pruned vocabulary, a code has a name only if some patient has the code.
    if source.settings.vocabulary != "complete":
        return [*in_words(study), _UNNAMED]
    try:
        return in_words(study, reader_of(source.data_model).names(source, codes_of(study)))
    except TableError as error:
        return [*in_words(study), f"The codes' names could not be looked up. {error}"]
