"""The sites' noisy measurements, read back from their rows and averaged. One pass, in constant memory."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial.legendre import legvander

from aliquot.rows import Floats, Rows
from aliquot.samplers.base import Contribution
from aliquot.samplers.table import hints
from aliquot.samplers.table.budget import Budget, budget_of, public_binnings
from aliquot.samplers.table.cells import Binning
from aliquot.samplers.table.design import Layout
from aliquot.samplers.table.fit.damping import offset_kept, score_damping, share_damping
from aliquot.samplers.table.fit.density import Histogram, Shift, estimate_marginal
from aliquot.samplers.table.fit.marginal import LEAST_SHARE, Marginal, nearest_shares
from aliquot.samplers.table.means import Gauge, gauges_of
from aliquot.samplers.table.measure import Histograms, cell_blocks
from aliquot.samplers.table.parameters import VERSIONS
from aliquot.samplers.table.pool.site_weights import (
    CORRELATION_SPREAD,
    SHARE_SPREAD,
    SPREAD_FACTORS,
    SizeClasses,
    product_variances,
    products_kept,
    share_variances,
    site_weights,
)
from aliquot.study import Study

# Free to tune. The error in a correlation that comes of measuring it with other scores than the pool's.
_TRANSLATION_ERROR = 0.03
_ROWS_AT_ONCE = 4096
# Sites are compared on this many smooth contrasts of a number, and on this many pairs of scores.
_SMOOTH_CONTRASTS, _COMPARED_PAIRS = 2, 10


@dataclass(frozen=True, eq=False)
class RoundEvidence:
    """The contributions that answer one round in the same cells, with the layout that it hinted, if any."""

    contributions: Sequence[Contribution]
    budgets: Sequence[Budget]
    layout: Layout | None
    binnings: Sequence[Binning]

    @property
    def counts(self) -> list[int]:
        return [binning.count for binning in self.binnings]


def by_round(study: Study, contributions: Sequence[Contribution]) -> list[RoundEvidence]:
    """In the order of the rounds. Versions that measured in the same cells stay together."""
    public = {version: public_binnings(study, parameters) for version, parameters in VERSIONS.items()}
    cells = {version: b"".join(each.edges.tobytes() for each in own) for version, own in public.items()}
    groups: dict[tuple[int, bytes], list[Contribution]] = {}
    for each in sorted(contributions, key=lambda each: each.site):
        groups.setdefault((each.round.number, each.round.hints or cells[each.round.version]), []).append(each)

    @cache
    def budget(number: int, version: int, rows_in: int, *, hinted: bool) -> Budget:
        return budget_of(study, number, rows_in, VERSIONS[version], hinted=hinted)

    rounds = []
    for (number, _), own in sorted(groups.items(), key=lambda group: group[0]):
        round = own[0].round
        layout = hints.decode(study, round.hints) if round.hints else None
        budgets = [budget(number, each.round.version, each.rows_in, hinted=bool(layout)) for each in own]
        rounds.append(
            RoundEvidence(own, budgets, layout, layout.binnings if layout else public[round.version])
        )
    return rounds


def site_sizes(rounds: Sequence[RoundEvidence]) -> dict[int, int]:
    return {each.site: each.rows_in for round in rounds for each in round.contributions}


def pooled_marginals(rounds: Sequence[RoundEvidence]) -> tuple[list[Marginal], Floats]:
    """Each column's distribution, and the noise in one cell's share."""
    total = sum(site_sizes(rounds).values())
    columns = [_pooled_histograms(own, total) for own in zip(*map(_read_shares, rounds), strict=True)]
    return [estimate_marginal(own) for own, _ in columns], np.array([noise for _, noise in columns])


@dataclass(frozen=True, eq=False)
class _Shares:
    """One column in one round."""

    binning: Binning
    classes: SizeClasses
    shares: Floats
    """One row a class."""
    gauge: Gauge | None
    mean_parts: Floats
    """For each class, the weight in its shares of the measured mean."""

    def pooled(self, weights: Floats, variance: float) -> Histogram:
        shift = None
        if self.gauge:
            saved = float(weights**2 @ (self.classes.variances * self.mean_parts))
            shift = Shift(self.gauge, float(weights @ self.mean_parts), max(variance - saved, 0) ** 0.5)
        return Histogram(self.binning, weights @ self.shares, variance**0.5, shift)


def _read_shares(round: RoundEvidence) -> list[_Shares]:
    sizes = np.array([budget.rows_in for budget in round.budgets], dtype=np.float64)
    variances = share_variances(round.budgets, round.counts)
    gauges = (
        gauges_of(round.layout, max(round.budgets, key=lambda each: each.mean_mu)) if round.layout else {}
    )
    errors = {budget: budget.share_errors(round.counts) for budget in set(round.budgets)}
    columns = []
    for index, binning in enumerate(round.binnings):
        classes, gauge = SizeClasses.of(sizes, variances[:, index]), gauges.get(index)
        parts = [
            gauge.part(errors[budget][index], budget.mean_error) if gauge and budget.mean_mu else 0.0
            for budget in round.budgets
        ]
        even = np.full((len(classes.sizes), binning.count), 1 / binning.count)
        columns.append(_Shares(binning, classes, even, gauge, classes.mean(np.array(parts))))
    for index, (contribution, budget) in enumerate(zip(round.contributions, round.budgets, strict=True)):
        histograms = Histograms(round.binnings)
        for cells in cell_blocks(round.binnings, contribution.rows.batches()):
            histograms.add(cells)
        for column, counts, kept in zip(
            columns, histograms.counts, share_damping(budget, round.counts), strict=True
        ):
            sent = counts / contribution.rows.count - 1 / len(counts)
            column.shares[column.classes.members[index]] += column.classes.parts[index] / kept * sent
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
    """The ways in which sites differ, with a share's noise: levels, or a number's place, spread and gaps."""
    binning = column.binning
    directions = np.eye(binning.count)[:, 1:]
    if binning.lattice.is_numeric and binning.bins > _SMOOTH_CONTRASTS:
        shares = nearest_shares(np.average(column.shares, axis=0, weights=column.classes.sizes**2))[
            : binning.bins
        ]
        ranks = (2 * np.cumsum(shares) - shares) / max(shares.sum(), LEAST_SHARE) - 1
        directions = np.eye(binning.count)[:, binning.bins - _SMOOTH_CONTRASTS :]
        directions[: binning.bins, :_SMOOTH_CONTRASTS] = (
            shares[:, None] * legvander(ranks, _SMOOTH_CONTRASTS)[:, 1:]
        )
    contrasts: Floats = column.shares @ np.linalg.qr(np.c_[np.ones(binning.count), directions])[0][:, 1:]
    return contrasts


@dataclass(frozen=True, eq=False)
class Products:
    """The pool's covariance of scores is `clipped` with the clipping undone, plus `rest`."""

    clipped: Floats
    rest: Floats
    error: float
    """Of an entry of `clipped` for two scores of weight one."""


