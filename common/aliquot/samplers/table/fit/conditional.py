"""One column given the earlier ones: P(cell) ∝ exp(intercept[cell] + scores[cell]·slopes·earlier scores).

Arrays over records have one column a record, and are single precision for speed.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from aliquot.rows import Floats, Integers

Singles = NDArray[np.float32]
Penalty = Callable[[Floats], tuple[float, Floats]]

# All free to tune.
_ITERATIONS, _SLOPE_TOLERANCE, _LOSS_TOLERANCE = 30, 2e-4, 1e-8
# Scores of nearly empty cells make a fit slow. It goes on while a product is still missed by this much.
_MAX_ITERATIONS, _FAR_OFF = 120, 0.02
# Added to a share in scaling the intercepts, so that a rare cell's does not run away.
_SHARE_RIDGE = 1e-4
# The pool's estimate of the error of drawing assumes about this many.
LEAST_PART = 24
# The largest root mean square change of a logit that balancing may make.
_MAX_TILT = 0.7
_SCALINGS = 2
# The most that balancing may change one logit, and scale one cell; the least of its share that a cell keeps.
_MAX_LOGIT_STEP, _MAX_SCALING, _LEAST_KEPT = 2, 10, 1e-3
# Keeps clear of subnormal numbers, which are slow.
_LEAST_LOGIT = -40
# From this many rows on, a loop over the cells is faster than a cumulative sum.
_FEW_ROWS = 500


@dataclass(frozen=True, eq=False)
class Conditional:
    shares: Floats
    scores: Singles
    """One row a cell; whitened under `shares`."""
    whitener: Floats
    """Whitens the earlier columns' centred scores."""
    products: Floats
    """The mean products of the whitened scores on both sides."""
    intercepts: Floats
    slopes: Floats
    offsets: Singles | None = None
    """Added to the logits; one row a cell, for the very records that are fitted or drawn."""

    def fitted(self, earlier: Singles, penalty: Penalty) -> "Conditional":
        """The most even law with these shares and about these products, through its convex dual."""
        # Imported here because a plan, and a round that measures no associations, start quicker without it.
        from scipy.optimize import minimize

        count, cells = earlier.shape[1], len(self.shares)
        roots = np.sqrt(self.shares + _SHARE_RIDGE)

        def unpack(vector: Floats) -> Conditional:
            intercepts = self.intercepts + vector[:cells] / roots
            return replace(self, intercepts=intercepts, slopes=vector[cells:].reshape(self.slopes.shape))

        misses: list[float] = []

        def loss(vector: Floats) -> tuple[float, Floats]:
            trial = unpack(vector)
            chances, normalisers = trial._chances(earlier)
            value, by_slope = penalty(trial.slopes)
            value += (
                normalisers.mean() - self.shares @ trial.intercepts - np.sum(trial.slopes * self.products)
            )
            by_slope += self._sums(chances, earlier) / count - self.products
            misses.append(float(np.abs(by_slope).max(initial=0)))
            return value, np.concatenate([(chances.mean(axis=1) - self.shares) / roots, by_slope.ravel()])

        def stop_when_near(_: Floats) -> None:
            if len(misses) > _ITERATIONS and misses[-1] < _FAR_OFF:
                raise StopIteration

        options = {
            "maxiter": _MAX_ITERATIONS,
            "maxfun": _MAX_ITERATIONS,
            "gtol": _SLOPE_TOLERANCE,
            "ftol": _LOSS_TOLERANCE,
        }
        start = np.zeros(cells + self.slopes.size)
        found = minimize(loss, start, jac=True, method="L-BFGS-B", callback=stop_when_near, options=options)
        best = unpack(found.x)
        return replace(best, products=self.products - penalty(best.slopes)[1])

    def reached(self, earlier: Singles) -> "Conditional":
        """With the shares and products that it gives on these records, so that balancing seeks no others."""
        chances = self._chances(earlier)[0]
        shares = chances.mean(axis=1, dtype=np.float64)
        return replace(self, shares=shares, products=self._sums(chances, earlier) / earlier.shape[1])

    def draw(self, earlier: Singles, generator: np.random.Generator) -> Integers:
        """Draw in ever smaller parts, each tilted to cancel the chance error of those before it."""
        count = earlier.shape[1]
        if self.slopes.size == 0 and self.offsets is None:
            return _stratified_cells(
                np.broadcast_to(self.shares[:, None], (len(self.shares), count)), generator
            )
        least = 2 * max(LEAST_PART, len(earlier))
        untilted = self._chances(earlier)[0]
        owed_cells, owed_products = count * self.shares, count * self.products
        owed_cells -= untilted.sum(axis=1)
        owed_products -= self._sums(untilted, earlier)
        cells = np.empty(count, dtype=np.int64)
        start = 0
        while left := count - start:
            size = left if left < least else left * 2 // 3
            part, expected = earlier[:, start : start + size], untilted[:, start : start + size]
            chances = self._tilted(expected, part, owed_cells, owed_products) if start else expected
            cells[start : start + size] = drawn = _stratified_cells(chances, generator)
            expected[drawn, np.arange(size)] -= 1
            owed_cells += expected.sum(axis=1)
            owed_products += self._sums(expected, part)
            start += size
        return cells

    def _logits(self, slopes: Floats, earlier: Singles) -> Singles:
        # `dot` uses BLAS even where the inner dimension is one.
        logits: Singles = np.dot(self.scores, _by_rows((slopes @ self.whitener).astype(np.float32), earlier))
        return logits

    def _sums(self, chances: Singles, earlier: Singles) -> Floats:
        sums: Floats = _by_rows(self.scores.T @ chances, earlier.T) @ self.whitener.T
        return sums

    def _chances(self, earlier: Singles) -> tuple[Singles, Floats]:
        """One row a cell, and the logarithm of each record's normaliser."""
        logits = self._logits(self.slopes, earlier)
        logits += self.intercepts.astype(np.float32)[:, None]
        if self.offsets is not None:
            logits += self.offsets
        top = logits.max(axis=0)
        logits -= top
        chances = np.exp(logits.clip(_LEAST_LOGIT, 0, out=logits), out=logits)
        totals = chances.sum(axis=0)
        chances /= totals
        return chances, np.log(totals, dtype=np.float64) + top

    def _tilted(self, chances: Singles, earlier: Singles, cells: Floats, products: Floats) -> Singles:
        """A bounded Newton step towards the owed sums of products, then scaling towards the owed counts."""
        size = earlier.shape[1]
        tilted = self._logits(products / size, earlier)
        tilted -= np.einsum("ij,ij->j", chances, tilted)
        curvature = max(float(np.vdot(chances * tilted, tilted)), 1e-9)
        tilted *= min(float(np.sum(products**2)) / size / curvature, 2, _MAX_TILT * (size / curvature) ** 0.5)
        np.exp(tilted.clip(-_MAX_LOGIT_STEP, _MAX_LOGIT_STEP, out=tilted), out=tilted)
        tilted *= chances
        wanted = np.maximum(chances.sum(axis=1) + cells, _LEAST_KEPT * size * self.shares).astype(np.float32)
        factors = np.ones_like(wanted)
        for _ in range(_SCALINGS):
            factors *= np.clip(
                wanted / (factors * (tilted @ (1 / (factors @ tilted)))), 1 / _MAX_SCALING, _MAX_SCALING
            )
        tilted *= factors[:, None]
        tilted /= tilted.sum(axis=0)
        return tilted


def _by_rows(few: Singles, large: Singles) -> Singles:
    """few @ large, a row at a time: several times faster, since BLAS then does not copy `large`."""
    product: Singles = (few[:, None] @ large)[:, 0]
    return product


def _stratified_cells(chances: Singles | Floats, generator: np.random.Generator) -> Integers:
    """Each record's uniform comes from another of as many equal slices of (0, 1)."""
    count = chances.shape[1]
    left = ((generator.permutation(count) + generator.random()) / count).astype(chances.dtype)
    if count < _FEW_ROWS:
        return np.asarray(np.sum(np.cumsum(chances[:-1], axis=0) < left, axis=0, dtype=np.int64))
    cells = np.zeros(count, dtype=np.min_scalar_type(len(chances)))
    for own in chances[:-1]:
        left -= own
        cells += (left > 0).view(np.uint8)
    return cells.astype(np.int64)
