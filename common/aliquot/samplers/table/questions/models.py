"""The four models, fitted on weighted synthetic rows, with each row's influence on the coefficients."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from aliquot.question import Formula
from aliquot.rows import Floats
from aliquot.samplers.table.questions.hints import wanted_count
from aliquot.samplers.table.questions.measure import Observed

# A very weak prior on the standardised slopes, so that terms which repeat each other still have a fit.
_RIDGE = 1e-9
# A term is lost among the others where they leave less than this of its variance.
_LEAST_OWN_VARIANCE = 1e-6
_MAX_STEPS, _MAX_LOG_RISK = 50, 50.0


def covariance(values: Floats, weights: Floats) -> Floats:
    centred = values - (values @ weights)[:, None]
    return np.asarray(centred * weights @ centred.T)


class Model:
    """One question on the rows that are its members. Their terms are standardised."""

    def __init__(self, formula: Formula, observed: Observed, weights: Floats) -> None:
        self.formula, self.kind, self.wanted = formula, formula.question.model, wanted_count(formula)
        self.observed, self.members = observed, observed.members
        terms, own = observed.terms[:, self.members], weights[self.members]
        self.outcome = observed.outcome[self.members]
        self.shift = np.append(np.average(terms[:-1], axis=1, weights=own) if len(terms) > 1 else [], 0.0)
        spread = np.sqrt(np.average((terms - self.shift[:, None]) ** 2, axis=1, weights=own))
        varies = spread > 1e-12 * np.abs(self.shift)
        self.scale = varies / np.where(varies, spread, 1)
        self.terms = (terms - self.shift[:, None]) * self.scale[:, None]
        self.ridge = _RIDGE * np.diag(np.arange(len(terms)) < len(terms) - 1)
        if self.kind == "cox":
            self.times, self.ranks = np.unique(observed.time[self.members], return_inverse=True)

    @cached_property
    def estimable(self) -> NDArray[np.bool_]:
        """For each wanted term, whether these rows tell it from the others, and the outcome varies."""
        if not np.ptp(self.outcome):
            return np.zeros(self.wanted, dtype=np.bool_)
        products = self.terms @ self.terms.T / self.terms.shape[1]
        return np.asarray(
            np.linalg.inv(products + self.ridge).diagonal()[: self.wanted] < 1 / _LEAST_OWN_VARIANCE
        )

    def fit(self, weights: Floats, start: "Fit | None" = None) -> "Fit":
        """`weights` add up to one over all the rows, members or not."""
        own = weights[self.members]
        fit = Fit(self, own, start.coefficients if start else np.zeros(len(self.terms)))
        if self.kind in ("mean", "linear"):
            return Fit(self, own, fit.coefficients + fit.inverse @ fit.gradient)
        for _ in range(_MAX_STEPS):
            step = fit.inverse @ fit.gradient
            if step @ fit.gradient < 1e-13:
                break
            step /= max(1.0, np.abs(step).max() / 2)
            for _ in range(_MAX_STEPS):
                if (better := Fit(self, own, fit.coefficients + step)).likelihood >= fit.likelihood - 1e-14:
                    break
                step /= 2
            fit = better
        return fit

    def by_time(self, values: Floats) -> Floats:
        return np.bincount(self.ranks, values, len(self.times)).astype(np.float64)

    def at_risk(self, values: Floats) -> Floats:
        """At each time, the sum over the rows that are still followed."""
        return np.cumsum(self.by_time(values)[::-1])[::-1]


@dataclass(frozen=True, eq=False)
class Fit:
    """A model at given coefficients. A Cox model's constant stands for the level of its baseline hazard."""

    model: Model
    weights: Floats
    coefficients: Floats

    @property
    def estimates(self) -> Floats:
        """Of the wanted terms, in their own units."""
        return np.asarray(self.coefficients * self.model.scale)[: self.model.wanted]

    @cached_property
    def _linear(self) -> Floats:
        return np.asarray(self.coefficients @ self.model.terms)

    @cached_property
    def _risks(self) -> Floats:
        return np.asarray(np.exp(self._linear.clip(-_MAX_LOG_RISK, _MAX_LOG_RISK)))

    @cached_property
    def _at_risk(self) -> Floats:
        return np.maximum(self.model.at_risk(self.weights * self._risks), 1e-200)

    @cached_property
    def events(self) -> Floats:
        """At each of a Cox model's times."""
        return self.model.by_time(self.weights * self.model.outcome)

    @cached_property
    def hazards(self) -> Floats:
        """Breslow's, at each time."""
        return self.events / self._at_risk

    def risk_means(self, values: Floats) -> Floats:
        """For each row of `values` and each time, the mean among those at risk. The constant's is zero."""
        means = np.array([self.model.at_risk(self.weights * self._risks * own) for own in values])
        means[-1] = 0
        return np.asarray(means / self._at_risk)

    @cached_property
    def _term_means(self) -> Floats:
        return self.risk_means(self.model.terms)

    @cached_property
    def expected(self) -> Floats:
        if self.model.kind == "cox":
            return np.asarray(self._risks * np.cumsum(self.hazards)[self.model.ranks])
        return np.asarray(expit(self._linear)) if self.model.kind == "logistic" else self._linear

    @cached_property
    def variances(self) -> Floats:
        """The derivative of `expected` in the linear predictor."""
        if self.model.kind == "logistic":
            return self.expected * (1 - self.expected)
        return self.expected if self.model.kind == "cox" else np.ones_like(self.expected)

    @property
    def curvatures(self) -> Floats:
        """Its second derivative."""
        if self.model.kind == "logistic":
            return self.variances * (1 - 2 * self.expected)
        return self.variances * (self.model.kind == "cox")

    @cached_property
    def centred(self) -> Floats:
        """The terms, about their means where each row counts by what it tells."""
        told = self.weights * self.variances
        means = self.model.terms @ told / max(told.sum(), 1e-200)
        return np.asarray(self.model.terms - np.append(means[:-1], 0)[:, None])

    @cached_property
    def likelihood(self) -> float:
        value = self.weights * self.model.outcome @ self._linear
        if self.model.kind == "cox":
            value -= self.events @ np.log(self._at_risk)
        else:
            value -= self.weights @ np.logaddexp(0, self._linear)
        return float(value - self.coefficients @ self.model.ridge @ self.coefficients / 2)

    @cached_property
    def gradient(self) -> Floats:
        residuals = self.model.outcome - self.expected
        return np.asarray(
            self.model.terms @ (self.weights * residuals) - self.model.ridge @ self.coefficients
        )

    @cached_property
    def inverse(self) -> Floats:
        """Of the information."""
        terms = self.model.terms
        information = terms * (self.weights * self.variances) @ terms.T
        if self.model.kind == "cox":
            information -= self._term_means * self.events @ self._term_means.T
            information[-1, :-1] = information[:-1, -1] = 0
        information[-1, -1] += 1e-100
        return np.asarray(np.linalg.inv(information + self.model.ridge), dtype=np.float64)

    @cached_property
    def influences(self) -> Floats:
        """One row a coefficient, and one column a row of the table, member or not."""
        model = self.model
        scores = model.terms * (model.outcome - self.expected)
        if model.kind == "cox":
            integrals = np.cumsum(self._term_means * self.hazards, axis=1)
            scores -= (
                model.outcome * self._term_means[:, model.ranks] - self._risks * integrals[:, model.ranks]
            )
        influences = np.zeros((len(scores), len(model.members)))
        influences[:, model.members] = self.inverse @ scores
        return influences


def model_of(formula: Formula, observed: Observed, weights: Floats) -> Model | None:
    """None where the members are too few for any fit."""
    return Model(formula, observed, weights) if observed.members.sum() > len(observed.terms) + 2 else None
