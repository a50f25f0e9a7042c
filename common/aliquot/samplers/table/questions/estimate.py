"""From the sites' sums to an estimate and its interval. Post-processing only.

The reference rows are tilted until their mean coordinates agree with the sites', as far as the noise demands.
The model is fitted on them, and a last step takes away the pull of the pool on the wanted terms.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import logsumexp, ndtri, softmax

from aliquot.rows import Floats
from aliquot.samplers.table.questions.evidence import Evidence
from aliquot.samplers.table.questions.hints import figure_count
from aliquot.samplers.table.questions.models import Fit, Model, covariance
from aliquot.samplers.table.questions.reference import Reference

Z = float(ndtri(0.975))
# All free to tune.
# For one question, the pool's errors may have any of these times the variance that its worth says. Before
# the sums are seen, each is half as likely as the one at half its size.
_DOUBTS = 2.0 ** np.arange(0, 14, 0.5)
# The share of members is taken from the sites alone where it differs from the pool's by this many errors.
_MEMBER_ERRORS = 3.5
# Noise can ask for fewer than no events in a group. The estimate then keeps this share of the tilted rows'
# events there, and the interval's end this share.
_LEAST_ESTIMATE, _LEAST_END = 0.1, 1e-4
# Beyond this change of a log odds or log hazard, a model's curvature says nothing more.
_MAX_CHANGE = 2.0
_LEAST_EVENTS = 10
_MAX_STEPS = 60


@dataclass(frozen=True)
class Interval:
    low: float
    value: float
    high: float
    is_open: bool
    """Whether the noise hides one end, which then only stands for a very large or small ratio."""


class Estimator:
    """For the question at `place`, whose model this is. `weights` are those of the tilted rows."""

    def __init__(self, reference: Reference, place: int, model: Model, evidence: Evidence) -> None:
        self._reference, self._model, self._rows_in = reference, model, evidence.rows_in
        basis, membership = _own_directions(reference, place, evidence)
        noise = evidence.noise + evidence.imbalance * covariance(evidence.points, reference.weights)
        self._start, self._recounted = _with_members(reference, model, evidence, membership, noise)
        self._points, self._mean = basis @ evidence.points, basis @ evidence.mean
        self._noise = basis @ noise @ basis.T
        worth = self._worth(self._noise, self._mean - self._points @ self._start, self._start)
        self.weights, self._tilt = _tilted(self._points, self._start, self._mean, worth * self._noise)

    @cached_property
    def fit(self) -> Fit:
        return self._model.fit(self.weights)

    @property
    def has_events(self) -> bool:
        """False for a logistic or Cox model where next to no patient has the outcome, or next to all do."""
        counts = self._rows_in * np.array([self._model.outcome, 1 - self._model.outcome]) @ self.fit.weights
        return bool(
            {"logistic": counts.min(), "cox": counts[0]}.get(self._model.kind, math.inf) >= _LEAST_EVENTS
        )

    def _worth(self, noise: Floats, gap: Floats, weights: Floats) -> float:
        """The pool's worth for this question, lowered as far as the `gap` shows the pool to be wrong."""
        whitener = np.linalg.inv(np.linalg.cholesky(noise))
        sizes, directions = np.linalg.eigh(whitener @ covariance(self._points, weights) @ whitener.T)
        gaps = directions.T @ whitener @ gap
        variances = 1 + np.outer(_DOUBTS, sizes.clip(0)) / self._reference.worth
        chances = softmax(-np.log(_DOUBTS) - np.sum(np.log(variances) + gaps**2 / variances, axis=1) / 2)
        return float(self._reference.worth / np.exp(chances @ np.log(_DOUBTS)))

    def intervals(self) -> list[Interval]:
        """For each wanted term, in its own units."""
        model, fit = self._model, self.fit
        step, doubt, worth = self._last_step()
        drift, curvatures = _second_order(fit, doubt, worth)
        squares = fit.influences[: model.wanted] ** 2
        # Rows redrawn from the model would hide a variance that differs between groups.
        own = self.weights * ~self._reference.redrawn
        as_pooled = squares @ own * (self.weights @ model.members) / max(float(own @ model.members), 1e-200)
        sampling = np.maximum(squares @ self.weights, as_pooled) / self._rows_in
        noise = doubt.diagonal()[: model.wanted].clip(0)
        variances = np.maximum(sampling + noise + drift, 1e-200)
        found = []
        for place, start in enumerate(fit.estimates):
            bend = curvatures[place] * noise[place] / variances[place]
            changes, is_open = _bent(step[place], math.sqrt(variances[place]), bend)
            low, value, high = (start + changes * model.scale[place]).tolist()
            found.append(Interval(low, value, high, is_open))
        return found

    def _last_step(self) -> tuple[Floats, Floats, float]:
        """From `fit` to the estimates, with their covariance about the real rows' own, and the pool's worth.

        It is generalised least squares with the pool as a prior, except along the wanted terms.
        """
        model, size = self._model, len(self.fit.coefficients)
        joint = covariance(np.vstack([self.fit.influences, model.members, self._points]), self.weights)
        own, seen = slice(size), slice(size + 1, None)
        free = [*np.flatnonzero(model.estimable), *[size] * self._recounted]
        loadings = joint[:, free] / np.sqrt(np.maximum(joint.diagonal()[free], 1e-200))
        gap = self._mean - self._points @ self.weights + joint[seen, seen] @ self._tilt
        worth = self._worth(self._noise + loadings[seen] @ loadings[seen].T, gap, self.weights)

        # The pool errs in the model's own coefficients by its worth, and in all else by its tails' worth.
        scaled = joint[:, own] / np.sqrt(np.maximum(joint.diagonal()[own], 1e-200))
        explained = scaled @ np.linalg.pinv(_correlations(joint[own, own]), 1e-9) @ scaled.T
        tails = self._reference.tail_worth(model.formula) / self._reference.worth
        prior = (explained + (joint - explained) / tails) / worth

        precision = np.linalg.inv(prior[seen, seen] + self._noise)
        gain = prior[own, seen] @ precision
        unexplained, told = loadings[own] - gain @ loadings[seen], loadings[seen].T @ precision
        freedom = np.linalg.inv(told @ loadings[seen] + 1e-6 * np.eye(len(free)))
        step = (gain + unexplained @ freedom @ told) @ gap - joint[own, seen] @ self._tilt
        doubt = prior[own, own] - gain @ prior[seen, own] + unexplained @ freedom @ unexplained.T
        return step, doubt, worth


