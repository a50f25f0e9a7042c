"""A Frictionless description of a release's CSV files."""

import datetime as dt
import json
from collections.abc import Mapping, Sequence
from typing import Any

from aliquot.release.links import plain_name
from aliquot.release.manifest import FileEntry, Part
from aliquot.structure import in_words
from aliquot.study import Column, Study
from aliquot.tables.text_values import neutralise

PART_DESCRIPTIONS = {
    Part.POOLED: "The pooled synthetic rows.",
    Part.EFFECTIVE: "As many rows as the pool is worth, for analysis with no correction factor.",
    Part.CONTRIBUTED: "Each site's synthetic rows as it sent them, with the site, the round and a weight.",
}
_TYPES = {"integer": "integer", "real": "number", "boolean": "boolean", "category": "string", "date": "date"}
_DIALECT = {"delimiter": ",", "lineTerminator": "\n", "quoteChar": '"', "doubleQuote": True}
_EXTRA_FIELDS = (
    ("string", "The site's name or, where it may not be named, a neutral label."),
    ("integer", "The round in which the site sent the row."),
    ("number", "The count of rows that the site stated, over the rows that it sent, in this round."),
)


def extra_names(study: Study, names: Sequence[str] = ("site", "round", "weight")) -> list[str]:
    """The further columns of the rows as sent, apart from every name in the study."""
    taken, prefix = {name.casefold() for name in study.column_names}, "aliquot_"
    while any(name.startswith(prefix) for name in taken):
        prefix += "_"
    return [prefix + name for name in names]


def datapackage_of(
    study: Study, version: int, released_at: dt.datetime, files: Mapping[str, FileEntry]
) -> bytes:
    package = {
        "profile": "tabular-data-package",
        "name": plain_name(study.name),
        "title": study.name,
        "description": study.description or "Differentially private synthetic rows.",
        "version": f"{version}.0.0",
        "created": released_at.isoformat(),
        "resources": [
            _resource(study, part, files[f"{part}.csv"]) for part in Part if f"{part}.csv" in files
        ],
    }
    return json.dumps(package, indent=2).encode() + b"\n"


def _resource(study: Study, part: Part, entry: FileEntry) -> dict[str, Any]:
    fields = [_field(column) for column in study.columns]
    if part == Part.CONTRIBUTED:
        fields += [
            {"name": name, "type": kind, "description": description, "constraints": {"required": True}}
            for name, (kind, description) in zip(extra_names(study), _EXTRA_FIELDS, strict=True)
        ]
    return {
        "profile": "tabular-data-resource",
        "name": part,
        "path": f"{part}.csv",
        "description": " ".join([PART_DESCRIPTIONS[part], *_ties(study, part)]),
        "format": "csv",
        "mediatype": "text/csv",
        "encoding": "utf-8",
        "bytes": entry.size,
        "hash": f"sha256:{entry.sha256}",
        "dialect": _DIALECT | _blank_rows(study, part),
        "schema": {"fields": fields, "missingValues": [""]},
    }


def _blank_rows(study: Study, part: Part) -> dict[str, bool]:
    """Frictionless calls a wholly missing row an error, however it is spelled, unless told to pass it by."""
    may_have_some = part != Part.CONTRIBUTED and all(column.nullable for column in study.columns)
    return {"skipBlankRows": True} if may_have_some else {}


def _ties(study: Study, part: Part) -> list[str]:
    if part == Part.CONTRIBUTED and study.structure.checks:
        return ["They carry the sites' noisy measurements, so they can break the study's rules."]
    return in_words(study)


def _field(column: Column) -> dict[str, Any]:
    """Names and levels as the CSV spells them."""
    constraints: dict[str, Any] = {"required": not column.nullable}
    for key, bound in (("minimum", column.min), ("maximum", column.max)):
        if bound is not None:
            constraints[key] = bound.isoformat() if isinstance(bound, dt.date) else bound
    if column.levels:
        constraints["enum"] = [neutralise(level) for level in column.levels]
    optional = {"description": column.description, "unit": column.unit}
    return {
        "name": neutralise(column.name),
        "type": _TYPES[column.type],
        **{key: value for key, value in optional.items() if value},
        "constraints": constraints,
    }
