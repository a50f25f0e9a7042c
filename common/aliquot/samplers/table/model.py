"""A distribution over cells with given shares and covariances of scores, and balanced draws from it.

Column by column, P(cell | earlier columns) ∝ exp(intercept[cell] + scores[cell]·slopes·earlier scores).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from aliquot.rows import Floats, Integers
from aliquot.samplers.table.layout import Layout
from aliquot.study import Study

Singles = NDArray[np.float32]

BLOCK_ROWS = 1 << 14
_ITERATIONS = 30
_LEAST_PART = 24
_MOST_TILT = 0.7
_SCALINGS = 2
_USUAL_EFFECT = 0.5
_LARGE_EFFECT = 3.0
_LEAST_ERROR = 0.002


@dataclass(frozen=True, eq=False)
class _Conditional:
    shares: Floats
    scores: Singles
    """One row a cell; whitened under `shares`."""
    whitener: Singles
    """Whitens the earlier columns' centred scores."""
    intercepts: Floats
    slopes: Floats
    """Between the whitened scores on both sides."""
    products: Floats
    """The mean products of those scores that the slopes give."""

    def chances(self, earlier: Singles) -> tuple[Singles, Floats]:
        """One row a cell and one column a record, and the logarithm of each record's normaliser."""
        logits = self.scores @ (self.slopes.astype(np.float32) @ earlier)
        logits += self.intercepts.astype(np.float32)[:, None]
        top = logits.max(axis=0)
        logits -= top
        # The floor keeps clear of subnormal numbers, which are slow.
        chances = np.exp(np.maximum(logits, -40, out=logits), out=logits)
        totals = chances.sum(axis=0)
        chances /= totals
        return chances, np.log(totals, dtype=np.float64) + top

    def draw(self, earlier: Singles, generator: np.random.Generator) -> Integers:
        """Draw in ever smaller parts, each tilted to cancel the chance error so far."""
        count = earlier.shape[1]
        least = 2 * max(_LEAST_PART, len(earlier))
        chances = self.chances(earlier)[0]
        if count < least:
            return _stratified_cells(chances, generator)
        owed_cells = count * self.shares - chances.sum(axis=1)
        owed_products = count * self.products - self.scores.T @ chances @ earlier.T
        cells = np.empty(count, dtype=np.int64)
        start = 0
        while left := count - start:
            size = left if left < least else left * 2 // 3
            part, expected = earlier[:, start : start + size], chances[:, start : start + size]
            tilted = self._tilted(expected, part, owed_cells, owed_products)
            cells[start : start + size] = drawn = _stratified_cells(tilted, generator)
            expected[drawn, np.arange(size)] -= 1
            owed_cells += expected.sum(axis=1)
            owed_products += self.scores.T @ expected @ part.T
            start += size
        return cells

    def _tilted(
        self, chances: Singles, earlier: Singles, owed_cells: Floats, owed_products: Floats
    ) -> Singles:
        """A bounded Newton step towards the sums of products that are owed, then scaling towards the counts."""
        size = earlier.shape[1]
        wanted = np.maximum(chances.sum(axis=1) + owed_cells, 1e-3 * size * self.shares).astype(np.float32)
        tilted = chances.copy()
        if owed_products.size:
            change = self.scores @ ((owed_products / size).astype(np.float32) @ earlier)
            change -= (chances * change).sum(axis=0)
            curvature = max(float(np.vdot(chances * change, change)), 1e-9)
            change *= min(
                float(np.sum(owed_products**2)) / size / curvature, 2, _MOST_TILT * (size / curvature) ** 0.5
            )
            tilted *= np.exp(np.clip(change, -2, 2, out=change), out=change)
            tilted /= tilted.sum(axis=0)
        for _ in range(_SCALINGS):
            tilted *= np.clip(wanted / tilted.sum(axis=1), 0.1, 10)[:, None]
            tilted /= tilted.sum(axis=0)
        return tilted


def _stratified_cells(chances: Singles, generator: np.random.Generator) -> Integers:
    count = chances.shape[1]
    left = ((generator.permutation(count) + generator.random()) / count).astype(np.float32)
    cells = np.zeros(count, dtype=np.uint8)
    for own in chances[:-1]:
        left -= own
        cells += left > 0
    return cells.astype(np.int64)


def _whitener(covariance: Floats) -> Floats:
    """Directions with next to no variance are not blown up."""
    variances, directions = np.linalg.eigh(covariance)
    whitener: Floats = directions.T / np.sqrt(np.maximum(variances, 0.02))[:, None]
    return whitener


