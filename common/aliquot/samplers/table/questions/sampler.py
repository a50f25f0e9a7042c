"""The `table` sampler for a study with questions: its own rounds, and then two that answer them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from aliquot.errors import HintError, StudyError
from aliquot.privacy.randomness import Randomness, keyed_generator
from aliquot.rows import Rows
from aliquot.samplers.base import (
    FIRST_ROUND,
    FIRST_VERSION,
    Contribution,
    Draw,
    Forecast,
    Plan,
    Pool,
    Round,
    Start,
)
from aliquot.samplers.table.measure import noisy_count
from aliquot.samplers.table.questions import hints, rounds
from aliquot.samplers.table.questions.agreement import agreeing
from aliquot.samplers.table.questions.answers import answers_of
from aliquot.samplers.table.questions.design import choose_hints
from aliquot.samplers.table.questions.estimate import Estimator
from aliquot.samplers.table.questions.evidence import carriage_of, evidence_of
from aliquot.samplers.table.questions.forecast import forecast_answers
from aliquot.samplers.table.questions.measure import noisy_sum
from aliquot.samplers.table.questions.reference import Reference
from aliquot.samplers.table.sampler import TableSampler
from aliquot.study import Study


@dataclass(frozen=True)
class QuestionSampler(TableSampler):
    start: Start | None = None

    def starting_from(self, start: Start) -> "QuestionSampler":
        return replace(self, start=start)

    def rounds(self, study: Study) -> int:
        return rounds.pool_rounds(study) + len(rounds.SHARES)

    def carries_answers(self, study: Study, number: int) -> bool:
        return number > rounds.pool_rounds(study)

    def most_rows_in_round(self, study: Study, rows_in: int, number: int) -> int:
        if self.carries_answers(study, number):
            return rounds.most_rows(study, rows_in)
        return self.most_rows(study, rows_in)

    def plan(self, study: Study, rows_in: int) -> Plan:
        if not study.follows:
            return super().plan(study, rows_in)
        return Plan(
            sampler=study.sampler,
            rows_in=rows_in,
            rows_out=rounds.most_rows(study, rows_in) if rows_in else 0,
            epsilon=study.epsilon,
            delta=study.delta,
            min_rows=1,
            assumptions=("The rows only carry the answers, and stand for no patients.",),
            advice=() if rows_in else ("The table needs at least one row.",),
            details={"rounds": self.rounds(study), "mu": self.gaussian_mu(study)},
        )

    def forecast(self, study: Study, site_rows: Sequence[int]) -> Forecast:
        nothing = Forecast(rows=0, effective_rows=0, proportion_error=None, correlation_error=None)
        pooled = nothing if study.follows else super().forecast(study, site_rows)
        return replace(pooled, answers=forecast_answers(study, site_rows))

    def check_round(self, study: Study, round: Round) -> None:
        if not 1 <= round.number <= self.rounds(study):
            raise HintError(
                f"The study has {self.rounds(study)} rounds, so there is no round {round.number}."
            )
        if not self.carries_answers(study, round.number):
            super().check_round(study, round)
            return
        self.check_version(study, round.version)
        if round.hints:
            hints.decode(study, round.hints)

    def private_count(
        self, study: Study, rows: Rows, randomness: Randomness, round: Round = FIRST_ROUND
    ) -> int:
        self.check_round(study, round)
        if not self.carries_answers(study, round.number):
            return super().private_count(study, rows, randomness, round)
        return noisy_count(rows.count, rounds.round_mu(study, round.number), randomness)

    def draw(
        self,
        study: Study,
        rows: Rows,
        randomness: Randomness,
        round: Round = FIRST_ROUND,
        stated_count: int | None = None,
    ) -> Draw:
        self.check_round(study, round)
        if not self.carries_answers(study, round.number):
            return super().draw(study, rows, randomness, round, stated_count)
        count = rows.count if stated_count is None else stated_count
        if not round.hints or not self.can_draw(study, count):
            return Draw.decline(study)
        hinted = hints.decode(study, round.hints)
        total = noisy_sum(study, rows, hinted, rounds.round_mu(study, round.number), randomness)
        # From here on only noisy values are used.
        return Draw(carriage_of(study, round.number, hinted, count).rows(total / count, randomness.generator))

    def make_hints(
        self, study: Study, number: int, earlier: Sequence[Contribution], version: int = FIRST_VERSION
    ) -> bytes:
        if not self.carries_answers(study, number):
            return super().make_hints(study, number, earlier, version)
        self.check_version(study, version)
        earlier = [each for each in earlier if each.round.number < number and each.rows.count]
        pooled, answering = self._divided(study, earlier)
        if not pooled and not study.follows:
            return b""
        # Sites of all versions need the same hints. No real row is used, so a fixed key is safe.
        repeatable = Randomness()
        repeatable.generator = keyed_generator(0)
        pool = self._first_pool(study, pooled, repeatable)
        reference = Reference.of(study, pool)
        evidence = evidence_of(study, reference, answering)
        tilts = [
            Estimator(reference, place, model, evidence).weights if model and evidence else reference.weights
            for place, model in enumerate(reference.models)
        ]
        fits = [model.fit(own) if model else None for model, own in zip(reference.models, tilts, strict=True)]
        sizes = list({each.site: each.rows_in for each in earlier}.values()) or _likely_sizes(pool)
        noise = len(sizes) * (2 / rounds.questions_mu(study)) ** 2 / sum(sizes)
        is_last = number == self.rounds(study)
        chosen = choose_hints(reference, fits, np.mean(tilts, axis=0), noise, sum(sizes), is_last=is_last)
        return hints.encode(study, chosen) if chosen else b""

    def pool(self, study: Study, contributions: Sequence[Contribution], randomness: Randomness) -> Pool:
        pooled, answering = self._divided(study, [each for each in contributions if each.rows.count])
        pool = self._first_pool(study, pooled, randomness)
        reference = Reference.of(study, pool)
        answers = tuple(answers_of(reference, evidence_of(study, reference, answering)))
        earlier = self.start.asked if study.follows and self.start else ()
        return agreeing(replace(pool, answers=answers), [*earlier, (study, answers)], randomness)

    def _divided(
        self, study: Study, contributions: Sequence[Contribution]
    ) -> tuple[list[Contribution], list[Contribution]]:
        """Those that stand for patients, and those that carry answers."""
        pooled = [each for each in contributions if not self.carries_answers(study, each.round.number)]
        return pooled, [each for each in contributions if self.carries_answers(study, each.round.number)]

    def _first_pool(self, study: Study, pooled: Sequence[Contribution], randomness: Randomness) -> Pool:
        """The rows as they are before this study's answers."""
        if not study.follows:
            return super().pool(study, pooled, randomness)
        if self.start is None:
            raise StudyError(
                f"{study.name} is a follow-up, so it needs the release that it follows. "
                "Ask its questions with `aliquot study ask`."
            )
        return self.start.pool


def _likely_sizes(pool: Pool) -> list[int]:
    """Before any site has answered a follow-up. Only the choice of the clip rests on it."""
    return [max(1, pool.rows.count // 5)] * 5
