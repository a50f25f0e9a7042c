"""`gaussian-bounded-pairs`: the paper's Algorithm 2 as stated. Proof: docs/proofs/gaussian-batches.md."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from aliquot.privacy.eigenvalue import EigenvalueTest
from aliquot.privacy.mixing import Mixing, rare_event_risk
from aliquot.privacy.randomness import Randomness
from aliquot.privacy.stages import split
from aliquot.rows import Floats, Integers, Rows, batch_rows
from aliquot.samplers.base import Example
from aliquot.samplers.gaussian.bounded import BoundedFamily, coarsened, matrix_power
from aliquot.samplers.gaussian.frame import Frame
from aliquot.samplers.gaussian.proposal import CLIP_RISK, NOISE_RISK, SCATTER_RISK, budget_splits
from aliquot.samplers.gaussian.staged import Stage, Task
from aliquot.samplers.gaussian.tails import smallest_scatter
from aliquot.samplers.gaussian.truncation import PRODUCT_GRID, Ball, pieces
from aliquot.samplers.search import smallest
from aliquot.study import Study

# All free to tune.
# Random pairs cannot be formed in a stream, so whole batches are held in memory, at 4 bytes a cell:
# 128 MiB in each of a few passes over the table, or one batch of up to twice that.
_PASS_CELLS = 1 << 25
_PASS_ROWS = 1 << 22
_MAX_BATCH_CELLS = 1 << 26
_MAX_BATCH_ROWS = 1 << 24
_PASSES = 3
_PAIRS_AT_ONCE = 1 << 16
# A first guess at the rows that the mean needs. The accountant then checks the guess.
_MEAN_ROWS_FACTOR = 2.4


@dataclass(frozen=True, kw_only=True)
class PairsStage(Stage):
    """From each batch that passes the test: the mean of n₁ rows plus √(1 − 1/n₁)·Σ a_i·U_i."""

    rows_out: int
    alpha: float
    ball: Ball
    mean_rows: int
    test: EigenvalueTest
    threshold: int
    mixing_epsilon: float
    mixing_delta: float

    @property
    def pairs(self) -> int:
        return self.test.terms

    @property
    def batch_size(self) -> int:
        return self.mean_rows + 2 * self.pairs

    @property
    def batches_per_pass(self) -> int:
        return max(1, min(_PASS_ROWS, _PASS_CELLS // self.ball.dimension) // self.batch_size)

    @property
    def batch_alpha(self) -> float:
        return -math.expm1(self.rows_out * math.log1p(-self.alpha))

    @property
    def details(self) -> dict[str, float]:
        return {
            "clipping_radius": self.ball.radius,
            "rows_per_batch": self.batch_size,
            "eigenvalue_threshold": self.threshold,
            "test_epsilon": self.test.epsilon,
            "test_delta": self.test.delta,
        }

    @property
    def mixing(self) -> Mixing:
        return Mixing(
            rows=1,
            dimension=self.ball.dimension,
            order=self.pairs,
            leverage=self.test.squared_norm / (self.threshold - self.test.squared_norm),
            shift=2 * self.ball.radius / math.sqrt(self.mean_rows * (self.mean_rows - 1) * self.threshold),
            eta=rare_event_risk(self.mixing_epsilon, self.mixing_delta),
        )

    def draw(self, rows: Rows, frame: Frame, randomness: Randomness) -> Floats:
        step = self.batches_per_pass
        sizes = [min(step, self.rows_out - done) * self.batch_size for done in range(0, self.rows_out, step)]
        groups = split(rows, [*sizes, rows.count - sum(sizes)], randomness)[:-1]
        return np.concatenate(
            [self._sample(self._hold(group, frame, randomness), randomness) for group in groups]
        )

    def _hold(self, rows: Rows, frame: Frame, randomness: Randomness) -> NDArray[np.float32]:
        """Clipped rows, dealt at random into batches. The grid's integers are exact in float32."""
        held = np.empty((rows.count, self.ball.dimension), np.float32)
        places = randomness.generator.permutation(rows.count)
        for piece in pieces(rows):
            held[places[: len(piece)]] = self.ball.points(piece, frame).T.astype(np.float32, order="C")
            places = places[len(piece) :]
        return held.reshape(-1, self.batch_size, self.ball.dimension)

    def _sample(self, batches: NDArray[np.float32], randomness: Randomness) -> Floats:
        d, generator = self.ball.dimension, randomness.generator
        means = batches[:, : self.mean_rows].mean(axis=1, dtype=np.float64) / self.ball.unit
        scatters = _difference_products(batches[:, self.mean_rows :]) / (2 * self.ball.unit**2)
        passed = self.test.passes(scatters, self.threshold, randomness)
        # Σ a_i·U_i has the law of h·S^(1/2), where h is the first d coordinates of the unit vector a.
        normal = generator.standard_normal((len(batches), d))
        lengths = np.sqrt((normal**2).sum(axis=1) + generator.chisquare(self.pairs - d, len(batches)))
        mixed = np.einsum(
            "bi,bij->bj", (normal / lengths[:, None])[passed], matrix_power(scatters[passed], 0.5)
        )
        return coarsened(means[passed] + math.sqrt(1 - 1 / self.mean_rows) * mixed)


