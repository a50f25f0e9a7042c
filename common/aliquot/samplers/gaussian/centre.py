"""The private rough mean (the paper's Lemma 4.1). Proof: docs/proofs/gaussian-pilot.md."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.special import bdtrc, ndtr

from aliquot.privacy.gaussian import largest_mu, split_mu
from aliquot.privacy.randomness import Randomness
from aliquot.privacy.stable_mode import StableModes
from aliquot.rows import ArrayRows, Floats
from aliquot.samplers.gaussian import pilot
from aliquot.samplers.gaussian.frame import Frame
from aliquot.samplers.gaussian.tails import Population, chi_quantile
from aliquot.samplers.gaussian.truncation import SUM_GRID, Ball
from aliquot.samplers.search import smallest

# The proof of accuracy needs these four.
# Two grids of bins, half a bin apart, so that one holds all of a window half a bin wide.
GRID_OFFSETS = (0.0, 0.5)
_BIN_DEVIATIONS = 10.0
_OUTSIDE_WINDOW = 2 * float(ndtr(-_BIN_DEVIATIONS / 4))
# A fullest bin's middle is within this many bin widths of the mean.
_BIN_REACH = 0.75
# Free to tune: the splits of μ² between the means that are tried; the most of μ that the bins may need; and
# the spare budget that they get, as a factor on their need and as a share of μ.
_MAX_BINS_NEED, _BINS_FACTOR, _BINS_SHARE = 0.98, 1.5, 0.7
_STEP_WEIGHTS = ((1,), (1, 4), (1, 1, 6), (1, 1, 1, 1, 8))


@dataclass(frozen=True, kw_only=True)
class RoughMean(pilot.Pilot):
    """The fullest bin of each coordinate, then clipped means in shrinking balls."""

    modes: StableModes | None
    """None where the study's centre is near enough to start from."""
    steps: tuple[tuple[Ball, float], ...]
    """Each mean's ball and μ."""

    def run(self, held: Floats, frame: Frame, randomness: Randomness) -> Frame | None:
        if self.modes is not None:
            width = _BIN_DEVIATIONS * math.sqrt(self.population.kappa)
            middles = fullest_bins(self.modes, in_bin_widths(held, frame, width), randomness)
            with np.errstate(all="ignore"):
                frame = frame.moved(middles * width)
            if not np.isfinite(frame.centre).all():
                return None
        for ball, mu in self.steps:
            frame = frame.moved(ball.noisy_mean(ArrayRows(held), frame, mu, randomness))
        return frame


def fullest_bins(modes: StableModes, columns: Iterator[Floats], randomness: Randomness) -> Floats:
    """The middle of each column's fullest bin of width 1, on the grid where it leads by more; or NaN."""
    histograms = (np.floor(column + offset) for column in columns for offset in GRID_OFFSETS)
    bins, leads = (part.reshape(-1, len(GRID_OFFSETS)) for part in modes.release(histograms, randomness))
    middles = bins + 0.5 - np.array(GRID_OFFSETS)
    return np.take_along_axis(middles, leads.argmax(axis=1)[:, None], axis=1)[:, 0]


def in_bin_widths(held: Floats, frame: Frame, width: float) -> Iterator[Floats]:
    """Each whitened coordinate in bin widths. It is NaN where a cell that it depends on is missing."""
    for weights in frame.whitening.T:
        coordinate = np.zeros(len(held))
        with np.errstate(all="ignore"):
            for column in np.flatnonzero(weights):
                coordinate += (held[:, column] - frame.centre[column]) * (weights[column] / width)
        yield coordinate


def plan_rough_mean(rows: int, start: Population, mu: float, delta: float, risk: float) -> RoughMean | None:
    """The best use of μ, and δ for the bins, on so many rows. `start.radius` is infinite with no centre."""
    options = []
    if math.isfinite(start.radius):
        options += _shrinking(rows, start, None, mu, risk)
    needed = _mu_for_bins(rows, start.dimension, delta, risk)
    if needed < _MAX_BINS_NEED * mu:
        # Spare budget goes to the bins first, for columns with longer tails than a Gaussian's.
        for_bins = max(needed, min(_BINS_FACTOR * needed, _BINS_SHARE * mu))
        for_bins, for_means = split_mu(mu, [for_bins**2, mu**2 - for_bins**2])
        modes = StableModes(len(GRID_OFFSETS) * start.dimension, for_bins, delta)
        radius = _BIN_REACH * _BIN_DEVIATIONS * math.sqrt(start.kappa * start.dimension)
        options += _shrinking(rows, replace(start, radius=radius), modes, for_means, risk)
    return min(options, key=lambda option: option.population.radius, default=None)


@lru_cache(maxsize=64)
def rough_means(start: Population, epsilon: float, delta: float, risk: float) -> tuple[RoughMean, ...]:
    """Pilots of every size that improve on what the study promises."""

    def plan(rows: int) -> RoughMean | None:
        planned = plan_rough_mean(rows, start, largest_mu(epsilon, delta / 2), delta / 2, risk)
        return planned if planned and planned.population.radius < start.radius else None

    fewest = smallest(lambda rows: plan(rows) is not None, 2, pilot.MAX_CELLS // start.dimension)
    return tuple(filter(None, map(plan, pilot.sizes(start.dimension, fewest))))


def _mu_for_bins(rows: int, dimension: int, delta: float, risk: float) -> float:
    each = risk / (4 * dimension)
    outside = smallest(lambda count: bdtrc(count, rows, _OUTSIDE_WINDOW) <= each, 0, rows)
    if outside is None or 3 * outside >= rows:
        return math.inf
    return StableModes.mu_needed(len(GRID_OFFSETS) * dimension, delta, rows - 2 * outside, each)


def _shrinking(
    rows: int, start: Population, modes: StableModes | None, mu: float, risk: float
) -> list[RoughMean]:
    scatter = replace(start, radius=0.0).reach(rows, risk / 4)
    options = []
    for weights in _STEP_WEIGHTS:
        deviations = chi_quantile(start.dimension, risk / (4 * len(weights)))
        radius, steps = start.radius, []
        for part in split_mu(mu, weights):
            ball = Ball.holding(start.dimension, radius + scatter, SUM_GRID)
            steps.append((ball, part))
            radius = deviations * math.sqrt(start.kappa / rows + ball.mean_noise(rows, part) ** 2)
        population = replace(start, radius=radius)
        options.append(RoughMean(rows=rows, population=population, risk=risk, modes=modes, steps=(*steps,)))
    return options
