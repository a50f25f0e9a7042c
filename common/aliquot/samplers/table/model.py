"""A distribution over cells with given shares and covariances of scores, and balanced draws from it.

Column by column, P(cell | earlier columns) ∝ exp(intercept[cell] + scores[cell]·slopes·earlier scores).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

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
        """Draw in ever smaller parts, each tilted to cancel the chance error of those before it."""
        count = earlier.shape[1]
        cells = np.empty(count, dtype=np.int64)
        owed_cells, owed_products = np.zeros_like(self.intercepts), np.zeros_like(self.slopes)
        start = 0
        while start < count:
            left = count - start
            size = left if left < 2 * max(_LEAST_PART, len(earlier)) else left * 2 // 3
            part = earlier[:, start : start + size]
            expected = chances = self.chances(part)[0]
            if start:
                tilt = owed_products / max(size, float(np.linalg.norm(owed_products)))
                lift = np.log(np.clip(1 + owed_cells / (size * self.shares), 0.2, 3))
                chances = replace(self, intercepts=self.intercepts + lift, slopes=self.slopes + tilt).chances(
                    part
                )[0]
            cells[start : start + size] = drawn = _stratified_cells(chances, generator)
            expected[drawn, np.arange(size)] -= 1
            owed_cells += expected.sum(axis=1)
            owed_products += self.scores.T @ expected @ part.T
            start += size
        return cells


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


def _fit_conditional(start: _Conditional, earlier: Singles, products: Floats, ridge: float) -> _Conditional:
    """Maximum entropy, through its convex dual. The ridge lets go of products that no table can have."""
    count, cells = earlier.shape[1], len(start.shares)
    roots = np.sqrt(start.shares + 1e-4)

    def unpack(vector: Floats) -> _Conditional:
        intercepts = start.intercepts + vector[:cells] / roots
        return replace(start, intercepts=intercepts, slopes=vector[cells:].reshape(products.shape))

    def loss(vector: Floats) -> tuple[float, Floats]:
        trial = unpack(vector)
        chances, normalisers = trial.chances(earlier)
        value = normalisers.mean() - start.shares @ trial.intercepts
        value += np.sum(trial.slopes * (ridge / 2 * trial.slopes - products))
        by_slope = start.scores.T @ chances @ earlier.T / count - products + ridge * trial.slopes
        return value, np.concatenate([(chances.mean(axis=1) - start.shares) / roots, by_slope.ravel()])

    options = {"maxiter": _ITERATIONS, "maxfun": 2 * _ITERATIONS, "gtol": ridge / 20, "ftol": 1e-8}
    return unpack(
        minimize(loss, np.zeros(cells + products.size), jac=True, method="L-BFGS-B", options=options).x
    )


class Model:
    """Fitted on `fit_rows` rows of its own making. The outcome comes last, so that it sees every column."""

    def __init__(
        self,
        study: Study,
        layout: Layout,
        shares: Sequence[Floats],
        covariance: Floats,
        *,
        ridge: float,
        fit_rows: int,
        generator: np.random.Generator,
    ) -> None:
        self.layout = layout
        order = sorted(range(len(shares)), key=lambda index: study.columns[index].name == study.outcome)
        linked = bool(covariance.any())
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
            )
            if len(members):
                white = conditional.whitener @ known
                if products.size:
                    conditional = _fit_conditional(conditional, white, products, ridge)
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
