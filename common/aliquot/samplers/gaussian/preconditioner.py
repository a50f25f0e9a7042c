"""A rough private whitening, in place of the paper's learner. Proof: docs/proofs/gaussian-pilot.md.

Repeated whitening by noisy clipped second moments follows CoinPress (Biswas, Dong, Kamath and Ullman, 2020).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar

import numpy as np
from scipy.special import ndtri

from aliquot.privacy.gaussian import GaussianMechanism, largest_mu, split_mu
from aliquot.privacy.randomness import Randomness
from aliquot.privacy.stable_mode import StableModes
from aliquot.rows import Floats, Rows, StreamedRows, batch_rows
from aliquot.samplers.gaussian import pilot
from aliquot.samplers.gaussian.centre import GRID_OFFSETS, RoughMean, fullest_bins, plan_rough_mean
from aliquot.samplers.gaussian.frame import Frame
from aliquot.samplers.gaussian.tails import Population, chi_quantile, variance_kept
from aliquot.samplers.gaussian.truncation import PRODUCT_GRID, Ball
from aliquot.samplers.search import smallest

# Free to tune, but for the last group. The pilot's accuracy with these values is measured, not proved.
# Shares of μ²: the scales, the whitening steps, the last estimate, the centre.
_SHARES = (0.08, 0.54, 0.30, 0.08)
# A step lifts the narrowest direction by at least the inverse of this, in variance.
_MAX_NOISE = 0.2
_MAX_ERROR = 0.6
# The last estimate must find every variance in this range, or the columns count as collinear.
_ROUND = (0.3, 3.0)
# The last estimate's ball is this much wider than one that would clip this share of whitened rows.
_LAST_ROOM, _LAST_CLIPPED = 1.05, 0.02

# Sizes of differences are binned by factors of 16. The better grid's fullest bin leads by half the pairs,
# and its middle puts a column's variance within about this factor.
_BIN_OCTAVES = 4
_SCALE_SLACK = 16.0
_MIDDLES_IN_A_SPREAD = 2.6
_ZERO_BIN = -1e6
_MAX_OCTAVE = 400

# The proof of privacy needs these.
# Entries off the diagonal count twice in the Frobenius norm, so they can weigh 7/5 < √2 times as much.
DIAGONAL_WEIGHT, OFF_DIAGONAL_WEIGHT = 5, 7


@dataclass(frozen=True)
class SecondMoment:
    """The noisy mean of zzᵀ over clipped vectors z."""

    ball: Ball
    mu: float

    @property
    def mechanism(self) -> GaussianMechanism:
        """‖zzᵀ − z′z′ᵀ‖ is at most √2·B² in the Frobenius norm."""
        return GaussianMechanism(math.sqrt(2) * DIAGONAL_WEIGHT * self.ball.steps**2, self.mu)

    @property
    def kept(self) -> float:
        """The share of a standard normal vector's variance that clipping leaves."""
        return variance_kept(self.ball.dimension, self.ball.radius**2)

    def noise(self, count: int) -> float:
        """The standard deviation of an entry off the diagonal."""
        return self.mechanism.scale / (OFF_DIAGONAL_WEIGHT * count * self.ball.unit**2 * self.kept)

    def estimate(self, rows: Rows, frame: Frame, randomness: Randomness) -> Floats:
        upper = np.triu_indices(self.ball.dimension)
        weights = np.where(upper[0] == upper[1], DIAGONAL_WEIGHT, OFF_DIAGONAL_WEIGHT)
        _, products = self.ball.moments(rows, frame)
        noisy = self.mechanism.release(products[upper] * weights, randomness) / weights
        estimate = np.empty(products.shape)
        estimate[upper] = estimate.T[upper] = noisy / (rows.count * self.ball.unit**2 * self.kept)
        return estimate


