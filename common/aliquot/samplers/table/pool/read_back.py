"""The sites' noisy measurements, read back from their rows and averaged. One pass, in constant memory."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aliquot.rows import Floats, Rows
from aliquot.samplers.base import Contribution
from aliquot.samplers.table import hints
from aliquot.samplers.table.budget import Budget, budget_of, public_binnings
from aliquot.samplers.table.cells import Binning
from aliquot.samplers.table.design import Layout
from aliquot.samplers.table.fit.damping import offset_kept, score_damping, share_damping
from aliquot.samplers.table.fit.density import Histogram, estimate_marginal
from aliquot.samplers.table.fit.marginal import Marginal
from aliquot.samplers.table.measure import Histograms, cell_blocks
from aliquot.samplers.table.parameters import VERSIONS
from aliquot.samplers.table.pool.site_weights import (
    CORRELATION_SPREAD,
    SHARE_SPREAD,
    product_variances,
    share_variances,
    site_weights,
)
from aliquot.study import Study

# Free to tune. The error in a correlation that comes of measuring it with other scores than the pool's.
_TRANSLATION_ERROR = 0.03
_ROWS_AT_ONCE = 4096


@dataclass(frozen=True, eq=False)
class RoundEvidence:
    """The contributions that answer one round under one version, with the layout that it hinted, if any."""

    contributions: Sequence[Contribution]
    budgets: Sequence[Budget]
    layout: Layout | None
    binnings: Sequence[Binning]

    @property
    def counts(self) -> list[int]:
        return [binning.count for binning in self.binnings]


def by_round(study: Study, contributions: Sequence[Contribution]) -> list[RoundEvidence]:
    rounds = []
    for round in sorted(
        {each.round for each in contributions}, key=lambda round: (round.number, round.version, round.hints)
    ):
        own = sorted((each for each in contributions if each.round == round), key=lambda each: each.site)
        parameters, sizes = VERSIONS[round.version], {each.rows_in for each in own}
        budgets = {size: budget_of(study, round.number, size, parameters) for size in sizes}
        layout = hints.decode(study, round.hints) if round.hints else None
        binnings = layout.binnings if layout else public_binnings(study, parameters)
        rounds.append(RoundEvidence(own, [budgets[each.rows_in] for each in own], layout, binnings))
    return rounds


def site_sizes(rounds: Sequence[RoundEvidence]) -> dict[int, int]:
    return {each.site: each.rows_in for round in rounds for each in round.contributions}


def pooled_marginals(rounds: Sequence[RoundEvidence]) -> tuple[list[Marginal], Floats]:
    """Each column's distribution, and the error in one cell's share."""
    total = sum(site_sizes(rounds).values())
    histograms = [_pooled_histograms(round, total) for round in rounds]
    errors = np.sum([[each.error**-2 for each in own] for own in histograms], axis=0) ** -0.5
    return [estimate_marginal(own) for own in zip(*histograms, strict=True)], errors


def _pooled_histograms(round: RoundEvidence, total: int) -> list[Histogram]:
    sizes = np.array([budget.rows_in for budget in round.budgets], dtype=np.float64)
    variances = share_variances(round.budgets, round.counts)
    weighings = [
        site_weights(sizes, own, SHARE_SPREAD / count**0.5, total)
        for own, count in zip(variances.T, round.counts, strict=True)
    ]
    pooled = [np.full(count, 1 / count) for count in round.counts]
    for index, (contribution, budget) in enumerate(zip(round.contributions, round.budgets, strict=True)):
        histograms = Histograms(round.binnings)
        for cells in cell_blocks(round.binnings, contribution.rows.batches()):
            histograms.add(cells)
        kept = share_damping(budget, round.counts)
        for shares, counts, part, (weights, _) in zip(
            pooled, histograms.counts, kept, weighings, strict=True
        ):
            shares += weights[index] / part * (counts / contribution.rows.count - 1 / len(counts))
    return [
        Histogram(binning, shares, variance**0.5)
        for binning, shares, (_, variance) in zip(round.binnings, pooled, weighings, strict=True)
    ]


@dataclass(frozen=True, eq=False)
class Products:
    """The pool's covariance of scores is `clipped` with the clipping undone, plus `rest`."""

    clipped: Floats
    rest: Floats
    error: float
    """Of an entry of `clipped` for two scores of weight one."""


def pooled_products(study: Study, rounds: Sequence[RoundEvidence], layout: Layout) -> Products | None:
    """None where no round measured associations."""
    measured = [
        (round, contribution, budget)
        for round in rounds
        for contribution, budget in zip(round.contributions, round.budgets, strict=True)
        if budget.moment_mu
    ]
    if not measured or len(layout.pairs[0]) == 0:
        return None
    variances = product_variances([budget for *_, budget in measured], layout.clip, len(layout.weights))
    precisions = 1 / (
        variances + [0 if round.layout is layout else _TRANSLATION_ERROR**2 for round, *_ in measured]
    )
    # A site's rounds are averaged by their precision, and then the sites by `site_weights`.
    sizes = site_sizes(rounds)
    sites, owners = np.unique([contribution.site for _, contribution, _ in measured], return_inverse=True)
    parts = precisions / np.bincount(owners, precisions)[owners]
    site_variances = np.asarray(np.bincount(owners, parts**2 * variances), dtype=np.float64)
    own_sizes = np.array([sizes[site] for site in sites], dtype=np.float64)
    weights, _ = site_weights(own_sizes, site_variances, CORRELATION_SPREAD, sum(sizes.values()))

    even_means = {round: _even_means(round, layout) for round in rounds}
    clipped, rest = np.zeros((2, len(layout.weights), len(layout.weights)))
    mean = np.zeros(len(layout.weights))
    for (round, contribution, budget), weight in zip(measured, weights[owners] * parts, strict=True):
        neutral = (1 - share_damping(budget, round.counts))[layout.owners] * even_means[round]
        offset, products = _mean_products(layout, contribution.rows, neutral)
        apart = offset_kept(budget.rows_out, budget.parameters) * np.outer(offset, offset)
        factors = score_damping(budget, layout.clip, layout.weights)
        clipped += weight * (products - apart) / np.outer(factors, factors)
        # A site's offset from the pool went through its clipping only if its scores were the pool's.
        if round.layout:
            clipped += weight * apart
        else:
            rest += weight * apart
        mean += weight * offset
    return Products(clipped, rest - np.outer(mean, mean), float(weights**2 @ site_variances) ** 0.5)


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
