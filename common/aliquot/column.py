"""A column of a study, and how its cells are coded as numbers."""

import datetime as dt
import unicodedata
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from aliquot import limits
from aliquot.frozen import Frozen

EPOCH = dt.date(1970, 1, 1)
ColumnType = Literal["integer", "real", "boolean", "category", "date"]


def _is_hidden(character: str) -> bool:
    """Control characters and direction overrides, which could disguise a request in a terminal."""
    overrides = ("LRE", "RLE", "LRO", "RLO", "PDF", "LRI", "RLI", "FSI", "PDI")
    category = unicodedata.category(character)
    return category in ("Cc", "Cs", "Zl", "Zp") or unicodedata.bidirectional(character) in overrides


def check_name(text: str) -> str:
    if not text or text != text.strip():
        raise ValueError("must not be empty, or start or end with a space")
    if any(map(_is_hidden, text)):
        raise ValueError("must be one line without control characters")
    return text


def _check_prose(text: str) -> str:
    if any(_is_hidden(character) for character in text if character not in "\n\t"):
        raise ValueError("must not hold control characters")
    return text


Name = Annotated[str, Field(strict=True, max_length=limits.MAX_NAME_LENGTH), AfterValidator(check_name)]
Prose = Annotated[
    str, Field(strict=True, max_length=limits.MAX_DESCRIPTION_LENGTH), AfterValidator(_check_prose)
]
Number = Annotated[float, Field(strict=True)]
Whole = Annotated[int, Field(strict=True)]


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
        unit: The unit of the released values.
        decimals: The decimal places to which a real is rounded.
        scale: "log" for a number with a long right tail.
        spread: What the `gaussian-bounded` samplers divide the column by.
    """

    name: Name
    type: ColumnType
    description: Prose = ""
    min: int | float | dt.date | None = None
    max: int | float | dt.date | None = None
    nullable: Annotated[bool, Field(strict=True)] = False
    levels: Annotated[tuple[Name, ...], Field(max_length=limits.MAX_LEVELS)] = ()
    unit: Name | None = None
    decimals: Annotated[Whole, Field(ge=0, le=15)] | None = None
    scale: Literal["linear", "log"] = "linear"
    spread: Annotated[Number, Field(ge=1e-100, le=1e100)] | None = None

    @field_validator("levels", mode="before")
    @classmethod
    def _numbered_levels_as_text(cls, levels: object) -> object:
        if isinstance(levels, list | tuple):
            return [str(level) if type(level) is int else level for level in levels]
        return levels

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
        self._check_bounds()
        return self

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
    def is_bounded(self) -> bool:
        return self.type in ("boolean", "category") or (self.min is not None and self.max is not None)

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
