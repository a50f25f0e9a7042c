"""The synthetic rows that stand in for the patients while an answer is worked out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from aliquot.question import Formula, formulas_of
from aliquot.rows import Floats, legalise
from aliquot.samplers.base import Pool
from aliquot.samplers.table.questions.measure import Observed, observe
from aliquot.samplers.table.questions.models import Model, model_of
from aliquot.study import Study

# All free to tune.
_MAX_ROWS, _MAX_CELLS = 60_000, 3_000_000
# A pool's word on how a regression's outcome behaves in the tails is often wrong even in sign. So this share
# of the rows takes its outcome from the question's own model.
_REDRAWN_SHARE = 0.75
# What clipping takes then rests less on the pool than on the model. It counts as known from this many times
# the pool's worth, but from no more rows than this: real tables depart that far from their models.
_TAIL_FACTOR, _MAX_TAIL_WORTH = 2.0, 1_000
# A number's mean has no model to lean on, and the far tail is what a pool knows least.
_MEAN_TAIL_FACTOR = 0.25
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
    redrawn: NDArray[np.bool_]
    opposite: NDArray[np.bool_]
    with_gaps: NDArray[np.bool_]
    worth: float
    """The number of real rows that would be as close to the sites' rows."""

    def tail_worth(self, formula: Formula) -> float:
        """The same for what clipping takes from this question."""
        pool_alone = formula.question.model == "mean" and formula.outcome.kind != "boolean"
        return min(_TAIL_FACTOR * self.worth, _MAX_TAIL_WORTH) * (_MEAN_TAIL_FACTOR if pool_alone else 1)

    @classmethod
    def of(cls, study: Study, pool: Pool) -> "Reference":
        rows = legalise(study, _first_rows(pool, min(_MAX_ROWS, _MAX_CELLS // len(study.columns))))
        count, formulas = len(rows), formulas_of(study)
        # The rows are synthetic, so a fixed seed gives nothing away.
        generator = np.random.default_rng(0)
        sources = np.r_[np.arange(count), generator.integers(count, size=2 * _COPIES)]
        kinds = np.repeat([0, 1, 2], [count, _COPIES, _COPIES])
        weights = np.where(kinds, _COPIES_WORTH / _COPIES, 1.0)
        weights /= weights.sum()
        redrawn = (generator.random(len(kinds)) < _REDRAWN_SHARE) & (kinds == 0)
        # The same for all questions, so that those with one outcome go on agreeing about it.
        chances = generator.random(len(kinds))
        observed, models = [], []
        for formula, seen in zip(formulas, observe(study, formulas, rows), strict=True):
            altered = kinds * (generator.random(len(kinds)) < 0.5)
            members = seen.members[sources] & (altered != 2)
            outcome = seen.outcome[sources]
            if formula.outcome.kind == "boolean":
                outcome = np.where(altered == 1, 1 - outcome, outcome)
            parts = (own * members for own in (outcome, seen.time[sources], seen.terms[:, sources]))
            own = Observed(members, *parts)
            if is_asked := model_of(formula, seen, np.ones(count)) is not None:
                drawn = _from_model(Model(formula, own, weights), weights, chances)
                own = replace(own, outcome=np.where(redrawn, drawn, own.outcome))
            observed.append(own)
            models.append(Model(formula, own, weights) if is_asked else None)
        worth = min(pool.effective_rows, count)
        return cls(formulas, rows, observed, models, weights, redrawn, kinds == 1, kinds == 2, worth)


def _from_model(model: Model, weights: Floats, chances: Floats) -> Floats:
    """Outcomes for which a logistic model holds, or a linear model of a number. Others stay as they are."""
    outcome, chances = model.observed.outcome.copy(), chances[model.members]
    if model.kind == "logistic":
        outcome[model.members] = chances < model.fit(weights).expected
    elif model.kind == "linear" and model.formula.outcome.kind != "boolean":
        expected = model.fit(weights).expected
        outcome[model.members] = expected + np.sort(model.outcome - expected)[chances.argsort().argsort()]
    return outcome


def _first_rows(pool: Pool, most: int) -> Floats:
    batches, count = [], 0
    for batch in pool.rows.batches():
        batches.append(batch[: most - count])
        if (count := count + len(batch)) >= most:
            break
    return np.concatenate(batches)
