"""The synthetic rows that stand in for the patients while an answer is worked out."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from aliquot.question import Formula, formulas_of
from aliquot.rows import Floats
from aliquot.samplers.base import Pool
from aliquot.samplers.table.questions.measure import Observed, observe
from aliquot.samplers.table.questions.models import Model, model_of
from aliquot.study import Study

# All free to tune.
_MAX_ROWS, _MAX_CELLS = 60_000, 3_000_000
# Altered copies stand for patients of kinds that the pool may lack. So many have the opposite outcome, and
# as many have a gap. Each kind weighs as much as a few rows, until the sites' sums ask for more.
_COPIES, _COPIES_WORTH = 1_000, 2.0


@dataclass(frozen=True, eq=False)
class Reference:
    """The pool's first `rows` as each question sees them, followed by the altered copies."""

    formulas: Sequence[Formula]
    rows: Floats
    observed: Sequence[Observed]
    models: Sequence[Model | None]
    weights: Floats
    with_gaps: NDArray[np.bool_]
    worth: float
    """The number of real rows that would be as close to the sites' rows."""

    @classmethod
    def of(cls, study: Study, pool: Pool) -> "Reference":
        rows = _first_rows(pool, min(_MAX_ROWS, _MAX_CELLS // len(study.columns)))
        count, formulas = len(rows), formulas_of(study)
        # The rows are synthetic, so a fixed seed gives nothing away.
        generator = np.random.default_rng(0)
        sources = np.r_[np.arange(count), generator.integers(count, size=2 * _COPIES)]
        kinds = np.repeat([0, 1, 2], [count, _COPIES, _COPIES])
        weights = np.where(kinds, _COPIES_WORTH / _COPIES, 1.0)
        weights /= weights.sum()
        observed, models = [], []
        for formula, seen in zip(formulas, observe(study, formulas, rows), strict=True):
            altered = kinds * (generator.random(len(kinds)) < 0.5)
            members = seen.members[sources] & (altered != 2)
            outcome = seen.outcome[sources]
            if formula.outcome.kind == "boolean":
                outcome = np.where(altered == 1, 1 - outcome, outcome)
            parts = (own * members for own in (outcome, seen.time[sources], seen.terms[:, sources]))
            observed.append(Observed(members, *parts))
            enough = model_of(formula, seen, np.ones(count))
            models.append(enough and model_of(formula, observed[-1], weights))
        return cls(formulas, rows, observed, models, weights, kinds == 2, min(pool.effective_rows, count))


def _first_rows(pool: Pool, most: int) -> Floats:
    batches, count = [], 0
    for batch in pool.rows.batches():
        batches.append(batch[: most - count])
        if (count := count + len(batch)) >= most:
            break
    return np.concatenate(batches)
