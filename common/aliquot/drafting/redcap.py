"""REDCap's data dictionary, as its web page or its API exports it."""

import re
from collections.abc import Iterator
from dataclasses import replace

from aliquot.column import ColumnType
from aliquot.drafting.fields import Dictionary, Field, bound, category, without_markup
from aliquot.errors import StudyError
from aliquot.tables.arrays import as_text
from aliquot.tables.formats.grid import Grid
from aliquot.tables.header import Header
from aliquot.tables.text_values import decode

_MAX_FIELDS = 50_000
_HEADINGS = {
    "name": ("Variable / Field Name", "field_name"),
    "type": ("Field Type",),
    "label": ("Field Label",),
    "choices": ("Choices, Calculations, OR Slider Labels", "select_choices_or_calculations"),
    "note": ("Field Note",),
    "validation": ("Text Validation Type OR Show Slider Number",),
    "min": ("Text Validation Min",),
    "max": ("Text Validation Max",),
    "identifier": ("Identifier?", "identifier"),
    "branching": ("Branching Logic (Show field only if...)", "branching_logic"),
    "required": ("Required Field?", "required_field"),
}
_NOT_DATA = {"notes": "free text", "file": "a file", "sql": "a list that a database fills"}


def is_dictionary(header: Header) -> bool:
    return {"name", "type"} <= _places(header).keys()


def read(grid: Grid) -> Dictionary:
    places = _places(grid.header)
    fields: list[Field] = []
    for chunk in grid.read(list(places.values())):
        for cells in zip(*(as_text(column).to_pylist() for column in chunk.columns), strict=True):
            texts = (decode(cell or b"").strip() for cell in cells)
            entry = dict.fromkeys(_HEADINGS, "") | dict(zip(places, texts, strict=True))
            if entry["name"] and entry["type"].lower() != "descriptive":
                fields += _fields(entry, is_first=not fields)
        if len(fields) > _MAX_FIELDS:
            raise StudyError(f"The dictionary has more than the limit of {_MAX_FIELDS:,} fields. Shorten it.")
    return Dictionary("a REDCap data dictionary", fields)


def _places(header: Header) -> dict[str, int]:
    return {
        key: found[0] for key, names in _HEADINGS.items() for name in names if (found := header.matches(name))
    }


def _fields(entry: dict[str, str], *, is_first: bool) -> Iterator[Field]:
    name, kind, label = entry["name"], entry["type"].lower(), without_markup(entry["label"])
    # A required field is still empty wherever its branching logic hides it.
    nullable = entry["required"].lower() not in ("y", "yes") or bool(entry["branching"])
    if entry["identifier"].lower() in ("y", "yes"):
        yield Field(name, left_out="marked as an identifier")
    elif is_first and kind == "text" and not entry["max"]:
        yield Field(name, left_out="the record's id")
    elif kind in ("radio", "dropdown"):
        yield category(name, _choices(entry), label, nullable=nullable)
    elif kind == "checkbox":
        for code, choice in _choices(entry):
            suffix = re.sub(r"\W", "_", code.lower())
            yield Field(f"{name}___{suffix}", "boolean", f"{label}: {choice}", nullable=nullable)
    elif kind in ("yesno", "truefalse"):
        yield Field(name, "boolean", label, nullable=nullable)
    elif kind == "slider":
        ends = {"min": entry["min"] or "0", "max": entry["max"] or "100"}
        yield _measured(entry | ends, "integer", nullable=nullable)
    elif kind == "calc":
        yield _measured(entry, "real", nullable=nullable)
    elif kind == "text":
        yield _validated(entry, nullable=nullable)
    else:
        yield Field(name, left_out=_NOT_DATA.get(kind, "of an unknown field type"))


def _validated(entry: dict[str, str], *, nullable: bool) -> Field:
    validation = entry["validation"].lower()
    if validation in ("integer", "int"):
        return _measured(entry, "integer", nullable=nullable)
    if validation.startswith(("number", "float")):
        decimals = re.search(r"_(\d)dp", validation)
        return replace(_measured(entry, "real", nullable=nullable), decimals=decimals and int(decimals[1]))
    if validation.startswith("date"):
        return _measured(entry, "date", nullable=nullable)
    return Field(entry["name"], left_out=f"text ({validation})" if validation else "free text")


def _measured(entry: dict[str, str], kind: ColumnType, *, nullable: bool) -> Field:
    # The note under a field is where REDCap's users write its unit.
    description = without_markup(entry["label"] + (f" ({entry['note']})" if entry["note"] else ""))
    return Field(
        entry["name"], kind, description, bound(entry["min"], kind), bound(entry["max"], kind), nullable
    )


def _choices(entry: dict[str, str]) -> list[tuple[str, str]]:
    pairs = (choice.partition(",") for choice in re.split(r"[|\n]", entry["choices"]) if choice.strip())
    return [(code.strip(), without_markup(label).strip()) for code, _, label in pairs]
