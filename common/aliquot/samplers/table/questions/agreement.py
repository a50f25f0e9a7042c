"""Making the released rows give the answers. Post-processing only.

A few rows are dropped and as many others repeated. No row is changed, so every rule of the study still holds.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from aliquot.privacy.randomness import Randomness, keyed_generator
from aliquot.question import Answer, Formula, formulas_of
from aliquot.rows import Floats, Integers, Rows, StreamedRows, batch_rows
from aliquot.samplers.base import Pool
from aliquot.samplers.table.questions.measure import observe
from aliquot.samplers.table.questions.models import Fit, Model, covariance, model_of
from aliquot.study import Study

# All free to tune.
_BLOCK_CELLS = 1 << 21
# The rows are left this close to an answer, in its standard errors.
_CLOSE = 0.01
# An answer that is mostly noise can ask for rows that do not exist. No row counts more times than this, and
# the tilt stops where it would leave less than this share of the rows' worth.
_MAX_REPEATS, _LEAST_KEPT = 20, 0.5
_MAX_STEPS, _MAX_SWAPS, _PASSES = 30, 60, 3


@dataclass(frozen=True, eq=False)
class _Goal:
    study: Study
    formula: Formula
    values: Floats
    errors: Floats
    """Infinite for a term without an answer."""


def agreeing(pool: Pool, asked: Sequence[tuple[Study, Sequence[Answer]]], randomness: Randomness) -> Pool:
    """`pool`, with rows on which each question's model gives its answer. Where two conflict, they meet."""
    goals = []
    for study, answers in asked:
        given = {(each.question, each.term): each for each in answers if each.standard_error}
        for formula in formulas_of(study):
            own = [given.get((formula.question.name, term)) for term in formula.term_names]
            if any(own):
                figures = [(each.estimate, each.standard_error) if each else (0.0, np.inf) for each in own]
                goals.append(_Goal(study, formula, *np.array(figures, dtype=np.float64).T))
    if not goals:
        return pool
    rows, effective = (
        _agreeing_rows(each, goals, randomness.new_key()) for each in (pool.rows, pool.effective)
    )
    return replace(pool, rows=rows, effective=effective)


def _agreeing_rows(rows: Rows, goals: Sequence[_Goal], key: int) -> Rows:
    columns = len(goals[0].study.columns)
    blocks = -(-rows.count * columns // _BLOCK_CELLS)
    # One block is kept for later passes. More would take memory that grows with the rows.
    kept: list[Floats] = []

    def chosen() -> Iterator[Floats]:
        generator = keyed_generator(key)
        for block in _even_blocks(rows, blocks):
            picks = np.repeat(np.arange(len(block)), _counts(block, goals, generator))
            yield block[generator.permutation(picks)]

    def read() -> Iterator[Floats]:
        if blocks == 1 and not kept:
            kept.extend(chosen())
        for block in kept or chosen():
            for start in range(0, len(block), batch_rows(columns)):
                yield block[start : start + batch_rows(columns)]

    return StreamedRows(rows.count, read)


def _even_blocks(rows: Rows, blocks: int) -> Iterator[Floats]:
    waiting: list[Floats] = []
    done = 0
    for batch in rows.batches():
        waiting.append(batch)
        while done < blocks and sum(map(len, waiting)) >= (size := (rows.count + done) // blocks):
            joined = np.concatenate(waiting)
            yield joined[:size]
            waiting, done = [joined[size:]], done + 1


class _Misses:
    """How far the models on weighted rows are from the answers, in the answers' standard errors."""

    def __init__(self, block: Floats, goals: Sequence[_Goal]) -> None:
        self.parts: list[tuple[_Goal, Model]] = []
        for goal in goals:
            (observed,) = observe(goal.study, [goal.formula], block)
            model = model_of(goal.formula, observed, np.ones(len(block)))
            if model and model.estimable.any():
                self.parts.append((goal, model))
        self.fits: list[Fit | None] = [None] * len(self.parts)

    def at(self, weights: Floats) -> tuple[Floats, Floats]:
        """The misses, and each row's influence on them."""
        misses, influences = [], []
        for place, (goal, model) in enumerate(self.parts):
            self.fits[place] = fit = model.fit(weights, self.fits[place])
            units = model.estimable / goal.errors
            misses.append((fit.estimates - goal.values) * units)
            influences.append(fit.influences[: model.wanted] * (model.scale[: model.wanted] * units)[:, None])
        return np.concatenate(misses), np.vstack(influences)


def _counts(block: Floats, goals: Sequence[_Goal], generator: np.random.Generator) -> Integers:
    """How often each row is released."""
    misses, count = _Misses(block, goals), len(block)
    if not misses.parts:
        return np.ones(count, dtype=np.int64)
    ends = np.cumsum(_weights(misses, count)) * count
    counts = np.diff(
        np.minimum(np.floor(ends + generator.random()), count)[:-1], prepend=0, append=count
    ).astype(np.int64)
    # Whole rows miss by chance what the weights hit, and a few swaps take that back.
    best, least = counts, np.inf
    for _ in range(_PASSES + 1):
        missed, influences = misses.at(np.maximum(counts, 1e-9) / count)
        if missed @ missed >= least:
            break
        best, least = counts, float(missed @ missed)
        counts = _swapped(counts, missed, influences / count)
        if np.array_equal(counts, best):
            break
    return best


def _weights(misses: _Misses, count: int) -> Floats:
    """Newton's steps along the rows' influences, which is the least change that moves the estimates."""
    weights = np.full(count, 1 / count)
    missed, influences = misses.at(weights)
    for _ in range(_MAX_STEPS):
        spread = covariance(influences, weights)
        move = -np.linalg.solve(spread + 1e-3 * np.eye(len(spread)) * count, missed) @ influences
        move /= max(1.0, np.quantile(np.abs(move), 0.999), 5 * np.sqrt(weights @ move**2))
        tilted = np.minimum(softmax(np.log(weights) + move.clip(-1, 1)), _MAX_REPEATS / count)
        tilted /= tilted.sum()
        if 1 / (tilted @ tilted) < _LEAST_KEPT * count:
            break
        before, weights = missed, tilted
        missed, influences = misses.at(weights)
        if np.abs(missed - before).max() < _CLOSE or np.abs(missed).max() < _CLOSE:
            break
    return weights


def _swapped(counts: Integers, missed: Floats, effects: Floats) -> Integers:
    counts, squares = counts.copy(), np.einsum("ij,ij->j", effects, effects)
    for _ in range(min(_MAX_SWAPS, len(counts) // 20)):
        if np.abs(missed).max() < _CLOSE:
            break
        # Rows near their own count come first, so that no row is repeated many times.
        added = int(np.where(counts == 1, 2 * missed @ effects + squares, np.inf).argmin())
        after = missed + effects[:, added]
        dropped = int(np.where(counts > 0, squares - 2 * after @ effects, np.inf).argmin())
        after -= effects[:, dropped]
        if after @ after > missed @ missed - _CLOSE**2:
            break
        counts[added] += 1
        counts[dropped] -= 1
        missed = after
    return counts
