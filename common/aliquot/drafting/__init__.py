"""A first draft of a study, from a data dictionary or from column names. No row of data is used.

fields.py          what any dictionary says
redcap.py          reads a REDCap dictionary
frictionless.py    reads a Table Schema
text.py            writes the commented study and its mapping
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from aliquot import limits
from aliquot.drafting import frictionless, redcap
from aliquot.drafting.fields import Dictionary, Field
from aliquot.errors import StudyError
from aliquot.tables import ReadOptions, Source
from aliquot.tables.detect.header_row import is_numeric
from aliquot.tables.detect.settle import lay_out
from aliquot.tables.formats import open_grid
from aliquot.tables.header import list_names
from aliquot.tables.text_values import shown

__all__ = ["Dictionary", "from_file", "from_names", "select"]


def from_names(names: Sequence[str]) -> Dictionary:
    return Dictionary("column names alone", [Field(name) for name in names if name.strip()])


def from_file(path: Path, options: ReadOptions) -> Dictionary:
    """A Table Schema, a REDCap dictionary, or any other table, of which only the header is used."""
    if path.suffix.lower() == ".json":
        return frictionless.read(path)
    if path.suffix.lower() in (".yaml", ".yml"):
        raise StudyError(f"{path} is YAML. Save the Table Schema as JSON.")
    source = lay_out(str(path), options, None)
    with open_grid(source.location, source.settings) as grid:
        if redcap.is_dictionary(grid.header):
            return redcap.read(grid)
        names = grid.header.names
    line = source.settings.header_row or 1
    has_numbers = any(map(is_numeric, grid.header.cells))
    if not options.header_row and (has_numbers or any(_could_be_header(source, n) for n in range(1, line))):
        doubt = "has numbers" if has_numbers else "follows another line of names"
        raise StudyError(
            f"Line {line} of {path} {doubt}, so it may be a patient's row and not a header. "
            "Name the columns with --columns, or confirm the header's line with --set header_row=N."
        )
    return from_names(names)


def _could_be_header(source: Source, line: int) -> bool:
    """A title has one cell."""
    with open_grid(source.location, source.settings.replace(header_row=line)) as grid:
        return sum(map(bool, grid.header.names)) > 1


def select(dictionary: Dictionary, names: Sequence[str]) -> Dictionary:
    """With only the named fields, in that order (all, if none is named), within a study's limits."""
    fields = dictionary.fields
    if names:
        by_name = {field.name.casefold(): field for field in fields}
        if absent := [name for name in names if name.casefold() not in by_name]:
            known = list_names([field.name for field in fields])
            raise StudyError(f"There is no field {shown(absent[0])}. Give --columns some of {known}.")
        fields = [by_name[name.casefold()] for name in names]
    usable = [field for field in fields if not field.left_out]
    if not usable:
        why = f" ({shown(fields[0].name)} is {fields[0].left_out})" if fields else ""
        raise StudyError(f"No field can be a study's column{why}. Name the columns with --columns alone.")
    levels = sum(len(field.levels) for field in usable)
    if len(usable) > limits.MAX_COLUMNS or levels > limits.MAX_TOTAL_LEVELS:
        raise StudyError(
            f"The draft would have {len(usable):,} columns and {levels:,} levels, and the limits are "
            f"{limits.MAX_COLUMNS} and {limits.MAX_TOTAL_LEVELS:,}. Choose some with --columns."
        )
    return replace(dictionary, fields=fields)
