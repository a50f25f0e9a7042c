"""Keys of a mapping that could not take effect. Only the mapping, the study and the header are looked at."""

import difflib
import re
from collections.abc import Iterator, Sequence

from aliquot.column import Column, levels_of
from aliquot.study import Study
from aliquot.tables.header import Header, list_names
from aliquot.tables.parse.cell_rule import UNKNOWN, CellRule
from aliquot.tables.parse.fields import result_options
from aliquot.tables.read_options import ColumnMapping, ReadOptions
from aliquot.tables.text_values import fold, shown, squeeze, tidy

_NUMBERS = frozenset({"integer", "real"})
_TYPES_OF_KEY = {
    **dict.fromkeys(("factor", "offset", "censored", "thousands"), _NUMBERS),
    "decimal": _NUMBERS | {"category", "boolean", "date"},
    **dict.fromkeys(
        ("date_order", "date_format", "date_origin", "date_unit", "partial", "first_year"),
        frozenset({"date"}),
    ),
    **dict.fromkeys(("codes", "other", "exact", "leading_zeros"), frozenset({"category"})),
}
_ALIKE = 0.8
WITHOUT_ORIGIN = (
    "a day number of SAS, Stata or R, or one of Excel from before 1990, is a gap without an origin"
)


def mapping_faults(
    options: ReadOptions, study: Study | None = None, header: Header | None = None
) -> list[str]:
    """One sentence for each, with its fix. Without a study, only faults that any study would meet."""
    columns = {column.name.casefold(): column for column in study.held_columns} if study else {}
    # These may not be settled yet, which must not make "1.234" or "03/04/2020" unreadable.
    options = options.with_defaults(decimal="point", date_order="dmy")
    faults = []
    entries: dict[str, str] = {}
    for name, mapping in options.columns.items():
        problems = []
        if (first := entries.setdefault(name.casefold(), name)) != name:
            problems.append(f"repeats the entry for {shown(first)}. Join the two.")
        column = columns.get(name.casefold())
        # A computed column's other keys are for the columns that it uses, which may be of any type.
        own = result_options(name, options) if mapping.equals else options
        problems += _misfits(own.mapping_for(name), column) or _against_each_other(mapping, options)
        if column and not problems:
            problems += _unreadable(column, own.mapping_for(name), own)
        if study and not column and (meant := _meant_for(name, study, options, header)):
            problems.append(f"is for no column of the study. Rename it to {shown(meant)}, or remove it.")
        faults += [f"The mapping's entry for {shown(name)} {problem}" for problem in problems]
    return faults


def study_warnings(options: ReadOptions, study: Study, bare_numbers: Sequence[str] = ()) -> list[str]:
    """What a stored table, which goes on reading, could misread in this study and not in every other.

    `bare_numbers` are those of its `Source`.
    """
    in_any = mapping_faults(options)
    found = [fault for fault in mapping_faults(options, study) if fault not in in_any]
    fix = "`aliquot site refresh-table --study FILE` looks for such numbers, and asks for their origin."
    if dates := dates_with_origin(None, options, study):
        found.append(
            f"A number in {list_names(dates)} would be read as Excel's day number, as 0.1.0 read it. {fix}"
        )
    numbers = Header([name.encode() for name in bare_numbers])
    numbers.add_aliases(options.aliases())
    dates = dates_with_origin("unknown", options, study)
    if dates := [name for name in dates if numbers.matches(options.local_name(name))]:
        found.append(f"There are numbers in {list_names(dates)}, and {WITHOUT_ORIGIN}. {fix}")
    return found


def dates_with_origin(origin: str | None, options: ReadOptions, study: Study) -> list[str]:
    """The study's dates that the table holds, and whose `date_origin` is this one."""
    entries = {
        each.name: options.mapping_for(each.name) for each in study.held_columns if each.type == "date"
    }
    return [
        name
        for name, entry in entries.items()
        if not entry.equals and (entry.date_origin or options.date_origin) == origin
    ]


def _typed_keys(mapping: ColumnMapping) -> list[str]:
    given = mapping.model_dump(exclude_defaults=True)
    return [key for key in _TYPES_OF_KEY if key in given]


