"""The settings that only some formats have."""

from pathlib import Path

from aliquot.errors import TableError
from aliquot.tables.formats.statistics import FORMATS, count_members, find_catalog
from aliquot.tables.read_options import ReadOptions

# Each with its formats, and what those are called.
_ONLY_FOR = {
    **dict.fromkeys(("sheet", "hidden_rows"), (("workbook",), "a workbook")),
    **dict.fromkeys(("cdm_schema", "vocabulary_schema"), (("omop",), "an OMOP source")),
    "vocabulary": (("omop", "fhir"), "an OMOP source"),
    "catalog": (("sas", "xpt"), "a SAS file"),
    "keys": (("jsonl",), "JSON Lines"),
    **dict.fromkeys(("delimiter", "multiline", "unnamed_column"), (("csv",), "delimited text")),
    "header_row": (("csv", "workbook"), "delimited text or a workbook"),
    "encoding": (("csv", "jsonl", *FORMATS), "text or a SAS, Stata or SPSS file"),
}
# A mapping that was saved for another format holds these, and they change nothing.
_WITHOUT_EFFECT = {
    "hidden_rows": ("keep", "refuse"),
    "catalog": ("",),
    "delimiter": (",",),
    "multiline": (True, False, "unknown"),
    "unnamed_column": ("none",),
    "header_row": (1,),
    "encoding": ("utf-8",),
}


def refuse_other_formats_keys(options: ReadOptions, table: str) -> None:
    for key, (formats, kind) in _ONLY_FOR.items():
        harmless = (None, *_WITHOUT_EFFECT.get(key, ()))
        if options.format not in formats and getattr(options, key) not in harmless:
            raise TableError(f"The setting {key} is for {kind}, which {table} is not. Remove it.")


def settle_sas(path: Path, options: ReadOptions) -> ReadOptions:
    if options.format == "xpt" and path.is_file() and (tables := count_members(path)) > 1:
        raise TableError(f"{path} holds {tables} tables. Export the one that is meant to a file of its own.")
    if options.catalog is None:
        return options.replace(catalog=find_catalog(path))
    is_here = options.catalog and Path(options.catalog).exists()
    return options.replace(catalog=str(Path(options.catalog).absolute())) if is_here else options
