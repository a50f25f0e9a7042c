"""How precise each answer would be, from the sites' sizes and from guesses at what only the rows can tell."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from aliquot.expressions import Expression
from aliquot.question import USUAL_GUESSES, AnswerForecast, Formula, Guesses, formulas_of
from aliquot.rows import legalise
from aliquot.samplers.table.pool.site_weights import site_weights
from aliquot.samplers.table.questions.evidence import SITE_SPREAD
from aliquot.samplers.table.questions.rounds import questions_mu
from aliquot.study import Study

# A two-sided test at 5% finds an effect of this many standard errors four times in five.
_DETECTABLE = float(ndtri(0.975) + ndtri(0.8))
# All free to tune, and set by comparing with the questions benchmark.
# Where a number is usually clipped, in standard deviations: as a residual, as a term, and the two multiplied.
_RESIDUAL_REACH, _TERM_REACH, _PRODUCT_REACH = 2.7, 2.3, 4.0
# The factor on the noise for checking the pool, and the pool's own error in the real rows' variances.
_OVERHEAD, _POOL_ERROR = 1.4, 0.3


def forecast_answers(
    study: Study, site_rows: Sequence[int], guesses: Guesses = USUAL_GUESSES
) -> tuple[AnswerForecast, ...]:
    sizes = np.array([size for size in site_rows if size > 0], dtype=np.float64)
    formulas, total = formulas_of(study), float(sizes.sum())
    forecasts = []
    for formula in formulas if total else ():
        claim = formula.weight / sum(each.weight for each in formulas) / len(formula.term_names)
        terms: Sequence[Expression | None] = formula.terms or [None]
        for name, term in zip(formula.term_names, terms, strict=True):
            variance, square, unit, assumed = _one_row(study, formula, term, guesses)
            noise = _OVERHEAD * 4 * square / (claim * questions_mu(study) ** 2 * sizes**2)
            width = math.sqrt(1 + _POOL_ERROR + total * site_weights(sizes, noise, SITE_SPREAD, total)[1])
            error = width * math.sqrt(variance / total)
            forecasts.append(
                AnswerForecast(
                    question=formula.question.name,
                    term=name,
                    model=formula.question.model,
                    standard_error=error,
                    detectable=_DETECTABLE * error,
                    width=width,
                    unit=unit,
                    assumptions="; ".join([*assumed, "no row has a gap", "every site answers"]),
                )
            )
    return tuple(forecasts)


def _one_row(
    study: Study, formula: Formula, term: Expression | None, guesses: Guesses
) -> tuple[float, float, str, list[str]]:
    """One row's variance, its squared clip in those variances, the estimate's unit, and what is assumed."""
    model, assumed = formula.question.model, []
    if formula.outcome.kind == "boolean":
        rate = guesses.outcome
        spread = rate if model == "cox" else rate * (1 - rate)
        variance = spread if model in ("mean", "linear") else 1 / spread
        square = (max(rate, 1 - rate) ** 2 if term else 0.25 + (0.5 - rate) ** 2) / spread
        unit = {"logistic": "log odds ratio", "cox": "log hazard ratio"}.get(model, "proportion")
        assumed.append(f"{_percent(rate)} of the patients have the outcome")
    else:
        variance, square, unit = 1.0, _RESIDUAL_REACH**2, "standard deviations of the outcome"
    if term and _is_yes_no(study, term):
        spread = guesses.term * (1 - guesses.term)
        variance, square = variance / spread, square * (0.25 + (0.5 - guesses.term) ** 2) / spread
        assumed.append(f"the term is true of {_percent(guesses.term)}")
    elif term:
        square = min(square * _TERM_REACH**2, _PRODUCT_REACH**2 if model == "linear" else math.inf)
        unit += ", for one standard deviation of the term"
    if term and formula.is_interaction(term):
        variance *= 3
        assumed.append("the other terms explain two thirds of its variance")
    elif len(formula.terms) + len(formula.adjust) > 1:
        assumed.append("it is unrelated to the other terms")
    if formula.where:
        variance, square = variance / guesses.group, square / guesses.group
        assumed.append(f"the subgroup holds {_percent(guesses.group)} of all patients")
    return variance, square, unit, assumed


def _is_yes_no(study: Study, term: Expression) -> bool:
    """A product of conditions is a number by its kind, so the term is tried on rows within the bounds."""
    lower, upper = np.array([(column.lower, column.upper) for column in study.columns]).T
    values = term.evaluate_rows(
        legalise(study, np.random.default_rng(0).uniform(lower, upper, (256, len(lower))))
    )
    return bool(np.isin(values[~np.isnan(values)], (0, 1)).all())


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"
