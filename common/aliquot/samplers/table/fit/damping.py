"""How far a site pulls its noisy measurements towards a neutral table, so that rows can follow them.

No table has negative shares or impossible correlations. Cutting those off would bias every site the same
way, and bias does not average out. So a site damps by factors that are public, and the coordinator undoes it.
"""

from collections.abc import Sequence

import numpy as np

from aliquot.rows import Floats
from aliquot.samplers.table.budget import Budget
from aliquot.samplers.table.parameters import RELEASED, Parameters


def share_damping(budget: Budget, counts: Sequence[int]) -> Floats:
    """For each column, the part of the rows that follows the noisy shares; the rest is even over the cells.

    The even part keeps an empty cell one or two standard errors above zero.
    """
    noise = budget.share_errors(counts) * np.array(counts)
    parts: Floats = 1 / (1 + noise * (1 + np.minimum(noise / budget.parameters.widest_margin_noise, 1)))
    return parts


def score_damping(budget: Budget, clip: float, weights: Floats) -> Floats:
    """A factor for each score. A mean product is damped by the factors of both its scores."""
    noise = budget.unit_error * clip * np.sqrt(len(weights)) / weights**2
    factors: Floats = 1 / np.sqrt(1 + noise / budget.parameters.noise_room)
    return factors


def offset_kept(rows_out: int, parameters: Parameters = RELEASED) -> float:
    """How much of the product of a site's mean scores escapes damping: few rows do not show their means."""
    return rows_out / (rows_out + parameters.offset_rows)
