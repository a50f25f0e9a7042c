"""REDCap's data dictionary, as its web page or its API exports it."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

from aliquot.column import ColumnType
from aliquot.drafting.fields import Dictionary, Field, bound, category, one_line, without_markup
from aliquot.drafting.redcap_logic import checkbox_name, translate
from aliquot.errors import StudyError
from aliquot.tables.arrays import as_text
from aliquot.tables.formats.grid import Grid
from aliquot.tables.header import Header
from aliquot.tables.text_values import decode, squeeze

_MAX_FIELDS = 50_000
_MAX_HEADING = 1_000
_HEADINGS = {
    "name": ("Variable / Field Name", "field_name"),
    "form": ("Form Name",),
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
_NAME = re.compile(r"[^\W\d][\w .-]{0,99}")
_ID_NAME = re.compile(r"(?:^|_|record|study|subject|patient|participant)(?:id|no|num|number)$|^record$", re.I)
_TYPES = ("text", "radio", "dropdown", "checkbox", "yesno", "truefalse", "slider", "calc", "descriptive")
_NOT_DATA = {"notes": "free text", "file": "a file", "sql": "a list that a database fills"}


def is_dictionary(header: Header) -> bool:
    return {"name", "type"} <= _places(header).keys()


def read(grid: Grid) -> Dictionary:
    entries, strange_lines = _entries(grid)
    one_form = len({entry["form"] for entry in entries}) == 1
    pairs = [(entry, field) for entry in entries for field in _fields(entry, one_form=one_form)]
    fields = _with_clear_aliases([field for _, field in pairs])
    is_first = bool(entries) and not (strange_lines and strange_lines[0] < int(entries[0]["line"]))
    has_id = is_first and _is_record_id(entries[0])
    if has_id:
        fields[0] = replace(fields[0], left_out="the record's id")
    by_name = {field.name: field for field in fields}
    for place, (entry, _) in enumerate(pairs):
        formula = entry["choices"] if entry["type"] == "calc" else ""
        only_if, equals = (translate(logic, by_name) for logic in (entry["branching"], formula))
        fields[place] = replace(fields[place], only_if=only_if, equals=equals)
    notes = []
    if strange_lines:
        notes.append(
            f"Lines that describe no REDCap field were skipped: {len(strange_lines):,}, from line "
            f"{strange_lines[0]}. Check their Field Type, or whether they are rows of data."
        )
    return Dictionary(
        "a REDCap data dictionary", fields, patient_id=fields[0] if has_id else None, notes=notes
    )


def _entries(grid: Grid) -> tuple[list[dict[str, str]], list[int]]:
    """The fields, and the numbers of the other lines. Those may be patients' rows, so no cell is kept."""
    places = _places(grid.header)
    entries, strange_lines = [], []
    for chunk in grid.read(list(places.values())):
        columns = (as_text(column).to_pylist() for column in chunk.columns)
        for line, *cells in zip(chunk.lines, *columns, strict=True):
            texts = (decode(cell or b"").strip() for cell in cells)
            entry = dict.fromkeys(_HEADINGS, "") | dict(zip(places, texts, strict=True))
            entry["type"] = entry["type"].lower()
            if entry["type"] not in (*_TYPES, *_NOT_DATA) or not _NAME.fullmatch(entry["name"]):
                strange_lines += [int(line)] * bool(entry["name"])
            elif entry["type"] != "descriptive":
                entries.append(entry | {"line": str(line)})
        if len(entries) + len(strange_lines) > _MAX_FIELDS:
            raise StudyError(f"The dictionary has more than the limit of {_MAX_FIELDS:,} fields. Shorten it.")
    return entries, strange_lines


def _places(header: Header) -> dict[str, int]:
    return {
        key: found[0] for key, names in _HEADINGS.items() for name in names if (found := header.matches(name))
    }


def _is_record_id(first: dict[str, str]) -> bool:
    """A project's first field is its id, but the dictionary of a single form may begin with any field."""
    is_measured = first["max"] or first["validation"].lower().startswith(("date", "number", "float"))
    return first["type"] == "text" and bool(not is_measured or _ID_NAME.search(first["name"]))


