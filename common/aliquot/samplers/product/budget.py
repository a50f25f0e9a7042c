"""How the study's α and a table's rows are shared out. All of it is public."""

import numpy as np

from aliquot.rows import Floats
from aliquot.study import Study

ASSUMED_PREVALENCE = 0.05
"""Of a column that states none."""

# The proof of accuracy needs these to add up to one.
# Of α: the pilot's limits fail; rare columns are raised to the floor; truncation drops a one.
MISS_SHARE, FLOOR_SHARE, TRUNCATION_SHARE = 0.25, 0.5, 0.25

# The rest are free to tune.
_RUNG_DIVISORS = (32, 16, 8, 4)
# The rungs are held in memory as bits, at most 30 MiB of them.
_LADDER_CELLS = 1 << 29
# A count of this many times d/ε allows a useful sample, so a higher floor would only add bias.
_AMPLE_COUNT = 25


def planned_prevalences(study: Study) -> Floats:
    """Of each column's rarer answer."""
    stated: Floats = np.array([column.prevalence or ASSUMED_PREVALENCE for column in study.columns])
    return np.minimum(stated, 1 - stated)


def rung_sizes(study: Study, rows_in: int) -> list[int]:
    """The rows set aside for each rung of the pilot's ladder. Those it leaves unused are sampled from."""
    rows = min(rows_in, _LADDER_CELLS // len(study.columns))
    return [rows // divisor for divisor in _RUNG_DIVISORS if rows >= divisor]


def tail_risk(study: Study) -> float:
    """The chance allowed to each tail of each column's counts: two for each rung, and the last stage's."""
    return MISS_SHARE * study.alpha / (2 * len(study.columns) * (2 * len(_RUNG_DIVISORS) + 1))


def prevalence_floor(study: Study, rows_in: int) -> float:
    """An answer rarer than this may come out as common as this."""
    columns = len(study.columns)
    ample = _AMPLE_COUNT * columns / min(study.epsilon, 1.0)
    return min(FLOOR_SHARE * study.alpha / columns, ample / max(rows_in, 1))
