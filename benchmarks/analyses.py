"""The estimates that a paper on any table might report, each with its 95% interval."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from aliquot.report.margins import is_skewed, mean_margin, share_margin
from aliquot.report.summary import summarise_column
from aliquot.rows import Floats
from aliquot.study import Study
from benchmarks.scoring import CRITICAL, Regression, cox, linear, logistic

SINGLE_COLUMN = ("proportion", "mean", "median", "standard deviation", "rare level", "far quantile")
"""The kinds that start so take `marginal_effective_rows`."""
# The standard deviation of a share of a fifth. The share beyond a far quantile has as much privacy noise.
_LEAST_DEVIATION = 0.4
_RARE, _STRONG_CORRELATION = 0.02, 0.5
# A column with more gaps than this stays out of the regressions.
_MAX_GAPS = 0.1


@dataclass(frozen=True)
class Estimate:
    value: float
    low: float
    high: float

    @classmethod
    def about(cls, value: float, error: float) -> "Estimate":
        return cls(value, value - CRITICAL * error, value + CRITICAL * error)


Analysis = Callable[[Floats, float], list[Estimate]]
"""Takes a table, and the factor by which standard errors are multiplied."""
Term = Callable[[Floats], Floats]
"""A number for each row of a table; NaN leaves the row out."""


def plan_of(study: Study, real: Floats) -> list[tuple[str, Analysis]]:
    """Each analysis with its kind. The real rows choose the terms and the subgroups."""
    return [*_single_columns(study, real), *_correlations(study, real), *_models(study, real)]


def _column(index: int) -> Term:
    return lambda table: table[:, index]


def _test(term: Term, holds: Callable[[Floats], NDArray[np.bool_]]) -> Term:
    return lambda table: np.where(np.isnan(term(table)), np.nan, holds(term(table)))


def _complete(table: Floats, *terms: Term) -> Floats:
    values = np.array([term(table) for term in terms], dtype=np.float64)
    return values[:, ~np.isnan(values).any(axis=0)]


def _numbers(study: Study) -> list[int]:
    return [index for index, column in enumerate(study.columns) if column.type not in ("boolean", "category")]


def _levels(study: Study, index: int) -> list[Term]:
    """Of two levels, only the second."""
    count = int(study.columns[index].upper) + 1
    return [_test(_column(index), partial(np.equal, level)) for level in range(count == 2, count)]


def _single_columns(study: Study, real: Floats) -> Iterator[tuple[str, Analysis]]:
    for index, column in enumerate(study.columns):
        term = _column(index)
        events = [] if index in _numbers(study) else _levels(study, index)
        if column.nullable:
            events.append(lambda table, term=term: np.isnan(term(table)))  # type: ignore[misc]
        for event in events:
            rare = np.nanmean(event(real)) < _RARE
            yield "rare level" if rare else "proportion", partial(_share, event)
            yield f"{'rare level' if rare else 'proportion'}, wide margin", partial(_wide_share, event)
        if index in _numbers(study):
            if column.equals or is_skewed(summarise_column(column, term(real))):
                yield "mean of a skewed or computed column", partial(_mean, term)
            elif np.isnan(term(real)).mean() > _MAX_GAPS:
                yield "mean with many gaps, wide margin", partial(_wide_mean, term)
            else:
                yield "mean", partial(_mean, term)
            yield "standard deviation", partial(_deviation, term)
            yield "median", partial(_quantile, term, 0.5)
            for level in (0.01, 0.99):
                yield "far quantile", partial(_quantile, term, level)
                yield "far quantile, wide margin", partial(_quantile, term, level, least=_LEAST_DEVIATION)


def _share(event: Term, table: Floats, factor: float) -> list[Estimate]:
    """With Wilson's interval."""
    (values,) = _complete(table, event)
    rows, share = len(values) / factor**2, float(values.mean())
    added = CRITICAL**2 / rows
    half = CRITICAL * math.sqrt((share * (1 - share) + added / 4) / rows)
    return [Estimate(share, *((share + added / 2 + sign * half) / (1 + added) for sign in (-1, 1)))]


def _wide_share(event: Term, table: Floats, factor: float) -> list[Estimate]:
    (values,) = _complete(table, event)
    margin = share_margin(values.mean(), len(values) / len(table), len(table) / factor**2)
    return [Estimate.about(values.mean(), margin / CRITICAL)]


def _wide_mean(term: Term, table: Floats, factor: float) -> list[Estimate]:
    (values,) = _complete(table, term)
    margin = mean_margin(values.std(), len(values) / len(table), len(table) / factor**2)
    return [Estimate.about(values.mean(), margin / CRITICAL)]


def _mean(term: Term, table: Floats, factor: float) -> list[Estimate]:
    (values,) = _complete(table, term)
    return [Estimate.about(values.mean(), factor * values.std() / math.sqrt(len(values)))]


def _deviation(term: Term, table: Floats, factor: float) -> list[Estimate]:
    (values,) = _complete(table, term)
    error = np.std((values - values.mean()) ** 2) / (2 * values.std() * math.sqrt(len(values)))
    return [Estimate.about(values.std(), factor * error)]


def _quantile(term: Term, level: float, table: Floats, factor: float, least: float = 0) -> list[Estimate]:
    (values,) = _complete(table, term)
    half = CRITICAL * factor * math.sqrt(max(level * (1 - level), least**2) / len(values))
    levels = np.clip([level, level - half, level + half], 0, 1)
    return [Estimate(*np.quantile(values, levels, method="nearest"))]


