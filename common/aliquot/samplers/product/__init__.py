"""Independent yes/no columns. Proofs: docs/proofs/product.md and docs/proofs/product-counts.md.

The paper's route  reads real rows: tally.py (one pass), pilot.py (bounds on each prevalence), truncation.py
                   public: bounds.py, calibration.py (the most rows that are private), planning.py
Noisy counts       counts.py, and distance.py for its accuracy
Both               budget.py, noise.py; routes.py chooses between them

No constant is part of the protocol. One that is "free to tune" was chosen by hand. It never bears
on privacy.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from aliquot.column import Column, levels_of
from aliquot.errors import StudyError
from aliquot.privacy.randomness import Randomness
from aliquot.rows import Integers, Rows
from aliquot.samplers.base import (
    FIRST_VERSION,
    UNEQUAL_SHARES,
    Draw,
    Example,
    Fitness,
    Forecast,
    Plan,
    Round,
    Sampler,
)
from aliquot.samplers.product import budget, counts, routes
from aliquot.samplers.product.calibration import largest_recipe, urns_for
from aliquot.samplers.product.pilot import Rung, climb
from aliquot.samplers.product.planning import make_plan, worth_drawing
from aliquot.samplers.product.tally import Tally
from aliquot.study import Study


class PaperProductSampler(Sampler):
    """Version 1, which has the paper's route alone."""

    summary = (
        "Yes/no columns, each drawn by itself: keeps every prevalence and no association between columns."
    )
    fitness = Fitness(
        ("The prevalence of each column.",),
        ("Any association between columns. The sampler treats them as independent.", UNEQUAL_SHARES),
    )
    example = Example("flags", 15_000)

    def check(self, study: Study) -> None:
        for column in study.columns:
            if not column.has_two_values:
                raise StudyError(
                    f"The column {column.name!r} is not a boolean, a category of two levels or an integer "
                    'from 0 to 1, and the product sampler takes no others. Drop it or use sampler = "table".'
                )
            if column.nullable:
                raise StudyError(
                    f"The column {column.name!r} is nullable, and the product sampler gives no missing "
                    "values. Remove `nullable` (a missing cell then counts as no, or as the first level) "
                    'or use sampler = "table".'
                )

    def plan(self, study: Study, rows_in: int) -> Plan:
        return make_plan(study, rows_in)

    def at_version(self, version: int) -> "PaperProductSampler":
        return PaperProductSampler() if version == FIRST_VERSION else self

    def gap_becomes(self, study: Study, column: Column) -> str:
        return next(iter(levels_of(column)), "0")

    def can_draw(self, study: Study, rows_in: int) -> bool:
        return worth_drawing(study, rows_in)

    def draw(
        self,
        study: Study,
        rows: Rows,
        randomness: Randomness,
        round: Round | None = None,
        stated_count: int | None = None,
    ) -> Draw:
        round = round or Round(version=self.versions[-1])
        self.check_round(study, round)
        if stated_count not in (None, rows.count):
            self.check_hides_count(study)
        return self.at_version(round.version).draw_rows(study, rows, randomness)

    def draw_rows(self, study: Study, rows: Rows, randomness: Randomness) -> Draw:
        if not worth_drawing(study, rows.count):
            return Draw.decline(study)
        tally = Tally(rows, len(study.columns), budget.rung_sizes(study, rows.count), randomness.new_key())

        def measure(rung: Rung) -> Integers:
            ones = np.sum([rung.count(flags) for flags in tally.rung(rung.number)], axis=0)
            return rung.noise.release(ones, randomness)

        pilot = climb(study, rows.count, measure)
        flipped = pilot.bounds.flipped
        urns = urns_for(study, pilot.bounds, rows.count, pilot.rows_left)
        recipe = largest_recipe(study, urns, pilot.bounds.upper)
        if recipe is None:
            return Draw.decline(study)
        ones = tally.counts_past(pilot.rungs_used, flipped, recipe.truncation)
        bits = urns.draw(ones, recipe.rows, randomness.generator)
        return Draw((bits.T ^ flipped).astype(np.float64))

    def forecast(self, study: Study, site_rows: Sequence[int]) -> Forecast:
        warning = "The product sampler keeps no association: every correlation comes out near zero."
        return replace(super().forecast(study, site_rows), correlation_error=None, warnings=(warning,))


class ProductSampler(PaperProductSampler):
    """Version 2 takes noisy counts wherever the paper's route would not give more rows."""

    versions = (FIRST_VERSION, 2)

    def plan(self, study: Study, rows_in: int) -> Plan:
        return routes.make_plan(study, rows_in)

    def can_draw(self, study: Study, rows_in: int) -> bool:
        return counts.gives_a_row(study, rows_in) or super().can_draw(study, rows_in)

    def explain_shortfall(self, study: Study, rows_in: int, rows_out: int) -> str | None:
        batch = routes.batch_by_counts(study, rows_in)
        if batch is None or rows_out >= batch.rows:
            return None
        return (
            "There are fewer rows than planned, because the noisy counts show an answer far rarer than its "
            "column's `prevalence`. The plan's bound on all the rows together does not hold. State each "
            "`prevalence` from published figures, or leave the rarest columns out."
        )

    def draw_rows(self, study: Study, rows: Rows, randomness: Randomness) -> Draw:
        batch = routes.batch_by_counts(study, rows.count)
        if batch is None:
            return super().draw_rows(study, rows, randomness)
        return Draw(counts.draw_bits(study, rows, batch.rows, randomness).T.astype(np.float64))
