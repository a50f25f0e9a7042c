"""How the budget is divided, and the noise that follows. Everything here is public."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aliquot.privacy.gaussian import largest_mu, split_mu
from aliquot.rows import Floats
from aliquot.samplers.table.cells import Binning, public_binning
from aliquot.study import Study

DEFAULT_ROUNDS = 2
_EARLY_SHARE = 0.15
# The share of a round that goes on associations: in the last round, and in one before it.
_LAST_MOMENT_SHARE = 0.76
_EARLY_MOMENT_SHARE = 0.25
# An early round measures associations only where a correlation's error would be below this.
_EARLY_MOMENT_ERROR = 0.1
# Its associations only stand in for a site that misses the last round, so this much is enough, and quick.
_AMPLE_ERROR, _AMPLE_ROWS = 0.01, 100_000
# This many rows carry all that an early round has to tell.
_MAX_EARLY_ROWS = 20_000
_PUBLIC_BINS = 14


def round_count(study: Study) -> int:
    return study.rounds or DEFAULT_ROUNDS


def round_mus(study: Study) -> list[float]:
    """Each round's μ. The study alone sets them, and their squares add up to no more than the study's."""
    early = round_count(study) - 1
    shares = [_EARLY_SHARE / math.sqrt(early) for _ in range(early)]
    return split_mu(largest_mu(study.epsilon, study.delta), [*shares, 1 - sum(shares)])


@dataclass(frozen=True)
class Budget:
    """One site's round: the μ of its histograms, and of its products of scores (0: not measured)."""

    rows_in: int
    rows_out: int
    histogram_mu: float
    moment_mu: float
    moment_rows: int
    """Products are summed over about this many rows, chosen at random."""

    def share_errors(self, counts: Sequence[int]) -> Floats:
        """The noise in one cell's share, for columns with these numbers of cells."""
        weights = histogram_weights(counts)
        errors: Floats = np.sqrt(2 * np.sum(weights**2)) / (weights * self.histogram_mu * self.rows_in)
        return errors

    @property
    def unit_error(self) -> float:
        """The noise in a mean product of weighted scores, for each unit of the clip."""
        return 1 / (self.moment_mu * self.moment_rows) if self.moment_mu else math.inf


def budget_of(study: Study, number: int, rows_in: int) -> Budget:
    mu = round_mus(study)[number - 1]
    share = _LAST_MOMENT_SHARE if number == round_count(study) else _EARLY_MOMENT_SHARE
    histogram_mu, moment_mu = split_mu(mu, [1 - share, share])
    error = typical_clip(study) / (moment_mu * rows_in)
    early = number < round_count(study)
    if len(study.columns) == 1 or (early and error > _EARLY_MOMENT_ERROR):
        histogram_mu, moment_mu = mu, 0.0
    rows_out = min(rows_in, study.row_cap)
    if not early:
        return Budget(rows_in, rows_out, histogram_mu, moment_mu, rows_in)
    moment_rows = min(rows_in, max(_AMPLE_ROWS, int(rows_in * error / _AMPLE_ERROR)))
    return Budget(rows_in, min(rows_out, _MAX_EARLY_ROWS), histogram_mu, moment_mu, moment_rows)


def histogram_weights(counts: Sequence[int]) -> Floats:
    """Cube roots of the cells that are free to vary make the total absolute error smallest."""
    return np.cbrt(np.array(counts, dtype=np.float64) - 0.9)


def typical_clip(study: Study) -> float:
    """About what the noise in a correlation is, in units of `Budget.unit_error`, before any row is seen."""
    total = sum(max(1, len(column.levels) - 1) ** 0.5 + 0.2 * column.nullable for column in study.columns)
    return float(total * (1.3 if study.outcome else 1))


def public_binnings(study: Study) -> list[Binning]:
    """The cells of a round without hints, the same at every site. A study's only round needs finer ones."""
    bins = _PUBLIC_BINS * (1.5 if round_count(study) == 1 else 1) * min(max(study.epsilon, 1), 8) ** (1 / 3)
    return [public_binning(column, round(bins)) for column in study.columns]
