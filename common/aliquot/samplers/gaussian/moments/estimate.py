"""From a first frame to a mean and a covariance. Everything here is computed from released values."""

import math
from dataclasses import dataclass

import numpy as np

from aliquot.rows import Floats
from aliquot.samplers.gaussian.frame import Frame
from aliquot.samplers.gaussian.moments.clipping import unclip
from aliquot.samplers.gaussian.moments.meter import Meter
from aliquot.samplers.gaussian.moments.schedule import COUNT_SLICES, KEPT_SLICES, MAX_STEPS, Schedule
from aliquot.samplers.gaussian.moments.sizing import worth_of
from aliquot.samplers.gaussian.tails import variance_kept

# Free to tune. Noise can make a narrow direction look round once, so the refinement looks again, and the
# last estimate's variances must lie in this range.
_LEAST_REFINED = 0.2
_ROUND = (0.15, 3.5)


@dataclass(frozen=True, eq=False)
class Estimate:
    frame: Frame
    mean: Floats
    covariance: Floats
    worth: int
    """k: the number of real rows whose mean and covariance would be as precise."""


def estimate(meter: Meter, schedule: Schedule, start: Frame) -> Estimate | None:
    """Spends what is left of the meter's budget. None declines."""
    if meter.budget.left - schedule.centring_slices < KEPT_SLICES:
        return None
    # Whitening shrinks the ball, and could never reach rows that lie far outside it.
    centred = start.moved(meter.mean(start, schedule.centring_reach, schedule.centring_slices))
    frame = _whitened(meter, schedule, centred)
    if frame is None:
        return None
    last = unclip(meter.moments(frame, schedule.last_cut, meter.budget.left - COUNT_SLICES))
    # Without this count, a column that is mostly one value could silently lose half its deviation.
    clipped, noise = meter.clipped_share(frame, schedule.last_cut, COUNT_SLICES)
    variances = np.linalg.eigvalsh(last.covariance)
    is_round = _ROUND[0] <= variances[0] and variances[-1] <= _ROUND[1]
    if not (is_round and frame.is_finite and clipped <= 2 * schedule.clipped_share + 0.05 + 3 * noise):
        return None
    worth = worth_of(meter.count, len(variances), float(np.mean(1 / variances)), last.noise, last.inflation)
    return Estimate(frame, last.mean, last.covariance, worth)


def _whitened(meter: Meter, schedule: Schedule, frame: Frame) -> Frame | None:
    """Widen the narrow directions until a rough step and then a refinement both find none."""
    looks_round = False
    for _ in range(MAX_STEPS):
        left = meter.budget.left - COUNT_SLICES
        if looks_round:
            frame, looks_round = _refine(meter, schedule, frame, schedule.refining_slices(left))
            if looks_round:
                return frame
        elif left - schedule.whitening_slices >= KEPT_SLICES:
            frame, looks_round = _widen(meter, schedule, frame)
        else:
            break
    return None


def _widen(meter: Meter, schedule: Schedule, frame: Frame) -> tuple[Frame, bool]:
    d, kept = schedule.dimension, variance_kept(schedule.dimension, schedule.whitening_cut)
    moments = meter.moments(frame, schedule.whitening_cut, schedule.whitening_slices)
    variances, axes = np.linalg.eigh((moments.second - np.outer(moments.first, moments.first)) / kept)
    error = moments.noise * math.sqrt(2 * d) / kept
    cautious = (np.maximum(variances, 0) + error / 2) / (1 + error / 2)
    looks_round = variances[0] > 0.6 - 0.75 * error and variances.mean() > 0.75
    return frame.moved(moments.first).whitened(axes, cautious), bool(looks_round)


def _refine(meter: Meter, schedule: Schedule, frame: Frame, slices: int) -> tuple[Frame, bool]:
    rough = unclip(meter.moments(frame, schedule.refining_cut, slices))
    variances, axes = np.linalg.eigh(rough.covariance)
    error = rough.noise * math.sqrt(2 * schedule.dimension)
    refined = frame.moved(rough.mean).whitened(axes, np.maximum(variances, error))
    return refined, bool(variances[0] > _LEAST_REFINED)
