"""Whether a study's cohort, code sets and columns fit each other, and what follows from them."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from aliquot import limits
from aliquot.cohorts.definition import DEATH, KINDS_WITH_VALUES, SEXES, CodeSet, Take
from aliquot.expressions.kinds import fold

if TYPE_CHECKING:
    from aliquot.study import Column, Study

_TYPES = {"sex": ("category",), "any": ("boolean",)}


def takes_of(study: "Study") -> list[Take]:
    """The requirements, and then what the columns take."""
    required = study.cohort.require if study.cohort else ()
    return [*required, *(column.from_ for column in study.columns if column.from_)]


def used_names(study: "Study") -> set[str]:
    """Of code sets, `death` included."""
    index = study.cohort.index if study.cohort else ()
    return {*index, *(name for take in takes_of(study) for name in take.of)}


def used_sets(study: "Study") -> dict[str, CodeSet]:
    """No other code set is ever read."""
    used = used_names(study)
    return {name: code_set for name, code_set in study.codes if name in used}


def sex_level(column: "Column", sex: str | None) -> int | None:
    """The place among the column's levels. None stands for any other sex, or none."""
    spellings = dict(column.codes)
    for place, level in enumerate(column.levels):
        if sex and sex in map(fold, (level, *spellings.get(level, ()))):
            return place
    return column.levels.index(column.other) if column.other else None


def check_cohort(study: "Study") -> None:
    """Raises ValueError, in words for the study's author."""
    if study.cohort is None:
        if study.codes or takes_of(study):
            raise ValueError('codes and from need a [cohort], such as index = ["stroke"]; add one')
        return
    if study.sampler != "table":
        raise ValueError(
            f"cohort: the {study.sampler} sampler states its exact row count, which would reveal who is in "
            'the cohort; set sampler = "table"'
        )
    sets = dict(study.codes)
    if DEATH in sets:
        raise ValueError(f"the code set {DEATH!r} is built in; remove it, or rename yours")
    count = sum(len(each.codes) + len(each.exclude) for each in sets.values())
    if count > limits.MAX_COHORT_CODES:
        raise ValueError(
            f"its code sets have {count:,} codes in all and the limit is {limits.MAX_COHORT_CODES:,}; "
            "use prefixes or descendants"
        )
    _check_names("cohort: index", study.cohort.index, sets)
    for number, requirement in enumerate(study.cohort.require, 1):
        _check_take(f"cohort: requirement {number}", requirement, sets)
    for column in study.columns:
        _check_column(column, sets)


def _check_names(key: str, names: tuple[str, ...], sets: dict[str, CodeSet]) -> None:
    for name in names:
        if name != DEATH and name not in sets:
            raise ValueError(f"{key}: {name!r} is not a code set; add it under [codes], or correct it")


def _check_take(key: str, take: Take, sets: dict[str, CodeSet]) -> None:
    _check_names(key, take.of, sets)
    for name in take.of if take.is_measured else ():
        if name == DEATH or sets[name].kind not in KINDS_WITH_VALUES:
            raise ValueError(
                f"{key}: {take.take} takes a value, and {name!r} has none; name a set of measurements or "
                "observations, or take any, count or time"
            )


def _check_column(column: "Column", sets: dict[str, CodeSet]) -> None:
    key, take = f"column {column.name!r}", column.from_
    if (take is None) == (column.equals is None):
        raise ValueError(
            f'{key}: in a study with a cohort it needs either from or equals, as in from = {{take="age"}}'
        )
    if take is None:
        return
    _check_take(f"{key}: from", take, sets)
    if column.type not in (types := _TYPES.get(take.take, ("integer", "real"))):
        raise ValueError(f"{key}: {take.take} gives {' or '.join(types)}, not {column.type}; change its type")
    if take.take != "sex":
        return
    places = [sex_level(column, sex) for sex in SEXES]
    if None in places or len(set(places)) < len(places):
        raise ValueError(
            f'{key}: sex needs levels = ["female", "male"], or such codes as '
            '{ F = ["female"], M = ["male"] }'
        )


def implied_pairs(study: "Study") -> Iterator[tuple[str, str]]:
    """The `time` and the `any` of the same events and window, where the study ties neither otherwise."""
    paired = {name for pair in study.survival for name in (pair.time, pair.event)}
    free: dict[tuple[object, ...], dict[str, list[str]]] = {}
    for column in study.columns:
        take = column.from_
        if take and column.name not in paired and column.only_if is None and column.after is None:
            events = frozenset(take.of), take.days, take.in_period
            free.setdefault(events, {}).setdefault(take.take, []).append(column.name)
    for names in free.values():
        yield from zip(names.get("time", ()), names.get("any", ()), strict=False)
