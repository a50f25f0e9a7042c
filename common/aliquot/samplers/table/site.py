"""One site's round: private measurements, then rows that follow them."""

from collections.abc import Sequence
from itertools import repeat

import numpy as np

from aliquot.privacy.randomness import Randomness
from aliquot.rows import Floats, Rows
from aliquot.samplers.table.budget import Budget, public_binnings
from aliquot.samplers.table.cells import Binning
from aliquot.samplers.table.design import Layout
from aliquot.samplers.table.fit.choose_design import choose_layout
from aliquot.samplers.table.fit.damping import offset_kept, score_damping, share_damping
from aliquot.samplers.table.fit.density import Histogram, estimate_marginal
from aliquot.samplers.table.fit.gaps import Measured, pair_stretches, stretched_products
from aliquot.samplers.table.fit.marginal import nearest_shares
from aliquot.samplers.table.fit.model import fit_model
from aliquot.samplers.table.fit.stale_scores import without_stale_scores
from aliquot.samplers.table.means import Means, gauges_of
from aliquot.samplers.table.measure import Histograms, Moments, cell_blocks, shares_of, some_batches
from aliquot.samplers.table.parameters import RELEASED
from aliquot.study import Study

# Free to tune.
_LEAST_FIT_ROWS, _MAX_FIT_ROWS = 1024, 4096
# The fit treats the noise as this much smaller than it is: smoothing is left to the coordinator.
_SLACK = 0.3
# The histograms' totals overrule the stated count where they differ from it by this many standard errors.
_CHANGE_ERRORS = 6.0


def draw_rows(
    study: Study,
    rows: Rows,
    budget: Budget,
    hinted: Layout | None,
    randomness: Randomness,
    *,
    may_decline: bool = False,
) -> Floats:
    """With `may_decline`, no rows where a column is blank and there are no hints to fill it from.

    Any values that the site sent for that column would be made up, and the pool would take them as measured.
    """
    if (measured := _measure(study, rows, budget, hinted, randomness, may_decline=may_decline)) is None:
        return np.empty((0, len(study.columns)))
    # From here on only noisy values are used.
    layout, shares, products = measured
    marginals = [column.marginal for column in layout.columns]
    kept = share_damping(budget, [len(own) for own in shares])
    evens = [np.full(len(own), (1 - part) / len(own)) for own, part in zip(shares, kept, strict=True)]
    sent = [nearest_shares(part * own + even) for own, part, even in zip(shares, kept, evens, strict=True)]
    covariance = errors = np.zeros((len(layout.weights),) * 2)
    if products is not None:
        factors = score_damping(budget, layout.clip, layout.weights)
        damping = np.outer(factors, factors)
        covariance = damping * products
        errors = _SLACK * damping * _product_errors(budget, layout)
        if hinted:
            # Hinted scores are centred on the pool, so their products include this site's offset from it.
            offset = layout.mean_scores(sent) - layout.mean_scores(evens)
            kept_apart = offset_kept(budget.rows_out, budget.parameters)
            covariance -= (1 - (1 - damping) * kept_apart) * np.outer(offset, offset)
        # Version 1's rows must stay as a released coordinator reads them.
        if hinted and budget.parameters != RELEASED:
            layout, turn = without_stale_scores(layout, sent, factors)
            covariance, errors = turn @ covariance @ turn.T, np.sqrt(turn**2 @ errors**2 @ turn.T**2)
    model = fit_model(
        study,
        layout,
        sent,
        covariance,
        errors,
        fit_rows=min(max(budget.rows_out, _LEAST_FIT_ROWS), _MAX_FIT_ROWS),
        generator=randomness.generator,
        restricted=False,
    )
    return np.concatenate(list(model.rows(marginals, budget.rows_out, randomness.generator)))


def _measure(
    study: Study,
    rows: Rows,
    budget: Budget,
    hinted: Layout | None,
    randomness: Randomness,
    *,
    may_decline: bool,
) -> tuple[Layout, Sequence[Floats], Floats | None] | None:
    """Release the histograms once, and the moments and means at most once. Where it can, one pass serves all.

    The number of rows is the budget's throughout, never the table's own. None means that the site declines.
    """
    binnings = hinted.binnings if hinted else public_binnings(study, budget.parameters)
    counted = [binning.with_gap_cell for binning in binnings]
    histograms = Histograms(binnings, budget.parameters, gap_cells=True)
    together = budget.moment_mu > 0 and budget.moment_rows == budget.rows_in
    moments = Moments(hinted) if hinted and together else None
    means = Means(gauges_of(hinted, budget), budget.mean_radius) if hinted and budget.mean_mu else None
    for batch in rows.batches():
        for cells in cell_blocks(counted, [batch]):
            histograms.add(cells)
            if moments:
                moments.add(cells)
        if means:
            means.add(batch)
    counts = histograms.noisy_counts(budget.histogram_mu, randomness)

    errors = budget.share_errors([binning.count for binning in binnings])
    growth = _growth(counts, errors, budget.rows_in)
    columns = [
        Measured(shares) if column.nullable else Measured.with_gap_cell(shares, error / growth)
        for column, shares, error in zip(
            study.columns, (shares_of(own, growth * budget.rows_in) for own in counts), errors, strict=True
        )
    ]
    if may_decline and not hinted and any(column.is_blank for column in columns):
        return None
    pooled = [own.marginal.cell_shares(own.binning) for own in hinted.columns] if hinted else repeat(None)
    shares = [column.shares(own) for column, own in zip(columns, pooled, strict=False)]
    if means:
        measured = means.release(growth * budget.rows_in, budget.mean_mu, randomness)
        for (index, gauge), mean in zip(means.gauges.items(), measured, strict=True):
            part = gauge.part(errors[index], budget.mean_error)
            shares[index] = gauge.moved(shares[index], mean * columns[index].stretch(), part)
    layout = hinted or _own_layout(
        study, budget, binnings, shares, errors * [own.stretch() for own in columns]
    )
    if not budget.moment_mu or len(layout.pairs[0]) == 0:
        return layout, shares, None

    if moments is None:
        moments = Moments(layout)
        for cells in cell_blocks(counted, some_batches(rows, budget.moment_rows, randomness, budget.rows_in)):
            moments.add(cells)
    products, both_missing = moments.noisy_means(growth * budget.moment_rows, budget.moment_mu, randomness)
    stretches = pair_stretches(columns, both_missing)[np.ix_(layout.owners, layout.owners)]
    return layout, shares, stretched_products(products, stretches, _product_errors(budget, layout))


def _growth(counts: Sequence[Floats], errors: Floats, stated: int) -> float:
    """The table's rows for each one stated: one, unless the noisy counts show that the table has changed."""
    precisions = 1 / (errors**2 * [len(own) for own in counts])
    growth = float(np.average([own.sum() / stated for own in counts], weights=precisions))
    margin = _CHANGE_ERRORS / float(precisions.sum()) ** 0.5
    return max(growth, margin) if abs(growth - 1) > margin else 1.0


def _product_errors(budget: Budget, layout: Layout) -> Floats:
    return budget.unit_error * layout.clip / np.outer(layout.weights, layout.weights)


def _own_layout(
    study: Study, budget: Budget, binnings: Sequence[Binning], shares: Sequence[Floats], errors: Floats
) -> Layout:
    """Without hints, a site chooses scores from its own noisy histograms."""
    marginals = [
        estimate_marginal([Histogram(*parts)]) for parts in zip(binnings, shares, errors, strict=True)
    ]
    return choose_layout(study, marginals, binnings, budget.unit_error)
