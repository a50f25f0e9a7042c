"""The noisy-count route: noise on each column's count, then an urn. Proof: docs/proofs/product-counts.md."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from aliquot import limits
from aliquot.privacy.randomness import Randomness
from aliquot.privacy.urn import Flags, Urns
from aliquot.rows import Integers, Rows
from aliquot.samplers.product.bounds import least_count
from aliquot.samplers.product.budget import planned_prevalences
from aliquot.samplers.product.distance import (
    ColumnSeries,
    batch_distance,
    mean_excess,
    row_bias,
    window_length,
)
from aliquot.samplers.product.noise import CountNoise, LeastVarianceNoise
from aliquot.samplers.search import largest, smallest
from aliquot.study import Study

# All free to tune.
# The share of alpha for a false alarm that an answer is rarer than planned.
_ALARM_SHARE = 0.01
# Past these lengths, for one series and for all, a quicker and looser bound sets the rows.
_MAX_WINDOW, _MAX_WINDOWS = 1 << 21, 1 << 23
_LEAST_TAIL = 1e-10


@dataclass(frozen=True)
class Batch:
    rows: int
    alpha: float
    batch_alpha: float


def noise_for(study: Study) -> CountNoise:
    return LeastVarianceNoise(study, len(study.columns))


def gives_a_row(study: Study, rows_in: int) -> bool:
    return rows_in > 0 and row_bias(noise_for(study), rows_in, planned_prevalences(study)) <= study.alpha


@lru_cache(maxsize=64)
def min_rows(study: Study) -> int | None:
    return smallest(partial(gives_a_row, study), 1, limits.MAX_TABLE_ROWS)


@lru_cache(maxsize=256)
def planned_batch(study: Study, rows_in: int) -> Batch | None:
    """The most rows that are together within alpha at the planned prevalences."""
    if not gives_a_row(study, rows_in):
        return None
    alpha, most = row_bias(noise_for(study), rows_in, planned_prevalences(study)), min(rows_in, study.row_cap)
    if most == 1:
        return Batch(1, alpha, alpha)
    distance, alarm = _distance_of_rows(study, rows_in), _ALARM_SHARE * study.alpha
    rows = largest(lambda rows: distance(rows) + alarm <= study.alpha, most)
    return Batch(rows, alpha, max(alpha, distance(rows) + alarm)) if rows > 1 else Batch(1, alpha, alpha)


def _distance_of_rows(study: Study, rows_in: int) -> Callable[[int], float]:
    noise, d = noise_for(study), len(study.columns)
    changed_bits = 2 * d * mean_excess(noise) / rows_in
    prevalences = Counter(planned_prevalences(study).tolist())
    windows = [window_length(noise, rows_in, prevalence) for prevalence in prevalences]
    if max(windows) > _MAX_WINDOW or sum(windows) > _MAX_WINDOWS:
        return lambda rows: rows * changed_bits
    tail = max(_LEAST_TAIL, study.alpha**2 / (20 * d))
    series = [(ColumnSeries.of(noise, rows_in, each, tail), times) for each, times in prevalences.items()]
    return lambda rows: min(rows * changed_bits, batch_distance(series, rows))


def draw_bits(study: Study, rows: Rows, planned: int, randomness: Randomness) -> Flags:
    """One row of at most `planned` bits for each column. All that follows the noise is post-processing."""
    d = len(study.columns)
    counts = np.zeros(d, np.int64)
    for batch in rows.batches():
        # Any float gives a flag: NaN compares as false.
        counts += np.count_nonzero(batch > 0.5, axis=0)
    noisy = noise_for(study).release(counts, randomness)
    urns = Urns(rows.count, np.zeros(d, np.int64), np.full(d, rows.count))
    return urns.draw(noisy, min(planned, _rows_for_rarer(study, rows.count, noisy)), randomness.generator)


def _rows_for_rarer(study: Study, rows_in: int, noisy: Integers) -> int:
    """Where an answer is clearly rarer than planned, its noise weighs more, and fewer rows can hide it."""
    noise, planned = noise_for(study), planned_prevalences(study)
    risk, rarer = _ALARM_SHARE * study.alpha / (4 * len(noisy)), np.minimum(noisy, rows_in - noisy)
    alarmed = rarer < least_count(planned, rows_in, risk) - noise.margin_at(risk)
    if not alarmed.any():
        return rows_in
    seen = np.where(alarmed, np.minimum(planned, np.maximum(rarer, noise.deviation) / rows_in), planned)
    # To leading order, m rows are within m·‖(σ/n)²/pq‖/√8 of independent draws.
    excess = float(np.linalg.norm((noise.deviation / rows_in) ** 2 / (seen * (1 - seen))))
    return max(1, math.floor(study.alpha * math.sqrt(8) / excess))
