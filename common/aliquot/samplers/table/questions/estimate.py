"""From the sites' sums to an answer and its interval. Post-processing only.

The reference rows are tilted until their mean coordinates agree with the sites', as far as the noise demands.
The model is fitted on them, and a last linear step takes away the pull of the pool on the wanted terms.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, softmax

from aliquot.rows import Floats
from aliquot.samplers.table.questions.evidence import Evidence
from aliquot.samplers.table.questions.hints import figure_count
from aliquot.samplers.table.questions.models import Fit, Model
from aliquot.samplers.table.questions.reference import Reference

# All free to tune.
# For one question, the pool's errors may have any of these times the variance that its worth says. Before
# the sums are seen, each is half as likely as the one at half its size.
_DOUBTS = 2.0 ** np.arange(0, 14, 0.5)
# The share of members is taken from the sites alone where it differs from the pool's by this many errors.
_MEMBER_ERRORS = 3.5
_MAX_STEPS = 60


@dataclass(frozen=True, eq=False)
class Estimate:
    values: Floats
    errors: Floats
    """For each wanted term, in its own units."""
    weights: Floats
    """Of the reference rows, once tilted."""
    fit: Fit


def covariance(values: Floats, weights: Floats) -> Floats:
    centred = values - (values @ weights)[:, None]
    return np.asarray(centred * weights @ centred.T)


def estimate(reference: Reference, place: int, model: Model, evidence: Evidence) -> Estimate:
    """For the question at `place`, whose model this is."""
    basis, membership = _own_directions(reference, place, evidence)
    spread = covariance(evidence.points, reference.weights)
    noise = evidence.noise + evidence.imbalance * spread
    weights, recounted = _with_members(reference, model, evidence, membership, noise)
    points, mean, noise = basis @ evidence.points, basis @ evidence.mean, basis @ noise @ basis.T
    worth = _worth(reference.worth, points, weights, mean, noise)
    weights, tilt = _tilted(points, weights, mean, worth * noise)
    fit = model.fit(weights)

    size, wanted = len(fit.coefficients), slice(model.wanted)
    free = [*np.flatnonzero(model.estimable), *[size] * recounted]
    joint = covariance(np.vstack([fit.influences, model.members, points]), weights)
    own, seen = slice(size), slice(size + 1, None)
    gap = mean - points @ weights + joint[seen, seen] @ tilt
    # Generalised least squares. The pool is a prior, except along the `free` directions.
    loadings = joint[:, free] / np.sqrt(np.maximum(joint.diagonal()[free], 1e-200))
    precision = np.linalg.inv(joint[seen, seen] / worth + noise)
    gain = joint[own, seen] / worth @ precision
    unexplained = loadings[own] - gain @ loadings[seen]
    freedom = np.linalg.inv(loadings[seen].T @ precision @ loadings[seen] + 1e-6 * np.eye(len(free)))
    step = (gain + unexplained @ freedom @ loadings[seen].T @ precision) @ gap - joint[own, seen] @ tilt
    doubt = (joint[own, own] - gain @ joint[seen, own]) / worth + unexplained @ freedom @ unexplained.T

    sampling = joint.diagonal()[wanted] / evidence.rows_in
    variances = sampling + doubt.diagonal()[wanted].clip(0) + _second_order(fit, doubt, worth)
    scale = model.scale[wanted]
    return Estimate(fit.estimates + step[wanted] * scale, np.sqrt(variances) * scale, weights, fit)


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
        memberships.append(back[-1])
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


def _worth(stated: float, points: Floats, weights: Floats, mean: Floats, noise: Floats) -> float:
    """The pool's worth for this question, lowered as far as the sums show it to be wrong."""
    whitener = np.linalg.inv(np.linalg.cholesky(noise))
    sizes, directions = np.linalg.eigh(whitener @ covariance(points, weights) @ whitener.T)
    gaps = directions.T @ whitener @ (mean - points @ weights)
    variances = 1 + np.outer(_DOUBTS, sizes.clip(0)) / stated
    chances = softmax(-np.log(_DOUBTS) - np.sum(np.log(variances) + gaps**2 / variances, axis=1) / 2)
    return float(stated / np.exp(chances @ np.log(_DOUBTS)))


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


def _second_order(fit: Fit, doubt: Floats, worth: float) -> Floats:
    """The variance that a linear step misses, where the coefficients are off with covariance `doubt`.

    One part is from the pool's error in how the terms vary together, and one from the model's curvature.
    """
    terms, wanted = fit.model.terms, fit.model.wanted
    if fit.model.kind == "cox":
        terms = fit.centred
    contrasts = fit.inverse[:wanted] @ terms
    drift = np.sum(terms * (doubt @ terms), axis=0).clip(0)
    variances: Floats = (contrasts * fit.variances) ** 2 @ (fit.weights * drift) / worth
    for place, contrast in enumerate(contrasts):
        bend = terms * (fit.weights * fit.curvatures * contrast) @ terms.T @ doubt
        variances[place] += max(np.sum(bend * bend.T), 0) / 2
    return variances
