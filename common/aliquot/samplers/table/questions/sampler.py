"""The `table` sampler for a study with questions: its own rounds, and then two that answer them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from aliquot.errors import HintError, StudyError
from aliquot.privacy.randomness import Randomness
from aliquot.question import Answer, Formula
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
from aliquot.samplers.table.questions.design import choose_hints
from aliquot.samplers.table.questions.estimate import estimate
from aliquot.samplers.table.questions.evidence import Evidence, carriage_of, evidence_of
from aliquot.samplers.table.questions.forecast import forecast_answers
from aliquot.samplers.table.questions.measure import noisy_sum
from aliquot.samplers.table.questions.reference import Reference
from aliquot.samplers.table.sampler import TableSampler
from aliquot.study import Study

_Z = float(ndtri(0.975))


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
        pool = self._first_pool(study, pooled, Randomness())
        reference = Reference.of(study, pool)
        evidence = evidence_of(study, reference, answering)
        fits, tilts = [], []
        for place, model in enumerate(reference.models):
            tilts.append(
                estimate(reference, place, model, evidence).weights
                if model and evidence
                else reference.weights
            )
            fits.append(model.fit(tilts[-1]) if model else None)
        sizes = list({each.site: each.rows_in for each in earlier}.values()) or _likely_sizes(pool)
        mu, is_last = rounds.questions_mu(study), number == self.rounds(study)
        chosen = choose_hints(reference, fits, np.mean(tilts, axis=0), sizes, mu, is_last=is_last)
        return hints.encode(study, chosen) if chosen else b""

    def pool(self, study: Study, contributions: Sequence[Contribution], randomness: Randomness) -> Pool:
        pooled, answering = self._divided(study, [each for each in contributions if each.rows.count])
        pool = self._first_pool(study, pooled, randomness)
        reference = Reference.of(study, pool)
        evidence = evidence_of(study, reference, answering)
        answers = tuple(
            each for place in range(len(study.questions)) for each in _answers(reference, place, evidence)
        )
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


def _answers(reference: Reference, place: int, evidence: Evidence | None) -> list[Answer]:
    formula, model = reference.formulas[place], reference.models[place]
    question = formula.question
    found = (
        estimate(reference, place, model, evidence) if model and evidence and model.estimable.any() else None
    )
    answers = []
    for index, term in enumerate(formula.term_names):
        answer = Answer(
            question=question.name,
            term=term,
            model=question.model,
            estimate=None,
            standard_error=None,
            low=None,
            high=None,
        )
        if model is None:
            answer = replace(
                answer, note="Too few of the pooled rows are in this question's group to ask it."
            )
        elif not model.estimable[index]:
            answer = replace(
                answer, note="In the pooled rows this term is constant, or follows from the others."
            )
        elif not found or not evidence:
            answer = replace(answer, note="No site answered the rounds for questions.")
        else:
            value, error = float(found.values[index]), float(found.errors[index])
            low, value, high = (_possible(formula, value + side * _Z * error) for side in (-1, 0, 1))
            answer = replace(
                answer,
                estimate=value,
                standard_error=error,
                low=low,
                high=high,
                sites=evidence.sites,
                rows_in=evidence.rows_in,
            )
        answers.append(answer)
    return answers


def _possible(formula: Formula, value: float) -> float:
    is_proportion = formula.question.model == "mean" and formula.outcome.kind == "boolean"
    return min(max(value, 0.0), 1.0) if is_proportion else value
