"""The mean products of scores, from those in the sites' rows. One pass, in constant memory."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aliquot.rows import Floats, Rows
from aliquot.samplers.table.design import Layout
from aliquot.samplers.table.fit.damping import offset_kept, score_damping, share_damping
from aliquot.samplers.table.fit.marginal import Marginal
from aliquot.samplers.table.measure import cell_blocks
from aliquot.samplers.table.pool.read_back import RoundEvidence
from aliquot.samplers.table.pool.site_weights import (
    CORRELATION_SPREAD,
    SPREAD_FACTORS,
    SizeClasses,
    product_variances,
    products_kept,
    site_weights,
)
from aliquot.study import Study

# All free to tune. The error in a correlation that comes of measuring it with other scores than the pool's.
_TRANSLATION_ERROR = 0.03
_ROWS_AT_ONCE = 4096
# Sites are compared on this many pairs of scores.
_COMPARED_PAIRS = 10
# In standard deviations: how far a site's mean of a score may well lie from the pool's.
_OFFSET_SPREAD = 0.5
# A column is taken to be blank at a site that shows less than this of the others' associations with it, where
# those would stand this many errors above the site's noise.
_BLANK_PART, _BLANK_ERRORS = 0.3, 4.0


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
    means, offsets, doubts = np.zeros((3, len(classes.sizes), len(layout.weights)))
    squares = np.concatenate([each.scores.var(axis=1) * each.binning.count for each in layout.columns])
    # Sites that gave rows in the first round come first. They have every column, or they would have declined.
    complete = {each.site for round in rounds if not round.layout for each in round.contributions}
    usual = _Usual(layout)
    for index, site in sorted(enumerate(latest), key=lambda each: each[1] not in complete):
        (round, contribution, budget), own, part = latest[site], classes.members[index], classes.parts[index]
        kept = share_damping(budget, round.counts)[layout.owners]
        offset, products = _mean_products(layout, contribution.rows, (1 - kept) * even_means[round])
        shown = np.outer(offset, offset)
        products = shown + (products - shown) / products_kept(budget.rows_out, len(offset))
        apart = offset_kept(budget.rows_out, budget.parameters) * shown
        factors = score_damping(budget, layout.clip, layout.weights)
        products = (products - apart) / np.outer(factors, factors)
        if site in complete:
            usual.add(products, variances[index])
        else:
            products = usual.filled(products, variances[index])
        clipped[own] += part * products
        # A site's offset from the pool went through its clipping only if its scores were the pool's.
        (clipped if round.layout else rest)[own] += part * apart
        means[own] += part * offset
        # Without hints, rows show a site's offset only roughly.
        if round.layout is layout:
            offsets[own] += part * offset / kept
            doubts[own] += part**2 * squares * budget.share_errors(round.counts)[layout.owners] ** 2

    weights = _product_weights(layout, classes, clipped + rest)
    mean = weights @ means
    # Sites that differ in two columns tie them together. That part can count by patients with little noise.
    offsets *= _OFFSET_SPREAD**2 / (_OFFSET_SPREAD**2 + doubts)
    missed = _between(offsets, classes.sizes) - _between(offsets, weights)
    return Products(
        np.tensordot(weights, clipped, 1) - np.outer(mean, mean),
        np.tensordot(weights, rest, 1) + missed,
        float(weights**2 @ classes.variances) ** 0.5,
    )


def _between(offsets: Floats, weights: Floats) -> Floats:
    """The covariance of the classes' mean scores."""
    centred = offsets - weights @ offsets / weights.sum()
    return np.asarray(centred.T * weights @ centred / weights.sum())


class _Usual:
    """The products at sites that have every column, to stand in where a site lacks one.

    Such a site sends the hinted shares for the column, and no associations. Those would weaken the pool's.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout, self.precision = layout, 0.0
        self.sums = np.zeros((len(layout.weights),) * 2)

    def add(self, products: Floats, variance: float) -> None:
        self.sums += products / variance
        self.precision += 1 / variance

    def filled(self, products: Floats, variance: float) -> Floats:
        if not self.precision:
            return products
        layout, usual = self.layout, self.sums / self.precision
        between = layout.owners[:, None] != layout.owners
        weights = np.outer(layout.weights, layout.weights) ** 2 * between

        def by_column(terms: Floats) -> Floats:
            return np.bincount(layout.owners, terms.sum(axis=1), len(layout.columns)).astype(np.float64)

        strengths = by_column(weights * usual**2 - between / self.precision)
        # The strongest first, since a blank column also takes from the others' associations.
        for column in np.argsort(-strengths):
            clear = strengths[column] > _BLANK_ERRORS**2 * (variance + 1 / self.precision)
            if clear and not layout.binnings[column].lattice.column.nullable:
                shown = by_column(weights * usual * products)[column] / strengths[column]
                own = (layout.owners == column) & (abs(shown) < _BLANK_PART)
                products = np.where(own[:, None] | own, usual, products)
        return products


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
