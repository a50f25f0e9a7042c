"""The private preconditioner: a ladder of noisy counts on fresh rows, each rung sharper than the last.

As in the paper, a column leaves the ladder once it is placed. The rest are then known to be rare, so
truncating each record to a few ones loses little and cuts the noise.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from aliquot.privacy.gaussian import largest_mu
from aliquot.privacy.urn import Flags
from aliquot.rows import Floats, Integers
from aliquot.samplers.product import budget
from aliquot.samplers.product.bounds import Bounds, least_prevalence
from aliquot.samplers.product.calibration import recipe_for, urns_for
from aliquot.samplers.product.noise import CountNoise
from aliquot.samplers.product.truncation import Truncation, ones_seldom_reached
from aliquot.study import Study

# All free to tune.
# A column is placed once its lower limit is this share of its upper limit.
PLACED = 0.7
# A rung truncates only columns known to be at most this common, and drops at most this share of their ones.
COMMONEST_TRUNCATED, DROPPED_SHARE = 0.75, 0.05
# A rung is planned for a prevalence this far from a column's lower limit to its upper one.
_HOPED_PLACE = 0.25


@dataclass(frozen=True)
class Rung:
    """One noisy count of the chosen `columns`, after flipping and truncation."""

    number: int
    rows: int
    columns: Flags
    flipped: Flags
    truncation: Truncation | None
    noise: CountNoise

    def count(self, flags: Flags) -> Integers:
        chosen = (flags ^ self.flipped[:, None])[self.columns]
        return (
            chosen.sum(axis=1, dtype=np.int64) if self.truncation is None else self.truncation.count(chosen)
        )

    def limits(self, noisy: Integers, risk: float) -> tuple[Floats, Floats]:
        lower = least_prevalence(noisy - self.noise.margin, self.rows, risk)
        upper = 1 - least_prevalence(self.rows - noisy - self.noise.margin, self.rows, risk)
        return lower, upper if self.truncation is None else np.minimum(upper / (1 - DROPPED_SHARE), 1.0)


@dataclass(frozen=True)
class ProductPilot:
    bounds: Bounds
    rungs_used: int
    rows_left: int


def climb(study: Study, rows_in: int, measure: Callable[[Rung], Integers]) -> ProductPilot:
    """Run the ladder. `measure` gives a rung's noisy counts, and is the only way in for the data."""
    pilot = ProductPilot(Bounds.unknown(len(study.columns)), 0, rows_in)
    for size in budget.rung_sizes(study, rows_in):
        bounds = pilot.bounds
        unplaced = bounds.lower < PLACED * bounds.upper
        if not unplaced.any() or _good_enough(study, rows_in, pilot, size):
            break
        rung = _next_rung(study, pilot, size, unplaced)
        bounds = bounds.narrowed(unplaced, *rung.limits(measure(rung), budget.tail_risk(study)))
        pilot = ProductPilot(bounds, pilot.rungs_used + 1, pilot.rows_left - size)
    return pilot


def _next_rung(study: Study, pilot: ProductPilot, size: int, columns: Flags) -> Rung:
    upper = pilot.bounds.upper[columns]
    moved, truncation = len(upper), None
    most_ones = ones_seldom_reached(upper, DROPPED_SHARE)
    if 2 * most_ones < moved and upper.max() <= COMMONEST_TRUNCATED:
        # The record that leaves and the record that arrives each move up to `most_ones` counts.
        moved, truncation = 2 * most_ones, Truncation(np.ones(len(upper), dtype=np.int64), most_ones)
    return Rung(pilot.rungs_used, size, columns, pilot.bounds.flipped, truncation, CountNoise(study, moved))


def _good_enough(study: Study, rows_in: int, pilot: ProductPilot, next_size: int) -> bool:
    """Whether the bounds already give a row, and another rung would likely cost more rows than it gains."""
    bounds, floor = pilot.bounds, budget.prevalence_floor(study, rows_in)
    hoped = bounds.lower + (bounds.upper - bounds.lower) * _HOPED_PLACE
    now = _rough_rows(study, pilot.rows_left, np.maximum(bounds.lower, floor))
    if now < _rough_rows(study, pilot.rows_left - next_size, np.maximum(hoped, floor)):
        return False
    return recipe_for(study, urns_for(study, bounds, rows_in, pilot.rows_left), bounds.upper, 1) is not None


def _rough_rows(study: Study, rows: int, prevalences: Floats) -> float:
    """An uncalibrated estimate of the yield, used only to compare the ladder's choices."""
    cost = float((1 / prevalences).sum())
    estimate = -math.expm1(-study.epsilon) * rows / cost
    if study.delta > 0:
        gaussian_share = 1 / (1 + cost / (largest_mu(study.epsilon, study.delta) ** 2 * rows))
        # Past this share, every one of the rarest column's ones is too often drawn.
        exhausting_share = study.delta ** (1 / (1 + rows * float(prevalences.min())))
        estimate = max(estimate, rows * min(gaussian_share, exhausting_share))
    return estimate
