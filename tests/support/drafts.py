"""Drafting a study, and reading an export with the draft."""

import tomllib

from aliquot import Study
from support.cli import aliquot


def drafted(*arguments):
    """The draft's columns by name, and all that the command said."""
    result = aliquot("study", "draft", *arguments, "--json").json
    study = Study.from_dict(tomllib.loads(result["study"]))
    return {column.name: column for column in study.columns}, result


def checked(result, export, *flags, mapping=True):
    """What `check` says of each column of an export, read with a draft."""
    study, codes = export.with_name("study.toml"), export.with_name("codes.toml")
    study.write_text(result["study"], "utf-8")
    if mapping and result["mapping"]:
        codes.write_text(result["mapping"], "utf-8")
        flags = (*flags, "--mapping", codes)
    return {
        column["name"]: column for column in aliquot("check", study, export, *flags, "--json").json["columns"]
    }
