"""One site's round: two private measurements, then rows that follow them."""

from collections.abc import Sequence

import numpy as np

from aliquot.privacy.randomness import Randomness
from aliquot.rows import Floats, Rows
from aliquot.samplers.table.budget import Budget, public_binnings
from aliquot.samplers.table.cells import Binning
from aliquot.samplers.table.design import Layout
from aliquot.samplers.table.fit.choose_design import choose_layout
from aliquot.samplers.table.fit.damping import offset_kept, score_damping, share_damping
from aliquot.samplers.table.fit.density import Histogram, estimate_marginal
from aliquot.samplers.table.fit.marginal import nearest_shares
from aliquot.samplers.table.fit.model import fit_model
from aliquot.samplers.table.measure import Histograms, Moments, cell_blocks, some_batches
from aliquot.study import Study

# Free to tune.
_LEAST_FIT_ROWS, _MAX_FIT_ROWS = 1024, 4096
# The fit treats the noise as this much smaller than it is: smoothing is left to the coordinator.
_SLACK = 0.3


def draw_rows(
    study: Study, rows: Rows, budget: Budget, hinted: Layout | None, randomness: Randomness
) -> Floats:
    layout, shares, products = _measure(study, rows, budget, hinted, randomness)
    # From here on only noisy values are used.
    kept = share_damping(budget, [len(own) for own in shares])
    evens = [np.full(len(own), (1 - part) / len(own)) for own, part in zip(shares, kept, strict=True)]
    sent = [nearest_shares(part * own + even) for own, part, even in zip(shares, kept, evens, strict=True)]
    covariance = errors = np.zeros((len(layout.weights),) * 2)
    if products is not None:
        factors = score_damping(budget, layout.clip, layout.weights)
        damping = np.outer(factors, factors)
        covariance = damping * products
        errors = _SLACK * damping * budget.unit_error * layout.clip / np.outer(layout.weights, layout.weights)
        if hinted:
            # Hinted scores are centred on the pool, so their products include this site's offset from it.
            offset = layout.mean_scores(sent) - layout.mean_scores(evens)
            kept_apart = offset_kept(budget.rows_out, budget.parameters)
            covariance -= (1 - (1 - damping) * kept_apart) * np.outer(offset, offset)
    model = fit_model(
        study,
        layout,
        sent,
        covariance,
        errors,
        fit_rows=min(max(budget.rows_out, _LEAST_FIT_ROWS), _MAX_FIT_ROWS),
        generator=randomness.generator,
    )
    marginals = [column.marginal for column in layout.columns]
    return np.concatenate(list(model.rows(marginals, budget.rows_out, randomness.generator)))


def _measure(
    study: Study, rows: Rows, budget: Budget, layout: Layout | None, randomness: Randomness
) -> tuple[Layout, Sequence[Floats], Floats | None]:
    """Release the histograms once and the moments at most once. Where it can, one pass serves both."""
    binnings = layout.binnings if layout else public_binnings(study, budget.parameters)
    histograms = Histograms(binnings, budget.parameters)
    together = budget.moment_mu > 0 and budget.moment_rows == rows.count
    moments = Moments(layout) if layout and together else None
    for cells in cell_blocks(binnings, rows.batches()):
        histograms.add(cells)
        if moments:
            moments.add(cells)
    shares = histograms.release(rows.count, budget.histogram_mu, randomness)
    layout = layout or _own_layout(study, budget, binnings, shares)
    if not budget.moment_mu or len(layout.pairs[0]) == 0:
        return layout, shares, None

    if moments is None:
        moments = Moments(layout)
        for cells in cell_blocks(binnings, some_batches(rows, budget.moment_rows, randomness)):
            moments.add(cells)
    return layout, shares, moments.release(budget.moment_rows, budget.moment_mu, randomness)


def _own_layout(
    study: Study, budget: Budget, binnings: Sequence[Binning], shares: Sequence[Floats]
) -> Layout:
    """Without hints, a site chooses scores from its own noisy histograms."""
    errors = budget.share_errors([binning.count for binning in binnings])
    marginals = [
        estimate_marginal([Histogram(*parts)]) for parts in zip(binnings, shares, errors, strict=True)
    ]
    return choose_layout(study, marginals, binnings, budget.unit_error)
