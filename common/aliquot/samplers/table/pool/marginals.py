"""Each column's distribution, from the histograms in the sites' rows. One pass, in constant memory."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from aliquot.rows import Floats
from aliquot.samplers.table.cells import Binning
from aliquot.samplers.table.fit.damping import share_damping
from aliquot.samplers.table.fit.density import Histogram, Shift, estimate_marginal
from aliquot.samplers.table.fit.marginal import Marginal, nearest_shares
from aliquot.samplers.table.means import Gauge, gauges_of
from aliquot.samplers.table.measure import Histograms, cell_blocks
from aliquot.samplers.table.pool.read_back import RoundEvidence, site_sizes
from aliquot.samplers.table.pool.site_weights import (
    SHARE_SPREAD,
    SPREAD_FACTORS,
    SizeClasses,
    share_variances,
)


def pooled_marginals(rounds: Sequence[RoundEvidence]) -> tuple[list[Marginal], Floats]:
    """Each column's distribution, and the noise in one cell's share."""
    total = sum(site_sizes(rounds).values())
    columns = [_pooled_histograms(own, total) for own in zip(*map(_read_shares, rounds), strict=True)]
    return [estimate_marginal(own) for own, _ in columns], np.array([noise for _, noise in columns])


class _Shares:
    """One column in one round, by classes of sites."""

    def __init__(self, binning: Binning, classes: SizeClasses, gauge: Gauge | None) -> None:
        self.binning, self.classes, self.gauge = binning, classes, gauge
        self.shares = np.full((len(classes.sizes), binning.count), 1 / binning.count)
        # For each class: a site's noise, the even share that it added, and the weight of its measured mean.
        self.noise, self.margins, self.mean_parts = np.zeros((3, len(classes.sizes)))

    def add(self, site: int, sent: Floats, kept: float, noise: float, mean_error: float) -> None:
        own, part = self.classes.members[site], self.classes.parts[site]
        self.shares[own] += part / kept * (sent - 1 / len(sent))
        self.noise[own] += part * noise
        self.margins[own] += part * (1 / kept - 1) / len(sent)
        if self.gauge and math.isfinite(mean_error):
            self.mean_parts[own] += part * self.gauge.part(noise, mean_error)

    def pooled(self, weights: Floats, variance: float) -> Histogram:
        shares = weights @ self.shares
        # A site cannot send a negative share, so nearly empty cells come out too full at every site.
        room = (np.maximum(shares, 0) + self.margins[:, None]) / self.noise[:, None]
        excess = weights * self.noise @ (np.exp(-(room**2) / 2) / math.sqrt(2 * math.pi) - room * ndtr(-room))
        shift = None
        if self.gauge:
            saved = float(weights**2 @ (self.classes.variances * self.mean_parts))
            shift = Shift(self.gauge, float(weights @ self.mean_parts), max(variance - saved, 0) ** 0.5)
        return Histogram(self.binning, shares - excess + excess.mean(), variance**0.5, shift)


def _read_shares(round: RoundEvidence) -> list[_Shares]:
    sizes = np.array([budget.rows_in for budget in round.budgets], dtype=np.float64)
    variances = share_variances(round.budgets, round.counts)
    with_means = max(round.budgets, key=lambda budget: budget.mean_mu)
    gauges = gauges_of(round.layout, with_means) if round.layout else {}
    columns = [
        _Shares(binning, SizeClasses.of(sizes, variances[:, index]), gauges.get(index))
        for index, binning in enumerate(round.binnings)
    ]
    for site, (contribution, budget) in enumerate(zip(round.contributions, round.budgets, strict=True)):
        histograms = Histograms(round.binnings)
        for cells in cell_blocks(round.binnings, contribution.rows.batches()):
            histograms.add(cells)
        public = share_damping(budget, round.counts), budget.share_errors(round.counts)
        for column, counts, kept, noise in zip(columns, histograms.counts, *public, strict=True):
            column.add(site, counts / contribution.rows.count, kept, noise, budget.mean_error)
    return columns


def _pooled_histograms(rounds: Sequence[_Shares], total: int) -> tuple[list[Histogram], float]:
    """One column's, and the noise in a share. All its rounds tell how far the sites differ."""
    spreads = [SHARE_SPREAD / each.binning.count**0.5 * SPREAD_FACTORS for each in rounds]
    evidence = np.sum(
        [each.classes.evidence(_contrasts(each), own) for each, own in zip(rounds, spreads, strict=True)],
        axis=0,
    )
    precisions = np.array([np.sum(1 / each.classes.variances) for each in rounds])
    histograms, precision = [], 0.0
    for each, own, noise_left in zip(rounds, spreads, precisions / precisions.sum(), strict=True):
        weights, variance = each.classes.weights(own, evidence, total, noise_left)
        histograms.append(each.pooled(weights, variance))
        precision += 1 / float(weights**2 @ each.classes.variances)
    # The shares add up to one, which takes a cell's worth out of their noise.
    return histograms, ((1 - 1 / max(rounds[-1].binning.count, 2)) / precision) ** 0.5


def _contrasts(column: _Shares) -> Floats:
    """The ways in which sites differ, with a share's noise: levels, or a number's place and gaps."""
    binning = column.binning
    directions = np.eye(binning.count)[:, 1:]
    if binning.lattice.is_numeric and binning.bins > 1:
        pooled = nearest_shares(np.average(column.shares, axis=0, weights=column.classes.sizes**2))
        shares = pooled[: binning.bins]
        # The cell for gaps, if there is one, stays a direction of its own.
        directions = np.eye(binning.count)[:, binning.bins - 1 :]
        directions[: binning.bins, 0] = shares * (2 * np.cumsum(shares) - shares - shares.sum())
    contrasts: Floats = column.shares @ np.linalg.qr(np.c_[np.ones(binning.count), directions])[0][:, 1:]
    return contrasts
