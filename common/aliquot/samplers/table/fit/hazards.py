"""A follow-up given the earlier columns, as proportional hazards for each event and for censoring."""

from dataclasses import dataclass, replace

import numpy as np

from aliquot.rows import Floats
from aliquot.samplers.table.cells import Binning, binning_at
from aliquot.samplers.table.design import ColumnLayout
from aliquot.samplers.table.fit.conditional import Conditional, Penalty, Singles
from aliquot.samplers.table.fit.follow_up import at_risk, common_times, on_all_endings, residuals
from aliquot.samplers.table.fit.marginal import Marginal

# All free to tune.
# Times are cut where about this share of an ending has passed, as well as at the measured cells' edges.
_LEVELS = np.array([0.03, 0.2, 0.4, 0.6, 0.8, 0.97])
_MAX_CELLS = 240
_SCALINGS, _MAX_SCALING, _MAX_LOG_RATIO = 5, 8.0, 8.0
_STEPS, _SCALINGS_A_STEP, _MAX_STEP, _SETTLED, _RIDGE = 16, 2, 0.6, 0.004, 0.02
_NUDGE, _LEAST_DIRECTION = 0.1, 0.05
# A follow-up with limits is censored before them only if they leave more than this of its censoring.
_LEAST_OWN_CENSORING = 0.1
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
    explained: Floats
    """The covariance of each ending's residual with each of the column's scores."""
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
        return cls(common_times(cells), shares, every[cells.bins :], _rates(shares), explained, along, slopes)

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
        chances[: endings * intervals] *= np.float32(self.shares.sum())
        chances[endings * intervals :] = self.gaps[:, None]
        return chances

    def scaled(self, earlier: Singles, limits: Floats | None, steps: int = _SCALINGS) -> "Hazards":
        """With baselines that give these records the wanted hazards, as far as their limits allow."""
        hazards, wanted = self, _rates(self.shares)
        for _ in range(steps):
            shares = hazards.chances(earlier, limits).mean(axis=1, dtype=np.float64)[: self.shares.size]
            rates = _rates(shares.reshape(self.shares.shape) + _TINY)
            baselines = hazards.baselines * (wanted / rates).clip(1 / _MAX_SCALING, _MAX_SCALING)
            if limits is not None:
                # The limits do most of the censoring. Making up the rest in each interval would add all the
                # noise that is above zero, so one factor serves for all.
                weights = at_risk(self.shares) ** 2
                excess = (rates[-1] - hazards.baselines[-1]) @ weights / (wanted[-1] @ weights)
                baselines[-1] = wanted[-1] * (1 - excess if excess < 1 - _LEAST_OWN_CENSORING else 0)
            hazards = replace(hazards, baselines=baselines.clip(_TINY, 1e3))
        return hazards

    def fitted(
        self, wanted: Conditional, earlier: Singles, limits: Floats | None, penalty: Penalty
    ) -> "Hazards":
        """With the slopes that give the residuals the `wanted` products, by damped Newton steps.

        Where there are limits, they settle the products of censoring, and its hazard has no slopes.
        """
        white, count = wanted.whitener.astype(np.float32) @ earlier, earlier.shape[1]
        free = len(self.shares) - (limits is not None)
        measured = (self.explained[:free] @ wanted.scores.T).astype(np.float32)
        as_scores = np.linalg.pinv(self.directions[:free], _LEAST_DIRECTION)
        ridges = _RIDGE * self.shares.sum(axis=1)[:free]

        def tried(start: Hazards, slopes: Floats) -> tuple[Hazards, Floats, Singles]:
            every = np.zeros_like(self.slopes)
            every[:free] = slopes @ wanted.whitener
            hazards = replace(start, slopes=every).scaled(earlier, limits, _SCALINGS_A_STEP)
            means = measured @ hazards.chances(earlier, limits)
            targets = self.explained[:free] @ (wanted.products - penalty(as_scores @ slopes)[1])
            return hazards, targets - means @ white.T / count, means

        def size(misses: Floats) -> float:
            return float(np.sum(misses**2 / ridges[:, None]))

        slopes, length = np.zeros((free, len(white))), 1.0
        best, misses, means = tried(self.scaled(earlier, limits), slopes)
        for _ in range(_STEPS if slopes.size else 0):
            steps = np.zeros_like(slopes)
            for ending, ridge in enumerate(ridges):
                # How fast each record's mean residual follows its log hazard.
                raised = best.baselines * np.exp(_NUDGE * (np.arange(len(self.shares)) == ending))[:, None]
                moved = measured[ending] @ replace(best, baselines=raised).chances(earlier, limits)
                rates = np.maximum((moved - means[ending]) / _NUDGE, 0) + np.float32(ridge)
                centred = white - (white @ rates / rates.sum())[:, None]
                information = centred * rates @ centred.T / count + ridge * np.eye(len(white))
                steps[ending] = np.linalg.solve(information, misses[ending])
            steps *= length * _MAX_STEP / np.maximum(np.linalg.norm(steps, axis=1, keepdims=True), _MAX_STEP)
            trial = tried(best, slopes + steps)
            if size(trial[1]) < size(misses):
                (best, misses, means), slopes, length = trial, slopes + steps, min(1.3 * length, 1.3)
            else:
                best, misses, means = tried(best, slopes)
                length /= 2
            if np.linalg.norm(steps) < _SETTLED:
                break
        return best.scaled(earlier, limits)


def _rates(shares: Floats) -> Floats:
    """The constant hazards within each interval that give these shares. The last censoring takes none."""
    ended, reached = shares.copy(), at_risk(shares)
    ended[-1, -1] = 0
    part = (ended.sum(axis=0) / reached).clip(_TINY, 1 - 1e-4)
    return np.asarray(np.maximum(ended / reached * -np.log1p(-part) / part, _TINY))
