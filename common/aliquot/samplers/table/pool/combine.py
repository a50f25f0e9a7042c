"""The coordinator's work: hints for the next round, and one model of all the sites. Post-processing only."""

from collections.abc import Sequence

import numpy as np

from aliquot.privacy.randomness import Randomness, keyed_generator
from aliquot.rows import Rows, StreamedRows
from aliquot.samplers.base import Contribution, Pool
from aliquot.samplers.table import hints
from aliquot.samplers.table.budget import Budget, pooled_budget, public_binnings
from aliquot.samplers.table.design import Layout
from aliquot.samplers.table.fit.choose_design import choose_layout, quantile_binning
from aliquot.samplers.table.fit.gaps import without_doubtful_gaps
from aliquot.samplers.table.fit.marginal import Marginal
from aliquot.samplers.table.pool.associations import fit_associations
from aliquot.samplers.table.pool.effective_rows import accuracy_of
from aliquot.samplers.table.pool.marginals import pooled_marginals
from aliquot.samplers.table.pool.products import pooled_products
from aliquot.samplers.table.pool.read_back import RoundEvidence, by_round, site_sizes
from aliquot.study import Study


def next_hints(study: Study, earlier: Sequence[Contribution]) -> bytes:
    """The layout that suits the noise of the last round, if the sites seen so far answer it.

    It is the same for all versions, so that their samples are in the same cells.
    """
    rounds = by_round(study, earlier)
    if not rounds:
        return b""
    budget = pooled_budget(study, list(site_sizes(rounds).values()))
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
    model = fit_associations(
        study, layout, marginals, share_errors, pooled_products(study, rounds, layout), randomness.generator
    )

    def stream(count: int) -> Rows:
        key = randomness.new_key()
        return StreamedRows(count, lambda: model.rows(marginals, count, keyed_generator(key)))

    answers = [
        (each.site, each.round.number, each.rows_in) for round in rounds for each in round.contributions
    ]
    accuracy = accuracy_of(study, answers, [budget for round in rounds for budget in round.budgets])
    worth = accuracy.effective_rows
    return Pool(stream(accuracy.rows), worth, stream(worth), accuracy.marginal_effective_rows)