def _correlations(study: Study, real: Floats) -> Iterator[tuple[str, Analysis]]:
    for pair in combinations(_numbers(study), 2):
        analysis = partial(_correlation, *map(_column, pair))
        strong = abs(math.tanh(analysis(real, 1)[0].value)) > _STRONG_CORRELATION
        yield "correlation above 0.5" if strong else "correlation up to 0.5", analysis


def _correlation(first: Term, second: Term, table: Floats, factor: float) -> list[Estimate]:
    """On Fisher's scale."""
    values = _complete(table, first, second)
    return [Estimate.about(math.atanh(np.corrcoef(values)[0, 1]), factor / math.sqrt(values.shape[1]))]


def _terms(study: Study, real: Floats, without: set[int]) -> list[Term]:
    """Numbers in standard units, as logarithms where the study says so; and levels against the commonest."""
    terms: list[Term] = []
    for index, column in enumerate(study.columns):
        if index in without or np.isnan(real[:, index]).mean() > _MAX_GAPS:
            continue
        if index in _numbers(study):
            terms.append(_standardised(index, real, logarithm=column.scale == "log"))
            continue
        levels = sorted(_levels(study, index), key=lambda level: -np.nanmean(level(real)))
        terms += [level for level in levels[len(levels) > 1 :] if np.nanmean(level(real)) > _RARE]
    return terms


def _standardised(index: int, real: Floats, *, logarithm: bool) -> Term:
    def scaled(table: Floats) -> Floats:
        return np.log1p(table[:, index]) if logarithm else table[:, index]

    mean, deviation = np.nanmean(scaled(real)), np.nanstd(scaled(real))
    return lambda table: (scaled(table) - mean) / deviation


def _models(study: Study, real: Floats) -> Iterator[tuple[str, Analysis]]:
    place = study.column_names.index
    pairs = [(place(pair.time), place(pair.event)) for pair in study.survival]
    assert study.outcome is not None
    outcomes = {place(study.outcome), *(index for pair in pairs for index in pair)}
    outcome, terms = _column(place(study.outcome)), _terms(study, real, outcomes)
    adjusted = partial(_fit, logistic, [outcome], terms, len(terms))
    yield "logistic main effect", adjusted
    yield from (("logistic main effect", partial(_fit, logistic, [outcome], [term], 1)) for term in terms)
    for index in [index for index in _numbers(study) if index not in outcomes][1:3]:
        others = _terms(study, real, {*outcomes, index})
        yield "linear main effect", partial(_fit, linear, [_column(index)], others, len(others))
    for time, event in ((_column(time), _column(event)) for time, event in pairs):
        yield "Cox main effect", partial(_fit, cox, [time, event], terms, len(terms))
        yield (
            "Kaplan-Meier curve",
            partial(_risks, time, event, np.nanquantile(time(real), [0.25, 0.5, 0.75])),
        )

    strengths = [abs(each.value) / (each.high - each.low) for each in adjusted(real, 1)]
    for first, second in combinations([terms[index] for index in np.argsort(strengths)[-3:]], 2):
        top = np.nanquantile(second(real), 0.8, method="lower")
        inside = _test(second, partial(np.less if top < np.nanmax(second(real)) else np.less_equal, top))
        yield from _by_subgroup(outcome, first, inside)


def _by_subgroup(outcome: Term, term: Term, inside: Term) -> Iterator[tuple[str, Analysis]]:
    def within(table: Floats) -> Floats:
        return np.where(inside(table) == 1, outcome(table), np.nan)

    terms = [term, inside, lambda table: term(table) * inside(table)]
    yield "risk in a subgroup", partial(_share, within)
    yield "effect in a subgroup", partial(_fit, logistic, [within], [term], 1)
    yield "interaction", partial(_fit, logistic, [outcome], terms, 1)


def _fit(
    model: Callable[..., Regression],
    outcomes: list[Term],
    terms: list[Term],
    wanted: int,
    table: Floats,
    factor: float,
) -> list[Estimate]:
    """The coefficients of the last `wanted` terms."""
    values = _complete(table, *outcomes, *terms)
    intercept = np.ones((int(model is not cox), values.shape[1]))
    fit = model(np.vstack([intercept, values[len(outcomes) :]]).T, *values[: len(outcomes)])
    return list(map(Estimate.about, fit.coefficients[-wanted:], factor * fit.errors[-wanted:]))


def _risks(time: Term, event: Term, moments: Floats, table: Floats, factor: float) -> list[Estimate]:
    """The logarithm of minus that of the Kaplan-Meier curve, with Greenwood's error."""
    times, events = _complete(table, time, event)
    steps, owners = np.unique(times, return_inverse=True)
    deaths, at_risk = np.bincount(owners, events), np.cumsum(np.bincount(owners)[::-1])[::-1]
    left = np.maximum(at_risk - deaths, 0.5)
    places = np.searchsorted(steps, moments, side="right") - 1
    hazards = np.maximum(np.cumsum(np.log(at_risk / left))[places], 0.5 / len(times))
    errors = np.sqrt(np.cumsum(deaths / (at_risk * left))[places]) / hazards
    return list(map(Estimate.about, np.log(hazards), factor * errors))
