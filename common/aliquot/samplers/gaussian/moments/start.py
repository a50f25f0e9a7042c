"""The first frame: from the study if it gives one, and otherwise from stable modes."""

import math

import numpy as np

from aliquot.privacy.randomness import Randomness
from aliquot.privacy.stable_mode import StableModes
from aliquot.privacy.stages import split
from aliquot.rows import Rows
from aliquot.samplers.gaussian import promises
from aliquot.samplers.gaussian.centre import GRID_OFFSETS, fullest_bins, in_bin_widths
from aliquot.samplers.gaussian.frame import Frame
from aliquot.samplers.gaussian.moments.meter import Budget
from aliquot.samplers.gaussian.moments.schedule import KEPT_SLICES, Schedule
from aliquot.samplers.gaussian.pilot import hold_shuffled
from aliquot.samplers.gaussian.preconditioner import stable_scales
from aliquot.study import Study

# Free to tune: the first frame's unit as a share of a range or in scales, and a centre's bins in scales.
UNITS_IN_A_RANGE, _SCALES_IN_A_UNIT, _SCALES_IN_A_BIN = 6, 4, 16


def stated_frame(study: Study) -> Frame | None:
    """None exactly where stable modes run, so both the draw and its accounting ask here."""
    centred = promises.spread_frame(study)
    if unit := promised_unit(study):
        return Frame.scaled(centred.centre, unit * centred.colouring.diagonal())
    if not all(column.is_bounded for column in study.columns):
        return None
    lower, upper = np.array([(column.lower, column.upper) for column in study.columns]).T
    with np.errstate(all="ignore"):
        return Frame.scaled((lower + upper) / 2, (upper - lower) / UNITS_IN_A_RANGE)


def promised_unit(study: Study) -> float | None:
    """The first frame's unit in spreads, where `kappa` and a centre stand in for bounds."""
    settings = study.gaussian
    if settings is None or settings.kappa is None or settings.radius is None:
        return None
    if all(column.is_bounded for column in study.columns):
        return None
    return math.sqrt(settings.kappa + settings.radius**2 / len(study.columns))


def found_frame(rows: Rows, schedule: Schedule, budget: Budget, randomness: Randomness) -> Frame | None:
    """A scale for each column, then a centre. None declines."""
    d, (for_scales, for_centre) = schedule.dimension, schedule.mode_slices
    if budget.left - for_scales - for_centre < KEPT_SLICES:
        return None

    def modes(slices: int) -> StableModes:
        return StableModes(len(GRID_OFFSETS) * d, budget.take(slices), schedule.mode_delta)

    chosen, _ = split(rows, [schedule.held_rows, rows.count - schedule.held_rows], randomness)
    held = hold_shuffled(chosen, d, randomness)
    scales = stable_scales(modes(for_scales), held, randomness)
    if scales is None:
        return None
    columns = in_bin_widths(held, Frame.scaled(np.zeros(d), scales), _SCALES_IN_A_BIN)
    middles = fullest_bins(modes(for_centre), columns, randomness)
    with np.errstate(all="ignore"):
        frame = Frame.scaled(middles * (_SCALES_IN_A_BIN * scales), _SCALES_IN_A_UNIT * scales)
    return frame if frame.is_finite else None
