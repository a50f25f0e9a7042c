"""A Frictionless Table Schema, alone or inside a data resource or a data package."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

from aliquot.column import ColumnType
from aliquot.drafting.fields import Dictionary, Field, bound, category
from aliquot.errors import StudyError

_MAX_BYTES = 16 << 20
_TYPES: dict[str, ColumnType] = {
    "integer": "integer",
    "year": "integer",
    "number": "real",
    "boolean": "boolean",
    "date": "date",
    "datetime": "date",
}


def read(path: Path) -> Dictionary:
    try:
        with path.open("rb") as file:
            content = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise StudyError(f"Cannot read the dictionary {path}: {error.strerror}. Check the path.") from None
    if len(content) > _MAX_BYTES:
        raise StudyError(
            f"{path} is larger than the limit of 16 MiB. Give the Table Schema without its data."
        )
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise StudyError(f"{path} is not valid JSON: {error}. Mend it, or save it as UTF-8.") from None
    try:
        schema = _schema(document, path)
        key = schema.get("primaryKey", [])
        keys = [key] if isinstance(key, str) else key
        fields = [_field(entry, is_key=entry["name"] in keys) for entry in schema["fields"]]
        return Dictionary("a Frictionless Table Schema", fields, _missing(schema))
    except (KeyError, TypeError, AttributeError):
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


def _field(entry: Any, *, is_key: bool) -> Field:
    name, constraints = str(entry["name"]), entry.get("constraints") or {}
    description = str(entry.get("description") or entry.get("title") or "")
    nullable = not constraints.get("required")
    kind = _TYPES.get(entry.get("type"))
    choices = entry.get("categories") or constraints.get("enum")
    if not choices and (is_key or constraints.get("unique")):
        return Field(name, left_out="an identifier")
    if choices and kind != "boolean":
        pairs = [_choice(choice) for choice in choices]
        return replace(category(name, pairs, description, nullable=nullable), missing=_missing(entry))
    if "type" not in entry:
        return Field(name, None, description, nullable=nullable)
    if kind is None:
        return Field(
            name, left_out="text without a list of values" if entry["type"] == "string" else "not scalar"
        )
    least, most = (
        bound(constraints.get(key, constraints.get(f"exclusive{key.title()}")), kind)
        if kind != "boolean"
        else None
        for key in ("minimum", "maximum")
    )
    codes = {str(code): meant for meant in ("true", "false") for code in entry.get(f"{meant}Values", ())}
    unit = entry.get("unit") if isinstance(entry.get("unit"), str) else None
    return Field(name, kind, description, least, most, nullable, unit, codes=codes, missing=_missing(entry))


def _choice(choice: Any) -> tuple[str, str]:
    if isinstance(choice, dict):
        return str(choice["value"]), str(choice.get("label", choice["value"]))
    return str(choice), str(choice)


def _missing(entry: Any) -> list[str]:
    return [code for code, _ in map(_choice, entry.get("missingValues", ())) if code]