def pooled_products(study: Study, rounds: Sequence[RoundEvidence], layout: Layout) -> Products | None:
    """From each site's latest products, as earlier ones add more bias than precision. Or None."""
    latest = {
        contribution.site: (round, contribution, budget)
        for round in rounds
        for contribution, budget in zip(round.contributions, round.budgets, strict=True)
        if budget.moment_mu
    }
    if not latest or len(layout.pairs[0]) == 0:
        return None
    budgets = [budget for *_, budget in latest.values()]
    variances = product_variances(budgets, layout.clip, len(layout.weights))
    last = rounds[-1].contributions[0].round
    translated = [not last.hints or each.round.number < last.number for _, each, _ in latest.values()]
    # Where no site had hints, all have that error alike.
    variances += _TRANSLATION_ERROR**2 * np.array(translated) * (not all(translated))
    classes = SizeClasses.of(np.array([budget.rows_in for budget in budgets], dtype=np.float64), variances)

    even_means = {round: _even_means(round, layout) for round in rounds}
    clipped, rest = np.zeros((2, len(classes.sizes), len(layout.weights), len(layout.weights)))
    means = np.zeros((len(classes.sizes), len(layout.weights)))
    for (round, contribution, budget), own, part in zip(
        latest.values(), classes.members, classes.parts, strict=True
    ):
        neutral = (1 - share_damping(budget, round.counts))[layout.owners] * even_means[round]
        offset, products = _mean_products(layout, contribution.rows, neutral)
        apart = offset_kept(budget.rows_out, budget.parameters) * np.outer(offset, offset)
        factors = score_damping(budget, layout.clip, layout.weights)
        within = np.outer(offset, offset)
        products = within + (products - within) / products_kept(budget.rows_out, len(offset))
        clipped[own] += part * (products - apart) / np.outer(factors, factors)
        # A site's offset from the pool went through its clipping only if its scores were the pool's.
        (clipped if round.layout else rest)[own] += part * apart
        means[own] += part * offset

    weights = _product_weights(layout, classes, clipped + rest)
    mean = weights @ means
    return Products(
        np.tensordot(weights, clipped, 1) - np.outer(mean, mean),
        np.tensordot(weights, rest, 1),
        float(weights**2 @ classes.variances) ** 0.5,
    )


def _product_weights(layout: Layout, classes: SizeClasses, products: Floats) -> Floats:
    """Sites are compared on the strongest associations, where a wrong weight would show most."""
    first, second = layout.pairs
    figures = products[:, first, second] * layout.weights[first] * layout.weights[second]
    total, spreads = classes.sizes.sum(), CORRELATION_SPREAD * SPREAD_FACTORS
    usual, _ = site_weights(classes.sizes, classes.variances, CORRELATION_SPREAD, total)
    strongest = np.argsort(-np.abs(usual @ figures))[:_COMPARED_PAIRS]
    return classes.weights(spreads, classes.evidence(figures[:, strongest], spreads), total)[0]


def _mean_products(layout: Layout, rows: Rows, centre: Floats) -> tuple[Floats, Floats]:
    """The mean scores and their mean products, both about `centre`."""
    sums, products = np.zeros_like(centre), np.zeros((len(centre), len(centre)))
    for cells in cell_blocks(layout.binnings, rows.batches(), most_rows=_ROWS_AT_ONCE):
        scores = layout.scores_of(cells) - centre[:, None]
        sums += scores.sum(axis=1)
        products += scores @ scores.T
    return sums / rows.count, products / rows.count


def _even_means(round: RoundEvidence, layout: Layout) -> Floats:
    """The mean of `layout`'s scores over rows spread evenly on the round's cells."""
    shares = []
    for binning, column in zip(round.binnings, layout.columns, strict=True):
        shares.append(Marginal.of(binning, np.ones(binning.count)).cell_shares(column.binning))
    return layout.mean_scores(shares)
