"""A Frictionless Table Schema, alone or inside a data resource or a data package."""

import datetime as dt
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from aliquot.column import ColumnType
from aliquot.drafting.fields import Bound, Dictionary, Field, bound, category, one_line
from aliquot.drafting.json_file import read_json
from aliquot.drafting.value_labels import WITHHELD
from aliquot.errors import StudyError, TableError
from aliquot.tables import ReadOptions
from aliquot.tables.text_values import parse_number, tidy

_TYPES: dict[str, ColumnType] = {
    "integer": "integer",
    "year": "integer",
    "number": "real",
    "boolean": "boolean",
    "date": "date",
    "datetime": "date",
    "yearmonth": "date",
}
_DECIMAL_MARKS = {".": "point", ",": "comma"}


def read(path: Path, *, trusted: bool = False) -> Dictionary:
    document = read_json(path)
    try:
        schema = _schema(document, path)
        key = schema.get("primaryKey", [])
        keys = [key] if isinstance(key, str) else key
        # pandas fills a schema's lists of values from the rows.
        from_rows = "pandas_version" in schema and not trusted
        fields = [
            _field(entry, is_key=entry["name"] in keys, from_rows=from_rows) for entry in schema["fields"]
        ]
        row_key = str(keys[0]) if keys else None
        return Dictionary("a Frictionless Table Schema", fields, _missing(schema), row_key=row_key)
    except (LookupError, TypeError, AttributeError):
        raise StudyError(
            f'{path} is not a Table Schema. It needs a list of "fields", each with a "name", as in '
            '{"fields": [{"name": "age", "type": "integer", "constraints": {"minimum": 0}}]}.'
        ) from None


def _schema(document: Any, path: Path) -> Any:
    if "resources" not in document:
        return document.get("schema", document)
    schemas = [resource["schema"] for resource in document["resources"] if "schema" in resource]
    if not schemas or any(schema != schemas[0] for schema in schemas):
        raise StudyError(f'{path} describes {len(schemas)} tables. Save the "schema" of one as its own file.')
    return schemas[0]


def _field(entry: Any, *, is_key: bool, from_rows: bool) -> Field:
    name, constraints = str(entry["name"]), entry.get("constraints") or {}
    description = str(entry.get("description") or entry.get("title") or "")
    nullable = not constraints.get("required")
    kind = _TYPES.get(entry.get("type"))
    choices = entry.get("categories") or constraints.get("enum")
    if not choices and (is_key or constraints.get("unique")):
        return Field(name, None, description, left_out="an identifier")
    if choices and from_rows:
        return Field(name, "category", description, nullable=nullable, todo=WITHHELD)
    if choices and kind != "boolean":
        pairs = [_choice(choice) for choice in choices]
        return replace(category(name, pairs, description, nullable=nullable), missing=_missing(entry))
    if "type" not in entry:
        return Field(name, None, description, nullable=nullable)
    if kind is None:
        why = "text without a list of values" if entry["type"] == "string" else "not scalar"
        return Field(name, None, description, nullable=nullable, missing=_missing(entry), left_out=why)
    reading = _reading(entry, kind)
    least, most = (
        _bound(constraints.get(key, constraints.get(f"exclusive{key.title()}")), kind, reading)
        if kind != "boolean"
        else None
        for key in ("minimum", "maximum")
    )
    codes = {str(code): meant for meant in ("true", "false") for code in entry.get(f"{meant}Values", ())}
    unit = entry.get("unit") if isinstance(entry.get("unit"), str) else None
    field = Field(name, kind, description, least, most, nullable, unit, codes=codes, missing=_missing(entry))
    try:
        ReadOptions.from_dict({"columns": {name: reading}})
    except TableError:
        stated = one_line(" and ".join(f"{key} {value!r}" for key, value in reading.items()))
        return replace(
            field, todo=f"a mapping cannot state this field's {stated}; try it with `aliquot check`"
        )
    return replace(field, reading=reading)


def _reading(entry: Any, kind: ColumnType) -> dict[str, str]:
    """How the schema says that the field's cells are spelled, as keys of a mapping."""
    if entry["type"] == "yearmonth":
        return {"partial": "middle"}
    if kind == "date":
        pattern = str(entry.get("format", "")).removeprefix("fmt:")
        return {"date_format": pattern} if "%" in pattern else {}
    reading = {}
    if kind != "boolean" and (mark := entry.get("decimalChar")):
        reading["decimal"] = _DECIMAL_MARKS.get(mark, str(mark))
    if kind != "boolean" and (mark := entry.get("groupChar")):
        reading["thousands"] = tidy(mark) or " "
    return reading


def _bound(value: object, kind: ColumnType, reading: dict[str, str]) -> Bound:
    """A bound in quotes is spelled as the field's cells are."""
    if not isinstance(value, str):
        return bound(value, kind)
    if "date_format" in reading:
        with suppress(ValueError, re.error):
            return dt.datetime.strptime(value, reading["date_format"]).date()  # noqa: DTZ007 (a day only)
    if reading.keys() & {"decimal", "thousands"}:
        value = tidy(value).replace(reading.get("thousands", ""), "")
        return parse_number(value, "comma" if "," in value else "point")
    return bound(value, kind)


def _choice(choice: Any) -> tuple[str, str]:
    if isinstance(choice, dict):
        return str(choice["value"]), str(choice.get("label", choice["value"]))
    return str(choice), str(choice)


def _missing(entry: Any) -> list[str]:
    return [code for code, _ in map(_choice, entry.get("missingValues", ())) if code]
