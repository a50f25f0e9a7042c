"""What a pool is worth, from the study and the sites' sizes alone."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from aliquot.rows import Floats, Integers
from aliquot.samplers.base import Forecast
from aliquot.samplers.table.budget import (
    Budget,
    budget_of,
    pooled_budget,
    public_binnings,
    round_count,
    typical_clip,
)
from aliquot.samplers.table.fit.choose_design import expected_cells
from aliquot.samplers.table.parameters import RELEASED, Parameters
from aliquot.samplers.table.pool.site_weights import (
    CORRELATION_SPREAD,
    SHARE_SPREAD,
    product_variances,
    share_variances,
    site_weights,
)
from aliquot.study import Study

# All free to tune, and set by measuring coverage.
# On the scale of a correlation. The first stands for the weaker scores, which noise blurs or rules out. The
# second is for what a model of pairs misses; cells grow finer and the clip eases as the noise falls below
# _EASED_NOISE, and the third is what is left.
_LOST_DETAIL, _MISFIT, _LEAST_MISFIT, _EASED_NOISE = 0.025, 0.01, 0.004, 0.004
# Single columns are judged by a level with no more than this share, and by a number's mean.
_USUAL_SHARE = 0.175
# They allow for sites that differ this many times more than usual, which the pool would count by patients.
_WIDE_SPREAD = 2
# A mean read from a histogram has this many times the variance of its noise, since the tails are guessed.
# A measured one has the second, since they are clipped.
_TAIL_EXCESS, _CLIP_EXCESS = 1.7, 1.15
# In standard deviations: what cells miss of a distribution however small the noise.
_COLUMN_MISFIT = 0.003
# Errors above these hide most of what a clinical table has to show.
_NOISY_CORRELATION = 0.1
_NOISY_PROPORTION = 0.05
# With this error in a correlation, shrinkage takes half of a usual association. The warning comes where this
# share is lost, and at least twice what one site with all the patients would lose.
_HALF_LOST_ERROR, _MUCH_LOST, _MANY_SITES = 0.15, 0.1, 5


def accuracy_of(
    study: Study, answers: Sequence[tuple[int, int, int]], budgets: Sequence[Budget] = ()
) -> Forecast:
    """`answers` has a site, a round's number and the site's rows for each contribution.

    `budgets` has each one's budget, where they are not the released version's.
    """
    budgets = budgets or _budgets_of(study, answers, RELEASED)
    sites = _Sites(answers, budgets)
    proportions = 4 * sites.each(partial(_proportion_variances, study))
    correlations = sites.each(partial(_correlation_variances, study))
    # The pool takes a site's associations from one round.
    correlations[np.setdiff1d(np.arange(len(budgets)), sites.latest(np.isfinite(correlations)))] = math.inf
    proportion = sites.least_variance(proportions, SHARE_SPREAD)
    correlation = sites.least_variance(correlations, CORRELATION_SPREAD)
    # With few columns, the shares are noisier than the associations. Versions only move that noise between
    # columns, so the first stands for all.
    plain = _Sites(answers, _budgets_of(study, answers, RELEASED))
    shares = 4 * plain.each(partial(_proportion_variances, study))
    variance = sites.least_variance(shares, SHARE_SPREAD, _with_misfit)
    if len(study.columns) > 1:
        variance = max(variance, sites.least_variance(correlations, CORRELATION_SPREAD, _with_misfit))
    finished = sites.sizes[sites.finished].astype(int).tolist()
    marginal = _COLUMN_MISFIT**2 + max(
        sites.least_variance(
            sites.each(partial(_column_variances, study, finished, numeric=numeric)),
            _WIDE_SPREAD * SHARE_SPREAD,
        )
        for numeric in {binning.lattice.times.is_numeric for binning in public_binnings(study)}
    )
    rows = int(np.minimum(sites.sizes, study.row_cap).sum())
    return Forecast(
        rows=rows,
        effective_rows=int(np.clip(1 / variance, 1, rows)),
        marginal_effective_rows=int(np.clip(1 / min(marginal, variance), 1, rows)),
        proportion_error=min(0.5, math.sqrt(proportion / 4)),
        correlation_error=min(1.0, math.sqrt(correlation)) if correlation < math.inf else None,
    )


def _with_misfit(noise: float) -> float:
    error = math.sqrt(noise)
    misfit = _LEAST_MISFIT**2 + (_MISFIT**2 - _LEAST_MISFIT**2) * error / (error + _EASED_NOISE)
    return noise + _LOST_DETAIL * error + misfit


class _Sites:
    def __init__(self, answers: Sequence[tuple[int, int, int]], budgets: Sequence[Budget]) -> None:
        sites, self.numbers, sizes = np.array(answers).T
        self.budgets, self.owners = budgets, np.unique(sites, return_inverse=True)[1]
        # A site may state another count in each round. Its last is the least noisy.
        latest = self.latest(np.full(len(budgets), fill_value=True))
        self.sizes = sizes[latest].astype(np.float64)
        self.finished = self.numbers[latest] == self.numbers.max()

    def latest(self, among: NDArray[np.bool_]) -> Integers:
        """The place of each site's latest contribution among these, for the sites that have one."""
        order = np.lexsort([-self.numbers, self.owners])
        order = order[among[order]]
        return order[np.unique(self.owners[order], return_index=True)[1]]

    def each(self, variances: Callable[[int, Sequence[Budget]], Floats]) -> Floats:
        """For each contribution. `variances` takes a round's number and its budgets of one version."""
        keys = list(zip(self.numbers.tolist(), [budget.parameters for budget in self.budgets], strict=True))
        merged = np.empty(len(keys))
        for key in set(keys):
            places = [place for place, own in enumerate(keys) if own == key]
            merged[places] = variances(key[0], [self.budgets[place] for place in places])
        return merged

    def least_variance(
        self, variances: Floats, spread: float, widened: Callable[[float], float] = float
    ) -> float:
        """Of a pooled figure in standard units, from its noise in each contribution and from sampling.

        A site that stopped early counts only if it helps: the others' patients are no worse known for it.
        """
        precisions = np.bincount(self.owners, 1 / variances)
        order = np.lexsort([-self.sizes, ~self.finished])
        order = order[precisions[order] > 0]
        least = math.inf
        for count in range(max(1, int(self.finished[order].sum())), len(order) + 1):
            sizes, total = self.sizes[order[:count]], float(self.sizes[order[:count]].sum())
            noise = site_weights(sizes, 1 / precisions[order[:count]], spread, total)[1]
            least = min(least, 1 / total + widened(noise))
        return least


