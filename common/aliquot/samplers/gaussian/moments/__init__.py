"""`gaussian-moments`: exact noise on clipped moments, and mixing afterwards.

Read real rows:  meter.py (every Gaussian release, and the budget), start.py (stable modes)
Released values: estimate.py (the steps), clipping.py, sizing.py
Public:          schedule.py, planning.py

Proof of privacy, and the simulation of accuracy: docs/proofs/gaussian-moments.md.
"""

from dataclasses import replace

import numpy as np

from aliquot.errors import StudyError
from aliquot.privacy.gaussian import largest_mu
from aliquot.privacy.randomness import Randomness
from aliquot.rows import Rows
from aliquot.samplers.base import FIRST_ROUND, Draw, Example, Plan, Round, Sampler
from aliquot.samplers.gaussian import promises
from aliquot.samplers.gaussian.bounded import mix
from aliquot.samplers.gaussian.moments import planning
from aliquot.samplers.gaussian.moments.estimate import Estimate, estimate
from aliquot.samplers.gaussian.moments.meter import Budget, Meter
from aliquot.samplers.gaussian.moments.schedule import MAX_PASSES
from aliquot.samplers.gaussian.moments.sizing import rows_from
from aliquot.samplers.gaussian.moments.start import found_frame, stated_frame
from aliquot.samplers.gaussian.staged import StagedSampler
from aliquot.study import Column, Study

# The simulation cannot tell smaller distances from none.
MIN_ALPHA = 0.01
# About three times what one pass took on one core: for each cell, for each product of two cells in a row,
# and for the exact noise on each pair of columns.
_SECONDS_PER_CELL, _SECONDS_PER_PRODUCT, _SECONDS_PER_PAIR = 8e-8, 6e-9, 6e-5


class MomentsSampler(Sampler):
    summary = (
        "Nearly independent draws from any Gaussian population, from a few thousand patients. "
        "How near they come (alpha) is simulated, not proved."
    )
    fitness = replace(
        StagedSampler.fitness,
        good_for=(
            "Means, covariances and linear regressions, if the columns are jointly Gaussian. "
            "The rows' distance from independent draws (alpha) is simulated, not proved.",
        ),
    )
    example = Example("measurements", 5_000)

    def check(self, study: Study) -> None:
        promises.check_columns_and_budget(study)
        if study.alpha < MIN_ALPHA:
            raise StudyError(
                f"The alpha of the {study.sampler} sampler is simulated, and only down to {MIN_ALPHA:g}. "
                'Raise alpha, or set sampler = "gaussian-bounded", whose alpha is proved.'
            )
        stated_frame(study)

    def plan(self, study: Study, rows_in: int) -> Plan:
        return planning.make_plan(study, rows_in)

    def can_draw(self, study: Study, rows_in: int) -> bool:
        return planning.typical_rows(study, rows_in) > 0

    def gaussian_mu(self, study: Study) -> float | None:
        return None if planning.needs_modes(study) else largest_mu(study.epsilon, study.delta)

    def explain_shortfall(self, study: Study, rows_in: int, rows_out: int) -> str | None:
        if rows_out:
            return None
        return (
            f"The {study.sampler} sampler declines a table with a column that is constant, nearly all one "
            "value or gaps, or a weighted sum of others. It may also decline a table that is barely large "
            'enough. Leave such a column out, or set sampler = "table".'
        )

    def gap_becomes(self, study: Study, column: Column) -> str:
        return "a private estimate of the column's mean"

    def seconds_for_passes(self, study: Study, rows_in: int) -> float:
        d = len(study.columns)
        per_row = d * _SECONDS_PER_CELL + d**2 * _SECONDS_PER_PRODUCT
        return MAX_PASSES * (rows_in * per_row + d**2 * _SECONDS_PER_PAIR)

    def draw(
        self,
        study: Study,
        rows: Rows,
        randomness: Randomness,
        round: Round = FIRST_ROUND,
        stated_count: int | None = None,
    ) -> Draw:
        self.check_round(study, round)
        if stated_count not in (None, rows.count):
            self.check_hides_count(study)
        found = self.estimate(study, rows, randomness) if self.can_draw(study, rows.count) else None
        if found is None:
            return Draw.decline(study)
        rows_out = min(study.row_cap, rows_from(found.worth, rows.count, len(study.columns), study.alpha))
        if not rows_out:
            return Draw.decline(study)
        scatter = (found.worth - 1) * found.covariance
        mixed = mix(found.mean, scatter, found.worth, rows_out, randomness.generator)
        return Draw(found.frame.publish(study, mixed))

    def estimate(self, study: Study, rows: Rows, randomness: Randomness) -> Estimate | None:
        """The private part of a draw, which spends the study's whole budget. None declines."""
        schedule = planning.schedule_for(study, rows.count)
        budget = Budget(schedule.mu)
        start = stated_frame(study) or found_frame(rows, schedule, budget, randomness)
        if start is None:
            return None
        # A frame can overflow. It then reads every row as its centre, and the draw declines.
        with np.errstate(all="ignore"):
            return estimate(Meter(rows, budget, randomness), schedule, start)
