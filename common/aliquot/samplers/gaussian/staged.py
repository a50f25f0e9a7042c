"""What the Gaussian samplers share: a pilot chooses a frame, and a main stage samples the other rows."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

from aliquot import limits
from aliquot.privacy.randomness import Randomness
from aliquot.privacy.stages import split
from aliquot.rows import Floats, Rows
from aliquot.samplers.base import UNEQUAL_SHARES, Draw, Fitness, Plan, Round, Sampler
from aliquot.samplers.gaussian import promises
from aliquot.samplers.gaussian.centre import rough_means
from aliquot.samplers.gaussian.frame import Frame
from aliquot.samplers.gaussian.pilot import RISK_SHARE, NoPilot, Pilot, hold_shuffled
from aliquot.samplers.gaussian.tails import Population
from aliquot.samplers.search import smallest
from aliquot.study import Column, Study

# Both free to tune.
# Where the row cap leaves privacy to spare, the main stage runs at this share of its risk.
_SPARE_RISK_SHARE = 1e-3
# A pilot whose risk is only measured must promise this many times the rows of one whose risk is proved.
_UNPROVED_HANDICAP = 1.5


@dataclass(frozen=True, kw_only=True)
class Task:
    """What a main stage has to work with."""

    population: Population
    rows: int
    epsilon: float
    delta: float
    risk: float
    """The part of alpha that the pilot leaves."""


class Stage(ABC):
    """A calibrated main stage."""

    rows_out: int
    alpha: float

    @property
    def batch_alpha(self) -> float:
        return self.alpha

    @property
    @abstractmethod
    def details(self) -> dict[str, float]: ...

    def relaxed(self) -> "Stage":
        """The same rows, with any privacy to spare spent on declining less often."""
        return self

    @abstractmethod
    def draw(self, rows: Rows, frame: Frame, randomness: Randomness) -> Floats:
        """Whitened output rows, at the study's whole budget; none if the stage declines."""


