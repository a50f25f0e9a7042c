"""Rows clipped to a ball and summed exactly, in integers. Proof: docs/proofs/gaussian-known.md."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Self

import numpy as np

from aliquot.privacy.gaussian import GaussianMechanism
from aliquot.privacy.randomness import Randomness
from aliquot.rows import Floats, Integers, Rows
from aliquot.samplers.gaussian.frame import Frame

# The proof's exact arithmetic needs all three.
# The ball's radius in grid steps. With fewer than 2**29 rows, sums and sums of products fit in int64.
SUM_GRID = 1 << 30
PRODUCT_GRID = 1 << 16
# Pieces this small stay in the processor's cache, and their sums on either grid are exact in float64.
_PIECE_CELLS = 1 << 16


@dataclass(frozen=True)
class Ball:
    """Maps every row to an integer vector of norm at most `steps`, which stands for `radius`."""

    dimension: int
    radius: float
    steps: int

    @classmethod
    def holding(cls, dimension: int, reach: float, steps: int) -> Self:
        """The ball that clips no row of norm up to `reach`."""
        return cls(dimension, reach * steps / (steps - _rounding_room(dimension)), steps)

    @property
    def unit(self) -> float:
        """Grid steps in one whitened unit."""
        return self.steps / self.radius

    @property
    def reach(self) -> float:
        """The norm to which longer rows are clipped."""
        return (self.steps - _rounding_room(self.dimension)) / self.unit

    def points(self, batch: Floats, frame: Frame, weights: Floats | float = 1.0) -> Floats:
        """Each row whitened, clipped, multiplied by a weight in [−1, 1] and rounded; one a column."""
        points = frame.coordinates(batch)
        with np.errstate(all="ignore"):
            norms = _norms(points)
            overflowed = ~np.isfinite(norms)
            points[:, overflowed] = 0.0
            norms[overflowed] = 0.0
            points *= weights * np.minimum(self.unit, (self.steps - _rounding_room(self.dimension)) / norms)
        return np.rint(points, out=points)

    def total(self, rows: Rows, frame: Frame) -> Integers:
        total = np.zeros(self.dimension, np.int64)
        for piece in pieces(rows):
            total += self.points(piece, frame).sum(axis=1).astype(np.int64)
        return total

    def moments(self, rows: Rows, frame: Frame) -> tuple[Integers, Integers]:
        """Σ z and Σ zzᵀ."""
        if self.steps > PRODUCT_GRID:
            raise ValueError("products on so fine a grid would overflow")
        total = np.zeros(self.dimension, np.int64)
        products = np.zeros((self.dimension, self.dimension), np.int64)
        for piece in pieces(rows):
            points = self.points(piece, frame)
            total += points.sum(axis=1).astype(np.int64)
            products += (points @ points.T).astype(np.int64)
        return total, products

    def count_clipped(self, rows: Rows, frame: Frame) -> int:
        """The rows that `points` shortens or drops. Each row decides its own flag."""
        with np.errstate(all="ignore"):
            kept = (_norms(frame.coordinates(piece)) <= self.reach for piece in pieces(rows))
            return rows.count - sum(int(np.count_nonzero(flags)) for flags in kept)

    def sum_mechanism(self, mu: float) -> GaussianMechanism:
        """A replaced row can cross the ball, so it moves a sum by the diameter."""
        return GaussianMechanism(2 * self.steps, mu)

    def mean_noise(self, rows: int, mu: float) -> float:
        """The standard deviation that `noisy_mean` adds to each coordinate."""
        return self.sum_mechanism(mu).scale / (rows * self.unit)

    def noisy_mean(self, rows: Rows, frame: Frame, mu: float, randomness: Randomness) -> Floats:
        return self.sum_mechanism(mu).release(self.total(rows, frame), randomness) / (rows.count * self.unit)


def pieces(rows: Rows) -> Iterator[Floats]:
    for batch in rows.batches():
        for piece in piece_slices(batch):
            yield batch[piece]


def piece_slices(batch: Floats) -> Iterator[slice]:
    step = _PIECE_CELLS // batch.shape[1]
    return (slice(start, start + step) for start in range(0, len(batch), step))


def _norms(points: Floats) -> Floats:
    """One coordinate at a time, since a reduction's order of additions varies with the shape."""
    norms: Floats = np.sqrt(reduce(np.add, points * points))
    return norms


def _rounding_room(dimension: int) -> float:
    """Rounding adds at most √d/2 to a norm; one more step covers floating-point error."""
    return math.sqrt(dimension) / 2 + 1