def _with_clear_aliases(fields: list[Field]) -> list[Field]:
    """A shared label gets its number. One that is only like another field's name or label is dropped."""
    alike = Counter(key for field in fields for key in set(map(squeeze, (field.name, *field.aliases))))
    uses = Counter(label for field in fields for label in field.aliases)
    seen: Counter[str] = Counter()

    def clear(label: str, name: str) -> list[str]:
        seen[label] += 1
        if uses[label] > 1:
            return [f"{label} [{seen[label]} of {uses[label]}]"]
        return [label] if label != name and alike[squeeze(label)] == 1 else []

    return [
        replace(field, aliases=[alias for label in field.aliases for alias in clear(label, field.name)])
        for field in fields
    ]


def _fields(entry: dict[str, str], *, one_form: bool) -> Iterator[Field]:
    # A required field is still empty where its branching logic hides it, or its form was never opened.
    nullable = entry["required"].lower() not in ("y", "yes") or bool(entry["branching"]) or not one_form
    name, label = entry["name"], without_markup(entry["label"])
    if entry["type"] == "checkbox":
        fields = [
            Field(
                checkbox_name(name, code),
                "boolean",
                f"{label}: {choice}",
                nullable=nullable,
                aliases=_headings(f"{label} (choice={choice})"),
                group=name,
            )
            for code, choice in _choices(entry)
        ]
    else:
        fields = [replace(_field(entry, label, nullable=nullable), aliases=_headings(label))]
    is_identifier = entry["identifier"].lower() in ("y", "yes")
    return (
        replace(field, left_out="marked as an identifier") if is_identifier else field for field in fields
    )


def _headings(label: str) -> list[str]:
    """How an export of labels heads the column. Some versions write an apostrophe for a quotation mark."""
    text = one_line(label, _MAX_HEADING)
    return list(dict.fromkeys([text, text.replace('"', "'")])) if text else []


def _field(entry: dict[str, str], label: str, *, nullable: bool) -> Field:
    name, kind, validation = entry["name"], entry["type"], entry["validation"].lower()
    if kind in ("radio", "dropdown"):
        return category(name, _choices(entry), label, nullable=nullable)
    if kind in ("yesno", "truefalse"):
        return Field(name, "boolean", label, nullable=nullable)
    if kind == "slider":
        ends = {"min": entry["min"] or "0", "max": entry["max"] or "100"}
        return _measured(entry | ends, "integer", nullable=nullable)
    if kind == "calc":
        return _measured(entry, "real", nullable=nullable)
    if kind != "text":
        return Field(name, None, label, nullable=nullable, left_out=_NOT_DATA[kind])
    if validation in ("integer", "int"):
        return _measured(entry, "integer", nullable=nullable)
    if validation.startswith(("number", "float")):
        decimals = re.search(r"_(\d)dp", validation)
        reading = {"decimal": "comma"} if "comma_decimal" in validation else {}
        ends = {key: entry[key].replace(",", ".") for key in ("min", "max") if reading}
        field = _measured(entry | ends, "real", nullable=nullable)
        return replace(field, decimals=decimals and int(decimals[1]), reading=reading)
    if validation.startswith("date"):
        return _measured(entry, "date", nullable=nullable)
    why = f"text ({validation})" if validation else "free text"
    return Field(name, None, label, nullable=nullable, left_out=why)


def _measured(entry: dict[str, str], kind: ColumnType, *, nullable: bool) -> Field:
    # The note under a field is where REDCap's users write its unit.
    description = without_markup(entry["label"] + (f" ({entry['note']})" if entry["note"] else ""))
    return Field(
        entry["name"], kind, description, bound(entry["min"], kind), bound(entry["max"], kind), nullable
    )


def _choices(entry: dict[str, str]) -> list[tuple[str, str]]:
    pairs = (choice.partition(",") for choice in re.split(r"[|\n]", entry["choices"]) if choice.strip())
    return [(code.strip(), without_markup(label).strip()) for code, _, label in pairs]