def _difference_products(paired: NDArray[np.float32]) -> Integers:
    """Σ (x − x′)(x − x′)ᵀ over each batch's pairs, in slices so small that float64 is exact."""
    count, rows, d = paired.shape
    first, second = paired[:, : rows // 2], paired[:, rows // 2 :]
    products = np.zeros((count, d, d), np.int64)
    step = max(1, min(_PAIRS_AT_ONCE, batch_rows(d) // count))
    for start in range(0, rows // 2, step):
        differences = (first[:, start : start + step] - second[:, start : start + step]).astype(np.float64)
        products += (differences.transpose(0, 2, 1) @ differences).astype(np.int64)
    return products


def _one_batch(task: Task, size: int) -> PairsStage | None:
    d, splits = task.population.dimension, budget_splits(task.epsilon, task.delta)
    ball = Ball.holding(d, task.population.reach(size, CLIP_RISK * task.risk), PRODUCT_GRID)
    squared_norm = 2 * ball.radius**2
    margins = math.ceil(squared_norm) * (1 + splits.test_margins(NOISE_RISK * task.risk))
    others = smallest_scatter(d, size // 2, SCATTER_RISK * task.risk) - margins
    best = int(np.argmax(splits.mixing_epsilon * others))
    if others[best] <= 0:
        return None
    # The mean's rows by a Gaussian estimate, with room to spare: they are few beside the pairs.
    mean_rows = 2 + math.ceil(
        _MEAN_ROWS_FACTOR * ball.radius * math.sqrt(size / 2 / others[best]) / splits.mixing_mu[best]
    )
    pairs = (size - mean_rows) // 2
    if pairs < d + 3:
        return None
    test = EigenvalueTest(
        terms=pairs,
        dimension=d,
        squared_norm=squared_norm,
        epsilon=float(splits.test_epsilon[best]),
        delta=float(splits.test_delta[best]),
    )
    stage = PairsStage(
        rows_out=1,
        alpha=task.risk,
        ball=ball,
        mean_rows=size - 2 * pairs,
        test=test,
        threshold=test.threshold_for(
            smallest_scatter(d, pairs, SCATTER_RISK * task.risk), NOISE_RISK * task.risk
        ),
        mixing_epsilon=float(splits.mixing_epsilon[best]),
        mixing_delta=float(splits.mixing_delta[best]),
    )
    if stage.threshold <= squared_norm:
        return None
    mixing, epsilon = stage.mixing, stage.mixing_epsilon
    return (
        stage
        if max(mixing.scatter_delta(epsilon), mixing.mean_delta(epsilon)) <= stage.mixing_delta
        else None
    )


def _largest_batch(task: Task) -> int:
    return min(task.rows, _MAX_BATCH_ROWS, _MAX_BATCH_CELLS // task.population.dimension)


class PairsSampler(BoundedFamily):
    summary = (
        "One draw from each batch of a Gaussian population with bounded covariance: "
        "the paper's algorithm as stated."
    )
    example = Example("measurements", 150_000, max_columns=2, promise="kappa")

    def merit(self, task: Task) -> float:
        return task.rows / task.population.rough_reach(task.rows, CLIP_RISK * task.risk) ** 2

    def gives_a_row(self, task: Task) -> bool:
        return _one_batch(task, _largest_batch(task)) is not None

    def stage(self, task: Task, cap: int) -> PairsStage | None:
        size = smallest(lambda size: _one_batch(task, size) is not None, 2, _largest_batch(task))
        stage = None if size is None else _one_batch(task, size)
        if stage is None:
            return None
        return replace(
            stage, rows_out=min(cap, task.rows // stage.batch_size, _PASSES * stage.batches_per_pass)
        )

    def assumptions(self, study: Study) -> list[str]:
        return [
            *super().assumptions(study),
            "Each batch is tested on its own, and one that is declined leaves the sample a row short.",
        ]

    def remedies(self, study: Study) -> list[str]:
        return ['The "gaussian-bounded" sampler needs about a quarter of the rows.', *super().remedies(study)]
