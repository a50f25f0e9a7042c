"""How far bits drawn from an urn of a noisy count are from independent ones. It bears on accuracy alone.

Proof: docs/proofs/product-counts.md. Each prevalence here is that of the rarer answer.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np
from scipy.special import logsumexp

from aliquot.rows import Floats
from aliquot.samplers.product.noise import CountNoise

# The terms of the series that are computed. A bound stands for the rest, so this is free to tune.
_TERMS = 64
# Covers floating-point error, and the tails that the windows leave out.
_MARGIN = 1e-9
# Free to tune: the rates at which Chernoff's bound is tried, in inverse scales.
_RATES = np.geomspace(1, 40, 60)[:, None]


def row_bias(noise: CountNoise, rows: int, prevalences: Floats) -> float:
    """A bound on one row's distance. It holds for commoner answers too, and at 0 for any."""

    def log_generating(rate: Floats | float) -> Floats:
        """ln E e^(−rate·K), for a column's count K."""
        return rows * np.log1p(prevalences * np.expm1(-rate))

    excess = np.full(len(prevalences), mean_excess(noise))
    if noise.is_gaussian:
        rates = _RATES / noise.scale
        chernoff = np.exp(np.minimum(_RATES**2 / 2 - 1 + log_generating(rates), 100)) / rates
        excess = np.minimum(excess, chernoff.min(axis=0))
    else:
        excess *= np.exp(log_generating(1 / noise.scale))
    return float(excess.sum()) / rows * (1 + _MARGIN)


@lru_cache(maxsize=64)
def mean_excess(noise: CountNoise) -> float:
    """E max(0, noise)."""
    if noise.is_gaussian:
        return float(noise.law()[noise.reach :] @ np.arange(noise.reach + 1))
    return 0.5 / math.sinh(1 / noise.scale)


def window_length(noise: CountNoise, rows: int, prevalence: float) -> int:
    """What `ColumnSeries.of` costs in time and memory."""
    return 2 * _half_window(noise, rows, prevalence) + 2 * noise.reach


@dataclass(frozen=True, eq=False)
class ColumnSeries:
    """One column's χ² divergence from independent bits, as a series in the number of bits drawn."""

    rows: int
    left_out: float
    """The chance of the noisy counts that the series does not cover."""
    log_terms: Floats
    """For j = 1, 2, …: ln of the squared mean product of j standardised bits."""
    log_whole: float
    """ln χ² when the whole urn is drawn."""
    widest: float
    """The largest (k/n − p)²/pq over the counts that are covered."""

    @classmethod
    def of(cls, noise: CountNoise, rows: int, prevalence: float, tail: float) -> Self:
        """Leaves out each `tail` of the noisy count, where a few far values would swamp χ²."""
        n, p, half = rows, prevalence, _half_window(noise, rows, prevalence)
        counts = np.arange(max(0, round(n * p) - half), min(n, round(n * p) + half) + 1, dtype=np.float64)
        # Ratios of neighbouring terms stay accurate where differences of log-factorials would not.
        log_binomial = np.append(0.0, np.cumsum(np.log((n - counts[:-1]) / counts[1:] * (p / (1 - p)))))
        log_binomial -= logsumexp(log_binomial)
        law = _clamped_sum(np.exp(log_binomial), noise.law())
        covered = (np.cumsum(law) > tail) & (np.cumsum(law[::-1])[::-1] > tail)
        left_out = float(law[~covered].sum()) + _MARGIN
        counts, log_binomial, law = counts[covered], log_binomial[covered], law[covered] / law[covered].sum()
        spread, terms = math.sqrt(p * (1 - p)), []
        before, products = np.zeros(len(counts)), np.ones(len(counts))
        for j in range(min(_TERMS, n)):
            step = (counts - n * p - j * (1 - 2 * p)) / spread
            before, products = products, (step * products - j * before) / (n - j)
            terms.append(abs(law @ products) + _MARGIN * (law @ np.abs(products)))
        with np.errstate(divide="ignore"):
            log_terms, whole = 2 * np.log(terms), float(logsumexp(2 * np.log(law) - log_binomial)) + _MARGIN
        widest = float(np.abs(counts[[0, -1]] / n - p).max() / spread) ** 2
        return cls(n, left_out, log_terms, whole + math.log(-math.expm1(-whole)), widest)

    def divergence(self, draws: int) -> float:
        """A bound on χ²: the first terms and a bound on the rest, cut where that gives the least."""
        m, n = draws, self.rows
        orders = np.arange(1, min(m, len(self.log_terms)) + 1)
        log_terms = np.cumsum(np.log((m + 1 - orders) / orders)) + self.log_terms[: len(orders)]
        more = np.clip(np.floor((orders + 1) / max(self.widest, 1e-300)), m, n)
        log_rest = np.minimum(
            (orders + 1) * math.log(m / n) + self.log_whole,
            (orders + 1) * np.log(m / more) + 2 * math.log(n + 1) + more * self.widest,
        )
        with np.errstate(over="ignore"):
            return float(np.min(np.cumsum(np.exp(log_terms)) + np.where(orders < m, np.exp(log_rest), 0)))


def batch_distance(columns: list[tuple[ColumnSeries, int]], draws: int) -> float:
    """A bound for `draws` rows. Each series comes with the number of columns that it stands for."""
    log_product = sum(times * math.log1p(series.divergence(draws)) for series, times in columns)
    left_out = sum(times * series.left_out for series, times in columns)
    return left_out + math.sqrt(math.expm1(min(log_product, 2.0))) / 2


def _half_window(noise: CountNoise, rows: int, prevalence: float) -> int:
    """By Bernstein's inequality the noisy count lies further from its mean with probability below 1e-12."""
    return math.ceil(8 * math.sqrt(rows * prevalence)) + 24 + noise.reach


def _clamped_sum(counts: Floats, noise: Floats) -> Floats:
    """The law of a count plus noise, with what falls outside the count's window moved to its ends."""
    length, reach = len(counts) + len(noise) - 1, len(noise) // 2
    size = 1 << length.bit_length()
    law = np.fft.irfft(np.fft.rfft(counts, size) * np.fft.rfft(noise, size), size)[:length]
    places = np.clip(np.arange(length) - reach, 0, len(counts) - 1)
    return np.asarray(np.bincount(places, np.maximum(law, 0)), np.float64)
