"""A dictionary as a commented study file, and as the mapping that reads its source's exports."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass, replace

import tomli_w

from aliquot import limits
from aliquot.column import Column
from aliquot.drafting.fields import Bound, Dictionary, Field, one_line
from aliquot.drafting.ties import likely_bases, likely_survival, with_usable_logic
from aliquot.errors import StudyError
from aliquot.tables import ReadOptions

_OPENING = """\
# A draft study, from {origin}. No row of data went into it.
# Settle each TODO. Take bounds and levels from a protocol or from clinical knowledge, never from a
# site's rows: the study is public. Then try it with `aliquot plan STUDY --rows N`.

{name}
# description = ""    # what the data is for; sites read this before they approve
epsilon = 1.0         # each site's privacy cost for the whole study; lower is more private and noisier
delta = 1e-6          # keep it well below 1 / (rows at the largest site)
# outcome = ""        # the column whose associations matter most
# rules = []          # what no row may break, such as ["dbp < sbp"]
"""


@dataclass(frozen=True)
class Draft:
    text: str
    columns: list[str]
    unfinished: list[str]
    """The columns that have a TODO."""
    left_out: dict[str, str]
    notes: Sequence[str] = ()
    """What the curator should know of it."""


def name_line(name: str) -> str:
    if not one_line(name):
        raise StudyError("The study's name is empty. Give one with --name.")
    return _pair("name", one_line(name))


def write_study(dictionary: Dictionary, name: str) -> Draft:
    parts = [_OPENING.format(origin=dictionary.origin, name=name_line(name))]
    columns: dict[str, str] = {}
    unfinished, left_out, notes = [], {}, list(dictionary.notes)
    fields = []
    for field in dictionary.fields:
        column = one_line(field.name)
        if field.left_out or not column or column.casefold() in columns:
            left_out[column] = one_line(field.left_out or ("named twice" if column else "without a name"))
        else:
            columns[column.casefold()] = column
            fields.append(replace(field, name=column))
    fields = with_usable_logic(fields)
    bases = likely_bases(fields)
    for field in fields:
        column, lines = field.name, _column_lines(field) + _tie_lines(field, bases.get(field.name))
        if field.codes_mislead:
            notes.append(
                f"Warning: in {column}, a code could be taken for another choice's label. The study holds "
                "the codes, and reads cells as codes. An export of labels needs the mapping, and --set "
                "labels=true unless its header has labels too."
            )
        parts.append("\n".join(["[[columns]]", *lines, ""]))
        if any(line.startswith("# TODO") for line in lines):
            unfinished.append(column)
    for time, event in likely_survival(fields):
        remark = "# If this time ends in this boolean event, or else with follow-up, say so for Cox models:"
        parts.append(f"{remark}\n# [[survival]]\n# {_pair('time', time)}\n# {_pair('event', event)}\n")
    if any(field.only_if or field.equals for field in fields):
        notes.append(
            "The draft states its source's logic as only_if and equals. Sites on 0.1 refuse those keys."
        )
    if left_out:
        parts.append("".join(["# Left out:\n", *(f"#   {key}: {why}\n" for key, why in left_out.items())]))
    return Draft("\n".join(parts), list(columns.values()), unfinished, left_out, notes)


def write_mapping(dictionary: Dictionary) -> str | None:
    """None where exports need no mapping."""
    columns = {
        one_line(field.name): entry
        for field in dictionary.fields
        if not field.left_out and (entry := _mapping_entry(field))
    }
    settings: dict[str, object] = {"missing": dictionary.missing} if dictionary.missing else {}
    if patient := dictionary.patient_id:
        settings["patient_id"] = patient.name
        if patient.aliases:
            columns.setdefault(patient.name, {"aliases": patient.aliases})
    if not (columns or settings):
        return None
    lines = [f"# For --mapping: how to read the exports that {dictionary.origin} describes."]
    if dictionary.row_key:
        key = _pair("patient_id", one_line(dictionary.row_key))
        lines.append(f"# {key}    # if it names a patient, and not a visit or a sample")
    return "\n".join([*lines, ReadOptions.from_dict(settings | {"columns": columns}).to_toml()])


def _mapping_entry(field: Field) -> dict[str, object]:
    lists = {
        "aliases": field.aliases,
        "values": field.codes,
        "label_values": field.labels,
        "missing": field.missing,
    }
    return {**{key: value for key, value in lists.items() if value}, **field.reading}


def _tie_lines(field: Field, base: str | None) -> list[str]:
    lines = [_pair(key, text) for key, text in (("only_if", field.only_if), ("equals", field.equals)) if text]
    if base:
        lines.append(f"# {_pair('after', base)}    # if it is never earlier; then the days between are kept")
    return lines


def _codes_lines(field: Field) -> list[str]:
    codes = {level: [code] for code, level in field.codes.items()}
    try:
        Column.model_validate(
            {"name": field.name, "type": "category", "levels": field.levels, "codes": codes}
        )
    except ValueError:
        return ["# TODO: a study cannot state this column's codes, so give every site the mapping"]
    return [f"codes.{_pair(level, spellings)}" for level, spellings in codes.items()]


def _column_lines(field: Field) -> list[str]:
    lines = [_pair("name", field.name)]
    if description := one_line(field.description, limits.MAX_DESCRIPTION_LENGTH):
        lines.append(_pair("description", description))
    if field.todo:
        lines.append(f"# TODO: {field.todo}")
    if field.type is None or (field.type == "category" and not field.levels):
        lines += [
            "# TODO: choose integer, real, boolean, category or date, and give min and max, or levels",
            'type = "real"',
            "# min =",
            "# max =",
            '# levels = ["a", "b"]',
        ]
    else:
        lines.append(_pair("type", field.type))
        if field.levels:
            lines.append(_pair("levels", list(field.levels)))
            lines += _codes_lines(field) if field.codes_mislead else []
        elif field.type != "boolean":
            lines += _bound_lines(field)
    if unit := one_line(field.unit or ""):
        lines.append(_pair("unit", unit))
    return [*lines, _pair("nullable", field.nullable)]


def _bound_lines(field: Field) -> list[str]:
    bounds = {"min": _usable(field.min, field), "max": _usable(field.max, field)}
    if None not in bounds.values() and not bounds["min"] < bounds["max"]:  # type: ignore[operator]
        bounds = dict.fromkeys(bounds)
    lines = [f"# {key} =" if value is None else _pair(key, value) for key, value in bounds.items()]
    if absent := [key for key, value in bounds.items() if value is None]:
        lines.insert(0, f"# TODO: give {' and '.join(absent)}")
    numbers = [value for value in bounds.values() if isinstance(value, float)]
    if field.decimals is not None and all(round(value, field.decimals) == value for value in numbers):
        lines.append(_pair("decimals", field.decimals))
    return lines


def _usable(bound: Bound, field: Field) -> Bound:
    if bound is None or isinstance(bound, dt.date):
        return bound
    if abs(bound) > limits.MAX_INTEGER:
        return None
    return int(bound) if bound.is_integer() else None if field.type == "integer" else bound


def _pair(key: str, value: object) -> str:
    if isinstance(value, list):
        items = ", ".join(_pair("_", item).removeprefix("_ = ") for item in value)
        inline = f"{_pair(key, 0).removesuffix('0')}[{items}]"
        if len(inline) <= 100:
            return inline
    return tomli_w.dumps({key: value}).rstrip()
