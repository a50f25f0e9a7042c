"""An ATLAS definition as a commented study, with columns to start from."""

import textwrap
from collections.abc import Sequence
from typing import Any

from aliquot.cohorts.definition import DEATH
from aliquot.drafting.atlas.entry import Entry
from aliquot.drafting.code_sets import inline, with_code_sets
from aliquot.drafting.fields import one_line
from aliquot.drafting.text import Draft, name_line
from aliquot.errors import StudyError
from aliquot.tables.header import list_names
from aliquot.tables.text_values import shown

_MAX_AGE, _FOLLOW_UP_DAYS, _MAX_ENTRY_COLUMNS = 110, 365, 10
_OPENING = """\
# A draft study, from an ATLAS cohort definition. No row of data went into it.
# The columns are only a start. Add those that the study is for, each with a set under [codes].
{notes}
{name}
{description}
epsilon = 1.0         # each site's privacy cost for the whole study; lower is more private and noisier
delta = 1e-6          # keep it well below 1 / (patients at the largest site)
"""


def write_study(entry: Entry, name: str, kept: Sequence[str] = ()) -> Draft:
    """With only the `kept` columns, if any is named."""
    columns = {column["name"]: column for column in _starting_columns(entry)}
    if absent := [each for each in kept if each not in columns]:
        raise StudyError(
            f"There is no column {shown(absent[0])}. Give --columns some of {list_names(list(columns))}."
        )
    names = list(dict.fromkeys(kept or columns))
    notes = "".join(
        textwrap.fill(note, 108, initial_indent="# - ", subsequent_indent="#   ") + "\n"
        for note in entry.notes
    )
    description = f"description = {inline(entry.title)}" if entry.title else '# description = ""'
    lines = [
        _OPENING.format(notes=notes, name=name_line(name), description=description) + "columns = [",
        *(f"  {inline(columns[each])}," for each in names),
        "]\n\n[cohort]",
        *(f"{key} = {inline(value)}" for key, value in entry.cohort.items()),
    ]
    if entry.require:
        rules = [f"  {inline(_short(rule))},  # {one_line(place, 150)}" for rule, place in entry.require]
        lines += ["require = [", *rules, "]"]
    return Draft(with_code_sets("\n".join(lines), entry.sets), names, [], {}, entry.notes)


def _short(take: dict[str, Any]) -> dict[str, Any]:
    return take | {"of": take["of"][0]} if len(take.get("of", ())) == 1 else take


def _starting_columns(entry: Entry) -> list[dict[str, Any]]:
    rules, index = [rule for rule, _ in entry.require], entry.cohort["index"]
    ages = [rule for rule in rules if rule["take"] == "age"]
    least = max([0, *(rule.get("min", 0) for rule in ages)])
    most = max(least + 1, min([_MAX_AGE, *(rule.get("max", _MAX_AGE) for rule in ages)]))
    columns = [{"name": "age", "type": "integer", "min": least, "max": most, "from": {"take": "age"}}]
    if not any("equals" in rule for rule in rules):
        levels = {"levels": ["female", "male"], "nullable": True}
        columns.append({"name": "sex", "type": "category", **levels, "from": {"take": "sex"}})
    for name in index if 1 < len(index) <= _MAX_ENTRY_COLUMNS else ():
        take = {"take": "any", "of": name, "days": [0, 0]}
        columns.append({"name": f"entered_by_{name}", "type": "boolean", "from": take})
    if index != [DEATH]:
        death = {"of": DEATH, "days": [0, _FOLLOW_UP_DAYS]}
        days = {"type": "integer", "min": 0, "max": _FOLLOW_UP_DAYS}
        columns.append({"name": "died", "type": "boolean", "from": {"take": "any", **death}})
        columns.append({"name": "days", **days, "from": {"take": "time", **death}})
    return columns
