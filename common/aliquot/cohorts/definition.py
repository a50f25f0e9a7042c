"""The keys by which a study defines a cohort and its columns. They are data: nothing in them is run."""

import math
from collections.abc import Mapping
from typing import Annotated, Literal, Self, get_args

from pydantic import AfterValidator, BeforeValidator, Field, PlainSerializer, model_validator

from aliquot import limits
from aliquot.cohorts.codes import Code
from aliquot.field_types import Name, Number, Whole, check_name
from aliquot.frozen import Frozen

Kind = Literal["condition", "drug", "procedure", "measurement", "observation", "device", "visit"]
KINDS: tuple[Kind, ...] = get_args(Kind)
KINDS_WITH_VALUES = ("measurement", "observation")
DEATH = "death"
"""The name of a code set that every study has."""
Sex = Literal["female", "male"]
SEXES: tuple[Sex, ...] = get_args(Sex)


def _as_list(value: object) -> object:
    return [value] if isinstance(value, str) else value


def _sorted_pairs(value: object) -> object:
    """Pairs can be hashed. They are sorted, since the order of a table's keys means nothing."""
    if isinstance(value, tuple) and all(isinstance(pair, tuple) and len(pair) == 2 for pair in value):
        value = dict(value)
    if not isinstance(value, Mapping):
        raise ValueError("must be a table of names and their values, as in { name = ... }")
    return sorted(value.items(), key=lambda pair: str(pair[0]))


def _window(days: object) -> object:
    """An open end is None, since JSON has no infinity."""
    if not isinstance(days, list | tuple) or len(days) != 2:
        raise ValueError("must be a first and a last day, such as [1, 365] or [-inf, 0]")
    first, last = (None if day == end else day for day, end in zip(days, (-math.inf, math.inf), strict=True))
    for day in (first, last):
        if day is not None and (type(day) is not int or abs(day) > limits.MAX_WINDOW_DAYS):
            raise ValueError(
                f"must be whole numbers within {limits.MAX_WINDOW_DAYS:,} of 0, or -inf first, or inf last"
            )
    if first is not None and last is not None and first > last:
        raise ValueError(f"ends before it starts; write [{last}, {first}]")
    return first, last


def _code(text: str) -> str:
    Code.parse(text)
    return text


def _unit(text: str) -> str:
    return text and check_name(text)


def _truth_as_number(bound: object) -> object:
    return int(bound) if isinstance(bound, bool) else bound


_Flag = Annotated[bool, Field(strict=True)]
_Names = Annotated[tuple[Name, ...], Field(max_length=limits.MAX_CODE_SETS), BeforeValidator(_as_list)]
_Codes = Annotated[
    tuple[Annotated[Name, AfterValidator(_code)], ...],
    Field(max_length=limits.MAX_COHORT_CODES),
    BeforeValidator(_as_list),
]
_Unit = Annotated[str, Field(strict=True, max_length=limits.MAX_NAME_LENGTH), AfterValidator(_unit)]
_Units = Annotated[
    tuple[tuple[_Unit, Annotated[Number, Field(gt=0, le=1e15)]], ...],
    Field(max_length=limits.MAX_UNITS),
    BeforeValidator(_sorted_pairs),
    PlainSerializer(lambda pairs: dict(pairs)),
]
_Bound = Annotated[Number, BeforeValidator(_truth_as_number)]


class CodeSet(Frozen):
    """The records of one kind that have any of some codes.

    Attributes:
        kind: "condition", "drug", "procedure", "measurement", "observation", "device" or "visit".
        codes: Each is `SYSTEM:code`, `SYSTEM:prefix*` or `OMOP:id`.
        exclude: A record with one of these codes is left out.
        descendants: Whether each code, excluded or not, also stands for those below it in the vocabulary.
        exact: Those of the codes and exclusions that stand for themselves alone, despite `descendants`.
    """

    kind: Kind
    codes: Annotated[_Codes, Field(min_length=1)]
    exclude: _Codes = ()
    descendants: _Flag = False
    exact: _Codes = ()

    @model_validator(mode="after")
    def _exact_is_listed(self) -> Self:
        if self.exact and not self.descendants:
            raise ValueError("exact makes exceptions to descendants = true; remove it")
        if unlisted := set(self.exact).difference(self.codes, self.exclude):
            raise ValueError(f"exact has {min(unlisted)!r}, which is in neither codes nor exclude; add it")
        return self

    @property
    def ancestors(self) -> frozenset[str]:
        """The codes, excluded or not, that stand for their descendants too."""
        return frozenset(self.codes + self.exclude if self.descendants else ()).difference(self.exact)


