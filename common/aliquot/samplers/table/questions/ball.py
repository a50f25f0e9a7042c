"""The ellipsoid to which rows are clipped. One for all questions costs less than a bound for each figure."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from aliquot.rows import Floats
from aliquot.samplers.table.questions.models import covariance

_MAX_ITERATIONS = 200
# Figures that repeat each other up to this share of their variance take one coordinate between them.
_LEAST_VARIANCE = 1e-7


@dataclass(frozen=True, eq=False)
class Costs:
    """A figure's variance over the real rows' is 1 + `noise` · radius² + `clipping` · the mean square cut.

    The ellipsoid keeps the `wanted` figures' mean width least, and the others' logarithms, by their `claims`.
    """

    claims: Floats
    wanted: NDArray[np.bool_]
    noise: float
    clipping: float

    def of(self, variances: Floats) -> tuple[float, Floats]:
        """The cost, and its derivative in each variance."""
        claims, widths = self.claims[self.wanted], np.sqrt(variances[self.wanted])
        rates, mean = self.claims / variances, claims @ widths / claims.sum()
        rates[self.wanted] *= widths / mean
        others = self.claims[~self.wanted] @ np.log(variances[~self.wanted])
        return float(2 * claims.sum() * np.log(mean) + others), rates


def best_ball(figures: Floats, weights: Floats, costs: Costs, most_axes: int) -> tuple[Floats, Floats]:
    """The axes that turn `figures` into coordinates, and the centre of the ball of radius one in those."""
    variances, directions = np.linalg.eigh(covariance(figures, weights))
    kept = variances > _LEAST_VARIANCE * variances[-1]
    deviations, directions = np.sqrt(variances[kept]), directions[:, kept]
    loadings = directions * deviations
    # The most wanted directions first.
    turn = np.linalg.eigh(loadings.T * costs.claims @ loadings)[1][:, ::-1][:, :most_axes]
    whitener = turn.T @ (directions / deviations).T
    axes, middle = _search(whitener @ figures, weights, loadings @ turn, costs)
    return axes @ whitener, axes @ middle


def _search(points: Floats, weights: Floats, loadings: Floats, costs: Costs) -> tuple[Floats, Floats]:
    """The axes and the middle, for whitened `points` that `loadings` turn back into figures."""
    size = len(points)
    # Each coordinate's own scale, so that the search starts close and takes even steps.
    scales = (costs.claims @ loadings**2) ** 0.25
    scales /= np.sqrt(3 * scales @ scales + 9 * scales.max() ** 2)

    def unpacked(values: Floats) -> tuple[Floats, Floats]:
        return values[size:].reshape(size, size) * scales, values[:size]

    def loss(values: Floats) -> tuple[float, Floats]:
        axes, middle = unpacked(values)
        placed = axes @ points - (axes @ middle)[:, None]
        lengths = np.sqrt(np.einsum("ij,ij->j", placed, placed))
        outside = np.flatnonzero(lengths > 1)
        placed, lengths, away = placed[:, outside], lengths[outside], points[:, outside] - middle[:, None]
        cut, moved = 1 - 1 / lengths, loadings @ away
        inverse = np.linalg.inv(axes)
        radii, shifts = loadings @ inverse, loadings @ middle
        # The count's noise reaches a figure through the middle.
        noise = costs.noise * (np.sum(radii**2, axis=1) + shifts**2)
        lost = costs.clipping * weights[outside] * cut
        cost, rates = costs.of(1 + noise + moved**2 @ (lost * cut))
        pulls = placed * (2 * lost * (rates @ moved**2) / lengths**3)
        by_axes = pulls @ away.T - 2 * costs.noise * (radii.T * rates @ radii) @ inverse.T
        by_middle = 2 * loadings.T @ (rates * (costs.noise * shifts - moved @ (lost * cut)))
        return cost, np.r_[by_middle - axes.T @ pulls.sum(axis=1), (by_axes * scales).ravel()]

    start = np.r_[np.zeros(size), np.eye(size).ravel()]
    options = {"maxiter": _MAX_ITERATIONS, "ftol": 1e-5}
    return unpacked(minimize(loss, start, jac=True, method="L-BFGS-B", options=options).x)
