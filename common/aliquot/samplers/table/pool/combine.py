"""The coordinator's work: hints for the next round, and one model of all the sites. Post-processing only."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from aliquot.privacy.randomness import Randomness, keyed_generator
from aliquot.rows import Floats, Rows, StreamedRows
from aliquot.samplers.base import Contribution, Pool
from aliquot.samplers.table import hints
from aliquot.samplers.table.budget import Budget, budget_of, public_binnings, round_count
from aliquot.samplers.table.design import Layout
from aliquot.samplers.table.fit.choose_design import choose_layout, quantile_binning
from aliquot.samplers.table.fit.gaps import without_doubtful_gaps
from aliquot.samplers.table.fit.marginal import Marginal
from aliquot.samplers.table.fit.model import BLOCK_ROWS, Model, fit_model
from aliquot.samplers.table.parameters import RELEASED, Parameters
from aliquot.samplers.table.pool.effective_rows import accuracy_of
from aliquot.samplers.table.pool.read_back import (
    Products,
    RoundEvidence,
    by_round,
    pooled_marginals,
    pooled_products,
    site_sizes,
)
from aliquot.samplers.table.pool.shrinkage import denoise
from aliquot.study import Study

# Free to tune. The second keeps a score that is nearly always zero from dividing by zero.
_REFITS = 3
_LEAST_SQUARE = 1e-3


def next_hints(study: Study, earlier: Sequence[Contribution], parameters: Parameters = RELEASED) -> bytes:
    """The layout that suits the noise of the last round, if the sites seen so far answer it."""
    rounds = by_round(study, earlier)
    if not rounds:
        return b""
    sizes = list(site_sizes(rounds).values())
    # Pooled, the sites have about the noise of one site of this size.
    budget = budget_of(study, round_count(study), round(sum(sizes) / len(sizes) ** 0.5), parameters)
    return hints.encode(study, _layout_for(study, pooled_marginals(rounds)[0], budget))


def _layout_for(study: Study, marginals: Sequence[Marginal], budget: Budget) -> Layout:
    errors = budget.share_errors([binning.count for binning in public_binnings(study, budget.parameters)])
    binnings = [quantile_binning(marginal, error) for marginal, error in zip(marginals, errors, strict=True)]
    return choose_layout(study, marginals, binnings, budget.unit_error)


def _typical_budget(round: RoundEvidence) -> Budget:
    """That of the site which holds the middle patient."""
    budgets = sorted(round.budgets, key=lambda budget: budget.rows_in)
    patients = np.cumsum([budget.rows_in for budget in budgets])
    return budgets[int(np.searchsorted(patients, patients[-1] / 2))]


def pool_rows(study: Study, contributions: Sequence[Contribution], randomness: Randomness) -> Pool:
    rounds = by_round(study, contributions)
    marginals, share_errors = pooled_marginals(rounds)
    # Without hints each site chose its own layout, so the pool takes one like a typical site's.
    layout = rounds[-1].layout or _layout_for(study, marginals, _typical_budget(rounds[-1]))
    marginals = list(map(without_doubtful_gaps, marginals, share_errors))
    model = _fit(
        study, layout, marginals, share_errors, pooled_products(study, rounds, layout), randomness.generator
    )

    def stream(count: int) -> Rows:
        key = randomness.new_key()
        return StreamedRows(count, lambda: model.rows(marginals, count, keyed_generator(key)))

    answers = [
        (each.site, each.round.number, each.rows_in) for round in rounds for each in round.contributions
    ]
    accuracy = accuracy_of(study, answers, [budget for round in rounds for budget in round.budgets])
    return Pool(stream(accuracy.rows), accuracy.effective_rows, stream(accuracy.effective_rows))


def _fit(
    study: Study,
    layout: Layout,
    marginals: Sequence[Marginal],
    share_errors: Floats,
    measured: Products | None,
    generator: np.random.Generator,
) -> Model:
    """The model whose rows, clipped as the sites clipped theirs, would give the measured products."""
    shares = [
        marginal.cell_shares(binning) for marginal, binning in zip(marginals, layout.binnings, strict=True)
    ]
    fit = partial(fit_model, study, layout, shares, fit_rows=BLOCK_ROWS, generator=generator)
    nothing = np.zeros((len(layout.weights),) * 2)
    model = fit(nothing, nothing)
    if measured is None:
        return model

    # A rare level's associations are only as well known as its share, which sets its score's variance.
    doubts = (share_errors[layout.owners] * np.maximum(layout.kurtoses - 3, 0)) ** 2
    between = layout.owners[:, None] != layout.owners
    within = block_diag(
        *(_covariance(column.scores, own) for column, own in zip(layout.columns, shares, strict=True))
    )
    outcome = study.column_names.index(study.outcome) if study.outcome else None
    for _ in range(_REFITS):
        slope, offset = _clipping_effect(
            layout, layout.scores_of(model.draw_cells(2 * BLOCK_ROWS, generator))
        )
        errors = measured.error / np.outer(layout.weights, layout.weights) / slope
        unclipped = (measured.clipped - offset) / slope + measured.rest
        covariance = denoise(layout, unclipped * between + within, errors, outcome)
        model = fit(covariance, np.sqrt(errors**2 + covariance**2 * np.add.outer(doubts, doubts)))
    return model


def _covariance(scores: Floats, shares: Floats) -> Floats:
    centred = scores - (scores @ shares)[:, None]
    covariance: Floats = centred * shares @ centred.T
    return covariance


def _clipping_effect(layout: Layout, scores: Floats) -> tuple[Floats, Floats]:
    """Near these rows' distribution, clipped mean products are about offset + slope × covariance."""
    count = scores.shape[1]
    kept = layout.clip / np.maximum(layout.weights**2 @ scores**2, layout.clip)
    squares = scores**2 + _LEAST_SQUARE
    slope = (squares * kept) @ squares.T / (squares @ squares.T)
    centred = scores - scores.mean(axis=1, keepdims=True)
    return slope, ((centred * kept) @ centred.T - slope * (centred @ centred.T)) / count
