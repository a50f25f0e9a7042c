"""Choosing a question round's hints from synthetic rows. They affect precision, and never privacy."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from aliquot.question import Formula
from aliquot.rows import Floats
from aliquot.samplers.table.questions.ball import Costs, best_ball
from aliquot.samplers.table.questions.carriers import keys_of
from aliquot.samplers.table.questions.hints import (
    KNOTS,
    Hints,
    Influence,
    figure_count,
    shapes_of,
    wanted_count,
)
from aliquot.samplers.table.questions.measure import figures
from aliquot.samplers.table.questions.models import Fit
from aliquot.samplers.table.questions.reference import Reference

# All free to tune.
# Clipping a contrast takes this much of its variance, for a wanted term and for another.
_WANTED_LOSS, _OTHER_LOSS = 0.005, 0.05
# Beside a question's wanted terms, the claims on the budget of its constant, of its adjusting terms together,
# and of each other figure. They only check the pool, and mostly in the first round.
_CONSTANT_CLAIM, _ADJUSTING_CLAIM, _OTHER_CLAIM, _LAST_ROUND_FACTOR = 0.15, 0.15, 0.03, 0.03
# What clipping takes may be a bias, so it counts this many times more than the interval allows for it.
_TAIL_DOUBT = 2.0
# However great the noise, clipping costs at least this many times the noise of a figure of size one.
_LEAST_CLIPPING_COST = 100.0
# The ball leaves room for this share of rows with gaps, and for this share of the rarest yes/no outcome to
# fall on any patients at all.
_GAP_SHARE, _SURPRISE_SHARE = 0.05, 0.1


def choose_hints(
    reference: Reference,
    fits: Sequence[Fit | None],
    weights: Floats,
    noise: float,
    rows_in: int,
    *,
    is_last: bool,
) -> Hints | None:
    """None if nothing can be asked.

    `noise` is the variance that all question rounds would add to the mean of a coordinate, times `rows_in`.
    """
    carriers = reference.rows[np.sort(np.unique(keys_of(reference.rows), return_index=True)[1])]
    if len(carriers) < 2 or not any(fit and fit.model.estimable.any() for fit in fits):
        return None
    formulas = reference.formulas
    influences = [
        _influence(fit) if fit else Influence(*map(np.zeros, shapes_of(formula)))
        for formula, fit in zip(formulas, fits, strict=True)
    ]
    values = np.vstack(list(map(figures, formulas, influences, reference.observed)))
    offset, weights = values @ weights, _with_room(reference, fits, weights)
    worths = np.repeat(list(map(reference.tail_worth, formulas)), list(map(figure_count, formulas)))
    costs = Costs(
        claims=np.concatenate([_claims(formula, is_last=is_last) for formula in formulas]),
        wanted=np.concatenate([np.arange(figure_count(each)) < wanted_count(each) for each in formulas]),
        noise=noise,
        clipping=np.maximum(_TAIL_DOUBT * rows_in / worths, _LEAST_CLIPPING_COST * noise),
    )
    # Each coordinate needs a carrier of its own.
    axes, centre = best_ball(values - offset[:, None], weights, costs, len(carriers) - 1)
    return Hints(influences, offset, axes, centre, carriers[: len(centre) + 1])


def _with_room(reference: Reference, fits: Sequence[Fit | None], weights: Floats) -> Floats:
    yes_no = [fit for fit in fits if fit and fit.model.formula.outcome.kind == "boolean"]
    rates = [float(np.average(fit.model.outcome, weights=fit.weights)) for fit in yes_no]
    surprise = _SURPRISE_SHARE * min((min(rate, 1 - rate) for rate in rates), default=0)
    for share, rows in (_GAP_SHARE, reference.with_gaps), (surprise, reference.opposite):
        weights = (1 - share) * weights + share * rows / rows.sum()
    return weights


def _claims(formula: Formula, *, is_last: bool) -> Floats:
    """In the order of its figures."""
    wanted, adjusting = wanted_count(formula), len(formula.adjust)
    others = np.full(figure_count(formula) - wanted, _OTHER_CLAIM)
    others[-wanted - 2 : -2] /= wanted
    if formula.terms:
        others[: adjusting + 1] = [*[_ADJUSTING_CLAIM / max(adjusting, 1)] * adjusting, _CONSTANT_CLAIM]
    others *= _LAST_ROUND_FACTOR if is_last else 1
    return np.asarray(formula.weight * np.append(np.full(wanted, 1 / wanted), others))


def _influence(fit: Fit) -> Influence:
    model, wanted = fit.model, fit.model.wanted
    contrasts, reach = _contrasts(fit)
    values = (contrasts @ model.terms).clip(-reach[:, None], reach[:, None])
    curves = _curves(fit, values) if model.kind == "cox" else np.zeros(shapes_of(model.formula)[-1])
    ones = np.ones(figure_count(model.formula))
    influence = Influence(model.shift, model.scale, fit.coefficients, contrasts, reach, ones, curves)
    # A score is measured in its standard deviations, and each other figure beside its mean.
    found = figures(model.formula, influence, model.observed)[:, model.members]
    sizes = np.r_[np.sqrt(found[: len(reach)] ** 2 @ fit.weights), found[len(reach) :] @ fit.weights]
    used = sizes > 1e-100
    used[:wanted] &= model.estimable
    # The size of a yes/no outcome's residual would only repeat the scores.
    used[-2] &= model.formula.outcome.kind != "boolean"
    return replace(influence, units=used / np.where(used, sizes, 1))


def _contrasts(fit: Fit) -> tuple[Floats, Floats]:
    """Each term without the part that the others explain, and where it is clipped.

    Where the residual is bounded, clipping the contrast bounds the score and leaves its mean at zero, however
    wrong the pool's tails are. The contrast is moved so that, once clipped, it is still free of the others.
    """
    model, size = fit.model, len(fit.coefficients)
    told = fit.weights * fit.variances / max(float(fit.weights @ fit.variances), 1e-200)
    products = model.terms * told @ model.terms.T + model.ridge
    products[-1, -1] += 1e-100
    inverse = np.linalg.inv(products)
    contrasts = inverse / np.sqrt(inverse.diagonal())[:, None]
    contrasts[-1] = np.arange(size) == size - 1
    # A term that the others explain in full has no contrast.
    contrasts[:-1] *= ((contrasts[:-1] @ model.terms) ** 2 @ told > 0.5)[:, None]
    reach = np.full(size, 1e100)
    for place in range(size - 1):
        if place >= model.wanted:
            reach[place] = _reach(contrasts[place] @ model.terms, told, _OTHER_LOSS)
        elif model.kind != "linear":
            reach[place] = _reach(contrasts[place] @ model.terms, told, _WANTED_LOSS)
            others = np.arange(size) != place
            back = np.linalg.inv(products[np.ix_(others, others)])
            for _ in range(5):
                values = (contrasts[place] @ model.terms).clip(-reach[place], reach[place])
                contrasts[place, others] -= back @ (model.terms[others] @ (told * values))
    return contrasts, reach


def _reach(values: Floats, weights: Floats, loss: float) -> float:
    sizes = np.abs(values)
    low, high = 0.0, float(sizes.max())
    for _ in range(20):
        middle = (low + high) / 2
        low, high = (middle, high) if weights @ (sizes - middle).clip(0) ** 2 > loss else (low, middle)
    return high


def _curves(fit: Fit, contrasts: Floats) -> Floats:
    """Knots at the first and last time, and where the events and the hazard pass even steps."""
    times, means, hazard = fit.model.times, fit.risk_means(contrasts), np.cumsum(fit.hazards)
    table = np.vstack([times, hazard, means, np.cumsum(means * fit.hazards, axis=1)])
    if len(times) <= KNOTS:
        return table[:, np.minimum(np.arange(KNOTS), len(times) - 1)]
    events = np.cumsum(fit.events)
    progress = events / max(events[-1], 1e-200) + 0.3 * np.linspace(0, 1, len(times))
    places = np.searchsorted(progress, np.linspace(0, progress[-1], KNOTS)).clip(0, len(times) - 1)
    return np.asarray(table[:, places])
