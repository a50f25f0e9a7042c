"""Every release about real rows, each paid for from one budget. Proof: docs/proofs/gaussian-moments.md."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aliquot.privacy.gaussian import GaussianMechanism, split_mu
from aliquot.privacy.randomness import Randomness
from aliquot.rows import Floats, Integers, Rows
from aliquot.samplers.gaussian.frame import Frame
from aliquot.samplers.gaussian.preconditioner import DIAGONAL_WEIGHT, OFF_DIAGONAL_WEIGHT
from aliquot.samplers.gaussian.truncation import SUM_GRID, Ball

SLICES = 1_000
# The proof's exact arithmetic needs this grid, and a ball of radius 1 or more.
_GRID = 1 << 14
_COUNT_UNIT = 1024


def mu_of(mu: float, slices: int) -> float:
    """What so many slices of μ² buy."""
    return split_mu(mu, [slices, SLICES - slices])[0]


class Budget:
    """μ², in whole slices. It cannot be overdrawn."""

    def __init__(self, mu: float) -> None:
        self.mu, self.left = mu, SLICES

    def take(self, slices: int) -> float:
        """The μ of one release."""
        if not 0 < slices <= self.left:
            raise ValueError("a release must be paid for from the slices that are left")
        self.left -= slices
        return mu_of(self.mu, slices)


@dataclass(frozen=True, eq=False)
class Moments:
    """The noisy means of z and zzᵀ, over rows clipped to the squared norm `cut`."""

    first: Floats
    second: Floats
    cut: float
    noise: float
    """s: an entry of `first`, or of `second` off the diagonal, has noise of variance s²/2."""


@dataclass(frozen=True)
class MomentRelease:
    """Σ yyᵀ for y = (g, z), where g is a constant of about one whitened unit."""

    dimension: int
    cut: float
    mu: float

    @cached_property
    def ball(self) -> Ball:
        return Ball.holding(self.dimension, math.sqrt(self.cut), _GRID)

    @property
    def constant(self) -> int:
        """g"""
        return round(self.ball.unit)

    @cached_property
    def mechanism(self) -> GaussianMechanism:
        """‖yyᵀ − y′y′ᵀ‖ is at most √2·(K² + g²) in the Frobenius norm."""
        return GaussianMechanism(math.sqrt(2) * DIAGONAL_WEIGHT * (_GRID**2 + self.constant**2), self.mu)

    def noise(self, rows: int) -> float:
        return math.sqrt(2) * self.mechanism.scale / (OFF_DIAGONAL_WEIGHT * rows * self.ball.unit**2)

    def release(self, total: Integers, products: Integers, rows: int, randomness: Randomness) -> Moments:
        d, unit, edge = self.dimension, self.ball.unit, OFF_DIAGONAL_WEIGHT * self.constant
        upper = np.tri(d, dtype=np.bool_).T
        weights = np.where(np.eye(d, dtype=np.bool_), DIAGONAL_WEIGHT, OFF_DIAGONAL_WEIGHT)[upper]
        noisy = self.mechanism.release(np.concatenate([total * edge, products[upper] * weights]), randomness)
        second = np.empty((d, d))
        second[upper] = second.T[upper] = noisy[d:] / (weights * (rows * unit**2))
        return Moments(noisy[:d] / (edge * rows * unit), second, self.cut, self.noise(rows))


class Meter:
    """The only way in for the rows, once there is a first frame."""

    def __init__(self, rows: Rows, budget: Budget, randomness: Randomness) -> None:
        self.count, self.budget = rows.count, budget
        self._rows, self._randomness = rows, randomness

    def mean(self, frame: Frame, reach: float, slices: int) -> Floats:
        ball = Ball.holding(len(frame.centre), reach, SUM_GRID)
        mechanism = ball.sum_mechanism(self.budget.take(slices))
        return mechanism.release(self._total(ball, frame), self._randomness) / (self.count * ball.unit)

    def moments(self, frame: Frame, cut: float, slices: int) -> Moments:
        release = MomentRelease(len(frame.centre), cut, self.budget.take(slices))
        return release.release(*self._moments(release.ball, frame), self.count, self._randomness)

    def clipped_share(self, frame: Frame, cut: float, slices: int) -> tuple[float, float]:
        """The noisy share of rows that `moments` clips, and its noise's standard deviation."""
        mechanism = GaussianMechanism(_COUNT_UNIT, self.budget.take(slices))
        count = self._clipped(Ball.holding(len(frame.centre), math.sqrt(cut), _GRID), frame)
        noisy = mechanism.release(np.array([count * _COUNT_UNIT], np.int64), self._randomness)
        return float(noisy[0]) / (_COUNT_UNIT * self.count), mechanism.scale / (_COUNT_UNIT * self.count)

    # One pass each. benchmarks/distance.py puts quicker sums in their place.
    def _total(self, ball: Ball, frame: Frame) -> Integers:
        return ball.total(self._rows, frame)

    def _moments(self, ball: Ball, frame: Frame) -> tuple[Integers, Integers]:
        return ball.moments(self._rows, frame)

    def _clipped(self, ball: Ball, frame: Frame) -> int:
        return ball.count_clipped(self._rows, frame)
