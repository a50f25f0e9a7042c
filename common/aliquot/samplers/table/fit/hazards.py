"""A follow-up given the earlier columns, as proportional hazards for each event and for censoring."""

from dataclasses import dataclass, replace

import numpy as np

from aliquot.rows import Floats
from aliquot.samplers.table.cells import Binning, binning_at
from aliquot.samplers.table.design import ColumnLayout
from aliquot.samplers.table.fit.conditional import Singles
from aliquot.samplers.table.fit.follow_up import at_risk, common_times, on_all_endings, residuals
from aliquot.samplers.table.fit.marginal import Marginal

# All free to tune.
# Times are cut where about this share of an ending has passed, as well as at the measured cells' edges.
_LEVELS = np.array([0.03, 0.2, 0.4, 0.6, 0.8, 0.97])
_MAX_CELLS = 240
_SCALINGS, _MAX_SCALING, _MAX_LOG_RATIO = 5, 8.0, 8.0
_TINY = 1e-15


def hazard_cells(column: ColumnLayout) -> Binning:
    """Cells within the measured ones, in the same intervals for all endings."""
    lattice, marginal = column.binning.lattice, column.marginal
    measured, below = (
        common_times(column.binning),
        marginal.below(np.arange(lattice.endings + 1) * lattice.times.size),
    )
    levels = (below[:-1, None] + np.diff(below)[:, None] * _LEVELS).ravel() / below[-1]
    cuts = np.r_[measured.edges, marginal.quantiles(levels) % lattice.times.size, lattice.times.size - 1]
    times = binning_at(lattice.times, cuts)
    return on_all_endings(column.binning, times if times.bins * lattice.endings <= _MAX_CELLS else measured)


@dataclass(frozen=True, eq=False)
class Hazards:
    times: Binning
    shares: Floats
    """One row an ending and one column an interval. They add up to the share of rows that are not gaps."""
    gaps: Floats
    """Their share, or empty."""
    baselines: Floats
    """Each ending's hazard over each interval, where the earlier scores are zero."""
    directions: Floats
    """Turns slopes on the column's scores into slopes of each ending's log hazard."""
    slopes: Floats
    """One row an ending and one column an earlier score."""

    @classmethod
    def of(cls, cells: Binning, marginal: Marginal, scores: Floats, earlier: int) -> "Hazards":
        """Without any effect of the earlier columns. `scores` has one row a cell."""
        every = marginal.cell_shares(cells)
        shares, roots = every[: cells.bins].reshape(cells.lattice.endings, -1), np.sqrt(every[: cells.bins])
        terms = (residuals(shares) * roots).T
        # The scores are those residuals on coarser cells, so they explain the residuals and not the reverse.
        explained = terms.T @ (scores[: cells.bins] * roots[:, None])
        along = np.linalg.solve(terms.T @ terms + np.diag(0.01 * shares.sum(axis=1)), explained)
        slopes = np.zeros((len(shares), earlier))
        return cls(common_times(cells), shares, every[cells.bins :], _rates(shares), along, slopes)

    def chances(self, earlier: Singles, limits: Floats | None) -> Singles:
        """One row a cell. A record that reaches its limit, which is a point of time, is censored there."""
        count, (endings, intervals) = earlier.shape[1], self.shares.shape
        ratios = np.exp((self.slopes.astype(np.float32) @ earlier).clip(-_MAX_LOG_RATIO, _MAX_LOG_RATIO))
        baselines, last = self.baselines.astype(np.float32), np.full(count, intervals - 1)
        rates = totals = baselines.T @ ratios
        if limits is not None:
            edges = self.times.edges
            exposed = ((limits + 1 - edges[:-1, None]) / np.diff(edges)[:, None]).clip(0, 1)
            totals, last = rates * exposed.astype(np.float32), (exposed > 0).sum(axis=0) - 1
        left = np.exp(-np.minimum(np.cumsum(totals, axis=0), 40))
        ending = -np.expm1(-totals) / rates
        ending[1:] *= left[:-1]
        chances = np.empty((endings * intervals + len(self.gaps), count), dtype=np.float32)
        for place, (baseline, ratio) in enumerate(zip(baselines, ratios, strict=True)):
            np.multiply(ending, np.outer(baseline, ratio), out=chances[place * intervals :][:intervals])
        chances[(endings - 1) * intervals + last, np.arange(count)] += left[-1]
        chances *= np.float32(self.shares.sum())
        chances[endings * intervals :] = self.gaps[:, None]
        return chances

    def scaled(self, earlier: Singles, limits: Floats | None) -> "Hazards":
        """With baselines that give these records the wanted hazards, as far as their limits allow."""
        hazards, wanted = self, _rates(self.shares)
        for _ in range(_SCALINGS):
            shares = hazards.chances(earlier, limits).mean(axis=1, dtype=np.float64)[: self.shares.size]
            factors = wanted / _rates(shares.reshape(self.shares.shape) + _TINY)
            baselines = hazards.baselines * factors.clip(1 / _MAX_SCALING, _MAX_SCALING)
            hazards = replace(hazards, baselines=baselines.clip(_TINY, 1e3))
        return hazards


def _rates(shares: Floats) -> Floats:
    """The constant hazards within each interval that give these shares. The last censoring takes none."""
    ended, reached = shares.copy(), at_risk(shares)
    ended[-1, -1] = 0
    part = (ended.sum(axis=0) / reached).clip(_TINY, 1 - 1e-4)
    return np.asarray(np.maximum(ended / reached * -np.log1p(-part) / part, _TINY))
