"""How the budget is divided, and the noise that follows. Everything here is public."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from aliquot.privacy.gaussian import largest_mu, split_mu
from aliquot.question import question_share
from aliquot.rows import Floats
from aliquot.samplers.table.cells import Binning, lattice_of, public_binning
from aliquot.samplers.table.parameters import DEFAULT_ROUNDS, RELEASED, Parameters
from aliquot.study import Study


def round_count(study: Study) -> int:
    return study.rounds or DEFAULT_ROUNDS


def round_mus(study: Study, parameters: Parameters = RELEASED) -> list[float]:
    """Each round's μ. The study alone sets them, and their squares add up to the pool's part of μ²."""
    early = round_count(study) - 1
    shares = [parameters.early_share / math.sqrt(early) for _ in range(early)]
    mu = largest_mu(study.epsilon, study.delta)
    if asked := question_share(study):
        mu, _ = split_mu(mu, [1 - asked, asked])
    return split_mu(mu, [*shares, 1 - sum(shares)])


@dataclass(frozen=True)
class Budget:
    """One site's round: the μ of its histograms, its products of scores and its means (0: not measured)."""

    rows_in: int
    rows_out: int
    histogram_mu: float
    moment_mu: float
    moment_rows: int
    """Products are summed over about this many rows, chosen at random."""
    parameters: Parameters = RELEASED
    mean_mu: float = 0.0
    mean_radius: float = 0.0
    """The longest that a row's numbers may be together, in standard units."""

    def share_errors(self, counts: Sequence[int]) -> Floats:
        """The noise in one cell's share, for columns with these numbers of cells."""
        weights = histogram_weights(counts, self.parameters)
        errors: Floats = np.sqrt(2 * np.sum(weights**2)) / (weights * self.histogram_mu * self.rows_in)
        return errors

    @property
    def unit_error(self) -> float:
        """The noise in a mean product of weighted scores, for each unit of the clip."""
        return 1 / (self.moment_mu * self.moment_rows) if self.moment_mu else math.inf

    @property
    def mean_error(self) -> float:
        """The noise in a number's mean, in standard units."""
        return 2 * self.mean_radius / (self.mean_mu * self.rows_in) if self.mean_mu else math.inf


def budget_of(
    study: Study, number: int, rows_in: int, parameters: Parameters = RELEASED, *, hinted: bool = False
) -> Budget:
    budget = _without_means(study, number, rows_in, parameters)
    return _with_means(study, budget) if hinted and parameters.mean_share else budget


def _with_means(study: Study, budget: Budget) -> Budget:
    """The means are paid for by the histograms."""
    parameters, binnings = budget.parameters, public_binnings(study, budget.parameters)
    numeric = np.array([binning.lattice.is_numeric for binning in binnings])
    if not (numbers := int(numeric.sum())):
        return budget
    costs = histogram_weights([binning.count for binning in binnings], parameters) ** 2
    share = parameters.mean_share * float(costs @ numeric / costs.sum())
    histogram_mu, mean_mu = split_mu(budget.histogram_mu, [1 - share, share])
    radius = math.sqrt(numbers + parameters.mean_deviations * math.sqrt(2 * numbers) + parameters.mean_margin)
    divided = replace(budget, histogram_mu=histogram_mu, mean_mu=mean_mu, mean_radius=radius)
    return divided if divided.mean_error > parameters.ample_mean_error else budget


def _without_means(study: Study, number: int, rows_in: int, parameters: Parameters) -> Budget:
    mu = round_mus(study, parameters)[number - 1]
    early = number < round_count(study)
    share = parameters.early_moment_share if early else parameters.last_moment_share
    histogram_mu, moment_mu = split_mu(mu, [1 - share, share])
    error = typical_clip(study, parameters) / (moment_mu * rows_in)
    if len(study.columns) == 1 or (early and error > parameters.early_moment_error):
        histogram_mu, moment_mu = mu, 0.0
    rows_out = min(rows_in, study.row_cap)
    if not early:
        return Budget(rows_in, rows_out, histogram_mu, moment_mu, rows_in, parameters)
    moment_rows = min(rows_in, max(parameters.ample_rows, int(rows_in * error / parameters.ample_error)))
    rows_out = min(rows_out, parameters.max_early_rows)
    return Budget(rows_in, rows_out, histogram_mu, moment_mu, moment_rows, parameters)


def pooled_budget(study: Study, site_rows: Sequence[int]) -> Budget:
    """The last round of one site with about the noise that these sites have together."""
    return budget_of(study, round_count(study), round(sum(site_rows) / len(site_rows) ** 0.5))


def histogram_weights(counts: Sequence[int], parameters: Parameters = RELEASED) -> Floats:
    """Cube roots of the cells that are free to vary make the total absolute error smallest."""
    return np.cbrt(np.array(counts, dtype=np.float64) - parameters.fixed_cells)


def typical_clip(study: Study, parameters: Parameters = RELEASED) -> float:
    """About what the noise in a correlation is, in units of `Budget.unit_error`, before any row is seen."""
    total = sum(
        max(1, len(column.levels) - 1) ** 0.5 * lattice_of(column).endings
        + parameters.gap_clip * column.nullable
        for column in study.columns
    )
    return float(total * (parameters.outcome_clip if study.outcome else 1))


def public_binnings(study: Study, parameters: Parameters = RELEASED) -> list[Binning]:
    """The cells of a round without hints, the same at every site. A study's only round needs finer ones."""
    bins = parameters.public_bins * (parameters.only_round_bins if round_count(study) == 1 else 1)
    bins *= min(max(study.epsilon, 1), parameters.max_bins_epsilon) ** (1 / 3)
    return [public_binning(column, round(bins), parameters) for column in study.columns]
