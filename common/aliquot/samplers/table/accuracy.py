"""What a pool is worth, from the study and the sites' sizes alone."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from aliquot.samplers.base import Forecast
from aliquot.samplers.table.budget import Budget, budget_of, public_binnings, round_count, typical_clip
from aliquot.samplers.table.weighting import (
    CORRELATION_SPREAD,
    SHARE_SPREAD,
    product_variances,
    share_variances,
    site_weights,
)
from aliquot.study import Study

# Both on the scale of a correlation, and set by measuring coverage. The first stands for the weaker scores,
# which noise blurs or rules out; the second for what a model of pairs misses however small the noise.
_LOST_DETAIL = 0.02
_MISFIT = 0.008
# Errors above these hide most of what a clinical table has to show.
_NOISY_CORRELATION = 0.1
_NOISY_PROPORTION = 0.05


def accuracy_of(study: Study, answers: Sequence[tuple[int, int, int]]) -> Forecast:
    """`answers` has a site, a round's number and the site's rows for each contribution."""
    sizes = {site: size for site, _, size in answers}
    keys = {(number, size) for _, number, size in answers}
    known = {key: budget_of(study, *key) for key in keys}
    budgets: list[Budget] = [known[number, size] for _, number, size in answers]
    owners = np.unique([site for site, _, _ in answers], return_inverse=True)[1]
    site_sizes = np.array([sizes[site] for site in sorted(sizes)], dtype=np.float64)
    total = float(site_sizes.sum())

    def pooled_variance(variances: np.ndarray, spread: float) -> float:
        precisions = np.bincount(owners, 1 / variances)
        seen = precisions > 0
        if not seen.any():
            return math.inf
        return site_weights(site_sizes[seen], 1 / precisions[seen], spread, total)[1]

    counts = [binning.count for binning in public_binnings(study)]
    # The column with the fewest cells, cut in half; its shares are known to add up to one.
    fewest = int(np.argmin(counts))
    halves = share_variances(budgets, counts)[:, fewest] * max(counts[fewest], 2) / 4
    proportion = pooled_variance(halves, SHARE_SPREAD / 2)
    clip = typical_clip(study)
    measuring = np.array([budget.moment_mu > 0 for budget in budgets])
    products = np.full(len(budgets), math.inf)
    if measuring.any():
        products[measuring] = product_variances(
            [each for each in budgets if each.moment_mu], clip, math.ceil(clip)
        )
    correlation = pooled_variance(products, CORRELATION_SPREAD)

    rows = sum(min(size, study.row_cap) for size in sizes.values())
    noise = max(4 * proportion, correlation if len(study.columns) > 1 else 0)
    effective = 1 / (1 / total + noise + _LOST_DETAIL * math.sqrt(noise) + _MISFIT**2)
    return Forecast(
        rows=rows,
        effective_rows=int(np.clip(effective, 1, rows)),
        proportion_error=min(0.5, math.sqrt(proportion + 0.25 / total)),
        correlation_error=min(1.0, math.sqrt(correlation + 1 / total)) if correlation < math.inf else None,
    )


def forecast_of(study: Study, site_rows: Sequence[int]) -> Forecast:
    numbers = range(1, round_count(study) + 1)
    answers = [(site, number, size) for site, size in enumerate(site_rows) if size > 0 for number in numbers]
    if not answers:
        return Forecast(rows=0, effective_rows=0, proportion_error=None, correlation_error=None)
    forecast = accuracy_of(study, answers)
    proportion, correlation = forecast.proportion_error or 0, forecast.correlation_error or 0
    if proportion <= _NOISY_PROPORTION and correlation <= _NOISY_CORRELATION:
        return forecast
    errors = f"{proportion:.2f} in a proportion" + (
        f" and {correlation:.2f} in a correlation" if correlation else ""
    )
    warning = (
        f"The result would be mostly noise: expect errors of about {errors}. "
        "Use more patients, fewer columns or a larger epsilon."
    )
    return replace(forecast, warnings=(warning,))
