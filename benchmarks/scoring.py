"""How close a synthetic table is to a real one. Tables are arrays of codes, in a study's column order."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.special import expit, ndtri
from scipy.stats import rankdata

from aliquot.rows import Floats, Integers
from aliquot.study import Study

CRITICAL = float(ndtri(0.975))
# A level or a gap enters the regression when this many real rows have it.
_LEAST_ROWS = 50
_RIDGE = 0.01


def rank_correlation(first: Floats, second: Floats) -> tuple[float, int]:
    """Spearman's correlation over the rows that have both values, and how many those are."""
    both = ~np.isnan(first + second)
    if both.sum() < 3 or np.ptp(first[both]) == 0 or np.ptp(second[both]) == 0:
        return 0.0, int(both.sum())
    return float(np.corrcoef(rankdata(first[both]), rankdata(second[both]))[0, 1]), int(both.sum())


def ordered_pairs(study: Study) -> list[tuple[int, int]]:
    return list(combinations([j for j, column in enumerate(study.columns) if column.type != "category"], 2))


def area_under_curve(risks: Floats, outcomes: Floats) -> float:
    cases = int(outcomes.sum())
    return float((rankdata(risks)[outcomes == 1].mean() - (cases + 1) / 2) / (len(outcomes) - cases))


@dataclass(frozen=True)
class Regression:
    coefficients: Floats
    errors: Floats


def _newton(derivatives: Callable[[Floats], tuple[Floats, Floats]], size: int) -> Regression:
    """Bounded Newton steps. `derivatives` gives the score and the information."""
    coefficients = np.zeros(size)
    for _ in range(30):
        score, information = derivatives(coefficients)
        covariance = np.linalg.inv(information + _RIDGE * np.eye(size))
        step = covariance @ (score - _RIDGE * coefficients)
        longest = np.abs(step).max()
        coefficients += step / max(longest, 1)
        if longest < 1e-6:
            break
    return Regression(coefficients, np.sqrt(covariance.diagonal()))


def logistic(terms: Floats, outcomes: Floats) -> Regression:
    def derivatives(coefficients: Floats) -> tuple[Floats, Floats]:
        risks = expit(terms @ coefficients)
        return (outcomes - risks) @ terms, terms.T * (risks - risks**2) @ terms

    return _newton(derivatives, terms.shape[1])


def linear(terms: Floats, outcomes: Floats) -> Regression:
    inverse = np.linalg.pinv(terms.T @ terms)
    coefficients = inverse @ (outcomes @ terms)
    return Regression(coefficients, np.sqrt(inverse.diagonal() * np.var(outcomes - terms @ coefficients)))


def cox(terms: Floats, times: Floats, events: Floats) -> Regression:
    """With Breslow's rule for ties."""
    moments = np.unique(-times, return_inverse=True)[1]
    deaths = np.bincount(moments, events)

    def derivatives(coefficients: Floats) -> tuple[Floats, Floats]:
        hazards = np.exp(terms @ coefficients)
        at_risk = np.bincount(moments, hazards).cumsum()
        means = np.array([np.bincount(moments, hazards * term).cumsum() for term in terms.T]) / at_risk
        expected = hazards * np.cumsum((deaths / at_risk)[::-1])[::-1][moments]
        return (events - expected) @ terms, terms.T * expected @ terms - means * deaths @ means.T

    return _newton(derivatives, terms.shape[1])


class Reference:
    """A real table, which sets the cuts, the regression's terms and the figures to come close to."""

    def __init__(self, study: Study, real: Floats) -> None:
        if study.outcome is None:
            raise ValueError(f"the study {study.name} needs a yes/no outcome")
        self.study, self.real = study, real
        self.outcome = study.column_names.index(study.outcome)
        self.pair_shares = self._pair_shares(real)
        self.correlations = self._correlations(real)
        self.regression = self.regress(real)

    def pair_distance(self, table: Floats) -> float:
        """The total variation distance of a two-way table, averaged over pairs of columns."""
        pairs = zip(self._pair_shares(table), self.pair_shares, strict=True)
        return float(np.mean([np.abs(own - real).sum() / 2 for own, real in pairs]))

    def correlation_error(self, table: Floats) -> float:
        return float(np.abs(self._correlations(table) - self.correlations).mean())

    def held_out_auc(self, regression: Regression, held_out: Floats) -> float:
        return area_under_curve(self._terms(held_out) @ regression.coefficients, held_out[:, self.outcome])

    def coverage(self, regression: Regression, correction: float = 1) -> float:
        """The share of 95% intervals, the intercept's aside, that hold the real rows' coefficient."""
        gaps = np.abs(regression.coefficients - self.regression.coefficients)
        return float(np.mean((gaps <= CRITICAL * correction * regression.errors)[1:]))

    def width(self, regression: Regression, correction: float) -> float:
        return correction * float(np.median(regression.errors / self.regression.errors))

    def regress(self, table: Floats) -> Regression:
        """The logistic regression of the outcome on all other columns."""
        return logistic(self._terms(table), table[:, self.outcome])

    def _terms(self, table: Floats) -> Floats:
        terms = [np.ones(len(table))]
        for index, column in enumerate(self.study.columns):
            if index == self.outcome:
                continue
            own, real = table[:, index], self.real[:, index]
            present = real[~np.isnan(real)]
            if column.type == "category":
                counts = np.bincount(present.astype(np.int64))
                levels = np.setdiff1d(np.flatnonzero(counts >= _LEAST_ROWS), counts.argmax())
                terms += [own == level for level in levels]
            else:
                low, high = (0, 1) if column.type == "boolean" else np.quantile(present, [0.005, 0.995])
                terms.append(np.nan_to_num((np.clip(own, low, high) - present.mean()) / present.std()))
            if len(real) - len(present) >= _LEAST_ROWS:
                terms.append(np.isnan(own))
        return np.column_stack(terms)

    def _correlations(self, table: Floats) -> Floats:
        return np.array([rank_correlation(table[:, i], table[:, j])[0] for i, j in ordered_pairs(self.study)])

    def _pair_shares(self, table: Floats) -> list[Floats]:
        columns = [self._cells(table, index) for index in range(table.shape[1])]
        return [
            np.bincount(first * width + second, minlength=height * width) / len(table)
            for (first, height), (second, width) in combinations(columns, 2)
        ]

    def _cells(self, table: Floats, index: int) -> tuple[Integers, int]:
        """Numbers are cut at the real deciles, and gaps have the last cell."""
        column = self.study.columns[index]
        if column.type in ("boolean", "category"):
            cuts = np.arange(column.upper)
        else:
            cuts = np.unique(np.nanquantile(self.real[:, index], np.arange(1, 10) / 10))
        return np.searchsorted(np.append(cuts, np.inf), table[:, index]), len(cuts) + 2
