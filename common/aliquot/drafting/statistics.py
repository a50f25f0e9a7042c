"""What a SAS, Stata or SPSS file says of its variables. None of its rows is read."""

import re
from dataclasses import replace
from pathlib import Path

from aliquot.drafting.fields import Dictionary, Field, labelled
from aliquot.drafting.value_labels import WITHHELD, may_be_cells
from aliquot.tables import ReadOptions
from aliquot.tables.formats.statistics import FORMATS, Variable, read_variables
from aliquot.tables.text_values import MISSING_WORDS, fold

_NO_ANSWER = re.compile(
    r"missing|unknown|refused|declined|no (?:answer|response)|(?:do not|don't|dont) know|inapplicable"
    r"|not (?:applicable|answered|asked|available|done|known|measured|recorded|stated)"
)
_PATIENT_ID = re.compile(
    r"u?subjid|mrn|(?:patient|pat|pt|subject|subj|participant|person|record)_?(?:id|no|num)"
)


def read(path: Path, options: ReadOptions, *, trusted: bool) -> Dictionary:
    fields = [_field(variable, trusted=trusted) for variable in read_variables(path, options)]
    notes = []
    if withheld := sum(field.todo == WITHHELD for field in fields):
        notes.append(
            f"Variables whose value labels are withheld, since they may be patients' cells: {withheld}."
        )
    if options.format == "sas" and not options.catalog:
        notes.append("SAS keeps value labels in a catalog. If there is one, give it with --set catalog=FILE.")
    # A study's USUBJID is unique, where its SUBJID may repeat between centres.
    ids = sorted(
        (field.name for field in fields if _is_id(field.name)), key=lambda name: fold(name) != "usubjid"
    )
    origin = f"one {FORMATS[options.format or 'sas']} file's metadata"
    return Dictionary(origin, fields, patient_id=Field(ids[0]) if ids else None, notes=notes)


def _is_id(name: str) -> bool:
    return bool(_PATIENT_ID.fullmatch(fold(name)))


def _field(variable: Variable, *, trusted: bool) -> Field:
    name, label, labels = variable.name, variable.label, variable.labels
    if _is_id(name) or fold(name) == "id":
        return Field(name, None, label, left_out="an identifier")
    if variable.kind in ("date", "datetime"):
        return Field(name, "date", label)
    if variable.kind == "time":
        return Field(name, "real", label, unit="seconds", left_out="a time of day")
    gaps = [code for code, text in labels.items() if _is_no_answer(text)]
    answers = len(labels) - len(gaps)
    if answers and not trusted and may_be_cells(name, labels):
        return Field(name, "category", label, todo=WITHHELD)
    if answers > 1 or (answers and variable.kind == "text"):
        return _category(variable)
    if variable.kind == "text":
        return Field(name, None, label, missing=gaps, left_out="text without value labels")
    # A display format's decimals only say how a number is shown, so they never make it whole.
    number = Field(name, "integer" if variable.kind == "integer" else "real", label, missing=gaps)
    if answers:
        return replace(
            number, todo="one of its values has a label; if that is a code, see to it in the mapping"
        )
    return number


def _is_no_answer(label: str) -> bool:
    text = fold(label)
    return bool(_NO_ANSWER.fullmatch(text)) or (
        text in MISSING_WORDS and text not in ("none", "nil", "-", "--")
    )


def _category(variable: Variable) -> Field:
    labels = variable.labels
    field = labelled(variable.name, list(labels.items()), variable.label, nullable=True)
    # Files carry their own labels, and another site's may number them otherwise.
    field = replace(
        field, codes={code: level for code, level in field.codes.items() if labels[code] != level}
    )
    answers = sorted(int(code) for code in labels if code.isdecimal() and not _is_no_answer(labels[code]))
    if len(answers) in (2, 3) and answers[-1] - answers[0] > len(answers):
        return replace(
            field, todo="its codes skip numbers; if only the ends of a scale have labels, make it a number"
        )
    return field
