"""A dictionary as a commented study file, and as the mapping that reads its source's exports."""

import datetime as dt
from dataclasses import dataclass, replace

import tomli_w

from aliquot import limits
from aliquot.drafting.fields import Bound, Dictionary, Field, one_line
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
"""


@dataclass(frozen=True)
class Draft:
    text: str
    columns: list[str]
    unfinished: list[str]
    """The columns that have a TODO."""
    left_out: dict[str, str]


def write_study(dictionary: Dictionary, name: str) -> Draft:
    if not one_line(name):
        raise StudyError("The study's name is empty. Give one with --name.")
    parts = [_OPENING.format(origin=dictionary.origin, name=_pair("name", one_line(name)))]
    columns: dict[str, str] = {}
    unfinished, left_out = [], {}
    for field in dictionary.fields:
        column = one_line(field.name)
        if field.left_out or not column or column.casefold() in columns:
            left_out[column] = one_line(field.left_out or ("named twice" if column else "without a name"))
            continue
        columns[column.casefold()] = column
        lines = _column_lines(replace(field, name=column))
        parts.append("\n".join(["[[columns]]", *lines, ""]))
        if any(line.startswith("# TODO") for line in lines):
            unfinished.append(column)
    if left_out:
        parts.append("".join(["# Left out:\n", *(f"#   {key}: {why}\n" for key, why in left_out.items())]))
    return Draft("\n".join(parts), list(columns.values()), unfinished, left_out)


def write_mapping(dictionary: Dictionary) -> str | None:
    """None where exports need no mapping."""
    columns = {
        one_line(field.name): {"values": field.codes, "missing": field.missing}
        for field in dictionary.fields
        if (field.codes or field.missing) and not field.left_out
    }
    if not (columns or dictionary.missing):
        return None
    options = ReadOptions.from_dict({"columns": columns, "missing": dictionary.missing})
    return f"# For --mapping: the codes in {dictionary.origin}.\n{options.to_toml()}"


def _column_lines(field: Field) -> list[str]:
    lines = [_pair("name", field.name)]
    if description := one_line(field.description, limits.MAX_DESCRIPTION_LENGTH):
        lines.append(_pair("description", description))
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
        inline = f"{key} = [{', '.join(_pair('_', item).removeprefix('_ = ') for item in value)}]"
        if len(inline) <= 100:
            return inline
    return tomli_w.dumps({key: value}).rstrip()
