"""The kinds of value, and how arrays hold them.

A number is itself, a date its days since 1970-01-01, a boolean 0 or 1, and a missing value NaN.
"""

import datetime as dt
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Kind = Literal["number", "date", "boolean", "text"]
Type = Kind | tuple[str, ...]
"""A kind, or the levels of a category."""

KINDS: tuple[Kind, ...] = ("number", "date", "boolean", "text")
IN_WORDS: dict[Kind, str] = {
    "number": "a number",
    "date": "a date",
    "boolean": "true or false",
    "text": "text",
}


@dataclass(frozen=True)
class Texts:
    """For each row, the place of its text among `values`, or -1 for a gap."""

    values: Sequence[str]
    places: NDArray[np.intp]

    @classmethod
    def of(cls, cells: Iterable[str | None]) -> Self:
        seen: dict[str, int] = {}
        places = [-1 if cell is None else seen.setdefault(cell, len(seen)) for cell in cells]
        return cls(list(seen), np.array(places, dtype=np.intp))

    @classmethod
    def of_codes(cls, levels: Sequence[str], codes: ArrayLike) -> Self:
        """A code that is no level's is a gap."""
        codes = np.asarray(codes, dtype=np.float64)
        legal = (codes >= 0) & (codes < len(levels)) & (codes == np.floor(codes))
        return cls(levels, np.where(legal, codes, -1).astype(np.intp))

    def apply(self, function: Callable[[str], float]) -> Floats:
        """The function of each row's text, and NaN for a gap."""
        return np.asarray(np.array([*map(function, self.values), np.nan], dtype=np.float64)[self.places])


Values = Floats | Texts
Read = Callable[[str, Kind], Values]
"""Gives a column's cells, read as a kind."""


def day_of(date: dt.date) -> float:
    return float((date - dt.date(1970, 1, 1)).days)


def fold(text: str) -> str:
    """The same for texts that differ only in letter case, padding or Unicode form."""
    return unicodedata.normalize("NFKC", text).strip().casefold()


def legal(values: Floats, kind: Kind) -> Floats:
    """With all that is not a value of this kind made missing."""
    if kind == "date":
        values = np.floor(values)
        return np.where((values >= day_of(dt.date.min)) & (values <= day_of(dt.date.max)), values, np.nan)
    return np.where(
        (values == 0) | (values == 1) if kind == "boolean" else np.isfinite(values), values, np.nan
    )