def _fit_conditional(
    start: _Conditional, earlier: Singles, penalty: Callable[[Floats], tuple[float, Floats]]
) -> _Conditional:
    """Maximum entropy, through its convex dual."""
    count, cells, products = earlier.shape[1], len(start.shares), start.products
    roots = np.sqrt(start.shares + 1e-4)

    def unpack(vector: Floats) -> _Conditional:
        intercepts = start.intercepts + vector[:cells] / roots
        return replace(start, intercepts=intercepts, slopes=vector[cells:].reshape(products.shape))

    def loss(vector: Floats) -> tuple[float, Floats]:
        trial = unpack(vector)
        chances, normalisers = trial.chances(earlier)
        value, by_slope = penalty(trial.slopes)
        value += normalisers.mean() - start.shares @ trial.intercepts - np.sum(trial.slopes * products)
        by_slope += start.scores.T @ chances @ earlier.T / count - products
        return value, np.concatenate([(chances.mean(axis=1) - start.shares) / roots, by_slope.ravel()])

    options = {"maxiter": _ITERATIONS, "maxfun": 2 * _ITERATIONS, "gtol": 2e-4, "ftol": 1e-8}
    first = np.zeros(cells + products.size)
    fitted = unpack(minimize(loss, first, jac=True, method="L-BFGS-B", options=options).x)
    return replace(fitted, products=products - penalty(fitted.slopes)[1])


def _penalty(
    left: Floats, right: Floats, reach: Floats, errors: Floats, slopes: Floats
) -> tuple[float, Floats]:
    """A prior on the slopes, with its gradient. `reach` turns a slope into its largest effect on a logit.

    The square weighs each covariance's error against a usual effect. The fourth power lets go of
    covariances that no table can have.
    """
    effects = left.T @ slopes @ right * reach
    square, fourth = errors**2 * reach / _USUAL_EFFECT**2, errors / _LARGE_EFFECT**3
    value = np.sum((square * effects**2 / 2 + fourth * effects**4 / 4) / reach)
    return float(value), left @ (square * effects + fourth * effects**3) @ right.T


class Model:
    """Fitted on `fit_rows` rows of its own making. The outcome comes last, so that it sees every column."""

    def __init__(
        self,
        study: Study,
        layout: Layout,
        shares: Sequence[Floats],
        covariance: Floats,
        errors: Floats,
        *,
        fit_rows: int,
        generator: np.random.Generator,
    ) -> None:
        self.layout = layout
        order = sorted(range(len(shares)), key=lambda index: study.columns[index].name == study.outcome)
        linked = bool(covariance.any())
        reach = np.concatenate([np.ptp(column.scores, axis=1) / 2 for column in layout.columns])
        self._centred: dict[int, Floats] = {}
        self._conditionals: dict[int, _Conditional] = {}
        earlier = np.empty((len(layout.weights), fit_rows), dtype=np.float32)
        seen = np.empty(0, dtype=np.int64)
        for index in order:
            own = np.maximum(shares[index], 1e-12)
            members = np.flatnonzero((layout.owners == index) & linked)
            scores = layout.columns[index].scores[: len(members)]
            self._centred[index] = centred = scores - (scores @ own)[:, None]
            known = earlier[: len(seen) if len(members) else 0]
            left, right = _whitener(centred * own @ centred.T), _whitener(known @ known.T / fit_rows)
            products = left @ covariance[np.ix_(members, seen[: len(known)])] @ right.T
            conditional = _Conditional(
                own,
                (left @ centred).T.astype(np.float32),
                right.astype(np.float32),
                np.log(own),
                0 * products,
                products,
            )
            if len(members):
                white = conditional.whitener @ known
                if products.size:
                    block = np.ix_(members, seen)
                    tolerances = np.maximum(errors[block], _LEAST_ERROR)
                    penalty = partial(_penalty, left, right, np.outer(reach, reach)[block], tolerances)
                    conditional = _fit_conditional(conditional, white, penalty)
                earlier[len(seen) : len(seen) + len(members)] = centred[:, conditional.draw(white, generator)]
                seen = np.concatenate([seen, members])
            self._conditionals[index] = conditional

    def draw_cells(self, count: int, generator: np.random.Generator) -> list[Integers]:
        """At most about BLOCK_ROWS rows' cells, column by column in the study's order."""
        earlier = np.empty((len(self.layout.weights), count), dtype=np.float32)
        cells, seen = {}, 0
        for index, conditional in self._conditionals.items():
            white = conditional.whitener @ earlier[: len(conditional.whitener)]
            cells[index] = conditional.draw(white, generator)
            centred = self._centred[index]
            earlier[seen : seen + len(centred)] = centred[:, cells[index]]
            seen += len(centred)
        shuffle = generator.permutation(count)
        return [cells[index][shuffle] for index in sorted(cells)]
