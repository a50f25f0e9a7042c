"""When a site may speak again after it starts to read a table."""

import math

from aliquot.study import Study

_LEAST_SECONDS = 5
_SECONDS_PER_CELL = 2e-6
# The `table` sampler fits a model of every pair of columns; the others work on a d-by-d matrix at most.
_SECONDS_PER_PAIR = {"table": 1e-2}
_SECONDS_PER_PAIR_OTHERWISE = 5e-4
_COLUMNS_IN_LEAST = 20
_SECONDS_PER_LEVEL = 2.5e-3
_LEVELS_LIKE_A_COLUMN = 10


def default_delay(study: Study, rows: int) -> float:
    """Several times what reading and drawing take, from public numbers alone."""
    columns = len(study.columns)
    pairs = max(0, columns**2 - _COLUMNS_IN_LEAST**2)
    per_pair = _SECONDS_PER_PAIR.get(study.sampler, _SECONDS_PER_PAIR_OTHERWISE)
    levels = sum(len(column.levels) for column in study.columns)
    cells = rows * (columns + levels / _LEVELS_LIKE_A_COLUMN)
    extra = cells * _SECONDS_PER_CELL + levels * _SECONDS_PER_LEVEL + pairs * per_pair
    return _LEAST_SECONDS + math.floor(extra)


def doublings_needed(delay: float, elapsed: float) -> int:
    """The least k for which delay·2^k is still ahead."""
    doublings = 0
    while delay * 2**doublings <= elapsed:
        doublings += 1
    return doublings
