"""The coordinator's work: hints for the next round, and one model of all the sites. Post-processing only."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from aliquot.privacy.randomness import Randomness, keyed_generator
from aliquot.rows import Floats, Rows, StreamedRows
from aliquot.samplers.base import Contribution, Pool
from aliquot.samplers.table import hints
from aliquot.samplers.table.accuracy import accuracy_of
from aliquot.samplers.table.budget import budget_of, round_count
from aliquot.samplers.table.denoise import shrink
from aliquot.samplers.table.evidence import (
    RoundEvidence,
    by_round,
    pooled_marginals,
    pooled_products,
    site_sizes,
)
from aliquot.samplers.table.layout import Layout
from aliquot.samplers.table.marginal import Marginal
from aliquot.samplers.table.model import BLOCK_ROWS, Model
from aliquot.samplers.table.scores import choose_layout, quantile_binning
from aliquot.samplers.table.synthesis import synthesise
from aliquot.study import Study

_REFITS = 2
_FIT_ROWS = 8192
_DOUBT = 1


def next_hints(study: Study, earlier: Sequence[Contribution]) -> bytes:
    rounds = by_round(study, earlier)
    return hints.encode(study, _layout_for(study, rounds, pooled_marginals(rounds)[0])) if rounds else b""


def _layout_for(study: Study, rounds: Sequence[RoundEvidence], marginals: Sequence[Marginal]) -> Layout:
    """The layout that suits the noise of the last round, if the sites seen so far answer it."""
    sizes = list(site_sizes(rounds).values())
    # Equal sites give the noise of one site of this size.
    budget = budget_of(study, round_count(study), max(1, round(sum(sizes) / len(sizes) ** 0.5)))
    errors = budget.share_errors(rounds[-1].counts)
    binnings = [quantile_binning(marginal, error) for marginal, error in zip(marginals, errors, strict=True)]
    return choose_layout(study, marginals, binnings, budget.unit_error)


def pool_rows(study: Study, contributions: Sequence[Contribution], randomness: Randomness) -> Pool:
    rounds = by_round(study, contributions)
    marginals, share_errors = pooled_marginals(rounds)
    layout = rounds[-1].layout or _layout_for(study, rounds, marginals)
    model = _fit(
        study, layout, marginals, share_errors, pooled_products(study, rounds, layout), randomness.generator
    )

    def stream(count: int) -> Rows:
        key = randomness.new_key()
        return StreamedRows(count, lambda: synthesise(study, model, marginals, count, keyed_generator(key)))

    answers = [
        (each.site, each.round.number, each.rows_in) for round in rounds for each in round.contributions
    ]
    accuracy = accuracy_of(study, answers)
    return Pool(stream(accuracy.rows), accuracy.effective_rows, stream(accuracy.effective_rows))


def _fit(
    study: Study,
    layout: Layout,
    marginals: Sequence[Marginal],
    share_errors: Floats,
    measured: tuple[Floats, float] | None,
    generator: np.random.Generator,
) -> Model:
    """The model whose rows, clipped as the sites clipped theirs, would give the measured products."""
    shares = [
        marginal.cell_shares(binning) for marginal, binning in zip(marginals, layout.binnings, strict=True)
    ]
    fit = partial(Model, study, layout, shares, fit_rows=_FIT_ROWS, generator=generator)
    nothing = np.zeros((len(layout.weights),) * 2)
    model = fit(nothing, nothing)
    if measured is None:
        return model
    products, error = measured
    # A rare level's associations are only as well known as its share, which sets its score's variance.
    doubts = share_errors[layout.owners] ** 2 * np.concatenate(
        [np.var(column.scores**2, axis=1) * column.binning.count for column in layout.columns]
    )
    for _ in range(_REFITS):
        slope, offset = _clipping_effect(layout, layout.scores_of(model.draw_cells(BLOCK_ROWS, generator)))
        errors = error / np.outer(layout.weights, layout.weights) / slope
        covariance = shrink(layout, (products - offset) / slope, errors)
        model = fit(covariance, np.sqrt(errors**2 + _DOUBT * covariance**2 * np.add.outer(doubts, doubts)))
    return model


def _clipping_effect(layout: Layout, scores: Floats) -> tuple[Floats, Floats]:
    """Near these rows' distribution, clipped mean products are about offset + slope × covariance."""
    count = scores.shape[1]
    kept = layout.clip / np.maximum(layout.weights**2 @ scores**2, layout.clip)
    squares = scores**2 + 1e-3
    slope = (squares * kept) @ squares.T / (squares @ squares.T)
    centred = scores - scores.mean(axis=1, keepdims=True)
    return slope, ((centred * kept) @ centred.T - slope * (centred @ centred.T)) / count
