"""What a pool is worth, from the study and the sites' sizes alone."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from aliquot.rows import Floats
from aliquot.samplers.base import Forecast
from aliquot.samplers.table.budget import Budget, budget_of, public_binnings, round_count, typical_clip
from aliquot.samplers.table.parameters import RELEASED, Parameters
from aliquot.samplers.table.pool.site_weights import (
    CORRELATION_SPREAD,
    SHARE_SPREAD,
    product_variances,
    share_variances,
    site_weights,
)
from aliquot.study import Study

# All free to tune.
# Both on the scale of a correlation, and set by measuring coverage. The first stands for the weaker scores,
# which noise blurs or rules out; the second for what a model of pairs misses however small the noise.
_LOST_DETAIL = 0.025
_MISFIT = 0.01
# Errors above these hide most of what a clinical table has to show.
_NOISY_CORRELATION = 0.1
_NOISY_PROPORTION = 0.05


def accuracy_of(
    study: Study, answers: Sequence[tuple[int, int, int]], budgets: Sequence[Budget] = ()
) -> Forecast:
    """`answers` has a site, a round's number and the site's rows for each contribution.

    `budgets` has each one's budget, where they are not the released version's.
    """
    sites, _, sizes = np.array(answers).T
    budgets = budgets or _budgets_of(study, answers, RELEASED)
    _, firsts, owners = np.unique(sites, return_index=True, return_inverse=True)
    site_sizes = sizes[firsts].astype(np.float64)
    total = float(site_sizes.sum())

    def pooled(variances: Floats, spread: float) -> float:
        precisions = np.bincount(owners, 1 / variances)
        seen = precisions > 0
        return (
            site_weights(site_sizes[seen], 1 / precisions[seen], spread, total)[1] if seen.any() else math.inf
        )

    proportion = pooled(_by_version(_proportion_variances, study, budgets), SHARE_SPREAD / 2)
    correlation = pooled(_by_version(_correlation_variances, study, budgets), CORRELATION_SPREAD)
    noise = max(4 * proportion, correlation if len(study.columns) > 1 else 0)
    effective = 1 / (1 / total + noise + _LOST_DETAIL * math.sqrt(noise) + _MISFIT**2)
    rows = int(np.minimum(site_sizes, study.row_cap).sum())
    return Forecast(
        rows=rows,
        effective_rows=int(np.clip(effective, 1, rows)),
        proportion_error=min(0.5, math.sqrt(proportion + 0.25 / total)),
        correlation_error=min(1.0, math.sqrt(correlation + 1 / total)) if correlation < math.inf else None,
    )


def _budgets_of(
    study: Study, answers: Sequence[tuple[int, int, int]], parameters: Parameters
) -> list[Budget]:
    known = {key: budget_of(study, *key, parameters) for key in {answer[1:] for answer in answers}}
    return [known[answer[1:]] for answer in answers]


def _by_version(
    variances: Callable[[Study, Sequence[Budget]], Floats], study: Study, budgets: Sequence[Budget]
) -> Floats:
    """`variances` takes budgets of one version."""
    merged = np.empty(len(budgets))
    for parameters in {budget.parameters for budget in budgets}:
        places = [place for place, budget in enumerate(budgets) if budget.parameters == parameters]
        merged[places] = variances(study, [budgets[place] for place in places])
    return merged


def _proportion_variances(study: Study, budgets: Sequence[Budget]) -> Floats:
    """Of half the cells of the column that has fewest, given that all its shares add up to one."""
    counts = [binning.count for binning in public_binnings(study, budgets[0].parameters)]
    return share_variances(budgets, counts)[:, int(np.argmin(counts))] * max(min(counts), 2) / 4


def _correlation_variances(study: Study, budgets: Sequence[Budget]) -> Floats:
    clip = typical_clip(study, budgets[0].parameters)
    variances = np.full(len(budgets), math.inf)
    measuring = [budget for budget in budgets if budget.moment_mu]
    variances[[budget.moment_mu > 0 for budget in budgets]] = product_variances(
        measuring, clip, math.ceil(clip)
    )
    return variances


def forecast_of(study: Study, site_rows: Sequence[int], parameters: Parameters = RELEASED) -> Forecast:
    numbers = range(1, round_count(study) + 1)
    answers = [(site, number, size) for site, size in enumerate(site_rows) if size > 0 for number in numbers]
    if not answers:
        return Forecast(rows=0, effective_rows=0, proportion_error=None, correlation_error=None)
    forecast = accuracy_of(study, answers, _budgets_of(study, answers, parameters))
    proportion, correlation = forecast.proportion_error or 0, forecast.correlation_error or 0
    if proportion <= _NOISY_PROPORTION and correlation <= _NOISY_CORRELATION:
        return forecast
    errors = f"{proportion:.2f} in a proportion" + (
        f" and {correlation:.2f} in a correlation" if correlation else ""
    )
    warning = (
        f"The result would be mostly noise: expect errors of about {errors}. "
        f"Use more patients, {'a larger `rows`, ' if study.rows else ''}fewer columns or a larger epsilon."
    )
    return replace(forecast, warnings=(warning,))
