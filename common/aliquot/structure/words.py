"""What a study ties together, in words for people, and what it may have forgotten to."""

from aliquot.expressions import quote_name
from aliquot.study import Study

_NAMES_SHOWN = 5


def in_words(study: Study) -> list[str]:
    """A printable sentence for each tie."""
    structure = study.structure
    sentences = [
        f"{quote_name(time)} is the time to {' or '.join(map(quote_name, events))}, or to censoring."
        for time, events in structure.events.items()
    ]
    for name, column in structure.columns.items():
        if formula := structure.formulas.get(name):
            sentences.append(f"{quote_name(name)} is not read: it is computed as {formula.shown}.")
        if condition := structure.conditions.get(name):
            sentences.append(f"{quote_name(name)} has a value only if {condition.shown}.")
        if column.after is not None:
            unit = " days" * (column.type == "date")
            most = f", and at most {column.max_gap:.15g}{unit} after it" if column.max_gap else ""
            sentences.append(f"{quote_name(name)} is never before {quote_name(column.after)}{most}.")
    return [*sentences, *(f"No pooled row breaks the rule {rule.shown}." for rule in structure.rules)]


def loose_dates(study: Study) -> list[str]:
    """A warning, if the study has dates that nothing ties to each other."""
    structure = study.structure
    groups = [{column.name} for column in study.held_columns if column.type == "date"]
    for check in structure.checks:
        names = structure.sources(check.names)
        if tied := [group for group in groups if group & names]:
            groups = [set().union(*tied), *(group for group in groups if group not in tied)]
    if len(groups) < 2:
        return []
    firsts = sorted(
        (min(group, key=study.column_names.index) for group in groups), key=study.column_names.index
    )
    listed = ", ".join(map(repr, firsts[:_NAMES_SHOWN])) + " and others" * (len(firsts) > _NAMES_SHOWN)
    return [
        f"Nothing ties the dates {listed} together, so the days between them would be mostly noise, "
        f"and often in the wrong order. If {firsts[1]!r} follows {firsts[0]!r}, "
        f"give it after = {firsts[0]!r} in the study."
    ]
