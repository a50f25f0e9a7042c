"""The search for one row that keeps to all of a study's checks.

No quick method settles that for every set of rules, so the search has a fixed budget. It is the same on every
machine, so a coordinator and its sites accept the same studies.
"""

import math
import random
import re
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from aliquot.expressions.kinds import day_of
from aliquot.rows import Floats, legal_codes
from aliquot.structure.ties import Check, Structure
from aliquot.study import Column

_GRID = 33
_MAX_CANDIDATES = 200
# So many rows are improved side by side, a column at a time, for at most so many passes over the columns.
_WALKERS, _PASSES = 24, 12
# Operations in all, each on the rows of one step. The most takes a few seconds.
_BUDGET = 60_000
_CHECKS_SHOWN = 3


@lru_cache(maxsize=32)
def legal_row(structure: Structure) -> dict[str, float]:
    """Codes for the sampled columns that the checks use. Raises ValueError if it finds none."""
    search, row = _Search(structure), dict[str, float]()
    for checks in _groups(structure):
        row |= search.row(checks)
    return row


def _groups(structure: Structure) -> list[list[Check]]:
    """Checks that share no column can be met apart."""
    groups: list[tuple[frozenset[str], list[Check]]] = []
    for check in structure.checks:
        sources = structure.sources(check.names)
        met = [group for group in groups if group[0] & sources]
        merged = (
            sources.union(*(names for names, _ in met)),
            [*(own for _, each in met for own in each), check],
        )
        groups = [*(group for group in groups if not group[0] & sources), merged]
    return [checks for _, checks in groups]


class _Search:
    def __init__(self, structure: Structure) -> None:
        self.structure, self.left = structure, _BUDGET
        # Python promises that `random` gives the same numbers for a seed in every version.
        self.uniform = random.Random(0).random
        expressions = [*structure.rules, *structure.formulas.values(), *structure.conditions.values()]
        self.expressions = [(structure.inputs(each.names), each) for each in expressions]

    def row(self, checks: Sequence[Check]) -> dict[str, float]:
        structure = self.structure
        sources = {check: structure.sources(check.names) for check in checks}
        used = frozenset().union(*sources.values())
        names = [name for name in structure.order if name in used]
        texts = " ".join(each.text for inputs, each in self.expressions if inputs & used)
        bounds = [
            bound
            for name in names
            for bound in (structure.columns[name].lower, structure.columns[name].upper)
        ]
        landmarks = np.array(list(dict.fromkeys([0.0, *_constants(texts), *bounds]))[: _MAX_CANDIDATES // 4])
        candidates = {name: _candidates(structure.columns[name], landmarks) for name in names}
        rows = {name: own[self._places(len(own))][:, None] for name, own in candidates.items()}
        # A long chain of comparisons is hard to meet by chance, so some rows start level, rising or falling.
        for place, column in enumerate(each for each in structure.columns.values() if each.name in used):
            rising = (place + 0.5) / len(used)
            codes = column.lower + (column.upper - column.lower) * np.array([0, 1, rising, 1 - rising])
            rows[column.name][: len(codes), 0] = legal_codes(column, codes)
        for _ in range(_PASSES):
            for name in names:
                if self.left > 0:
                    own = [check for check in checks if name in sources[check]]
                    rows[name] = self._best(name, candidates[name], own, rows)
            broken = ~np.array(structure.kept(checks, rows))[:, :, 0]
            if not broken.any(axis=0).all():
                walker = int(np.argmin(broken.any(axis=0)))
                return {name: float(codes[walker, 0]) for name, codes in rows.items()}
            if self.left <= 0:
                raise ValueError(
                    "its rules are too intricate to find a row that keeps to them; simplify them"
                )
        worst = np.argsort(-broken.sum(axis=1), kind="stable")[:_CHECKS_SHOWN]
        listed = "; ".join(checks[place].text for place in sorted(worst))
        raise ValueError(
            f"rules: no row within the columns' bounds was found that keeps to all of: {listed}"
            f"{' and others' if len(checks) > _CHECKS_SHOWN else ''}. Correct one, or widen the bounds"
        )

    def _places(self, count: int) -> list[int]:
        return [int(self.uniform() * count) for _ in range(_WALKERS)]

    def _best(
        self, name: str, candidates: Floats, checks: Sequence[Check], rows: dict[str, Floats]
    ) -> Floats:
        """For each row, a value that breaks fewest checks. The row's other values are tried too."""
        structure = self.structure
        inputs = structure.inputs(used for check in checks for used in check.names)
        self.left -= len(checks) + sum(each.operations + 1 for own, each in self.expressions if own <= inputs)
        others = np.hstack([rows[each] for each in rows if each in inputs][:_GRID])
        others = legal_codes(structure.columns[name], np.where(np.isnan(others), rows[name], others))
        tried = np.hstack([np.broadcast_to(candidates, (_WALKERS, len(candidates))), others])
        faults = np.zeros(tried.shape)
        for kept in structure.kept(checks, rows | {name: tried}):
            faults += ~kept
        # Ties go to the first from a random place on, so that a row can wander out of a dead end.
        count = tried.shape[1]
        turns = (np.arange(count) - np.array(self._places(count))[:, None]) % count
        return np.take_along_axis(tried, np.argmin(faults * count + turns, axis=1)[:, None], axis=1)


def _constants(text: str) -> list[float]:
    """The numbers and dates that may be written in it. A false find only adds a candidate."""
    found = []
    for day in re.findall(r"[0-9]{4}-[0-9]{2}-[0-9]{2}", text):
        try:
            found.append(day_of(np.datetime64(day).item()))
        except (ValueError, TypeError):
            continue
    numbers = map(float, re.findall(r"-?[0-9]*\.?[0-9]+(?:[eE][-+]?[0-9]+)?", text))
    return [*found, *(number for number in numbers if math.isfinite(number))]


def _candidates(column: Column, landmarks: Floats) -> Floats:
    if column.is_whole and column.upper - column.lower < _MAX_CANDIDATES:
        codes = np.arange(column.lower, column.upper + 1)
    else:
        step = 1.0 if column.is_whole else 10.0 ** -(6 if column.decimals is None else column.decimals)
        near = np.add.outer(landmarks, [-step, 0, step]).ravel()
        codes = np.unique(legal_codes(column, np.r_[np.linspace(column.lower, column.upper, _GRID), near]))
    return np.append(codes, np.nan) if column.nullable else codes
