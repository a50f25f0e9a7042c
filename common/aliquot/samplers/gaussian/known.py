"""`gaussian-known`: the paper's Algorithm 1, for many rows. Proof: docs/proofs/gaussian-known.md."""

import math
from dataclasses import dataclass, replace

import numpy as np

from aliquot.privacy.gaussian import largest_mu
from aliquot.privacy.randomness import Randomness
from aliquot.rows import Floats, Rows
from aliquot.samplers.base import FIRST_VERSION, Example
from aliquot.samplers.gaussian import paper, promises
from aliquot.samplers.gaussian.centre import RoughMean
from aliquot.samplers.gaussian.clipping_bias import clipping_bias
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


class UnclippedKnownSampler(StagedSampler):
    """Version 1, whose ball is so wide that it seldom clips a row."""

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


class KnownSampler(UnclippedKnownSampler):
    """Version 2 may clip rows, as long as the noise hides the bias."""

    versions = (FIRST_VERSION, 2)

    def at_version(self, version: int) -> StagedSampler:
        return UnclippedKnownSampler() if version == FIRST_VERSION else self

    def merit(self, task: Task) -> float:
        best = _best_reach(task)
        return max(super().merit(task), best.rows_out if best else 0)

    def stage(self, task: Task, cap: int) -> KnownStage | None:
        unclipped, best = super().stage(task, cap), _best_reach(task, cap)
        if best is None:
            return unclipped
        ball = Ball.holding(task.population.dimension, best.reach, SUM_GRID)
        mu = largest_mu(task.epsilon, task.delta)
        deviation = max(ball.mean_noise(task.rows, mu), best.bias / task.risk)
        rows_out = min(cap, task.rows - 1, math.floor(1 / (1 / task.rows + deviation**2)))
        if rows_out <= (unclipped.rows_out if unclipped else 0):
            return unclipped
        alpha = min(task.risk, best.bias / math.sqrt(1 / rows_out - 1 / task.rows))
        return KnownStage(rows_out=rows_out, alpha=alpha, ball=ball, mu=mu)


@dataclass(frozen=True)
class _Reach:
    reach: float
    bias: float
    """The distance that clipping causes, times the deviation of the noise on the mean."""
    rows_out: float
    """Before rounding, and without the grid."""


def _best_reach(task: Task, cap: float = math.inf) -> _Reach | None:
    """The widest of the balls that give the most rows."""
    table = clipping_bias(task.population)
    if table is None:
        return None
    bias = table.distance_times_deviation(task.rows)
    noise = 2 * table.reaches / (task.rows * largest_mu(task.epsilon, task.delta))
    rows_out = np.minimum(cap + 0.5, 1 / (1 / task.rows + np.maximum(noise, bias / task.risk) ** 2))
    best = np.flatnonzero(rows_out == rows_out.max())[-1]
    return _Reach(float(table.reaches[best]), float(bias[best]), float(rows_out[best]))
