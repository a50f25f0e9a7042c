"""A first draft of a study, from a data dictionary, column names or a cohort definition. No row is used.

fields.py          what any dictionary says
redcap.py          reads a REDCap dictionary
redcap_logic.py    turns its branching logic and calculations into expressions
frictionless.py    reads a Table Schema
statistics.py      reads the metadata of a SAS, Stata or SPSS file
value_labels.py    tells which value labels may have been made from cells
column_names.py    takes a table's names, once it is sure that they are no patient's row
ties.py            suggests only_if, equals, after and [[survival]]
text.py            writes the commented study and its mapping
json_file.py       reads a file of JSON
cohorts.py         drafts a study that has a cohort
atlas/             imports an ATLAS cohort definition
descendants.py     lists the codes that a code set stands for in a vocabulary
code_sets.py       writes [codes]
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from aliquot import limits
from aliquot.drafting import column_names, frictionless, redcap, statistics
from aliquot.drafting.fields import Dictionary, Field
from aliquot.errors import StudyError
from aliquot.tables import ReadOptions
from aliquot.tables.detect.settle import lay_out
from aliquot.tables.formats import open_grid
from aliquot.tables.formats.statistics import FORMATS
from aliquot.tables.header import list_names
from aliquot.tables.text_values import shown

__all__ = ["Dictionary", "from_file", "from_names", "select"]


def from_names(names: Sequence[str]) -> Dictionary:
    return Dictionary("column names alone", [Field(name) for name in names if name.strip()])


def from_file(path: Path, options: ReadOptions, *, trusted: bool = False) -> Dictionary:
    """A Table Schema, a REDCap dictionary, a statistics file's metadata, or the header of any other table.

    Names and labels that may have come from rows are refused or withheld, unless they are `trusted`.
    """
    if path.suffix.lower() == ".json":
        return frictionless.read(path, trusted=trusted)
    if path.suffix.lower() in (".yaml", ".yml"):
        raise StudyError(f"{path} is YAML. Save the Table Schema as JSON.")
    source = lay_out(str(path), options, None)
    if source.settings.format in FORMATS:
        return statistics.read(Path(source.location), source.settings, trusted=trusted)
    if source.settings.format == "jsonl":
        return from_names(column_names.of_json_lines(source, trusted=trusted))
    with open_grid(source.location, source.settings) as grid:
        if redcap.is_dictionary(grid.header):
            return redcap.read(grid)
    return from_names(column_names.of_header(source, trusted=trusted or bool(options.header_row)))


def select(dictionary: Dictionary, names: Sequence[str]) -> Dictionary:
    """With only the named fields, in that order (all, if none is named), within a study's limits."""
    fields = dictionary.fields
    if names:
        by_name: dict[str, list[Field]] = {}
        for field in fields:
            for name in filter(None, (field.name, field.group)):
                by_name.setdefault(name.casefold(), []).append(field)
        if absent := [name for name in names if name.casefold() not in by_name]:
            known = list_names(list(dict.fromkeys(field.group or field.name for field in fields)))
            raise StudyError(f"There is no field {shown(absent[0])}. Give --columns some of {known}.")
        chosen = {field.name: field for name in names for field in by_name[name.casefold()]}
        fields = list(map(_asked_for, chosen.values()))
    usable = [field for field in fields if not field.left_out]
    if not usable:
        why = f" ({shown(fields[0].name)} is {fields[0].left_out})" if fields else ""
        message = f"No field can be a study's column{why}. Name the columns with --columns."
        raise StudyError(" ".join([message, *dictionary.notes]))
    levels = sum(len(field.levels) for field in usable)
    if len(usable) > limits.MAX_COLUMNS or levels > limits.MAX_TOTAL_LEVELS:
        raise StudyError(
            f"The draft would have {len(usable):,} columns and {levels:,} levels, and the limits are "
            f"{limits.MAX_COLUMNS} and {limits.MAX_TOTAL_LEVELS:,}. Choose some with --columns."
        )
    return replace(dictionary, fields=fields)


def _asked_for(field: Field) -> Field:
    if not field.left_out:
        return field
    return replace(
        field, left_out=None, todo=f"this field is {field.left_out}; make sure that it may be a column"
    )
