"""The numbers' means, measured beside their histograms. Proof: docs/proofs/table.md.

A histogram says little about a mean: its noise adds up over the cells, and it cannot see within the wide ones
in the tails. A site's rows carry only cells, so it moves its shares until they show the mean.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aliquot.privacy.gaussian import GaussianMechanism
from aliquot.privacy.randomness import Randomness
from aliquot.rows import Floats
from aliquot.samplers.table.budget import Budget
from aliquot.samplers.table.cells import Binning, binning_at
from aliquot.samplers.table.design import ColumnLayout, Layout
from aliquot.samplers.table.measure import RADIUS

# The protocol fixes this: a value is read to one of so many even steps within the clip.
_STEPS = 160
# And this. A number that few rows have takes little of their length, so it is enlarged, by at most so much.
_MAX_ENLARGEMENT = 2.0


@dataclass(frozen=True, eq=False)
class Gauge:
    """One number in standard units, by the hinted distribution. They are smaller where it has gaps."""

    column: ColumnLayout
    steps: Binning
    values: Floats
    """For each step; zero for a gap."""
    expected: Floats
    """What is left of each value after the clip, in a row whose other numbers are of usual size."""

    @classmethod
    def of(cls, column: ColumnLayout, radius: float, numbers: int) -> "Gauge":
        pieces = column.marginal.pieces
        shares, widths = column.marginal.shares[: pieces.bins], np.diff(pieces.edges)
        middles = pieces.edges[:-1] + widths / 2
        centre = np.average(middles, weights=shares)
        scale = math.sqrt(np.average((middles - centre) ** 2 + widths**2.0 / 12, weights=shares))
        scale *= max(math.sqrt(shares.sum()), 1 / _MAX_ENLARGEMENT)
        steps = binning_at(pieces.lattice, centre + scale * np.linspace(-radius, radius, _STEPS + 1))
        values = ((steps.edges[:-1] + np.diff(steps.edges) / 2 - centre) / scale).clip(-radius, radius)
        expected = values * radius / np.maximum(np.sqrt(values**2 + numbers - 1), radius)
        return cls(column, steps.with_gap_cell, np.append(values, 0), expected)

    def on(self, binning: Binning) -> Floats:
        """The mean of `expected` over the points of each cell."""
        edges = np.union1d(binning.edges, self.steps.edges)
        steps, cells = (
            np.searchsorted(each.edges, edges[:-1], "right") - 1 for each in (self.steps, binning)
        )
        means: Floats = np.bincount(cells, self.expected[steps] * np.diff(edges), binning.count).astype(float)
        means[: binning.bins] /= np.diff(binning.edges)
        return means

    @cached_property
    def cell_values(self) -> Floats:
        """Each hinted cell's mean of `expected`, if its values lay as the hints have them."""
        binning, marginal = self.column.binning, self.column.marginal
        parts = binning_at(binning.lattice, np.r_[binning.edges, marginal.pieces.edges])
        cells = np.searchsorted(binning.edges, parts.edges[: parts.count], "right") - 1
        shares = marginal.cell_shares(parts)
        return np.asarray(np.bincount(cells, shares * self.on(parts)) / np.bincount(cells, shares))

    @cached_property
    def direction(self) -> Floats:
        """The least change of the shares that raises their mean by one; zero where they cannot show one."""
        centred = self.cell_values - self.cell_values.mean()
        return np.asarray(centred / (centred @ centred) if centred @ centred > 1e-6 else 0 * centred)

    def part(self, share_error: float, mean_error: float) -> float:
        """The measured mean's weight, beside the mean that the shares show: by their precisions."""
        return share_error**2 / (share_error**2 + mean_error**2 * float(self.direction @ self.direction))

    def moved(self, shares: Floats, mean: float, part: float) -> Floats:
        return np.asarray(shares + part * (mean - self.cell_values @ shares) * self.direction)


def gauges_of(layout: Layout, budget: Budget) -> dict[int, Gauge]:
    """By the columns' places. Empty where the budget has no part for means."""
    numbers = [index for index, binning in enumerate(layout.binnings) if binning.lattice.is_numeric]
    places = numbers if budget.mean_mu else []
    return {index: Gauge.of(layout.columns[index], budget.mean_radius, len(numbers)) for index in places}


class Means:
    """The sum over rows of their numbers in standard units, after clipping each row."""

    def __init__(self, gauges: dict[int, Gauge], radius: float) -> None:
        self.gauges = gauges
        self.sums = np.zeros(len(gauges), dtype=np.int64)
        # Rounding moves a row by at most √size/2; the 1 covers floating-point error.
        self.length = RADIUS - math.sqrt(len(gauges)) / 2 - 1
        self.unit = self.length / radius
        # Whatever the hints hold, these are bounded whole numbers, so that every sum below is exact.
        tables = (np.nan_to_num(gauge.values * self.unit) for gauge in gauges.values())
        self.tables = [np.rint(table.clip(-RADIUS, RADIUS)) for table in tables]

    def add(self, batch: Floats) -> None:
        values = np.empty((len(self.gauges), len(batch)))
        for own, table, (index, gauge) in zip(values, self.tables, self.gauges.items(), strict=True):
            table.take(gauge.steps.cells(batch[:, index]), out=own)
        values *= self.length / np.maximum(np.sqrt(np.einsum("ij,ij->j", values, values)), self.length)
        self.sums += np.rint(values).astype(np.int64).sum(axis=1)

    def release(self, rows: float, mu: float, randomness: Randomness) -> Sequence[float]:
        """Replacing a row moves the sum by at most twice the radius; adding or removing one, by half that."""
        noisy = GaussianMechanism(2.0 * RADIUS, mu).release(self.sums, randomness)
        return list(noisy / (self.unit * rows))
