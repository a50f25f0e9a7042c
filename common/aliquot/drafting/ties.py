"""The keys that tie a draft's columns together. A source's own logic is stated, and a guess is a comment."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from aliquot.column import Column
from aliquot.drafting.fields import Field
from aliquot.expressions import Expression, ExpressionError
from aliquot.structure import Structure

_START = re.compile(r"admi|start|begin|entry|enrol|random|baseline|index|onset|diagnos|consent")
_END = re.compile(r"disch|end|stop|exit|death|died|last|follow|relapse|recur")
_BIRTH = re.compile(r"birth|born|^dob$")
_TIME_WORDS = {"time", "days", "weeks", "months", "years", "futime", "followup", "fu", "tte", "survtime"}
_PLAIN_WORDS = _TIME_WORDS | {"to", "of", "until", "follow", "up", "surv", "survival", "event", "status"}
_EVENT = re.compile(r"death|dead|died|^event$|^status$|relapse|recur|progress")


def with_usable_logic(fields: Sequence[Field]) -> list[Field]:
    """Without the logic that a study of these fields would refuse, as for a column that it lacks."""
    columns = [_column(field) for field in fields]
    types = {column.name: column.expression_type for column in columns}
    usable = []
    for place, field in enumerate(fields):
        for key, text in (("only_if", field.only_if), ("equals", field.equals)):
            with suppress(ExpressionError, ValueError):
                wanted = "boolean" if key == "only_if" else columns[place].expression_type
                changes = {key: Expression(text or "", types, wanted).shown, "nullable": True}
                tried = columns[place].model_copy(update=changes)
                Structure([*columns[:place], tried, *columns[place + 1 :]], (), ())
                columns[place] = tried
        own = columns[place]
        usable.append(replace(field, only_if=own.only_if, equals=own.equals, nullable=own.nullable))
    return usable


def _column(field: Field) -> Column:
    """Enough of one to check expressions against. It may lack what the curator has yet to settle."""
    kind = "real" if field.type is None or (field.type == "category" and not field.levels) else field.type
    return Column.model_construct(
        name=field.name, type=kind, levels=tuple(field.levels), nullable=field.nullable
    )


def _words(field: Field) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", field.name).lower())


def _is_named(field: Field, pattern: re.Pattern[str]) -> bool:
    return any(map(pattern.match, _words(field)))


def likely_bases(fields: Sequence[Field]) -> dict[str, str]:
    """For each date but the first, the one that it is likely to follow."""
    dates = [
        field
        for field in fields
        if not (field.equals or _is_named(field, _BIRTH))
        and (field.type == "date" or (field.type is None and _is_like_a_date(field)))
    ]
    dates.sort(key=lambda field: _is_named(field, _END) - _is_named(field, _START))
    return {field.name: dates[0].name for field in dates[1:]}


def _is_like_a_date(field: Field) -> bool:
    return bool({"date", "dt", "admitted", "discharged"} & set(_words(field)))


def likely_survival(fields: Sequence[Field]) -> list[tuple[str, str]]:
    """Pairs of a time and an event whose names share a stem, or else the only time with each likely event."""
    sampled = [field for field in fields if not (field.equals or field.only_if)]
    times = [
        field
        for field in sampled
        if field.type in (None, "integer", "real")
        and any(word in _TIME_WORDS or re.fullmatch(r"\w{1,4}time", word) for word in _words(field))
    ]
    pairs = []
    for event in (field for field in sampled if field.type in (None, "boolean") and field not in times):
        is_likely, stem = _is_named(event, _EVENT), _stem(event)
        own = [time for time in times if stem and _stem(time) == stem]
        if is_likely and not own:
            own = [time for time in times if _stem(time) and stem.startswith(_stem(time))]
            own = own or [time for time in times if not _stem(time)]
        if len(own) == 1 and (is_likely or event.type == "boolean" or _words(event)[-1] in _PLAIN_WORDS):
            pairs.append((own[0].name, event.name))
    return pairs


def _stem(field: Field) -> str:
    return "".join(word.removesuffix("time") for word in _words(field) if word not in _PLAIN_WORDS)
