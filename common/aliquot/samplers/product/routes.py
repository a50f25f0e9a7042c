"""Version 2's choice between noisy counts and the paper's route, from the study and the row count alone."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from aliquot.samplers.base import Plan
from aliquot.samplers.product import counts, planning
from aliquot.samplers.product.budget import ASSUMED_PREVALENCE
from aliquot.samplers.product.distance import row_bias
from aliquot.study import Study


@lru_cache(maxsize=256)
def batch_by_counts(study: Study, rows_in: int) -> counts.Batch | None:
    """None where the paper's route is taken: it can be relied on for more rows, or counts give none."""
    batch = counts.planned_batch(study, rows_in)
    if batch is None or batch.rows == min(rows_in, study.row_cap):
        return batch
    return None if planning.reliable_rows(study, rows_in) > batch.rows else batch


def make_plan(study: Study, rows_in: int) -> Plan:
    batch, fewest = batch_by_counts(study, rows_in), counts.min_rows(study)
    if batch is None and (fewest is None or planning.reliable_rows(study, rows_in)):
        return planning.make_plan(study, rows_in, fewest if counts.gives_a_row(study, rows_in) else None)
    d = len(study.columns)
    plan = Plan(
        sampler=study.sampler,
        rows_in=rows_in,
        rows_out=0,
        epsilon=study.epsilon,
        delta=study.delta,
        min_rows=fewest,
        paper_min_rows=planning.paper_min_rows(d, study.epsilon, study.alpha),
        assumptions=(
            planning.INDEPENDENCE,
            f"Each column has its stated `prevalence`, or else {ASSUMED_PREVALENCE:.0%}. The bound on one "
            "row also holds for answers nearer to a half. The bound on all the rows is proved at these "
            "prevalences, and checked numerically nearer to a half.",
            "The rows come from noisy counts. A `prevalence` nearer to a half gives more of them. A site "
            "whose counts show a far rarer answer than planned sends fewer.",
            planning.PAPERS_FIGURE,
        ),
        details={"noisy_counts": 1, "assumed_prevalence": ASSUMED_PREVALENCE},
    )
    if batch is None:
        return replace(plan, advice=planning.advice(study, rows_in, fewest))
    anywhere = min(1.0, row_bias(counts.noise_for(study), rows_in, np.zeros(d)))
    return replace(
        plan,
        rows_out=batch.rows,
        alpha=batch.alpha,
        batch_alpha=batch.batch_alpha,
        details={**plan.details, "alpha_at_any_prevalences": anywhere},
    )