@dataclass(frozen=True, kw_only=True)
class Preconditioner(pilot.Pilot):
    """A scale for each column, whitening on differences of pairs, and then a centre."""

    scales: StableModes | None
    """None where the study bounds the variance."""
    largest_variance: float
    """In the study's frame, where `scales` is None."""
    step: SecondMoment
    steps: int
    last: SecondMoment
    error: float
    """The relative error allowed for in the last estimate."""
    centre: RoughMean

    is_proved: ClassVar[bool] = False

    def run(self, held: Floats, frame: Frame, randomness: Randomness) -> Frame | None:
        d = self.population.dimension
        whitening = Frame(np.zeros(d), frame.whitening, frame.colouring)
        whitening = whitening.whitened(np.eye(d), np.full(d, self.largest_variance))
        if self.scales is not None:
            scales = stable_scales(self.scales, held, randomness)
            if scales is None:
                return None
            whitening = Frame.scaled(np.zeros(d), _MIDDLES_IN_A_SPREAD * scales)
        differences = StreamedRows(len(held) // 2, lambda: _differences(held))
        floor = _spectral_noise(self.step, differences.count)
        for _ in range(self.steps):
            variances, axes = np.linalg.eigh(self.step.estimate(differences, whitening, randomness))
            whitening = whitening.whitened(axes, np.maximum(variances, floor))
        variances, axes = np.linalg.eigh(self.last.estimate(differences, whitening, randomness))
        if not _ROUND[0] <= variances[0] <= variances[-1] <= _ROUND[1]:
            return None
        # Variances, not rows, are multiplied by 1 + error: that puts Σ between I and κ·I.
        whitening = whitening.whitened(axes, variances / (1 + self.error))
        return self.centre.run(
            held, Frame(frame.centre, whitening.whitening, whitening.colouring), randomness
        )


@lru_cache(maxsize=64)
def preconditioners(
    dimension: int, condition: float, epsilon: float, delta: float, risk: float, *, find_scales: bool
) -> tuple[Preconditioner, ...]:
    """Pilots of every size that whiten a covariance of this condition number.

    With `find_scales` it is that of the correlations; without, I ⪯ Σ ⪯ condition·I in the study's frame.
    """
    steps = 2 + math.ceil(math.log(condition * (_SCALE_SLACK if find_scales else 1), 1 / _MAX_NOISE))
    shares = _SHARES if find_scales else _SHARES[1:]
    *for_scales, for_steps, for_last, for_centre = split_mu(largest_mu(epsilon, delta / 2), shares)
    scales = StableModes(len(GRID_OFFSETS) * dimension, for_scales[0], delta / 4) if find_scales else None
    step = SecondMoment(
        Ball(dimension, math.sqrt(dimension + 1 + math.sqrt(2 * dimension)), PRODUCT_GRID),
        split_mu(for_steps, [1] * steps)[0],
    )
    last = SecondMoment(
        Ball(dimension, _LAST_ROOM * chi_quantile(dimension, _LAST_CLIPPED), PRODUCT_GRID), for_last
    )
    deviations = -float(ndtri(risk / 4))
    # The edge of a random symmetric matrix's spectrum, whose fluctuation falls as d^(−1/6).
    edge = 2 * math.sqrt(dimension) + math.sqrt(2) * (deviations - 1) * dimension ** (-1 / 6)

    def plan(rows: int) -> Preconditioner | None:
        pairs = rows // 2
        error = edge * math.hypot(last.noise(pairs) / (1 - _MAX_NOISE), pairs**-0.5) + (1 - last.kept)
        if error > _MAX_ERROR or _spectral_noise(step, pairs) > _MAX_NOISE:
            return None
        lead = pairs / 2 + float(ndtri(risk / (8 * dimension))) * math.sqrt(pairs)
        if scales and scales.mu < scales.mu_needed(
            scales.histograms, scales.delta, lead, risk / (8 * dimension)
        ):
            return None
        whitened = Population(dimension, (1 + error) / (1 - error), math.inf)
        centre = plan_rough_mean(rows, whitened, for_centre, delta / 4, risk / 4)
        if centre is None:
            return None
        return Preconditioner(
            rows=rows,
            population=centre.population,
            risk=risk,
            scales=scales,
            largest_variance=condition,
            step=step,
            steps=steps,
            last=last,
            error=error,
            centre=centre,
        )

    fewest = smallest(lambda rows: plan(rows) is not None, 2, pilot.MAX_CELLS // dimension)
    return tuple(filter(None, map(plan, pilot.sizes(dimension, fewest))))


def stable_scales(modes: StableModes, held: Floats, randomness: Randomness) -> Floats | None:
    """The usual size of each column's differences between pairs; None if one is withheld, zero or extreme."""
    octaves = _BIN_OCTAVES * fullest_bins(modes, _log_differences(held), randomness)
    return 2.0**octaves if (np.abs(octaves) <= _MAX_OCTAVE).all() else None


def _spectral_noise(moment: SecondMoment, count: int) -> float:
    """About the largest eigenvalue of the noise, below which an estimated variance means nothing."""
    return (2 * math.sqrt(moment.ball.dimension) + 1) * moment.noise(count)


def _differences(held: Floats) -> Iterator[Floats]:
    """(x − x′)/√2 over disjoint pairs, which is N(0, Σ) whatever the mean."""
    pairs, step = len(held) // 2, batch_rows(held.shape[1])
    first, second = held[:pairs], held[pairs : 2 * pairs]
    for start in range(0, pairs, step):
        with np.errstate(all="ignore"):
            batch = (first[start : start + step] - second[start : start + step]) / math.sqrt(2)
        yield batch


def _log_differences(held: Floats) -> Iterator[Floats]:
    """The size of each column's differences, in bin widths. A difference of zero has its own bin."""
    for column in range(held.shape[1]):
        sizes = np.abs(np.concatenate(list(_differences(held[:, column : column + 1]))))[:, 0]
        with np.errstate(all="ignore"):
            logs = np.where(sizes == 0, _ZERO_BIN, np.log2(sizes) / _BIN_OCTAVES)
        yield logs
