"""How strongly each pair of columns goes together."""

from itertools import combinations

import numpy as np

from aliquot.column import levels_of
from aliquot.frozen import Frozen
from aliquot.rows import Floats, Integers
from aliquot.study import Column, Study

MAX_COLUMNS = 24
_MAX_ROWS = 50_000
_FEWEST_ROWS = 5
_GROUPS = 5


class Associations(Frozen):
    columns: tuple[int, ...]
    """Places in the study."""
    strengths: tuple[tuple[float | None, ...], ...]
    """Row i holds the pairs with the i columns before it. None where a column of the pair does not vary."""


def is_ordered(column: Column) -> bool:
    return len(levels_of(column)) <= 2


def associations_of(study: Study, values: Floats) -> Associations:
    """Rank correlation, or Cramér's V where a column has three or more levels; over complete pairs."""
    places = list(range(min(len(study.columns), MAX_COLUMNS)))
    if study.outcome is not None and (outcome := study.column_names.index(study.outcome)) not in places:
        places[-1] = outcome
    values = values[:: len(values) // _MAX_ROWS + 1]
    columns = [study.columns[place] for place in places]
    scores = [
        _ranks(values[:, place]) if is_ordered(column) else values[:, place]
        for place, column in zip(places, columns, strict=True)
    ]
    groups = [_groups(column, cells) for column, cells in zip(columns, scores, strict=True)]
    strengths: list[list[float | None]] = [[] for _ in places]
    for first, second in combinations(range(len(places)), 2):
        both = ~np.isnan(scores[first]) & ~np.isnan(scores[second])
        if both.sum() < _FEWEST_ROWS:
            strength = None
        elif is_ordered(columns[first]) and is_ordered(columns[second]):
            strength = _correlation(scores[first][both], scores[second][both])
        else:
            strength = _cramers_v(groups[first][both], groups[second][both])
        strengths[second].append(strength)
    return Associations(columns=tuple(places), strengths=tuple(map(tuple, strengths)))


def _ranks(cells: Floats) -> Floats:
    """Between 0 and 1, with ties at their middle."""
    present = ~np.isnan(cells)
    _, place, counts = np.unique(cells[present], return_inverse=True, return_counts=True)
    ranks = np.full(len(cells), np.nan)
    ranks[present] = ((counts.cumsum() - counts / 2) / max(present.sum(), 1))[place]
    return ranks


def _groups(column: Column, scores: Floats) -> Integers:
    return (np.nan_to_num(scores) * (_GROUPS if is_ordered(column) else 1)).astype(np.int64)


def _correlation(first: Floats, second: Floats) -> float | None:
    if np.ptp(first) == 0 or np.ptp(second) == 0:
        return None
    return round(float(np.corrcoef(first, second)[0, 1]), 3)


def _cramers_v(first: Integers, second: Integers) -> float | None:
    """Less its expected value under independence, without which many levels alone would look like a link."""
    width = second.max() + 1
    table = np.bincount(first * width + second, minlength=(first.max() + 1) * width).reshape(-1, width)
    table = table[table.any(axis=1)][:, table.any(axis=0)]
    height, width = table.shape
    if min(height, width) < 2:
        return None
    squared = (table**2 / np.outer(table.sum(axis=1), table.sum(axis=0))).sum() - 1
    squared -= (height - 1) * (width - 1) / (len(first) - 1)
    return round(float(np.sqrt(max(squared, 0) / (min(height, width) - 1))), 3)
