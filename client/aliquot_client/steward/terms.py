"""What a request asks for, as data and in words. None of it comes from a patient's record."""

import datetime as dt
from typing import Any

from aliquot.cohorts.words import in_words
from aliquot.column import levels_of
from aliquot.expressions.tokens import printable, tokenise
from aliquot.study import Column, Study
from aliquot_client import sources
from aliquot_client.ledger.offered_tables import Table

_AUDIENCES = {
    "public": "anyone who can reach the coordinator's web site",
    "invited": "the curators, every researcher who has joined, and guests with a token",
    "listed": "the curators, and the researchers whom they name",
}
_COMPARISONS = {
    "==": "is",
    "!=": "is not",
    "<": "is below",
    "<=": "is at most",
    ">": "is above",
    ">=": "is at least",
}
_ENDS_A_COMPARISON = {"and", "or", "not", "if", "else", ",", "(", ")"}


def audience_in_words(access: str) -> str:
    return _AUDIENCES.get(access, "not stated, so take it that anyone may")


def widening_in_words(widening: dict[str, Any]) -> str:
    day, before, after = widening["at"][:10], widening["before"], widening["after"]
    if before == after:
        return f"On {day} the curator put one more researcher on its list."
    return f"On {day} it went from {before} to {after}: {audience_in_words(after)}."


def definition(study: Study, table: Table | None = None) -> list[str]:
    """Sentences that say who is selected. With a `table`, its vocabulary is read for the codes' names."""
    condition = [f"Only patients for whom {_condition_in_words(study.where)}."] if study.where else []
    return [
        *(sources.cohort_in_words(table, study) if table and study.cohort else in_words(study)),
        *condition,
    ]


def _condition_in_words(condition: str) -> str:
    text, is_chained, before = "", False, ""
    for token in tokenise(condition):
        sign = token.value if token.role == "sign" else ""
        if sign in _COMPARISONS:
            text = f"{text.rstrip()}{', which' * is_chained} {_COMPARISONS[sign]} "
        elif sign == "in":
            text = text.removesuffix("not ") + ("is none of " if before == "not" else "is one of ")
        else:
            text += token.written
        is_chained = sign in _COMPARISONS or (is_chained and sign not in _ENDS_A_COMPARISON)
        before = sign
    return printable(text.strip())


def column_terms(column: Column) -> dict[str, Any]:
    low, high = (str(each) if isinstance(each, dt.date) else each for each in (column.min, column.max))
    return {
        "name": column.name,
        "type": column.type,
        "description": column.description,
        "levels": list(levels_of(column)),
        "min": low,
        "max": high,
        "unit": column.unit,
        "nullable": column.nullable,
        "computed": column.equals is not None,
        "words": _column_in_words(column),
    }


def _column_in_words(column: Column) -> str:
    if column.type == "category":
        values = f"one of {', '.join(map(repr, column.levels))}"
    elif column.type == "boolean":
        values = "true or false"
    else:
        values = {"integer": "a whole number", "real": "a number", "date": "a date"}[column.type]
        values += "" if column.min is None else f" from {column.min}"
        values += "" if column.max is None else f" {'up ' * (column.min is None)}to {column.max}"
    parts = [
        values,
        column.unit and f"in {column.unit!r}",
        column.nullable and "may be missing",
        column.equals and "computed from other columns",
    ]
    return ", ".join(part for part in parts if isinstance(part, str))
