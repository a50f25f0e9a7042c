"""The plan of `gaussian-moments`. Its yield depends on the noise and the population, so it is an estimate."""

import math
from functools import lru_cache

from aliquot import limits
from aliquot.privacy.gaussian import largest_mu
from aliquot.samplers.base import Plan
from aliquot.samplers.gaussian import promises
from aliquot.samplers.gaussian.moments.clipping import Slopes
from aliquot.samplers.gaussian.moments.meter import SLICES, MomentRelease, mu_of
from aliquot.samplers.gaussian.moments.schedule import COUNT_SLICES, KEPT_SLICES, MAX_STEPS, Schedule
from aliquot.samplers.gaussian.moments.sizing import rows_from, worth_of
from aliquot.samplers.gaussian.moments.start import UNITS_IN_A_RANGE, promised_unit, stated_frame
from aliquot.samplers.gaussian.tails import variance_kept
from aliquot.samplers.search import smallest
from aliquot.study import Study

# Free to tune: the whitening steps that a plan expects, from a stated frame and from stable modes.
_USUAL_WHITENINGS, _WHITENINGS_AFTER_MODES = 4, 8
# Free to tune: what the simulation supports. Steps that noise may waste; the widening past which a cell's
# digits run out; and the rows below which the frame depends too much on each of them, whatever epsilon is.
_LEAST_WASTED_STEPS, _MAX_WIDENING = 4.5, 1e7
_LEAST_ROWS, _LEAST_ROWS_A_COLUMN = 300, 30
# A unit of the frame that stable modes find is at most about this wide.
_DEVIATIONS_IN_A_FOUND_UNIT = 8
_SIMULATED_COLUMNS = 20
_BEYOND_SIMULATION = f"The simulation covers {_SIMULATED_COLUMNS} columns. With more, alpha is a conjecture."


def needs_modes(study: Study) -> bool:
    return stated_frame(study) is None


def schedule_for(study: Study, rows_in: int) -> Schedule:
    """The two stable modes take half of delta."""
    mode_delta = study.delta / 4 if needs_modes(study) else 0.0
    return Schedule(
        len(study.columns), rows_in, largest_mu(study.epsilon, study.delta - 2 * mode_delta), mode_delta
    )


def _slices_to_whiten(schedule: Schedule) -> int:
    return SLICES - COUNT_SLICES - schedule.centring_slices - sum(schedule.mode_slices)


def _widening(schedule: Schedule) -> float:
    """The factor by which the steps can be relied on to widen a direction's standard deviation."""
    d, cut, slices = schedule.dimension, schedule.whitening_cut, schedule.whitening_slices
    noise = MomentRelease(d, cut, mu_of(schedule.mu, slices)).noise(schedule.rows) / variance_kept(d, cut)
    wasted = max(_LEAST_WASTED_STEPS, 10 * noise * math.sqrt(2 * d))
    steps = min(MAX_STEPS - 1, (_slices_to_whiten(schedule) - KEPT_SLICES) // slices) - wasted
    return float(min(_MAX_WIDENING, (1 + 1 / (noise * (math.sqrt(d / 2) + 1))) ** (steps / 2)))


def typical_rows(study: Study, rows_in: int) -> int:
    """About the median yield; 0 where the table is too small to be relied on, so that nothing is spent."""
    schedule, d, modes = schedule_for(study, rows_in), len(study.columns), needs_modes(study)
    if schedule.mu * rows_in < (1 + modes) * max(240, 11 * math.sqrt(d) * (d + 1) + 90):
        return 0
    steps = _WHITENINGS_AFTER_MODES if modes else _USUAL_WHITENINGS
    left = _slices_to_whiten(schedule) - steps * schedule.whitening_slices
    if left < KEPT_SLICES or rows_in < _LEAST_ROWS + _LEAST_ROWS_A_COLUMN * d:
        return 0
    if _widening(schedule) < (promised_unit(study) or 1):
        return 0

    def noise(cut: float, slices: int) -> float:
        return MomentRelease(d, cut, mu_of(schedule.mu, slices)).noise(rows_in) / Slopes.at(d, cut).shape

    refining = schedule.refining_slices(left)
    rough, last = noise(schedule.refining_cut, refining), noise(schedule.last_cut, left - refining)
    precision = 1 + (d + 1) * (rough**2 + last**2) / 2
    worth = worth_of(rows_in, d, precision, last, Slopes.at(d, schedule.last_cut).inflation)
    return min(study.row_cap, rows_from(worth, rows_in, d, study.alpha))


@lru_cache(maxsize=64)
def _min_rows(study: Study) -> int | None:
    return smallest(lambda rows: typical_rows(study, rows) > 0, 1, limits.MAX_TABLE_ROWS)


def make_plan(study: Study, rows_in: int) -> Plan:
    rows_out, min_rows = typical_rows(study, rows_in), _min_rows(study)
    alpha = study.alpha if rows_out else None
    return Plan(
        sampler=study.sampler,
        rows_in=rows_in,
        rows_out=rows_out,
        epsilon=study.epsilon,
        delta=study.delta,
        min_rows=min_rows,
        alpha=alpha,
        batch_alpha=alpha,
        alpha_is_simulated=True,
        assumptions=(
            "The rows are independent draws from a Gaussian, with any mean and covariance.",
            *([_narrowest(study, rows_in)] if rows_out else []),
            "Alpha is simulated, not proved. Privacy is proved, and does not rest on it.",
            *[_BEYOND_SIMULATION] * (len(study.columns) > _SIMULATED_COLUMNS),
            "The rows out are an estimate. They vary with the noise, and with how much of the budget it "
            "takes to whiten the table.",
            *promises.rounding_caveats(study),
        ),
        advice=() if rows_out else _advice(study, min_rows),
        details={"mu": schedule_for(study, rows_in).mu}
        | ({"narrowest_deviation": narrowest_share(study, rows_in)} if rows_out else {}),
    )


def narrowest_share(study: Study, rows_in: int) -> float:
    """The least standard deviation in any direction for which alpha holds, in the units of `_narrowest`."""
    widening = _widening(schedule_for(study, rows_in))
    if needs_modes(study):
        return _DEVIATIONS_IN_A_FOUND_UNIT / widening
    return (promised_unit(study) or 1 / UNITS_IN_A_RANGE) / widening


def _narrowest(study: Study, rows_in: int) -> str:
    unit = "standard deviation" if needs_modes(study) else "spread" if promised_unit(study) else "range"
    return (
        f"With each column divided by its {unit}, no direction has a standard deviation below "
        f"{narrowest_share(study, rows_in):.2g}. A narrower table may be declined, and its budget spent."
    )


def _advice(study: Study, min_rows: int | None) -> tuple[str, ...]:
    bounds = ["A `min` and a `max` for every column halve the rows needed."] * needs_modes(study)
    return promises.advice_on_size(min_rows, bounds)