def _correlations(covariances: Floats) -> Floats:
    deviations = np.sqrt(np.maximum(covariances.diagonal(), 1e-200))
    return np.asarray(covariances / np.outer(deviations, deviations))


def _bent(step: float, error: float, bend: float) -> tuple[Floats, bool]:
    """The changes of a coefficient at the interval's low end, middle and high end, and whether one is open.

    Noise is even on the scale of the sums. Where events are few, those go as exp(`bend` · change).
    """
    sides = np.array([-Z, 0, Z]) * error
    if abs(bend) * (error + abs(step)) < 1e-6:
        return step + sides, False
    growth = max(1 + bend * step, _LEAST_ESTIMATE) + bend * sides
    return np.log(np.maximum(growth, _LEAST_END)) / bend, bool(growth.min() < _LEAST_END)


def _own_directions(reference: Reference, place: int, evidence: Evidence) -> tuple[Floats, Floats]:
    """Rows that span the coordinates of this question's figures, and for each round one for its members."""
    ends = np.cumsum([0, *map(figure_count, reference.formulas)])
    bases, memberships, start = [], [], 0
    for hinted in evidence.hints:
        back = np.zeros((ends[place + 1] - ends[place], len(evidence.mean)))
        back[:, start : start + len(hinted.centre)] = np.linalg.pinv(hinted.axes)[
            ends[place] : ends[place + 1]
        ]
        start += len(hinted.centre)
        _, sizes, directions = np.linalg.svd(back, full_matrices=False)
        bases.append(directions[sizes > 1e-7 * max(sizes[0], 1e-3)])
        # A lone coordinate cannot tell the share of members from the outcome.
        memberships.append(back[-1] * (len(hinted.centre) > 1))
    return np.vstack(bases), np.array(memberships)


