"""A column of a study, and how its cells are coded as numbers."""

import datetime as dt
from collections.abc import Mapping
from typing import Annotated, Literal, Self

from pydantic import ConfigDict, Field, PlainSerializer, field_validator, model_validator

from aliquot import limits
from aliquot.cohorts.definition import Take
from aliquot.expressions import Type
from aliquot.expressions.kinds import fold
from aliquot.field_types import Name as Name
from aliquot.field_types import Number as Number
from aliquot.field_types import Prose as Prose
from aliquot.field_types import Whole as Whole
from aliquot.field_types import check_name as check_name
from aliquot.frozen import Frozen

EPOCH = dt.date(1970, 1, 1)
ColumnType = Literal["integer", "real", "boolean", "category", "date"]
_CODES_EXAMPLE = 'such as codes = { MI = ["I21*", "I22*"] }'


def _whole_as_text(value: object) -> object:
    return str(value) if type(value) is int else value


Formula = Annotated[str, Field(strict=True)]
Codes = Annotated[
    tuple[tuple[Name, tuple[Name, ...]], ...],
    PlainSerializer(lambda pairs: {level: list(spellings) for level, spellings in pairs}),
]


class Column(Frozen):
    """Everything public about a column.

    Inside the library every cell is a float64 code: a number is itself, a boolean 0 or 1, a category
    the index of its level, a date its days since 1970-01-01, and a missing cell NaN.

    Attributes:
        name: The column's name in the release and, unless a mapping gives another, in each site's table.
        type: "integer", "real", "boolean", "category" or "date".
        description: What the column means.
        min: The lower bound of a number or date. Smaller values are raised to it.
        max: The upper bound. Larger values are lowered to it.
        nullable: Whether a released cell may be missing.
        levels: A category's values.
        other: The level for every cell that matches none.
        codes: Pairs of a level and its other spellings, given as a dictionary. "I21*" is a prefix.
        unit: The unit of the released values.
        decimals: The decimal places to which a real is rounded.
        scale: "log" for a number with a long right tail.
        spread: What the `gaussian-bounded` samplers divide the column by.
        prevalence: The share of yes, or of the second level, that the `product` sampler plans for.
        equals: An expression over other columns. The column is computed by it, and never measured.
        only_if: An expression over other columns. The column is missing wherever that is not true.
        after: A number or date that this one is never below. What is sampled is the gap between them.
        max_gap: The most by which this column may exceed that one; in days for dates.
        from_: In a study with a cohort, what is taken from a patient's records; `from` in a study file.
    """

    model_config = ConfigDict(validate_by_name=True, serialize_by_alias=True)

    name: Name
    type: ColumnType
    description: Prose = ""
    min: int | float | dt.date | None = None
    max: int | float | dt.date | None = None
    nullable: Annotated[bool, Field(strict=True)] = False
    levels: Annotated[tuple[Name, ...], Field(max_length=limits.MAX_LEVELS)] = ()
    other: Name | None = None
    codes: Codes = ()
    unit: Name | None = None
    decimals: Annotated[Whole, Field(ge=0, le=15)] | None = None
    scale: Literal["linear", "log"] = "linear"
    spread: Annotated[Number, Field(ge=1e-100, le=1e100)] | None = None
    prevalence: Annotated[Number, Field(ge=1e-6, le=1 - 1e-6)] | None = None
    equals: Formula | None = None
    only_if: Formula | None = None
    after: Name | None = None
    max_gap: Annotated[Number, Field(gt=0, le=limits.MAX_REAL_BOUND)] | None = None
    from_: Take | None = Field(default=None, alias="from")

    @field_validator("levels", mode="before")
    @classmethod
    def _numbered_levels_as_text(cls, levels: object) -> object:
        if isinstance(levels, list | tuple):
            return list(map(_whole_as_text, levels))
        return levels

    @field_validator("other", mode="before")
    @classmethod
    def _numbered_other_as_text(cls, level: object) -> object:
        return _whole_as_text(level)

    @field_validator("codes", mode="before")
    @classmethod
    def _codes_as_pairs(cls, codes: object) -> object:
        """Pairs can be hashed. They are sorted, since the order of a table's keys means nothing."""
        if isinstance(codes, tuple) and all(isinstance(pair, tuple) and len(pair) == 2 for pair in codes):
            pairs = list(codes)
        elif isinstance(codes, Mapping):
            pairs = list(codes.items())
        else:
            raise ValueError(f"must be a table of levels and their spellings, {_CODES_EXAMPLE}")
        if not all(isinstance(listed, list | tuple) and listed for _, listed in pairs):
            raise ValueError(f"must give each level a list of one spelling or more, {_CODES_EXAMPLE}")
        if sum(len(listed) for _, listed in pairs) > limits.MAX_TOTAL_CODES:
            raise ValueError(f"has more than the limit of {limits.MAX_TOTAL_CODES:,} spellings; use prefixes")
        pairs.sort(key=lambda pair: str(pair[0]))
        return [(_whole_as_text(level), list(map(_whole_as_text, listed))) for level, listed in pairs]

    @field_validator("min", "max", mode="before")
    @classmethod
    def _number_or_date(cls, bound: object) -> object:
        if bound is None or type(bound) is dt.date:
            return bound
        if isinstance(bound, str):
            try:
                return dt.date.fromisoformat(bound)
            except ValueError:
                raise ValueError("must be a number without quotes, or a date such as 2020-01-31") from None
        if isinstance(bound, bool) or not isinstance(bound, int | float):
            raise ValueError("must be a number, or a date such as 2020-01-31")
        if not abs(bound) <= limits.MAX_REAL_BOUND:
            raise ValueError(f"must be a finite number no larger than {limits.MAX_REAL_BOUND:g}")
        # 15 and 15.0 must give one digest.
        return int(bound) if bound == int(bound) and abs(bound) <= limits.MAX_INTEGER else float(bound)

    @model_validator(mode="after")
    def _keys_fit_type(self) -> Self:
        if self.type == "category":
            if not self.levels:
                raise ValueError('a category needs its levels, such as levels = ["female", "male"]')
            if len(set(self.levels)) < len(self.levels):
                raise ValueError("a level is listed twice; list each once")
        elif self.levels:
            raise ValueError('only a category has levels; remove them or set type = "category"')
        if self.decimals is not None and self.type != "real":
            raise ValueError("only a real column has decimals; remove the key")
        if self.type not in ("integer", "real") and (self.scale == "log" or self.spread is not None):
            raise ValueError("only integer and real columns have a scale or a spread; remove the key")
        self._check_ties()
        self._check_bounds()
        if self.prevalence is not None and not self.has_two_values:
            raise ValueError(
                "only a boolean, a category of two levels or an integer from 0 to 1 has a prevalence; "
                "remove the key"
            )
        self._check_codes()
        return self

    def _check_ties(self) -> None:
        if self.only_if is not None and not self.nullable:
            raise ValueError("only_if leaves gaps in the column; set nullable = true")
        if self.after is None:
            if self.max_gap is not None:
                raise ValueError('max_gap needs the column that it counts from, such as after = "admitted"')
        elif self.type in ("boolean", "category"):
            raise ValueError("only a number or a date can come after another; remove after")
        elif self.equals is not None:
            raise ValueError("equals computes the column and after samples it; keep one of the two")

    def _check_codes(self) -> None:
        if self.type != "category" and (self.other is not None or self.codes):
            raise ValueError('only a category has other or codes; remove the key or set type = "category"')
        if self.other is not None and self.other not in self.levels:
            raise ValueError(f"other = {self.other!r} is not a level; add it to levels")
        if len(dict(self.codes)) < len(self.codes):
            raise ValueError("codes has a level twice; list its spellings together")
        owners: dict[str, set[str]] = {}
        for level in self.levels if self.codes else ():
            owners.setdefault(fold(level), set()).add(level)
        for level, spellings in self.codes:
            if level not in self.levels:
                raise ValueError(
                    f"codes has {level!r}, which is not a level; add it to levels, or correct it"
                )
            for spelling in spellings:
                if spelling == "*" or "*" in spelling[:-1]:
                    raise ValueError(
                        f'codes has {spelling!r}, but * can only end a prefix, as in "I21*"; '
                        "use other for cells that match nothing"
                    )
                if rivals := owners.setdefault(fold(spelling), {level}) - {level}:
                    raise ValueError(
                        f"codes gives {spelling!r} to {level!r}, but it also spells {min(rivals)!r} "
                        "(letter case aside); keep it for one level"
                    )

    def _check_bounds(self) -> None:
        for bound in (self.min, self.max):
            if bound is None:
                continue
            if self.type in ("boolean", "category"):
                raise ValueError(f"a {self.type} column has no min or max; remove them")
            if isinstance(bound, dt.date) != (self.type == "date"):
                kind = "dates such as 2020-01-31" if self.type == "date" else "numbers"
                raise ValueError(f"min and max must be {kind}")
            if self.type == "integer" and not isinstance(bound, int):
                raise ValueError(f"min and max must be whole numbers up to {limits.MAX_INTEGER:.0e}")
            if (
                isinstance(bound, float)
                and self.decimals is not None
                and round(bound, self.decimals) != bound
            ):
                raise ValueError(
                    f"{bound} has more than {self.decimals} decimals; round it or raise decimals"
                )
        if self.min is not None and self.max is not None and self.lower >= self.upper:
            raise ValueError("min must be below max")
        if self.scale == "log" and self.lower < 0:
            raise ValueError('scale = "log" needs a min of 0 or more')

    @property
    def expression_type(self) -> Type:
        """What the column is in an expression."""
        match self.type:
            case "category":
                return self.levels
            case "integer" | "real":
                return "number"
            case kind:
                return kind

    @property
    def is_bounded(self) -> bool:
        return self.type in ("boolean", "category") or (self.min is not None and self.max is not None)

    @property
    def has_two_values(self) -> bool:
        return self.type in ("boolean", "category", "integer") and (self.lower, self.upper) == (0, 1)

    @property
    def is_whole(self) -> bool:
        return self.type != "real"

    @property
    def lower(self) -> float:
        """The smallest legal code: finite even where the study gives no bound."""
        if self.min is not None:
            return code_of(self.min)
        return _WIDEST[self.type][0]

    @property
    def upper(self) -> float:
        """The largest legal code: finite even where the study gives no bound."""
        if self.max is not None:
            return code_of(self.max)
        if self.type == "category":
            return len(self.levels) - 1.0
        return _WIDEST[self.type][1]


def levels_of(column: Column) -> tuple[str, ...]:
    """Empty for a column of numbers or dates."""
    return ("false", "true") if column.type == "boolean" else column.levels


def code_of(value: float | dt.date) -> float:
    return float((value - EPOCH).days if isinstance(value, dt.date) else value)


_WIDEST: dict[str, tuple[float, float]] = {
    "integer": (-float(limits.MAX_INTEGER), float(limits.MAX_INTEGER)),
    "real": (-1e300, 1e300),
    "boolean": (0.0, 1.0),
    "category": (0.0, 0.0),
    "date": (code_of(dt.date.min), code_of(dt.date.max)),
}
