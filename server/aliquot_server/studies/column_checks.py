"""Flags on a column at all sites together, from summaries of the table sampler's rows and its noise."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from aliquot.rows import Floats, Integers
from aliquot.samplers.base import Contribution
from aliquot.samplers.table import hints
from aliquot.samplers.table.fit.damping import share_damping
from aliquot.samplers.table.measured_study import measured_study
from aliquot.samplers.table.pool.read_back import by_round
from aliquot.samplers.table.pool.site_weights import share_variances
from aliquot.study import Column, Study
from aliquot.wire.chunks import rows_per_chunk
from aliquot.wire.v1 import curator_pb2

# A level is lost in the noise below this many standard errors in the pool, and the second at every site.
_POOL_ERRORS, _SITE_ERRORS = 2.0, 4.0
# Rare levels are lost in the noise too. So the most that such a level can hold must be under the first share,
# or else under the second divided among the other levels, and under that part of the next rarest level's.
# Rare levels mostly come in a tail of them, in a column of many.
_NEGLIGIBLE_SHARE, _MAX_SHARE, _PART_OF_NEXT = 0.001, 0.06, 0.1
_MAX_LOST_LEVELS = 2
# A summary of Aliquot 0.1.0 has three decimals.
_ROUNDING_VARIANCE = 0.001**2 / 12


@dataclass(frozen=True)
class Summarised:
    contribution: Contribution
    """Its rows are not read."""
    rows_out: int
    summary: str


def absent_levels(study: Study, samples: Sequence[Summarised]) -> list[curator_pb2.Flag]:
    """Declared levels that no site seems to have, as when one is misspelt."""
    if study.sampler != "table" or not samples or not any(column.levels for column in study.columns):
        return []
    return [
        curator_pb2.Flag(
            column=column.name,
            level=column.levels[level],
            finding=f"no site seems to have the level {column.levels[level]!r} (at most {most:.1%} of rows); "
            "check its spelling, unless it is that rare",
        )
        for column, shares, variances in _level_shares(study, samples)
        for level, most in zip(*_absent(shares, variances), strict=True)
    ]


def _level_shares(study: Study, samples: Sequence[Summarised]) -> Iterator[tuple[Column, Floats, Floats]]:
    """With the sites' damping undone: a row for each sample, and a column for each level."""
    measured, step = measured_study(study), rows_per_chunk(study)
    known = {(each.contribution.site, each.contribution.round.number): each for each in samples}
    read = [
        (
            json.loads(sample.summary),
            sample.rows_out,
            round.counts,
            share_damping(budget, round.counts),
            noise,
        )
        for round in by_round(measured, [each.contribution for each in samples])
        for each, budget, noise in zip(
            round.contributions, round.budgets, share_variances(round.budgets, round.counts), strict=True
        )
        for sample in [known[each.site, each.round.number]]
    ]
    for index, column in enumerate(measured.columns):
        place, shares, variances = study.column_names.index(column.name), [], []
        for summary, rows_out, counts, kept, noise in read if column.levels else ():
            missing, *present = summary[place]
            if present:
                sent, part = np.array(present) * (1 - missing), kept[index]
                shares.append((sent - (1 - part) / counts[index]) / part)
                # A summary is of the first chunk.
                chance = sent * (1 - sent) * max(1 / step - 1 / rows_out, 0) + _ROUNDING_VARIANCE
                variances.append(noise[index] + chance / part**2)
        if shares:
            yield column, np.array(shares), np.array(variances)


def _absent(shares: Floats, variances: Floats) -> tuple[Integers, Floats]:
    """The levels, and the most that each can hold."""
    pooled = np.average(shares, axis=0, weights=1 / variances)
    errors = np.sum(1 / variances, axis=0) ** -0.5
    # Sites make up for the cells that they cannot read, which stretches the noise by about this much.
    stretch = len(pooled) / max(len(pooled) - 1, 1)
    lost = pooled < _POOL_ERRORS * stretch * errors
    lost &= np.all(shares < _SITE_ERRORS * stretch * np.sqrt(variances), axis=0)
    most, limit = np.maximum(pooled, 0) + _POOL_ERRORS * errors, _NEGLIGIBLE_SHARE
    if lost.sum() <= min(_MAX_LOST_LEVELS, len(lost) // 2):
        limit = np.clip(
            _PART_OF_NEXT * pooled[~lost].min(), _NEGLIGIBLE_SHARE, _MAX_SHARE / max(len(lost) - 1, 1)
        )
    levels = np.flatnonzero(lost & (most < limit))
    return levels, most[levels]


def coarse_columns(study: Study, samples: Sequence[Summarised], *, after: int) -> list[curator_pb2.Flag]:
    """Numbers that the last round measured in cells that do not fit, if it came after round `after`.

    That happens where nearly all the rows behind its hints were in the wrong units.
    """
    last = max(samples, key=lambda each: (each.contribution.round.number, each.rows_out), default=None)
    if study.sampler != "table" or last is None:
        return []
    round, summary, flags = last.contribution.round, json.loads(last.summary), []
    if round.number <= after or not round.hints:
        return []
    for binning in hints.decode(measured_study(study), round.hints).binnings:
        column = binning.lattice.column
        place = study.column_names.index(column.name)
        centiles = summary[place][1:4]
        # A gap or a follow-up is measured on another scale than its rows show.
        if centiles and binning.lattice.is_numeric and not study.columns[place].after:
            low, middle, high = binning.cells(np.array(centiles))
            width = np.diff(binning.edges)[middle]
            if middle in (low, high) and width > 1 and width * binning.bins >= binning.lattice.size:
                finding = (
                    f"a sample that is left out set the cells of round {round.number}, and one wide cell "
                    "holds 40% of the rows or more, so the column's spread and associations are unreliable; "
                    "only a new study can measure them"
                )
                flags.append(curator_pb2.Flag(column=column.name, finding=finding))
    return flags
