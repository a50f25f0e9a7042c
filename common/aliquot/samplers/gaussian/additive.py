"""`gaussian-bounded-additive`: the paper's Algorithm 3. Proof: docs/proofs/gaussian-batches.md."""

import math
from dataclasses import dataclass, replace

import numpy as np

from aliquot.privacy.gaussian import largest_mu
from aliquot.privacy.randomness import Randomness
from aliquot.privacy.stages import label_batches
from aliquot.rows import Floats, Rows
from aliquot.samplers.base import Example
from aliquot.samplers.gaussian import paper
from aliquot.samplers.gaussian.bounded import BoundedFamily
from aliquot.samplers.gaussian.frame import Frame
from aliquot.samplers.gaussian.staged import Stage, Task
from aliquot.samplers.gaussian.tails import inflation_distance
from aliquot.samplers.gaussian.truncation import SUM_GRID, Ball, piece_slices
from aliquot.samplers.search import smallest
from aliquot.study import Study

# Free to tune. The share of the risk for a clipped row; the rest is for the noise, which stays in the output.
_CLIP_RISK = 0.06
# The least that gives every role in a batch a row.
_SMALLEST_BATCH = 5


@dataclass(frozen=True, kw_only=True)
class AdditiveStage(Stage):
    """From each batch: the mean of n₁ rows, plus a weighted sum of n₂ differences, plus noise."""

    rows_out: int
    alpha: float
    clip_risk: float
    ball: Ball
    mean_rows: int
    pairs: int
    mu: float

    @property
    def weights(self) -> Floats:
        """Of a row in the mean, the first of a pair and the second of a pair."""
        paired = math.sqrt((1 - 1 / self.mean_rows) / (2 * self.pairs))
        return np.array([1 / self.mean_rows, paired, -paired])

    @property
    def noise(self) -> float:
        """σ, for a sensitivity of 2B times the largest weight."""
        return self.ball.mean_noise(1, self.mu) * float(self.weights.max())

    @property
    def batch_alpha(self) -> float:
        inflation = inflation_distance(self.rows_out * self.ball.dimension, self.noise**2)
        return min(1.0, self.rows_out * self.clip_risk + inflation)

    @property
    def details(self) -> dict[str, float]:
        return {
            "clipping_radius": self.ball.radius,
            "rows_per_batch": self.mean_rows + 2 * self.pairs,
            "noise": self.noise,
        }

    def draw(self, rows: Rows, frame: Frame, randomness: Randomness) -> Floats:
        # The sum does not depend on who is paired with whom, so a row needs only a batch and a role.
        sizes = [self.mean_rows, self.pairs, self.pairs] * self.rows_out
        largest = float(self.weights.max())
        weights = self.weights / largest
        # The rows left over gather in one more sum, which is never released.
        totals = np.zeros((self.ball.dimension, self.rows_out + 1), np.int64)
        for batch, labels in label_batches(rows, [*sizes, rows.count - sum(sizes)], randomness.new_key()):
            for piece in piece_slices(batch):
                owners, roles = np.divmod(labels[piece], 3)
                points = self.ball.points(batch[piece], frame, weights[roles]).astype(np.int64)
                for total, coordinate in zip(totals, points, strict=True):
                    np.add.at(total, owners, coordinate)
        noisy = self.ball.sum_mechanism(self.mu).release(totals[:, :-1].T.copy(), randomness)
        return noisy.astype(np.float64) * (largest / self.ball.unit)


def _one_batch(task: Task, size: int) -> AdditiveStage | None:
    """A batch of at most this size. A row that completes no pair adds to the noise, so it may be left out."""
    return _batch_of(task, size) or _batch_of(task, size - 1)


def _batch_of(task: Task, size: int) -> AdditiveStage | None:
    if size < _SMALLEST_BATCH:
        return None
    # With n₁ about √(2n₂), a row weighs the same in either part.
    pairs = (size - math.isqrt(size) - 1) // 2
    d, clip_risk = task.population.dimension, _CLIP_RISK * task.risk
    stage = AdditiveStage(
        rows_out=1,
        alpha=task.risk,
        clip_risk=clip_risk,
        ball=Ball.holding(d, task.population.reach(size, clip_risk), SUM_GRID),
        mean_rows=size - 2 * pairs,
        pairs=pairs,
        mu=largest_mu(task.epsilon, task.delta),
    )
    return replace(stage, alpha=stage.batch_alpha) if stage.batch_alpha <= task.risk else None


class AdditiveSampler(BoundedFamily):
    summary = (
        "One slightly widened draw from each large batch of a Gaussian population with bounded covariance: "
        "the paper's simpler algorithm."
    )
    example = Example("measurements", 250_000, max_columns=2, promise="kappa")

    def merit(self, task: Task) -> float:
        return task.rows / task.population.rough_reach(task.rows, _CLIP_RISK * task.risk) ** 2

    def gives_a_row(self, task: Task) -> bool:
        return _one_batch(task, task.rows) is not None

    def stage(self, task: Task, cap: int) -> AdditiveStage | None:
        size = smallest(lambda size: _one_batch(task, size) is not None, _SMALLEST_BATCH, task.rows)
        if size is None:
            return None
        rows_out = min(cap, task.rows // size)
        # Rows to spare go to larger batches, which need less noise.
        stage = _one_batch(task, task.rows // rows_out) or _one_batch(task, size)
        return stage and replace(stage, rows_out=rows_out)

    def paper_rows(self, study: Study) -> int:
        return paper.with_any_mean(
            paper.additive_rows, self.population(study), study.epsilon, study.delta, study.alpha
        )

    def remedies(self, study: Study) -> list[str]:
        return ['A larger alpha, or "gaussian-bounded", needs fewer rows.', *super().remedies(study)]
