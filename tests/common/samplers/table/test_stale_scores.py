"""Hints that a round in the wrong units has shaped, once that round is left out."""

import numpy as np
import pytest

from aliquot.rows import ArrayRows
from aliquot.samplers import sampler_for
from aliquot.samplers.base import Contribution, Round
from support.pressures import STUDY, in_kilopascals, patients
from support.randomness import SeededRandomness


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.full) for seed in (1, 2))])
def test_associations_survive_hints_from_the_largest_sites_wrong_units(seed):
    sampler, sent = sampler_for(STUDY), []
    tables = [patients(rows, 3 * seed + site) for site, rows in enumerate((5000, 2000, 800))]
    for number in (1, 2):
        round = Round(number, sampler.make_hints(STUDY, number, sent, 2), 2)
        for site, table in enumerate(tables):
            read = table if sent else in_kilopascals(table)
            draw = sampler.draw(STUDY, ArrayRows(read), SeededRandomness(10 * seed + len(sent)), round)
            sent.append(Contribution(site, round, len(table), ArrayRows(draw.values)))
    pool = sampler.pool(STUDY, sent[1:], SeededRandomness(seed))
    rows, real = np.vstack(list(pool.rows.batches())), np.vstack(tables)
    assert np.abs(np.corrcoef(rows.T) - np.corrcoef(real.T)).max() < 2.5 / pool.effective_rows**0.5
    assert np.mean(rows[:, 1] <= 70) < 0.005
