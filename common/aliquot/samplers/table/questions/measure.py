"""A question round's private measurement: all that it learns of a site's rows.

Proof: docs/proofs/questions.md. Every step acts on each row by itself, in an order that no other row can
change. A matrix product would not: its last bits can depend on where a row stands.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import exp2, expit

from aliquot import limits
from aliquot.privacy.gaussian import GaussianMechanism
from aliquot.privacy.randomness import Randomness
from aliquot.question import Formula, formulas_of
from aliquot.rows import Floats, Rows
from aliquot.samplers.table.measure import RADIUS
from aliquot.samplers.table.questions.hints import Hints, Influence, wanted_count, without_tiny
from aliquot.study import Study

_ROWS_AT_ONCE = 1 << 12
# Keeps a row's squared length finite.
_MAX_COORDINATE = 1e100


@dataclass(frozen=True, eq=False)
class Observed:
    """What a question sees of some rows. All is zero for a row that is not one of its `members`."""

    members: NDArray[np.bool_]
    outcome: Floats
    time: Floats
    terms: Floats
    """One row a term: those wanted, those adjusted for, and the constant."""


def observe(study: Study, formulas: Sequence[Formula], batch: Floats) -> list[Observed]:
    codes = dict(zip(study.column_names, study.structure.settled(batch).T, strict=True))
    found = []
    for formula in formulas:
        read = [formula.outcome, formula.time or formula.outcome, *formula.terms, *formula.adjust]
        values = np.array([*(each.evaluate(codes) for each in read), np.ones(len(batch))])
        members = np.asarray((np.abs(values) <= limits.MAX_REAL_BOUND).all(axis=0))
        if formula.where:
            members &= formula.where.evaluate(codes) == 1
        values = np.where(members, values, 0)
        found.append(Observed(members, values[0], values[1], values[2:]))
    return found


def _product(matrix: Floats, vectors: Floats) -> Floats:
    total = np.zeros((len(matrix), vectors.shape[1]))
    for column, row in zip(matrix.T, without_tiny(vectors), strict=True):
        total += column[:, None] * row
    return total


def _squares(points: Floats) -> Floats:
    total = np.zeros(points.shape[1])
    for row in without_tiny(points):
        total += row * row
    return total


def _on_curves(curves: Floats, time: Floats) -> Floats:
    """Straight between the knots, and level beyond them."""
    knots = curves[0]
    left = np.clip(np.searchsorted(knots, time, "right") - 1, 0, len(knots) - 2)
    part = np.clip(np.nan_to_num((time - knots[left]) / np.diff(knots)[left]), 0, 1)
    return np.asarray(curves[1:, left] + part * np.diff(curves[1:])[:, left])


def figures(formula: Formula, influence: Influence, observed: Observed) -> Floats:
    """One row a figure, in the order that `figure_count` gives, and one column a record."""
    with np.errstate(all="ignore"):
        terms = (observed.terms - influence.shift[:, None]) * influence.scale[:, None]
        reach = influence.reach[:, None]
        contrasts = np.clip(_product(influence.contrasts, terms), -reach, reach)
        (expected,) = _product(influence.coefficients[None], terms)
        variance, at_risk = np.ones_like(expected), 0.0
        if formula.question.model == "logistic":
            expected = expit(expected)
            variance = expected * (1 - expected)
        elif formula.time:
            on_curves, risk = _on_curves(influence.curves, observed.time), exp2(expected / math.log(2))
            means, integrals = np.split(on_curves[1:], 2)
            expected = variance = risk * on_curves[0]
            at_risk = observed.outcome * means - risk * integrals
        residual = observed.outcome - expected
        information = contrasts[: wanted_count(formula)] ** 2 * variance
        found = np.vstack([contrasts * residual - at_risk, information, np.abs(residual), observed.members])
        found *= influence.units[:, None]
        return np.where(observed.members & np.isfinite(found), found, 0)


def share_inside(squares: Floats, along: Floats, centre: Floats) -> Floats:
    """How much of each point lies in the ball, from its squared norm and its product with the `centre`."""
    room = 1 - math.fsum(centre * centre)
    return np.asarray(room / np.maximum(np.sqrt(along * along + squares * room) - along, room))


def clipped(formulas: Sequence[Formula], hints: Hints, observed: Sequence[Observed]) -> Floats:
    """Each record's coordinates from the ball's centre, one row a coordinate. Their norm is at most one."""
    parts = [figures(*each) for each in zip(formulas, hints.influences, observed, strict=True)]
    with np.errstate(all="ignore"):
        points = _product(hints.axes, np.vstack(parts) - hints.offset[:, None])
        # Shrunk towards zero, so that an extreme figure of one question cannot make one up for another.
        (along,) = _product(hints.centre[None], points)
        points = points * share_inside(_squares(points), along, hints.centre) - hints.centre[:, None]
        # The bound rests on these last lines alone.
        points = np.where(np.abs(points) <= _MAX_COORDINATE, points, 0)
        return np.asarray(points / np.maximum(np.sqrt(_squares(points)), 1))


def noisy_sum(study: Study, rows: Rows, hints: Hints, mu: float, randomness: Randomness) -> Floats:
    """Of the rows' clipped coordinates.

    Replacing a row moves the mechanism's input by at most twice the radius. Adding one moves it by √2 times
    the radius, since each row also adds the radius to a last entry, which counts the rows.
    """
    formulas, size = formulas_of(study), len(hints.centre)
    # Rounding moves a row by at most √size/2; the 1 covers floating-point error.
    length = RADIUS - math.sqrt(size) / 2 - 1
    sums = np.zeros(size + 1, dtype=np.int64)
    for batch in rows.batches():
        for start in range(0, len(batch), _ROWS_AT_ONCE):
            points = clipped(formulas, hints, observe(study, formulas, batch[start : start + _ROWS_AT_ONCE]))
            sums[:-1] += np.rint(points * length).astype(np.int64).sum(axis=1)
        sums[-1] += RADIUS * len(batch)
    noisy = GaussianMechanism(2.0 * RADIUS, mu).release(sums, randomness)
    # The stated count would not do here: it is the first round's, and the table may have changed since.
    return np.asarray(noisy[:-1] / length + hints.centre * (noisy[-1] / RADIUS))
