"""The values that a measured column can take, given the columns drawn before it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aliquot.rows import Floats, Integers, legal_codes
from aliquot.samplers.table.cells import Binning
from aliquot.samplers.table.fit.marginal import Marginal
from aliquot.samplers.table.measured_study import Part
from aliquot.structure import Check, Structure, Values

# All free to tune.
# A cell is judged by all its points in a column with few, and else by its ends and some points between.
_FEW_POINTS, _POINTS_PER_CELL, _INNER_POINTS = 256, 4, 160
_VALUES_AT_ONCE = 1 << 20
# Of a value that takes an `equals` column past its bounds. It is drawn only where no other is allowed.
STRAY_WEIGHT = 1e-6


@dataclass(frozen=True, eq=False)
class Limits:
    """What one measured column can take, given the columns before it."""

    structure: Structure
    part: Part
    checks: Sequence[Check]
    bounded: Sequence[str] = ()
    """The `equals` columns to keep within their bounds, where that can be done."""

    @cached_property
    def sources(self) -> list[str]:
        names = [*self.part.needs, *self.bounded, *(name for check in self.checks for name in check.names)]
        return sorted(self.structure.sources(names).difference(self.part.names))

    def declared(self, codes: Floats, values: Values) -> dict[str, Floats]:
        return self.part.to_pooled(codes, self.structure.completed(values, self.part.needs))

    def weights(self, codes: Floats, values: Values) -> Floats:
        """One where a code is allowed, and zero where it is not."""
        structure = self.structure
        weights = 1.0 * self.part.fits(codes, structure.completed(values, self.part.needs))
        values = structure.completed({**values, **self.declared(codes, values)}, self.bounded)
        for kept in structure.kept(self.checks, values):
            weights = weights * kept
        for name in self.bounded:
            raw, column = structure.formulas[name].evaluate(values), structure.columns[name]
            stray = structure.applies(name, values) & ((raw < column.lower) | (raw > column.upper))
            weights = weights * np.where(stray, STRAY_WEIGHT, 1)
        return np.asarray(weights)

    def over(
        self, codes: Floats, values: Values, count: int, reduce: Callable[[Floats, slice], Floats]
    ) -> Floats:
        """`reduce` of the weights of all `codes`, for a few records at a time."""
        step, parts = max(1, _VALUES_AT_ONCE // len(codes)), []
        for start in range(0, count, step):
            rows = slice(start, min(start + step, count))
            weights = self.weights(codes[None], {name: values[name][rows, None] for name in self.sources})
            parts.append(reduce(np.broadcast_to(weights, (rows.stop - start, len(codes))), rows))
        return np.concatenate(parts)


@dataclass(frozen=True, eq=False)
class Points:
    """Values that stand for a column's cells, in order, each with its part of its cell."""

    codes: Floats
    cells: Integers
    parts: Floats

    @classmethod
    def of(cls, binning: Binning, marginal: Marginal, spread: int = 0) -> "Points":
        lattice, edges = binning.lattice, binning.edges
        points = np.linspace(0, lattice.size - 1, lattice.size if lattice.size <= _FEW_POINTS else spread)
        below, each = marginal.below(edges), min(max(_INNER_POINTS // binning.bins, 1), _POINTS_PER_CELL)
        levels = below[:-1, None] + np.diff(below)[:, None] * (np.arange(each) + 0.5) / each
        inner = marginal.quantiles(levels.ravel() / below[-1]).clip(0, lattice.size - 1)
        kept = np.unique(
            np.r_[np.rint(points), inner, edges[:-1], edges[1:] - 1, lattice.spikes].astype(np.int64)
        )
        # Each has the points that are nearest to it. Both sides of each edge are kept, so none is crossed.
        shares = np.diff(marginal.below(np.r_[0, (kept[:-1] + kept[1:]) // 2 + 1, lattice.size])) + 1e-18
        if lattice.column.nullable:
            kept, shares = np.append(kept, lattice.size), np.append(shares, 1)
        cells = np.searchsorted(edges, kept, side="right") - 1
        codes = legal_codes(lattice.column, lattice.codes(kept))
        return cls(codes, cells, shares / np.bincount(cells, shares)[cells])

    def by_cell(self, weights: Floats, _rows: slice) -> Floats:
        return np.add.reduceat(weights * self.parts, np.flatnonzero(np.diff(self.cells, prepend=-1)), axis=1)
