"""From the pilot's bounds to the clipping intervals, the truncation and the most rows that are private."""

import math
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from aliquot.privacy.urn import Urns
from aliquot.rows import Floats
from aliquot.samplers.product import budget
from aliquot.samplers.product.bounds import Bounds, least_count
from aliquot.samplers.product.truncation import Truncation
from aliquot.samplers.search import bisect
from aliquot.study import Study

# Free to tune: the steps in which a record's cost is counted, and how near the search comes to the most rows.
_CAPACITY = 4096
_SEARCH_PRECISION = 1.002


@dataclass(frozen=True)
class Recipe:
    """Draw `rows` bits from each urn, filled from records that are first truncated, if at all, like so."""

    urns: Urns
    rows: int
    truncation: Truncation | None = None


def urns_for(study: Study, bounds: Bounds, rows_in: int, rows_left: int) -> Urns:
    """Intervals that hold the counts in `rows_left` fresh rows, kept off 0 and `rows_left` by the floor."""
    risk, floor = budget.tail_risk(study), int(budget.prevalence_floor(study, rows_in) * rows_left)
    low = least_count(bounds.lower, rows_left, risk)
    high = np.maximum(rows_left - least_count(1 - bounds.upper, rows_left, risk), low)
    # A column known to lie below the floor is fixed at the pilot's estimate, and then costs nothing.
    negligible, estimate = high <= floor, (low + high) // 2
    low, high = (np.clip(end, floor, rows_left - floor) for end in (low, high))
    return Urns(rows_left, np.where(negligible, estimate, low), np.where(negligible, estimate, high))


def recipe_for(study: Study, urns: Urns, prevalences: Floats, rows: int) -> Recipe | None:
    """A private way to draw this many rows, if there is one. `prevalences` are upper limits."""
    if rows > urns.size:
        return None
    rising, falling = urns.pure_costs(rows)
    if np.maximum(rising, falling).sum() <= study.epsilon:
        return Recipe(urns, rows)
    if study.delta > 0 and urns.delta_at(rows, study.epsilon, study.delta) <= study.delta:
        return Recipe(urns, rows)
    # A replaced record costs at most Σ falling, plus rising − falling for each one that it keeps.
    spare = study.epsilon - falling.sum()
    if not (spare > 0 and np.isfinite(rising).all()):
        return None
    weights = np.ceil(np.clip((rising - falling) / spare, 0, 2) * _CAPACITY)
    truncation = Truncation(weights.astype(np.int64), _CAPACITY)
    if rows * truncation.expected_drops(prevalences) > budget.TRUNCATION_SHARE * study.alpha:
        return None
    return Recipe(urns, rows, truncation)


def largest_recipe(study: Study, urns: Urns, prevalences: Floats) -> Recipe | None:
    """The most rows that the guarantee and the study's cap allow, to within 0.2%."""
    attempt = cache(partial(recipe_for, study, urns, prevalences))
    most = min(urns.size, study.row_cap)
    if attempt(1) is None:
        return None
    if attempt(most) is None:
        most, _ = bisect(
            lambda rows: attempt(rows) is None, 1, most, lambda a, b: math.isqrt(a * b), _SEARCH_PRECISION
        )
    return attempt(most)