def _misfits(mapping: ColumnMapping, column: Column | None) -> list[str]:
    keys = _typed_keys(mapping)
    if column is None:
        clashes = [(a, b) for a in keys for b in keys if not _TYPES_OF_KEY[a] & _TYPES_OF_KEY[b]]
        return [
            f"has {a} and {b}, which no type of column takes together. Remove one." for a, b in clashes[:1]
        ]
    return [
        f"has {key}, which does not apply to a column of type {column.type}. Remove it."
        + (
            ' For day numbers, give date_origin = "sas", "unix" or "excel".'
            * (column.type == "date" and key in ("offset", "factor"))
        )
        for key in keys
        if column.type not in _TYPES_OF_KEY[key]
    ]


def _against_each_other(mapping: ColumnMapping, options: ReadOptions) -> list[str]:
    problems = []
    if mapping.date_unit and (mapping.date_origin or options.date_origin) in (None, "none", "unknown"):
        problems.append("has date_unit but no origin to count from. Add date_origin.")
    missing = set(map(tidy, mapping.missing))
    if both := [local for local, meant in mapping.values.items() if meant and tidy(local) in missing]:
        problems.append(f"has {list_names(both)} under both values and missing. Keep one.")
    if starred := [
        text for texts in mapping.codes.values() for text in texts if text == "*" or "*" in text[:-1]
    ]:
        problems.append(
            f'has the code {list_names(starred)}, but * may only end a prefix, as in "I21*". '
            "For every remaining cell, use other."
        )
    owners: dict[str, str] = {}
    pairs = ((fold(text), level) for level, texts in mapping.codes.items() for text in texts)
    if twice := [text for text, level in pairs if owners.setdefault(text, level) != level]:
        problems.append(f"lists the code {list_names(twice)} under two levels. Keep one.")
    return problems


def _unreadable(column: Column, mapping: ColumnMapping, options: ReadOptions) -> Iterator[str]:
    """What the entry would turn cells into, and the column cannot take."""
    rule = CellRule(column, options)
    takes = (
        f"one of {list_names(levels_of(column))}" if levels_of(column) else f"a value of type {column.type}"
    )
    named = [*mapping.codes, *filter(None, [mapping.other])]
    if strangers := [level for level in named if level not in column.levels]:
        yield f"names the level {list_names(strangers)}, which the study lacks. Give {takes}."
    meanings = dict.fromkeys([*mapping.values.values(), *mapping.label_values.values()])
    has_other = rule.levels is not None and rule.levels.other != UNKNOWN
    if strangers := [meant for meant in meanings if rule.read_meant(meant) == UNKNOWN and not has_other]:
        yield (
            f"turns cells into {list_names(strangers)}, which the study's column cannot take. "
            f'Give {takes}, or "" for missing.'
        )
    patterns = [local for local, meant in mapping.values.items() if meant and local.endswith("*")]
    if patterns and rule.levels and not mapping.exact:
        yield (
            f"has {list_names(patterns)} under values, where * is no pattern. Write a prefix as "
            'codes = { LEVEL = ["I21*"] } and a level for every remaining cell as other = "LEVEL", here '
            "or in the study. If cells do hold a *, add exact = true."
        )


def _meant_for(name: str, study: Study, options: ReadOptions, header: Header | None) -> str | None:
    """The column that an entry misspells. A mapping may serve several studies, so other entries are fine."""
    taken = {key.casefold() for key in options.columns}
    bare = {squeeze(column): column for column in study.column_names if column.casefold() not in taken}
    if options.columns[name].local_name or name.casefold() == (options.patient_id or "").casefold():
        return None
    if squeeze(name) in bare:
        return bare[squeeze(name)]
    if header is None or header.matches(name):
        return None
    # Numbered fields, such as visit1 and visit2, are alike without being misspelt.
    candidates = [key for key in bare if re.findall(r"\d+", key) == re.findall(r"\d+", name)]
    close = difflib.get_close_matches(squeeze(name), candidates, n=1, cutoff=_ALIKE)
    return bare[close[0]] if close else None
