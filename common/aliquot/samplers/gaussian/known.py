"""`gaussian-known`: the paper's Algorithm 1, for many rows. Proof: docs/proofs/gaussian-known.md."""

import math
from dataclasses import dataclass, replace

from aliquot.privacy.gaussian import largest_mu
from aliquot.privacy.randomness import Randomness
from aliquot.rows import Floats, Rows
from aliquot.samplers.base import Example
from aliquot.samplers.gaussian import paper, promises
from aliquot.samplers.gaussian.centre import RoughMean
from aliquot.samplers.gaussian.frame import Frame
from aliquot.samplers.gaussian.staged import Stage, StagedSampler, Task
from aliquot.samplers.gaussian.tails import Population
from aliquot.samplers.gaussian.truncation import SUM_GRID, Ball
from aliquot.study import Study


@dataclass(frozen=True, kw_only=True)
class KnownStage(Stage):
    """Rows ȳ + G_j − Ḡ, where ȳ = x̄ + N(0, (1/m − 1/n)·I)."""

    rows_out: int
    alpha: float
    ball: Ball
    mu: float

    @property
    def details(self) -> dict[str, float]:
        return {"clipping_radius": self.ball.radius, "mu": self.mu}

    def draw(self, rows: Rows, frame: Frame, randomness: Randomness) -> Floats:
        mean = self.ball.noisy_mean(rows, frame, self.mu, randomness)
        # The release is already private; this brings its variance up to exactly 1/m.
        spare = 1 / self.rows_out - 1 / rows.count - self.ball.mean_noise(rows.count, self.mu) ** 2
        mean += math.sqrt(max(0.0, spare)) * randomness.generator.standard_normal(len(mean))
        sample = randomness.generator.standard_normal((self.rows_out, len(mean)))
        sample += mean - sample.mean(axis=0)
        return sample


class KnownSampler(StagedSampler):
    summary = "Independent draws from a Gaussian population whose covariance the study states."
    fitness = replace(
        StagedSampler.fitness,
        good_for=("Means, if the columns are jointly Gaussian with the covariance that the study states.",),
    )
    example = Example("measurements", 2_000, promise="covariance")

    def gaussian_mu(self, study: Study) -> float | None:
        """Every step is a Gaussian mechanism, but for a pilot that looks for the fullest bins."""
        pilots = self.pilots(study)
        if not pilots or any(isinstance(pilot, RoughMean) and pilot.modes for pilot in pilots):
            return None
        return largest_mu(study.epsilon, study.delta)

    def frame(self, study: Study) -> Frame:
        return promises.covariance_frame(study)

    def population(self, study: Study) -> Population:
        return promises.promised_population(study, kappa=1.0)

    def merit(self, task: Task) -> float:
        reach = task.population.rough_reach(task.rows, task.risk)
        return 1 / (1 / task.rows + (2 * reach / (task.rows * largest_mu(task.epsilon, task.delta))) ** 2)

    def stage(self, task: Task, cap: int) -> KnownStage | None:
        ball = Ball.holding(task.population.dimension, task.population.reach(task.rows, task.risk), SUM_GRID)
        mu = largest_mu(task.epsilon, task.delta)
        rows_out = min(cap, math.floor(1 / (1 / task.rows + ball.mean_noise(task.rows, mu) ** 2)))
        return KnownStage(rows_out=rows_out, alpha=task.risk, ball=ball, mu=mu) if rows_out else None

    def paper_rows(self, study: Study) -> int:
        return paper.with_any_mean(
            paper.known_rows, self.population(study), study.epsilon, study.delta, study.alpha
        )

    def assumptions(self, study: Study) -> list[str]:
        return [
            "The rows are independent draws from a Gaussian with the study's covariance.",
            promises.describe_centre(study),
        ]
