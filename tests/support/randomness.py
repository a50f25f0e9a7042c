"""Seeded stand-ins for the product's randomness, which has no seed."""

import warnings
from dataclasses import dataclass

import numpy as np

from aliquot.privacy.randomness import Randomness
from aliquot.rows import ArrayRows


@dataclass
class NoiseCall:
    law: str
    values: np.ndarray
    sensitivity: float
    scale: float
    result: np.ndarray


class SeededRandomness(Randomness):
    """The same discrete laws from a seed. Records each call; `noise_factor=0.5` halves the noise."""

    def __init__(self, seed, noise_factor=1.0):
        self.generator = np.random.default_rng([seed, 0])
        self.noise = np.random.default_rng([seed, 1])
        self.noise_factor = noise_factor
        self.calls = []

    def add_gaussian(self, values, *, sensitivity, scale):
        noise = self._discrete_gaussian(scale * self.noise_factor, values.size)
        return self._record("gaussian", values, sensitivity, scale, noise)

    def add_laplace(self, values, *, sensitivity, scale):
        noise = self._discrete_laplace(scale * self.noise_factor, values.size)
        return self._record("laplace", values, sensitivity, scale, noise)

    def _record(self, law, values, sensitivity, scale, noise):
        assert values.dtype == np.int64
        assert 0 < scale < 2.0**57
        result = values + noise.reshape(values.shape)
        self.calls.append(NoiseCall(law, values.copy(), sensitivity, scale, result.copy()))
        return result

    def _discrete_laplace(self, scale, size):
        up, down = np.floor(self.noise.exponential(scale, (2, size))).astype(np.int64)
        return up - down

    def _discrete_gaussian(self, scale, size):
        if scale > 50:
            return np.rint(self.noise.normal(0, scale, size)).astype(np.int64)
        width, kept = np.floor(scale) + 1, np.empty(0, np.int64)
        while len(kept) < size:
            proposed = self._discrete_laplace(width, 2 * size + 8)
            chance = np.exp(-((np.abs(proposed) - scale**2 / width) ** 2) / (2 * scale**2))
            kept = np.append(kept, proposed[self.noise.random(len(proposed)) < chance])
        return kept[:size]


class ReplayedRandomness(SeededRandomness):
    """Answers each noise call as an earlier run was answered, so that adaptive steps stay aligned."""

    def __init__(self, seed, earlier_calls):
        super().__init__(seed)
        self.earlier_calls = earlier_calls

    def _record(self, law, values, sensitivity, scale, noise):
        earlier = self.earlier_calls[len(self.calls)]
        assert (law, sensitivity, scale) == (earlier.law, earlier.sensitivity, earlier.scale)
        assert values.shape == earlier.values.shape
        return super()._record(law, values, sensitivity, scale, earlier.result - values)


def replay_neighbours(draw, table, neighbour, seed=0):
    """Run `draw(rows, randomness)` on both tables and check every declared sensitivity.

    Returns, for each noise call, the distance between the two inputs as a share of its sensitivity.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        first = SeededRandomness(seed)
        draw(ArrayRows(table), first)
        second = ReplayedRandomness(seed, first.calls)
        draw(ArrayRows(neighbour), second)
    assert len(first.calls) == len(second.calls)
    shares = []
    for one, other in zip(first.calls, second.calls, strict=True):
        difference = (one.values - other.values).ravel().astype(float)
        shares.append(np.linalg.norm(difference, 2 if one.law == "gaussian" else 1) / one.sensitivity)
    assert all(share <= 1 + 1e-12 for share in shares), shares
    return shares
