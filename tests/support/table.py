"""Running the table sampler's rounds step by step."""

import numpy as np

from aliquot.rows import ArrayRows, gather
from aliquot.samplers.base import Contribution, Round
from aliquot.samplers.table import TableSampler
from aliquot.study import Study
from support.randomness import SeededRandomness

SAMPLER = TableSampler()


def study_of(*columns, **changes):
    named = [{"name": f"x{number}", **column} for number, column in enumerate(columns)]
    return Study.from_dict({"name": "test", "epsilon": 1.0, "delta": 1e-6, "columns": named} | changes)


def contribute(study, sites, randomness, absent=(), version=1):
    """Every round's contributions, but for the (site, round number) pairs in `absent`."""
    contributions = []
    for number in range(1, SAMPLER.rounds(study) + 1):
        round = Round(number, SAMPLER.make_hints(study, number, contributions, version), version)
        for site, table in enumerate(sites):
            if (site, number) not in absent:
                values = SAMPLER.draw(study, ArrayRows(table), randomness, round).values
                contributions.append(Contribution(site, round, len(table), ArrayRows(values)))
    return contributions


def release(study, sites, seed=0, absent=(), version=1):
    """The pool, and its rows as an array."""
    randomness = SeededRandomness(seed)
    pool = SAMPLER.pool(study, contribute(study, sites, randomness, absent, version), randomness)
    return pool, gather(pool.rows, len(study.columns))


def assert_legal(study, values):
    for column, cells in zip(study.columns, values.T, strict=True):
        present = cells[~np.isnan(cells)]
        assert column.nullable or len(present) == len(cells)
        assert np.all((column.lower <= present) & (present <= column.upper))
        if column.is_whole:
            assert np.array_equal(present, np.rint(present))


def distance(first, second):
    """The largest gap between two samples' distribution functions."""
    first, second = np.sort(first), np.sort(second)
    points = np.concatenate([first, second])
    shares = [np.searchsorted(sample, points, side="right") / len(sample) for sample in (first, second)]
    return np.abs(shares[0] - shares[1]).max()