def _budgets_of(
    study: Study, answers: Sequence[tuple[int, int, int]], parameters: Parameters
) -> list[Budget]:
    budget = partial(budget_of, study, parameters=parameters)
    known = {key: budget(*key, hinted=key[0] > 1) for key in {answer[1:] for answer in answers}}
    return [known[answer[1:]] for answer in answers]


def _proportion_variances(study: Study, _number: int, budgets: Sequence[Budget]) -> Floats:
    """Of half the cells of the column that has fewest, given that all its shares add up to one."""
    counts = [binning.count for binning in public_binnings(study, budgets[0].parameters)]
    return share_variances(budgets, counts)[:, int(np.argmin(counts))] * max(min(counts), 2) / 4


def _column_variances(
    study: Study, site_rows: Sequence[int], number: int, budgets: Sequence[Budget], *, numeric: bool
) -> Floats:
    """Of a number's mean, or else of a usual level's share, in standard units."""
    binnings = public_binnings(study, budgets[0].parameters)
    counts = np.array([binning.count for binning in binnings])
    if number > 1:
        errors = pooled_budget(study, site_rows).share_errors(counts.tolist())
        counts = np.array(list(map(expected_cells, binnings, errors)))
    cells = share_variances(budgets, counts.tolist())
    if numeric:
        mean_errors = np.array([budget.mean_error for budget in budgets])
        # A survival time has no measured mean, and no tail beyond the end of follow-up.
        plain = np.array([each.lattice.is_numeric for each in binnings])
        excess = np.where(plain, _TAIL_EXCESS, 1)
        variances = 1 / (1 / (excess * counts * cells) + plain / (_CLIP_EXCESS * mean_errors[:, None] ** 2))
    else:
        shares = np.minimum(1 / counts, _USUAL_SHARE)
        variances = cells * (1 - 1 / np.maximum(counts, 2)) / (shares * (1 - shares))
    return np.asarray(
        variances[:, [each.lattice.times.is_numeric == numeric for each in binnings]].mean(axis=1)
    )


def _correlation_variances(study: Study, _number: int, budgets: Sequence[Budget]) -> Floats:
    clip = typical_clip(study, budgets[0].parameters)
    variances = np.full(len(budgets), math.inf)
    measuring = [budget for budget in budgets if budget.moment_mu]
    variances[[budget.moment_mu > 0 for budget in budgets]] = product_variances(
        measuring, clip, math.ceil(clip)
    )
    return variances


def forecast_of(study: Study, site_rows: Sequence[int], parameters: Parameters = RELEASED) -> Forecast:
    sizes = [size for size in site_rows if size > 0]
    if not sizes:
        return Forecast(rows=0, effective_rows=0, proportion_error=None, correlation_error=None)
    forecast = _all_answering(study, sizes, parameters)
    warnings = [_noise_warning(study, forecast)]
    if len(sizes) >= _MANY_SITES:
        warnings.append(
            _scatter_warning(len(sizes), forecast, _all_answering(study, [sum(sizes)], parameters))
        )
    return replace(forecast, warnings=tuple(filter(None, warnings)))


def _all_answering(study: Study, sizes: Sequence[int], parameters: Parameters) -> Forecast:
    numbers = range(1, round_count(study) + 1)
    answers = [(site, number, size) for site, size in enumerate(sizes) for number in numbers]
    return accuracy_of(study, answers, _budgets_of(study, answers, parameters))


def _noise_warning(study: Study, forecast: Forecast) -> str | None:
    proportion, correlation = forecast.proportion_error or 0, forecast.correlation_error or 0
    if proportion <= _NOISY_PROPORTION and correlation <= _NOISY_CORRELATION:
        return None
    errors = f"{proportion:.2f} in a proportion" + (
        f" and {correlation:.2f} in a correlation" if correlation else ""
    )
    return (
        f"The result would be mostly noise: expect errors of about {errors}. "
        f"Use more patients, {'a larger `rows`, ' if study.rows else ''}fewer columns or a larger epsilon."
    )


def _scatter_warning(sites: int, scattered: Forecast, together: Forecast) -> str | None:
    errors = np.array([each.correlation_error or 0 for each in (scattered, together)])
    lost, lost_together = errors**2 / (errors**2 + _HALF_LOST_ERROR**2)
    if lost < max(_MUCH_LOST, 2 * lost_together):
        return None
    return (
        f"The {sites:,} sites are small, and each adds its own noise, so a usual association would lose "
        f"about {5 * round(20 * lost)}% of its strength, and a weak one more. Where hospitals may hold "
        "their rows together, let them answer as one site. Or use fewer columns or a larger epsilon."
    )
