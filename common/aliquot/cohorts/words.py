"""A cohort's definition in sentences, for the steward who approves it. Nothing here reads a record."""

from collections.abc import Mapping, Sequence

from aliquot.cohorts.checking import used_sets
from aliquot.cohorts.codes import Code, fix_for_misspelt
from aliquot.cohorts.definition import DEATH, CodeSet, Requirement, Take
from aliquot.expressions import quote_name
from aliquot.safe_text import one_line
from aliquot.study import Study

_MAX_NAME_SHOWN = 120


def in_words(study: Study, names: Mapping[str, str] | None = None) -> list[str]:
    """Printable sentences that say all of the definition; none for a study without a cohort.

    `names` has a vocabulary's name for each code that it knows, by the code as the study writes it.
    """
    if study.cohort is None:
        return []
    cohort = study.cohort
    which = " that meets every requirement" * cohort.first_qualifying
    which += " that lies far enough into an observation period" * cohort.first_observed
    return [
        f"A patient's index is the day of the earliest record of {_events(cohort.index)}{which}.",
        *(f"Required: {each}." for each in criteria(study)),
        "Follow-up ends with that observation period, or at death. No later record is used.",
        *(
            f"The column {quote_name(column.name)} is {_value(column.from_)}."
            for column in study.columns
            if column.from_
        ),
        *(_code_set(name, each, names or {}) for name, each in used_sets(study).items()),
    ]


def misspelt_codes(study: Study) -> list[str]:
    """A warning for each code set that has one. No site tells the curator that a code matched nothing."""
    warnings = []
    for name, code_set in study.codes:
        for text in code_set.codes:
            if fix := fix_for_misspelt(Code.parse(text)):
                warnings.append(f"In the code set {name!r}, {text!r} is unlikely to match any record. {fix}")
                break
    return warnings


def criteria(study: Study) -> list[str]:
    """The observation period's, and then each of `require`."""
    assert study.cohort is not None
    before = study.cohort.observed_before
    lies = f"at least {before:,} day{'s' * (before > 1)} into" if before else "within"
    return [f"the index lies {lies} an observation period", *map(_requirement, study.cohort.require)]


def _events(names: Sequence[str]) -> str:
    return " or ".join(name if name == DEATH else f"[{name}]" for name in names)


def _day(day: int) -> str:
    if not day:
        return "the index day"
    return f"{abs(day):,} day{'s' * (abs(day) > 1)} {'before' if day < 0 else 'after'} the index"


def _window(take: Take) -> str:
    return _days(*take.days or (None, None)) + " within the observation period" * take.in_period


def _days(first: int | None, last: int | None) -> str:
    if first is None:
        return "at any time" if last is None else f"at any time up to {_day(last)}"
    if last is None:
        return f"from {_day(first)} on"
    return f"from {_day(first)} to {_day(last)}" if first != last else "on " * (not first) + _day(first)


def _value(take: Take) -> str:
    events = f"{_events(take.of)} {_window(take)}"
    match take.take:
        case "age":
            return "the age in the index year"
        case "sex":
            return "the sex"
        case "any":
            return f"whether there is a record of {events}"
        case "count":
            return f"the number of days with a record of {events}"
        case "time":
            return f"the time in days to the first record of {events}, or else to the end of that window"
    units = [
        (f"in {unit}" if unit else "without a unit") + f" times {factor:.15g}" * (factor != 1)
        for unit, factor in take.units
    ]
    return f"the {take.take} value of {events} ({', or '.join(units) or 'in any unit, unconverted'})"


def _requirement(rule: Requirement) -> str:
    low, high = rule.bounds
    if rule.equals:
        return f"the sex is {rule.equals}"
    has_none, has_one = low <= 0 <= high, low <= 1 <= high
    is_any = rule.take == "any" or (rule.take == "count" and (high < 1 or (low <= 1 and rule.max is None)))
    if is_any and has_none != has_one:
        return f"there is {'a' if has_one else 'no'} record of {_events(rule.of)} {_window(rule)}"
    ends = (("least", rule.min), ("most", rule.max))
    bounds = " and ".join(f"at {word} {bound:.15g}" for word, bound in ends if bound is not None)
    return f"{_value(rule)} is {bounds or 'known'}"


def _code_set(name: str, code_set: CodeSet, names: Mapping[str, str]) -> str:
    ancestors = code_set.ancestors

    def named(code: str) -> str:
        known = f" ({one_line(names[code], _MAX_NAME_SHOWN)})" if code in names else ""
        return code + known + " or any descendant" * (code in ancestors)

    def listed(codes: Sequence[str]) -> str:
        return ", ".join(map(named, codes))

    less = f"; but not {listed(code_set.exclude)}" if code_set.exclude else ""
    return f"[{name}] is any {code_set.kind} coded {listed(code_set.codes)}{less}."
