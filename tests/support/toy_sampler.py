"""The least that a sampler can be: randomized response on yes/no columns."""

import numpy as np

from aliquot.errors import StudyError
from aliquot.samplers import FIRST_ROUND, Draw, Example, Plan, Sampler


class ToySampler(Sampler):
    summary = "Each answer, flipped at random."
    example = Example("flags", rows=200, max_columns=2)

    def check(self, study):
        if any(column.type != "boolean" for column in study.columns):
            raise StudyError("The toy sampler takes only booleans. Drop the other columns.")

    def plan(self, study, rows_in):
        budget = {"epsilon": study.epsilon, "delta": study.delta}
        rows_out = self.most_rows(study, rows_in)
        return Plan(sampler=study.sampler, rows_in=rows_in, rows_out=rows_out, min_rows=1, **budget)

    def draw(self, study, rows, randomness, round=FIRST_ROUND, stated_count=None):
        self.check_round(study, round)
        if stated_count not in (None, rows.count):
            self.check_hides_count(study)
        flags = np.concatenate([np.empty((0, len(study.columns))), *rows.batches()]) > 0.5
        flips = randomness.generator.random(flags.shape) < 1 / (1 + np.exp(study.epsilon / flags.shape[1]))
        return Draw(1.0 * randomness.generator.permutation(flags ^ flips)[: study.row_cap])