CodeSets = Annotated[
    tuple[tuple[Name, CodeSet], ...],
    Field(max_length=limits.MAX_CODE_SETS),
    BeforeValidator(_sorted_pairs),
    PlainSerializer(
        lambda pairs: {name: each.model_dump(mode="json", exclude_defaults=True) for name, each in pairs}
    ),
]


class Take(Frozen):
    """One value from a patient's records.

    Attributes:
        take: "age", "sex", "any", "count", "first", "last" or "time".
        of: The code set whose events are meant, or several.
        days: The first and last day of the window, counted from the index. None is an open end.
        units: For "first" and "last", each unit that is read, and what its values are multiplied by.
        in_period: Whether the window is also cut at the start of the index's observation period.
    """

    take: Literal["age", "sex", "any", "count", "first", "last", "time"]
    of: Annotated[_Names, PlainSerializer(lambda names: names[0] if len(names) == 1 else list(names))] = ()
    days: Annotated[tuple[int | None, int | None], BeforeValidator(_window)] | None = None
    units: _Units = ()
    in_period: _Flag = False

    @model_validator(mode="after")
    def _keys_fit_take(self) -> Self:
        if self.take in ("age", "sex"):
            if self.of or self.days or self.in_period:
                raise ValueError(f"{self.take} has no of, days or in_period; remove them")
        elif not self.of:
            raise ValueError(f'{self.take} needs a code set, such as of = "bleed"')
        elif self.days is None:
            raise ValueError(f"{self.take} needs a window, such as days = [1, 365] or days = [-inf, 0]")
        if self.units and not self.is_measured:
            raise ValueError("only first and last have units; remove the key")
        return self

    @property
    def is_measured(self) -> bool:
        return self.take in ("first", "last")


class Requirement(Take):
    """A value that must be there, and lie within bounds. An "any" without bounds must be true.

    Attributes:
        min: The least value that passes. True counts as 1, and false as 0.
        max: The greatest.
        equals: For "sex", the one that passes.
    """

    min: _Bound | None = None
    max: _Bound | None = None
    equals: Sex | None = None

    @model_validator(mode="after")
    def _bounds_fit_take(self) -> Self:
        is_bounded = self.min is not None or self.max is not None
        if (self.take == "sex" and is_bounded) or (self.take != "sex" and self.equals):
            raise ValueError('sex takes equals = "female" or "male", and every other take min and max')
        if self.take in ("count", "time") and not is_bounded:
            raise ValueError(f"every patient has a {self.take}; add min or max")
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError("min must not be above max")
        return self

    @property
    def bounds(self) -> tuple[float, float]:
        if self.equals:
            return SEXES.index(self.equals), SEXES.index(self.equals)
        if self.take == "any" and self.min is None and self.max is None:
            return 1, 1
        return -math.inf if self.min is None else self.min, math.inf if self.max is None else self.max


class Cohort(Frozen):
    """Which patients are sampled, and each one's index: the day from which windows are counted.

    Attributes:
        index: The code sets whose earliest event is the index.
        observed_before: The days by which the index must follow the start of its observation period.
        first_qualifying: Whether the index is the earliest event that meets every requirement.
        first_observed: Whether it is the earliest that lies far enough into an observation period.
        require: What must hold at the index.
    """

    index: Annotated[_Names, Field(min_length=1)]
    observed_before: Annotated[Whole, Field(ge=0, le=limits.MAX_WINDOW_DAYS)] = 0
    first_qualifying: _Flag = False
    first_observed: _Flag = False
    require: Annotated[tuple[Requirement, ...], Field(max_length=limits.MAX_REQUIREMENTS)] = ()

    @model_validator(mode="after")
    def _one_way_to_choose(self) -> Self:
        if self.first_qualifying and self.first_observed:
            raise ValueError("first_qualifying and first_observed each choose the index; keep one")
        return self
