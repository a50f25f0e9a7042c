import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from aliquot.rows import ArrayRows, StreamedRows, gather
from aliquot.samplers.table.budget import public_binnings
from aliquot.samplers.table.fit.choose_design import choose_layout
from aliquot.samplers.table.fit.marginal import Marginal
from aliquot.samplers.table.fit.model import fit_model
from aliquot.samplers.table.pool.effective_rows import accuracy_of
from aliquot.samplers.table.pool.marginals import pooled_marginals
from aliquot.samplers.table.pool.read_back import by_round
from aliquot.samplers.table.pool.shrinkage import denoise
from aliquot.samplers.table.pool.site_weights import products_kept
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


def test_small_sick_sites_get_their_weight():
    study = study_of(*[{"type": "boolean"}] * 12, rounds=1, epsilon=0.3)
    sites = [
        np.repeat(np.arange(rows)[:, None] < share * rows, 12, axis=1) * 1.0
        for rows, share in [(500, 0.7)] * 8 + [(8_000, 0.1)]
    ]
    marginals, _ = pooled_marginals(by_round(study, contribute(study, sites, SeededRandomness(0))))
    assert np.mean([each.shares[1] for each in marginals]) == pytest.approx(0.3, abs=0.025)


def test_small_sites_like_the_large_one_add_little_noise():
    study, generator = study_of(*[{"type": "boolean"}] * 12, rounds=1), np.random.default_rng(0)
    sites = [1.0 * (generator.random((rows, 12)) < 0.3) for rows in [10] * 25 + [5_000]]
    _, noise = pooled_marginals(by_round(study, contribute(study, sites, SeededRandomness(0))))
    _, alone = pooled_marginals(by_round(study, contribute(study, sites[-1:], SeededRandomness(0))))
    # Counted by their patients, they would raise it five times.
    assert np.median(noise / alone) < 2


@pytest.mark.parametrize("rounds", [2, 3])
def test_a_site_that_answers_only_the_first_round_never_lowers_the_worth(rounds):
    generator, study = np.random.default_rng(0), mixed_study(rounds=rounds)
    for _ in range(8):
        sizes = np.rint(10 ** generator.uniform(1, 5, 6)).astype(int).tolist()
        answers = [(site, number + 1, sizes[site]) for site in range(2) for number in range(rounds)]
        worths = []
        for site in range(2, 6):
            worth = accuracy_of(study, answers)
            worths.append([worth.effective_rows, worth.marginal_effective_rows])
            answers.append((site, 1, sizes[site]))
        assert np.all(np.diff(worths, axis=0) >= 0), sizes


def test_a_site_counts_with_the_rows_that_it_stated_last():
    assert accuracy_of(mixed_study(), [(0, 2, 500), (0, 1, 530), (1, 1, 200)]).rows == 700


def test_single_columns_are_worth_more_and_large_tables_much_more():
    study = study_of(*mixed_study().model_dump(exclude={"columns": {"__all__": {"name"}}})["columns"] * 3)
    usual, large = (SAMPLER.forecast(study, [rows] * 5) for rows in (5_000, 200_000))
    assert usual.marginal_effective_rows > 2 * usual.effective_rows
    assert 20_000 < large.effective_rows < large.marginal_effective_rows


def test_many_small_sites_are_warned_of_weaker_associations():
    study = study_of(*[{"type": "boolean"}] * 20)
    (warning,) = SAMPLER.forecast(study, [300] * 50).warnings
    assert "50 sites are small" in warning
    assert not SAMPLER.forecast(study, [3_000] * 5).warnings


def test_a_site_that_lacks_a_column_does_not_weaken_its_associations():
    generator, number = np.random.default_rng(0), {"type": "real", "min": -8, "max": 8}
    sites = generator.standard_normal((3, 3_000, 3)) + generator.standard_normal((3, 3_000, 1))
    sites[2, :, 0] = np.nan
    _, values = release(study_of(*[number] * 3, epsilon=3.0), sites, version=2)
    assert np.corrcoef(values.T)[np.triu_indices(3, 1)] == pytest.approx([0.5] * 3, abs=0.05)


def flags_layout(count):
    study = study_of(*[{"type": "boolean"}] * count)
    binnings = public_binnings(study)
    marginals = [Marginal.of(binning, np.array([0.6, 0.4])) for binning in binnings]
    return study, choose_layout(study, marginals, binnings, 1e-3)


def test_shrinkage_keeps_a_strong_correlation_and_removes_noise():
    generator, (_, layout) = np.random.default_rng(0), flags_layout(15)
    truth, errors = np.eye(15), np.full((15, 15), 0.04)
    truth[0, 1] = truth[1, 0] = 0.9
    noise = layout.symmetric(0.04 * generator.standard_normal(105))
    estimates = [denoise(layout, truth + sign * noise, errors, None) for sign in (1, -1)]
    assert np.mean(estimates, axis=0)[0, 1] == pytest.approx(0.9, abs=0.015)
    for estimate in estimates:
        assert np.linalg.eigvalsh(estimate)[0] > 0
        assert np.abs(estimate - truth).mean() < np.abs(noise).mean() / 3


@pytest.mark.parametrize("rows", [150, 600])
def test_the_pool_knows_what_balancing_takes_from_a_sites_associations(rows):
    generator, (study, layout) = np.random.default_rng(0), flags_layout(20)
    wanted = 0.05 * generator.standard_normal(190)
    shares, errors = [np.array([0.6, 0.4])] * 20, np.full((20, 20), 0.01)
    model = fit_model(
        study, layout, shares, layout.symmetric(wanted), errors, fit_rows=1024, generator=generator
    )
    shown = np.mean([np.cov(layout.scores_of(model.draw_cells(rows, generator))) for _ in range(20)], axis=0)
    assert shown[layout.pairs] @ wanted / (wanted @ wanted) == pytest.approx(
        products_kept(rows, 20), abs=0.04
    )


def test_every_diagnosis_of_a_few_percent_has_a_score_even_under_much_noise():
    study = study_of({"type": "category", "levels": list("abcdefgh")}, *[{"type": "boolean"}] * 12)
    binnings = public_binnings(study)
    shares = [[0.3, 0.2, 0.15, 0.04, 0.1, 0.09, 0.07, 0.05], *[[0.85, 0.15]] * 12]
    layout = choose_layout(study, list(map(Marginal.of, binnings, map(np.array, shares))), binnings, 0.003)
    assert len(layout.columns[0].weights) == 7