def _with_members(
    reference: Reference, model: Model, evidence: Evidence, membership: Floats, noise: Floats
) -> tuple[Floats, bool]:
    """The weights, with the sites' share of members if that is clearly not the pool's; and whether it is not.

    A column that is not nullable has no gaps in the pool, however many it has at the sites.
    """
    weights, members = reference.weights, model.members
    share, values = float(weights @ members), membership @ evidence.points
    slopes = values @ (weights * (members - share)) / max(share * (1 - share), 1e-200)
    combination = np.linalg.pinv(membership @ noise @ membership.T) @ slopes
    if (precision := combination @ slopes) <= 0:
        return weights, False
    change = combination @ (membership @ evidence.mean - values @ weights) / precision
    if change**2 < _MEMBER_ERRORS**2 * (1 / precision + share * (1 - share) / reference.worth):
        return weights, False
    measured = np.clip(share + change, share / 100, 1 - (1 - share) / 100)
    return weights * np.where(members, measured / share, (1 - measured) / (1 - share)), True


def _tilted(points: Floats, weights: Floats, mean: Floats, penalty: Floats) -> tuple[Floats, Floats]:
    """The weights times exp(tilt · points) that best trade distance from `weights` against missing `mean`."""
    logs = np.log(weights)

    def loss(tilt: Floats) -> float:
        return float(logsumexp(logs + tilt @ points) - tilt @ mean + tilt @ penalty @ tilt / 2)

    tilt = np.zeros(len(points))
    least = loss(tilt)
    for _ in range(_MAX_STEPS):
        gradient = points @ weights - mean + penalty @ tilt
        step = np.linalg.solve(covariance(points, weights) + penalty, -gradient)
        if -step @ gradient < 1e-11:
            break
        for _ in range(_MAX_STEPS):
            if (found := loss(tilt + step)) <= least:
                break
            step /= 2
        tilt, least = tilt + step, found
        weights = softmax(logs + tilt @ points)
    # No row is lost for good: the next round's hints still have to allow for it.
    return np.maximum(weights, 1e-4 * np.exp(logs)), tilt


def _second_order(fit: Fit, doubt: Floats, worth: float) -> tuple[Floats, Floats]:
    """For each wanted term, the variance that a linear step misses, and the curvature along that term.

    The coefficients are off with covariance `doubt`. One part of the variance is from the pool's error in
    how the terms vary together, and one from the model's curvature in the other directions.
    """
    model = fit.model
    terms = fit.centred if model.kind == "cox" else model.terms
    contrasts = fit.inverse[: model.wanted] @ terms
    changes = np.sum(terms * (doubt @ terms), axis=0).clip(0)
    variances: Floats = (contrasts * fit.variances) ** 2 @ (fit.weights * changes) / worth
    curvatures = np.zeros(model.wanted)
    if model.kind in ("logistic", "cox"):
        for place, contrast in enumerate(contrasts):
            bends = fit.weights * fit.curvatures * contrast / np.maximum(changes / _MAX_CHANGE**2, 1)
            bend = terms * bends @ terms.T @ doubt
            along = contrast / fit.inverse[place, place]
            own = bends @ along**2 * doubt[place, place]
            variances[place] += max(np.sum(bend * bend.T) - own**2, 0) / 2
            curvatures[place] = fit.weights * fit.curvatures * contrast @ along**2
    return variances, curvatures
