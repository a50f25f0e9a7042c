"""What a read did with the rows, in words: `check`'s notes, and warnings that hold no figure."""

import json
import re
from collections.abc import Iterator

from aliquot.tables.check.advice import Note
from aliquot.tables.header import Header, list_names
from aliquot.tables.parse.redcap import Layout
from aliquot.tables.parse.tally import Clash, Tally
from aliquot.tables.read_options import ReadOptions
from aliquot.tables.text_values import shown

KEEP_BY = (
    "To choose the row, give --keep-by COLUMN, which keeps the lowest number or the earliest date "
    "(or add --keep highest)."
)
_SEVERAL_ROWS = f"Some patients have several rows, and one is kept at random. {KEEP_BY}"
_SHARE_OF_ROWS = 0.05
_OPEN_DATES = [
    (
        re.compile(
            r"(?:[0-9]{1,2}[-/.][0-9]{1,2}[-/.]|[0-9]{1,2}[- ]?[A-Za-z]{3}[- ]?)[0-4][0-9](?:[ T:].*)?"
        ),
        "a year of two digits could be in either century",
        "give the earliest year that it can be, as in first_year = 1930",
    ),
    (
        re.compile(r"-?(?!(?:1[89]|2[01])[0-9]{2}$|([0-9])\1+$)[0-9]{3,5}(?:[.,][0-9]*)?"),
        "they are day numbers, and programs count from different days",
        'give date_origin = "excel", "sas" or "unix", or list the numbers under missing',
    ),
]
_NOBODY_FOUND = "No id on the opt-out list is in the table. Check that the two write ids in the same way."


def export_warnings(header: Header, options: ReadOptions) -> list[str]:
    """For a REDCap export whose rows are not joined, unless the steward has said so."""
    if options.join is not None or not Layout(header, options).is_export:
        return []
    problem = "This REDCap export may have several rows for a patient"
    if options.patient_id:
        return [f"{problem}, and only one is kept. Run `aliquot site refresh-table` to join them."]
    return [
        f"{problem}, so the guarantee is for each row and most cells are gaps. "
        f"Give --patient-id {shown(next(filter(None, header.names)))} to join each patient's rows."
    ]


def faults(tally: Tally, options: ReadOptions) -> list[str]:
    """Keys of the mapping that apply to no row."""
    found = [
        f"No row has the event {shown(event)} of the mapping's column {shown(name)}. "
        f"The table has {list_names(tally.events)}."
        for event, name in tally.unmet_events.items()
        if tally.events
    ]
    if tally.unranked.count and not tally.ranked:
        found.append(
            f"No cell of the column {shown(options.keep_by or '')} reads as a number or a date, so no row "
            "can be kept by it. Give --keep-by another column, or say in the mapping how dates are written."
        )
    for (key, name), finding in tally.unknown_inputs.items():
        cells = finding.cells if finding.count >= _SHARE_OF_ROWS * (tally.rows - tally.joined_rows) else []
        found += [
            f"The mapping's {key} cannot read the dates in {shown(name)}: {doubt}. In the mapping's entry "
            f"for that column, {fix}."
            for pattern, doubt, fix in _OPEN_DATES
            if any(pattern.fullmatch(cell.strip()) for cell in cells)
        ]
    return found


def warnings(tally: Tally, options: ReadOptions) -> list[str]:
    found = faults(tally, options)
    if tally.without_id.count:
        found.append("Some rows have no patient id, and are left out. `aliquot check` lists them.")
    if tally.listed and not tally.opted_out:
        found.append(_NOBODY_FOUND)
    if tally.clashes:
        found.append(
            f"Some patients have different values on different rows for {list_names(list(tally.clashes))}, "
            "and one is taken at random. Give each such column that a study uses an event or an instance in "
            "the mapping; `aliquot check` shows how."
        )
    if tally.tied and not options.keep_by:
        found.append(_SEVERAL_ROWS)
    if options.where and _all_fail_where(tally):
        found.append("The mapping's where is true of no row. `aliquot check` shows why.")
    return found


def row_notes(tally: Tally, options: ReadOptions) -> Iterator[Note]:
    patient_id = options.patient_id
    if tally.without_id.count:
        message = "No patient id. The row is left out, since it could belong to any patient."
        yield Note.of("no_patient_id", tally.without_id, message, patient_id)
    if options.opt_outs:
        yield Note("opted_out", _opt_outs(tally), patient_id, tally.opted_out_rows)
    if tally.joined_rows:
        yield Note(
            "joined",
            "A further row of a patient. Each patient's rows are joined.",
            patient_id,
            tally.joined_rows,
        )
    for name, clash in tally.clashes.items():
        yield Note("clash", _clash(name, clash), name, lines=clash.lines)
    for (key, name), finding in tally.unknown_inputs.items():
        if finding.count:
            message = (
                f"Not understood, so missing in the mapping's {key}. Compare codes as text in quotes. The "
                "column's own entry may say how dates are written, as with date_origin or first_year."
            )
            yield Note.of("unknown_input", finding, message, name)
    if tally.where_false.count:
        own = " It sees the table's own codes, not the study's levels." * _all_fail_where(tally)
        yield Note.of("where_false", tally.where_false, f"Left out: the mapping's where is false.{own}")
    if tally.where_missing.count:
        message = "Left out: a gap makes the mapping's where neither true nor false."
        yield Note.of("where_missing", tally.where_missing, message)
    if tally.further_rows:
        message = f"A further row of a patient. {_kept_row(tally, options)}"
        yield Note("repeated_patient", message, patient_id, tally.further_rows)
    if tally.unranked.count and (tally.further_rows or tally.joined_rows):
        message = "Neither a number nor a date, so this row comes last among its patient's."
        yield Note.of("unranked", tally.unranked, message, options.keep_by)
    if tally.outside_cohort:
        yield Note("outside_cohort", "Left out: the study's where is not true.", count=tally.outside_cohort)


def _all_fail_where(tally: Tally) -> bool:
    return bool(tally.where_false.count + tally.where_missing.count) and not tally.kept + tally.outside_cohort


def _patients(count: int) -> str:
    return f"{count:,} patient{'s' * (count != 1)}"


def _opt_outs(tally: Tally) -> str:
    if not tally.listed:
        return "The opt-out list names nobody."
    if not tally.opted_out:
        return f"WARNING: {_NOBODY_FOUND} It has {tally.listed:,}."
    return f"Left out: {_patients(tally.opted_out)} opted out, of {tally.listed:,} on the list."


def _kept_row(tally: Tally, options: ReadOptions) -> str:
    if not options.keep_by:
        return f"WARNING: for {_patients(tally.tied)}, one row is kept at random. {KEEP_BY}"
    ties = f" For {_patients(tally.tied)} that is a tie, which is broken at random." * bool(tally.tied)
    return f"The row with the {options.keep or 'lowest'} {shown(options.keep_by)} is kept.{ties}"


def _clash(name: str, clash: Clash) -> str:
    keys = []
    if clash.events:
        keys.append(f"event = {json.dumps(clash.events[0], ensure_ascii=False)}")
    if clash.has_instances:
        keys.append('instance = "first" (or "last", or a number)')
    key = name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else json.dumps(name, ensure_ascii=False)
    fix = (
        f"Say which is meant under [columns.{key}] in the mapping, as in {' and '.join(keys)}."
        if keys
        else KEEP_BY
    )
    events = f" The events are {list_names(clash.events)}." if clash.events else ""
    return (
        f"WARNING: for {_patients(clash.patients)} the rows hold different values, and one is taken at "
        f"random. {fix}{events}"
    )
