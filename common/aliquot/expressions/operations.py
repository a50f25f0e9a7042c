"""Each operator and function: the kinds that it takes and gives, and what it does to arrays.

Every one works on all rows and takes no branch on a value. Arguments are legal values or NaN.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aliquot.expressions.kinds import KINDS, Floats, Kind, Texts, Values

MAX_ROUND_DIGITS = 15


class Form(NamedTuple):
    """One way to use an operator or a function."""

    takes: tuple[Kind, ...]
    gives: Kind
    compute: Callable[..., Values]


def strict(function: Callable[..., object]) -> Callable[..., Floats]:
    """The function, but missing wherever an argument is."""

    def compute(*arguments: Floats) -> Floats:
        gaps = functools.reduce(np.logical_or, map(np.isnan, arguments))
        return np.where(gaps, np.nan, np.asarray(function(*arguments), dtype=np.float64))

    return compute


def _and(left: Floats, right: Floats) -> Floats:
    return np.where((left == 0) | (right == 0), 0.0, left * right)


def _or(left: Floats, right: Floats) -> Floats:
    return np.where((left == 1) | (right == 1), 1.0, left + right)


def _choose(chosen: Floats, condition: Floats, otherwise: Floats) -> Floats:
    return np.where(condition == 1, chosen, np.where(condition == 0, otherwise, np.nan))


def _choose_text(chosen: Texts, condition: Floats, otherwise: Texts) -> Texts:
    values = list(dict.fromkeys([*chosen.values, *otherwise.values]))
    place = {value: number for number, value in enumerate(values)}.__getitem__
    return Texts.of_codes(values, _choose(chosen.apply(place), condition, otherwise.apply(place)))


def _round(values: Floats, digits: Floats | float = 0.0) -> Floats:
    """Halves go away from zero, as in SQL and spreadsheets."""
    scale = 10.0 ** np.where(
        (digits == np.floor(digits)) & (np.abs(digits) <= MAX_ROUND_DIGITS), digits, np.nan
    )
    scaled = values * scale
    whole = np.trunc(scaled)
    return np.asarray((whole + np.trunc(2 * (scaled - whole))) / scale)


def _calendar(days: Floats) -> NDArray[np.int64]:
    """Dates as the numbers yyyymmdd."""
    dates = np.nan_to_num(days).astype(np.int64).astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    year, month = np.divmod(months.astype(np.int64), 12)
    return np.asarray((year + 1970) * 10_000 + (month + 1) * 100 + (dates - months).astype(np.int64) + 1)


def _years(start: Floats, end: Floats) -> Floats:
    """Completed years, as an age is counted."""
    return np.trunc((_calendar(end) - _calendar(start)) / 10_000)


def number_unless_date(numbers: Floats, dates: Floats) -> Floats:
    """Where a cell may be either, 20200131 is a date."""
    is_date = (numbers == _calendar(dates)) & (numbers >= 1900_00_00) & (numbers < 2100_00_00)
    return np.where(is_date & ~np.isnan(dates), np.nan, numbers)


def text_equality(key: Callable[[str], str], equal: bool) -> Form:
    def compute(left: Texts, right: Texts) -> Floats:
        numbers: dict[str, int] = {}
        sides = (
            side.apply(lambda text: numbers.setdefault(key(text), len(numbers))) for side in (left, right)
        )
        return strict(np.equal if equal else np.not_equal)(*sides)

    return Form(("text", "text"), "boolean", compute)


def _numeric(function: Callable[..., Floats], arguments: int = 1) -> list[Form]:
    takes: tuple[Kind, ...] = ("number",)
    return [Form(takes * arguments, "number", function)]


def _comparison(function: Callable[..., object]) -> list[Form]:
    return [Form((kind, kind), "boolean", strict(function)) for kind in KINDS[:2]]


FORMS: dict[str, list[Form]] = {
    "+": [
        *_numeric(np.positive),
        *_numeric(np.add, 2),
        Form(("date", "number"), "date", np.add),
        Form(("number", "date"), "date", np.add),
    ],
    "-": [
        *_numeric(np.negative),
        *_numeric(np.subtract, 2),
        Form(("date", "date"), "number", np.subtract),
        Form(("date", "number"), "date", np.subtract),
    ],
    "*": _numeric(np.multiply, 2),
    "/": _numeric(np.divide, 2),
    # NumPy's own remainder takes longer the larger the quotient is.
    "//": _numeric(lambda a, b: np.floor(a / b), 2),
    "%": _numeric(lambda a, b: a - b * np.floor(a / b), 2),
    "**": _numeric(strict(np.power), 2),
    "==": _comparison(np.equal),
    "!=": _comparison(np.not_equal),
    "<": _comparison(np.less),
    "<=": _comparison(np.less_equal),
    ">": _comparison(np.greater),
    ">=": _comparison(np.greater_equal),
    "not": [Form(("boolean",), "boolean", lambda value: 1 - value)],
    "and": [Form(("boolean", "boolean"), "boolean", _and)],
    "or": [Form(("boolean", "boolean"), "boolean", _or)],
    "if": [
        Form((kind, "boolean", kind), kind, _choose_text if kind == "text" else _choose) for kind in KINDS
    ],
    "log": _numeric(np.log),
    "log2": _numeric(np.log2),
    "log10": _numeric(np.log10),
    "exp": _numeric(np.exp),
    "sqrt": _numeric(np.sqrt),
    "abs": _numeric(np.abs),
    "floor": _numeric(np.floor),
    "ceil": _numeric(np.ceil),
    "round": [*_numeric(_round), *_numeric(_round, 2)],
    "min": [Form((kind, kind), kind, np.minimum) for kind in KINDS[:2]],
    "max": [Form((kind, kind), kind, np.maximum) for kind in KINDS[:2]],
    "years": [Form(("date", "date"), "number", strict(_years))],
    "year": [Form(("date",), "number", strict(lambda days: _calendar(days) // 10_000))],
}
CHAINED = ("and", "or", "min", "max")
"""These take two arguments or more."""
COSTS = {"year": 3, "years": 6}
"""How many operations these count as, since a calendar is slow."""
