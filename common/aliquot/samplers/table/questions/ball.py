"""The ellipsoid to which rows are clipped. One for all questions costs less than a bound for each figure."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from aliquot.rows import Floats
from aliquot.samplers.table.questions.hints import MAX_CENTRE
from aliquot.samplers.table.questions.measure import share_inside
from aliquot.samplers.table.questions.models import covariance

_MAX_ITERATIONS = 200
_REACH = 0.999 * MAX_CENTRE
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
    clipping: Floats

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
    axes, centre = _search(whitener @ figures, weights, loadings @ turn, costs)
    return axes @ whitener, centre


def _search(points: Floats, weights: Floats, loadings: Floats, costs: Costs) -> tuple[Floats, Floats]:
    """The axes and the centre, for whitened `points` that `loadings` turn back into figures."""
    size = len(points)
    # Each coordinate's own scale, so that the search starts close and takes even steps.
    scales = (costs.claims @ loadings**2) ** 0.25
    scales /= np.sqrt(3 * scales @ scales + 9 * scales.max() ** 2)

    def unpacked(values: Floats) -> tuple[Floats, Floats]:
        free = values[:size]
        return values[size:].reshape(size, size) * scales, _REACH * free / np.sqrt(1 + free @ free)

    def loss(values: Floats) -> tuple[float, Floats]:
        axes, centre = unpacked(values)
        placed = axes @ points
        kept = share_inside(np.einsum("ij,ij->j", placed, placed), centre @ placed, centre)
        outside = np.flatnonzero(kept < 1)
        placed, kept, own = placed[:, outside], kept[outside], points[:, outside]
        figures, lost = costs.clipping[:, None] * (loadings @ own) ** 2, weights[outside] * (1 - kept)
        inverse = np.linalg.inv(axes)
        radii = loadings @ inverse
        # The count's noise reaches a figure through the centre.
        shifts = radii @ centre
        noise = costs.noise * (np.sum(radii**2, axis=1) + shifts**2)
        cost, rates = costs.of(1 + noise + figures @ (lost * (1 - kept)))

        normals = placed * kept - centre[:, None]
        pulls = normals * (2 * lost * (rates @ figures) / np.einsum("ij,ij->j", normals, placed))
        by_radii = 2 * costs.noise * radii.T * rates
        by_axes = pulls * kept @ own.T - by_radii @ (radii + np.outer(shifts, centre)) @ inverse.T
        by_centre = by_radii @ shifts - pulls.sum(axis=1)
        free, stretch = values[:size], 1 + values[:size] @ values[:size]
        by_free = _REACH * (by_centre - free * (free @ by_centre) / stretch) / np.sqrt(stretch)
        return cost, np.r_[by_free, (by_axes * scales).ravel()]

    start = np.r_[np.zeros(size), np.eye(size).ravel()]
    options = {"maxiter": _MAX_ITERATIONS, "ftol": 1e-5}
    return unpacked(minimize(loss, start, jac=True, method="L-BFGS-B", options=options).x)