class StagedSampler(Sampler):
    """Plans and draws, given a subclass's frame and main stage."""

    fitness = Fitness(
        ("Means, covariances and linear regressions, if the columns are jointly Gaussian.",),
        (
            "Skew, outliers, clusters or curved relations. The sampler assumes that there are none.",
            UNEQUAL_SHARES,
        ),
    )

    @abstractmethod
    def frame(self, study: Study) -> Frame:
        """The frame that the study itself gives. Raises StudyError for a missing or ill-shaped key."""

    @abstractmethod
    def population(self, study: Study) -> Population:
        """What the study promises in that frame."""

    @abstractmethod
    def merit(self, task: Task) -> float:
        """A quick estimate, in proportion to the rows out, by which pilots are compared."""

    @abstractmethod
    def stage(self, task: Task, cap: int) -> Stage | None:
        """The stage that gives the most rows, up to `cap`; None if it gives none."""

    @abstractmethod
    def paper_rows(self, study: Study) -> int: ...

    @abstractmethod
    def assumptions(self, study: Study) -> list[str]: ...

    def at_version(self, version: int) -> "StagedSampler":
        return self

    def gives_a_row(self, task: Task) -> bool:
        return self.stage(task, 1) is not None

    def pilots(self, study: Study) -> Sequence[Pilot]:
        start = self.population(study)
        found = rough_means(start, study.epsilon, study.delta, RISK_SHARE * study.alpha)
        return [NoPilot(population=start), *found] if math.isfinite(start.radius) else found

    def remedies(self, study: Study) -> list[str]:
        """Ways to need fewer rows, besides a larger budget."""
        if self.population(study).radius > 1:
            return [
                "A `centre` and a small `radius` under [gaussian], from published figures, need fewer rows."
            ]
        return []

    def check(self, study: Study) -> None:
        promises.check_columns_and_budget(study)
        self.population(study)
        self.frame(study)

    def gap_becomes(self, study: Study, column: Column) -> str:
        if math.isfinite(self.population(study).radius):
            return "the study's centre, or a private estimate of the mean"
        return "a private estimate of the column's mean"

    def can_draw(self, study: Study, rows_in: int) -> bool:
        chosen = self._choose_pilot(study, rows_in)
        return chosen is not None and self.gives_a_row(chosen[1])

    def layout(self, study: Study, rows_in: int) -> tuple[Pilot, Stage] | None:
        """The calibrated steps for a table of this size; None if it gives no row."""
        return _layout(type(self), study, rows_in)

    def plan(self, study: Study, rows_in: int) -> Plan:
        min_rows = _min_rows(type(self), study)
        plan = Plan(
            sampler=study.sampler,
            rows_in=rows_in,
            rows_out=0,
            epsilon=study.epsilon,
            delta=study.delta,
            min_rows=min_rows,
            paper_min_rows=self.paper_rows(study),
            assumptions=(
                *self.assumptions(study),
                "The figure with the paper's constants takes those that it leaves unnamed (C, c, and all "
                "that its O-notation hides) as 1.",
            ),
        )
        layout = self.layout(study, rows_in)
        if layout is None:
            return replace(plan, advice=promises.advice_on_size(min_rows, self.remedies(study)))
        pilot, stage = layout
        caveats = [] if pilot.is_proved else [_measured_caveat(pilot)]
        return replace(
            plan,
            rows_out=stage.rows_out,
            alpha=min(study.alpha, pilot.risk + stage.alpha),
            batch_alpha=min(1.0, pilot.risk + stage.batch_alpha),
            alpha_is_simulated=not pilot.is_proved,
            assumptions=(*plan.assumptions, *caveats, *promises.rounding_caveats(study)),
            details={"pilot_rows": pilot.rows, **stage.details},
        )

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
        layout = self.at_version(round.version).layout(study, rows.count)
        if layout is None:
            return Draw.decline(study)
        pilot, stage = layout
        frame = self.frame(study)
        if pilot.rows:
            set_aside, rows = split(rows, [pilot.rows, rows.count - pilot.rows], randomness)
            found = pilot.run(hold_shuffled(set_aside, len(study.columns), randomness), frame, randomness)
            if found is None:
                return Draw.decline(study)
            frame = found
        return Draw(frame.publish(study, stage.draw(rows, frame, randomness)))

    def _choose_pilot(self, study: Study, rows_in: int) -> tuple[Pilot, Task] | None:
        def task_after(pilot: Pilot) -> Task:
            return Task(
                population=pilot.population,
                rows=rows_in - pilot.rows,
                epsilon=study.epsilon,
                delta=study.delta,
                risk=study.alpha - pilot.risk,
            )

        pilots = [pilot for pilot in self.pilots(study) if pilot.rows < rows_in]
        if not pilots:
            return None
        best = max(
            pilots,
            key=lambda pilot: self.merit(task_after(pilot)) / (1 if pilot.is_proved else _UNPROVED_HANDICAP),
        )
        return best, task_after(best)


@lru_cache(maxsize=256)
def _layout(kind: type[StagedSampler], study: Study, rows_in: int) -> tuple[Pilot, Stage] | None:
    sampler = kind()
    chosen = sampler._choose_pilot(study, rows_in)
    if chosen is None:
        return None
    pilot, task = chosen
    stage = sampler.stage(task, study.row_cap)
    if stage is not None and stage.rows_out == study.row_cap:
        safer = sampler.stage(replace(task, risk=task.risk * _SPARE_RISK_SHARE), study.row_cap)
        if safer is not None and safer.rows_out == study.row_cap and safer.alpha < stage.alpha:
            stage = safer
    return None if stage is None else (pilot, stage.relaxed())


@lru_cache(maxsize=256)
def _min_rows(kind: type[StagedSampler], study: Study) -> int | None:
    sampler = kind()
    return smallest(lambda rows: sampler.can_draw(study, rows), 2, limits.MAX_TABLE_ROWS)


def _measured_caveat(pilot: Pilot) -> str:
    return (
        f"Alpha assumes that {pilot.rows:,} pilot rows whiten the table to within a factor of "
        f"{pilot.population.kappa:.2f} in variance, except with probability {pilot.risk:g}. "
        "That is measured, not proved; privacy does not rest on it."
    )
