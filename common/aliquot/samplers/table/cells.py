"""A column's legal values as evenly spaced points, and their grouping into cells."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from aliquot.rows import Floats, Integers
from aliquot.samplers.table.parameters import (
    DIGITS_BELOW_MIN,
    DIGITS_NEAR_ZERO,
    LEAST_EXPONENT,
    MAX_DIGITS,
    ORIGIN_SHARE,
    RANGE_DIGITS,
    RELEASED,
    SKEW_POWER,
    Parameters,
)
from aliquot.study import Column

# Free to tune. Up to this many points a lookup table finds cells, several times faster than a search.
_LOOKUP_POINTS = 1 << 16
_ROUND_STEPS = np.outer(10 ** np.arange(MAX_DIGITS), [5, 10]).ravel()


class FollowUp(Column):
    """A time and its events as one column. Its point is ending·(the time's points) + the time's point.

    Endings count the events from 0, and the last is censoring.
    """

    time: Column
    endings: int


@dataclass(frozen=True)
class Lattice:
    """Point i, for 0 <= i < size, is the code (first + i)·10^exponent."""

    column: Column
    first: int
    size: int
    exponent: int

    @property
    def is_numeric(self) -> bool:
        return self.column.type not in ("boolean", "category") and self.endings == 1

    @property
    def endings(self) -> int:
        """The ways in which a `FollowUp` can end; one for any other column."""
        return self.column.endings if isinstance(self.column, FollowUp) else 1

    @property
    def times(self) -> "Lattice":
        """The points of one ending."""
        return lattice_of(self.column.time) if isinstance(self.column, FollowUp) else self

    @property
    def spikes(self) -> list[int]:
        """The points where values tend to pile up: the bounds and zero."""
        zero = [-self.first] if self.first < 0 < self.first + self.size and self.column.type != "date" else []
        return sorted({0, *zero, self.size - 1})

    def points(self, codes: Floats) -> Integers:
        """The nearest point to each code, whatever it is. NaN gives `size`.

        Where the study leaves the precision open, only zero gives zero: "none" is not "a little".
        """
        # Huge, subnormal and signalling values would otherwise raise warnings.
        with np.errstate(all="ignore"):
            steps = codes * 10.0**-self.exponent if self.exponent else codes
            points = steps + (0.5 - self.first)
            if not self.column.is_whole and self.column.decimals is None and self.first <= 0:
                small = np.flatnonzero(np.abs(steps) < 1)
                points[small] = np.sign(codes[small]) + (0.5 - self.first)
        points.clip(0.0, self.size - 1.0, out=points)
        return np.fmin(points, self.size, out=points).astype(np.int64)

    def codes(self, points: Integers) -> Floats:
        steps = (points + self.first).astype(np.float64)
        # Dividing by an exact power of ten gives the float that prints shortest.
        codes: Floats = steps / 10.0**-self.exponent if self.exponent < 0 else steps * 10.0**self.exponent
        return np.where(points == self.size, np.nan, codes)

    def roundness(self, points: Integers) -> Integers:
        """How many of the steps 5, 10, 50, 100, ... divide each point's value."""
        counts: Integers = np.sum((points[:, None] + self.first) % _ROUND_STEPS == 0, axis=1)
        return counts * (self.column.type != "date")

    def roundest(self, starts: Floats, ends: Floats) -> Integers:
        """The roundest point of each range that holds a multiple of five steps."""
        middles = np.rint(((starts + ends) / 2 + self.first)[:, None] / _ROUND_STEPS).astype(np.int64)
        points = middles * _ROUND_STEPS - self.first
        inside = (starts[:, None] <= points) & (points < ends[:, None]) & (self.column.type != "date")
        coarsest = np.argmax(inside * np.arange(1, len(_ROUND_STEPS) + 1), axis=1)
        found = np.flatnonzero(inside.any(axis=1))
        roundest: Integers = points[found, coarsest[found]]
        return roundest

    def warp(self, edges: Integers | Floats) -> Floats:
        """Positions on an axis along which the column's density is likely to be smooth."""
        if self._power == 1:
            return np.asarray(edges, dtype=np.float64)
        ratio = np.log1p(edges / self._origin)
        return np.expm1(ratio * self._power) if self._power else ratio

    def unwarp(self, positions: Floats) -> Floats:
        if self._power == 1:
            return positions
        return self._origin * np.expm1(np.log1p(positions) / self._power if self._power else positions)

    @property
    def _power(self) -> float:
        """Quantities that cannot be negative are usually skewed to the right."""
        if self.column.scale == "log":
            return 0
        return SKEW_POWER if self.first >= 0 and self.column.type != "date" else 1

    @property
    def _origin(self) -> float:
        return float(self.first or max(1, self.size * ORIGIN_SHARE))


@lru_cache(maxsize=1024)
def lattice_of(column: Column) -> Lattice:
    exponent = 0 if column.is_whole else _exponent(column)
    first, last = (round(bound * 10.0**-exponent) for bound in (column.lower, column.upper))
    return Lattice(column, first, last - first + 1, exponent)


def _exponent(column: Column) -> int:
    """The stated decimals, or about four digits over the range; never finer than a float can hold."""
    if column.decimals is not None:
        exponent = -column.decimals
    else:
        exponent = math.floor(math.log10(column.upper - column.lower) - RANGE_DIGITS)
        if column.scale == "log":
            if column.lower:
                exponent = min(exponent, math.floor(math.log10(column.lower)) - DIGITS_BELOW_MIN)
            else:
                exponent -= DIGITS_NEAR_ZERO
    largest = max(abs(column.lower), abs(column.upper))
    return max(exponent, math.ceil(math.log10(largest)) - MAX_DIGITS, LEAST_EXPONENT)


@dataclass(frozen=True, eq=False)
class Binning:
    """Cell k holds the points from edges[k] up to edges[k + 1]. A nullable column has one more, for gaps."""

    lattice: Lattice
    edges: Integers

    @property
    def bins(self) -> int:
        return len(self.edges) - 1

    @property
    def count(self) -> int:
        return self.bins + self.lattice.column.nullable

    @cached_property
    def with_gap_cell(self) -> "Binning":
        """The same cells, with one for gaps whether or not the column is nullable."""
        column = self.lattice.column.model_copy(update={"nullable": True})
        return Binning(replace(self.lattice, column=column), self.edges)

    def cells(self, codes: Floats) -> Integers:
        """Each code's cell, in range(count) for every float."""
        points = self.lattice.points(codes)
        return self._lookup.take(points) if self.lattice.size <= _LOOKUP_POINTS else self._search(points)

    def _search(self, points: Integers) -> Integers:
        if not self.lattice.column.nullable:
            # Legal rows have no gap here. A site's own rows are counted in the cells of `with_gap_cell`.
            stand_in = self.lattice.size // 2 if self.lattice.is_numeric else 0
            points = np.where(points == self.lattice.size, stand_in, points)
        return np.searchsorted(self.edges, points, side="right") - 1

    @cached_property
    def _lookup(self) -> Integers:
        return self._search(np.arange(self.lattice.size + 1)).astype(np.uint8)


def binning_at(lattice: Lattice, cuts: Floats | Integers) -> Binning:
    """Cells divided at the points nearest to `cuts`."""
    inner = np.clip(np.rint(cuts), 0, lattice.size).astype(np.int64)
    return Binning(lattice, np.union1d(inner, [0, lattice.size]))


def joined(lattice: Lattice, parts: Sequence[Binning]) -> Binning:
    """A follow-up's cells, from each ending's intervals of time."""
    edges = [part.edges + ending * lattice.times.size for ending, part in enumerate(parts)]
    return Binning(lattice, np.unique(np.concatenate(edges)))


@lru_cache(maxsize=1024)
def public_binning(column: Column, bins: int, parameters: Parameters = RELEASED) -> Binning:
    """Cells from the study alone: about `bins` even steps along the warped axis, and one a spike."""
    lattice = lattice_of(column)
    if lattice.endings > 1:
        times = public_binning(lattice.times.column, max(2, bins * 4 // (3 * lattice.endings)), parameters)
        return joined(lattice, [times] * lattice.endings)
    if not lattice.is_numeric or lattice.size <= parameters.points_per_bin * bins:
        return Binning(lattice, np.arange(lattice.size + 1))
    start, end = lattice.warp(np.array([0, lattice.size]))
    spikes = np.array(lattice.spikes)
    return binning_at(lattice, np.r_[lattice.unwarp(np.linspace(start, end, bins + 1)), spikes, spikes + 1])
