import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from aliquot.rows import ArrayRows, StreamedRows, gather
from support.randomness import SeededRandomness
from support.studies import mixed_study, mixed_table
from support.table import SAMPLER, assert_legal, contribute, release, study_of

pytestmark = pytest.mark.filterwarnings("error")
FLAGS = study_of({"type": "boolean"}, {"type": "boolean"})
SITES = [mixed_table(8_000, seed) for seed in range(2)]


def age_and_death(table):
    return np.corrcoef(table[:, 0], table[:, 4])[0, 1]


@pytest.mark.parametrize(
    ("rounds", "absent"),
    [
        (1, []),
        (2, []),
        (2, [(0, 1)]),
        (2, [(0, 2)]),
        (2, [(0, 1), (1, 2)]),
        (2, [(0, 1), (1, 1)]),
        (2, [(0, 2), (1, 2)]),
        (3, []),
        (3, [(0, 2), (1, 2)]),
        (3, [(0, 3), (1, 3)]),
    ],
)
def test_any_site_may_miss_any_round(rounds, absent):
    study, real = mixed_study(rounds=rounds), np.concatenate(SITES)
    _, values = release(study, SITES, absent=absent)
    assert len(values) == len(real)
    assert_legal(study, values)
    assert values[:, 0].mean() == pytest.approx(real[:, 0].mean(), abs=1)
    assert age_and_death(values) == pytest.approx(age_and_death(real), abs=0.08 if absent else 0.04)


def test_a_pool_that_measured_no_associations_is_worth_one_row():
    pool, _ = release(mixed_study(), [mixed_table(500)], absent=[(0, 2)])
    assert pool.effective_rows == 1


def test_effective_rows_come_from_public_numbers_alone():
    study = mixed_study()
    expected = SAMPLER.forecast(study, [900, 400]).effective_rows
    for sites in ([mixed_table(900), mixed_table(400)], [np.zeros((900, 5)), np.ones((400, 5))]):
        pool, _ = release(study, sites)
        assert pool.effective_rows == expected == len(gather(pool.effective, 5))


def test_hints_depend_on_the_contributions_alone():
    study = mixed_study()
    first, second, last, _ = contribute(study, [mixed_table(900), mixed_table(400)], SeededRandomness(0))
    assert SAMPLER.make_hints(study, 2, [second, last, first]) == last.round.hints


def test_the_pool_is_the_same_on_every_pass():
    pool, values = release(mixed_study(), SITES)
    np.testing.assert_array_equal(gather(pool.rows, 5), values)
    np.testing.assert_array_equal(gather(pool.effective, 5), gather(pool.effective, 5))


@pytest.mark.parametrize("changes", [{}, {"rounds": 1}, {"rows": 2_000}])
def test_sites_count_by_their_patients_and_their_differences_are_kept(changes):
    generator = np.random.default_rng(0)
    sites = [1.0 * (generator.random((rows, 2)) < share) for rows, share in [(18_000, 0.1), (6_000, 0.9)]]
    real, (_, values) = np.concatenate(sites), release(FLAGS.replace(**changes), sites)
    assert values.mean(axis=0) == pytest.approx(real.mean(axis=0), abs=0.01)
    assert np.corrcoef(values.T)[0, 1] == pytest.approx(np.corrcoef(real.T)[0, 1], abs=0.03)


def test_noise_averages_out_over_many_small_sites():
    """Each site's noise is larger than the rare share, so that cutting off negative counts would show."""
    generator = np.random.default_rng(0)
    first = generator.random((150, 120, 1)) < 0.04
    sites = 1.0 * np.concatenate([first, generator.random(first.shape) < np.where(first, 0.9, 0.3)], axis=2)
    real, (_, values) = np.concatenate(sites), release(FLAGS, sites)
    assert values.mean(axis=0) == pytest.approx(real.mean(axis=0), abs=0.015)
    assert np.corrcoef(values.T)[0, 1] == pytest.approx(np.corrcoef(real.T)[0, 1], abs=0.12)


def test_memory_does_not_grow_with_the_rows():
    randomness = SeededRandomness(0)
    small = contribute(FLAGS, [np.eye(2).repeat(5_000, axis=0)], randomness)

    def peak(copies):
        def enlarged(each):
            rows = StreamedRows(10_000 * copies, lambda: (each.rows.values for _ in range(copies)))
            return replace(each, rows_in=rows.count, rows=rows)

        tracemalloc.start()
        pool = SAMPLER.pool(FLAGS, list(map(enlarged, small)), randomness)
        assert sum(map(len, pool.rows.batches())) == 10_000 * copies
        highest = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return highest

    assert peak(100) < 1.5 * peak(5)


@pytest.mark.parametrize("rows", [1, 8_000])
def test_a_dishonest_site_cannot_break_the_pool(rows):
    study, randomness = mixed_study(), SeededRandomness(0)
    highest = ArrayRows(np.tile([column.upper for column in study.columns], (rows, 1)))
    forged = [replace(each, rows=highest) for each in contribute(study, [mixed_table(8_000)], randomness)]
    SAMPLER.check_round(study, replace(forged[1].round, hints=SAMPLER.make_hints(study, 2, forged)))
    assert_legal(study, gather(SAMPLER.pool(study, forged, randomness).rows, 5))
