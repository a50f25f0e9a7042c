import itertools

import numpy as np
import pytest

from aliquot.rows import ArrayRows, gather
from aliquot.samplers.local import run_study
from aliquot.samplers.table.budget import public_binnings
from aliquot.samplers.table.design import cells_of
from aliquot.samplers.table.fit.choose_design import choose_layout
from aliquot.samplers.table.fit.gaps import Measured
from aliquot.samplers.table.fit.marginal import Marginal
from aliquot.samplers.table.measure import RADIUS, Moments
from support.randomness import SeededRandomness
from support.table import SAMPLER, assert_legal, release, study_of

pytestmark = pytest.mark.filterwarnings("error")
FLAG = {"type": "boolean"}
STUDY = study_of(FLAG, {"type": "integer", "min": 0, "max": 150}, {"type": "category", "levels": list("abc")})


def patients(rows, seed=0):
    generator = np.random.default_rng(seed)
    ill = generator.random(rows) < 0.2
    rate = np.rint(generator.normal(40 - 8 * ill, 8))
    return np.c_[ill, rate, generator.choice(3, rows, p=[0.1, 0.6, 0.3])]


def pooled(study, sites):
    pool = run_study(study, list(map(ArrayRows, sites)), SeededRandomness(0))
    values = gather(pool.rows, len(study.columns))
    assert_legal(study, values)
    return values


def assert_same_shares(values, real):
    assert values[:, 0].mean() == pytest.approx(real[:, 0].mean(), abs=0.025)
    assert values[:, 1].mean() == pytest.approx(real[:, 1].mean(), abs=1)
    assert np.mean(values[:, 1] > 70) < 0.005
    assert np.mean(values[:, 2] == 0) == pytest.approx(0.1, abs=0.025)


@pytest.mark.parametrize("rounds", [1, 2])
@pytest.mark.parametrize("pattern", ["apart", "together", "unrelated column"])
def test_a_gap_adds_to_no_share_and_no_association(pattern, rounds):
    real = patients(20_000)
    gaps = np.random.default_rng(1).random((len(real), 1 if pattern == "together" else 3)) < 0.5
    table = np.where(gaps & (np.arange(3) >= (2 if pattern == "unrelated column" else 0)), np.nan, real)
    study = STUDY.replace(rounds=rounds, rows=3_000)
    values = pooled(study, np.split(table, 2))
    assert_same_shares(values, real)
    found, expected = (np.corrcoef(each.T) for each in (values, pooled(study, np.split(real, 2))))
    assert found[0, 1] == pytest.approx(expected[0, 1], abs=0.03)
    assert found[2, :2] == pytest.approx([0, 0], abs=0.07)


@pytest.mark.parametrize("missing", [1.0, 0.99])
def test_a_site_without_a_column_does_not_drag_it_and_counts_for_the_others(missing):
    sites = [patients(5_000, seed) for seed in range(2)]
    sites[0][:, 2] = 1
    real = np.concatenate(sites)
    sites[0][np.random.default_rng(1).random(5_000) < missing, :2] = np.nan
    values = pooled(STUDY, sites)
    assert len(values) == len(real)
    assert values[:, 0].mean() == pytest.approx(0.2, abs=0.025)
    assert values[:, 1].mean() == pytest.approx(real[:, 1].mean(), abs=1)
    assert np.mean(values[:, 2] == 1) == pytest.approx(0.8, abs=0.05)


def test_a_site_declines_rather_than_make_a_column_up():
    table = patients(5_000)
    table[:, 0] = np.nan
    assert SAMPLER.draw(STUDY, ArrayRows(table), SeededRandomness(0)).declined
    assert run_study(STUDY.replace(rounds=1), [ArrayRows(table)], SeededRandomness(0)) is None


@pytest.mark.parametrize("pooled_shares", [None, np.array([0.1, 0.9])])
@pytest.mark.parametrize(("gaps", "error"), [(0, 0.02), (0, 0.3), (0, 2), (0.2, 0.15), (0.6, 0.05)])
def test_shares_have_no_bias_that_many_sites_would_add_up(gaps, error, pooled_shares):
    noise = np.random.default_rng(0).normal(0, error, (2_000, 3))
    noise -= noise.mean(axis=1, keepdims=True)
    exact = [0.1 * (1 - gaps), 0.9 * (1 - gaps), gaps]
    found = [Measured.with_gap_cell(exact + own, error).shares(pooled_shares) for own in [*noise, *-noise]]
    assert np.mean(found, axis=0) == pytest.approx([0.1, 0.9], abs=0.01)


@pytest.mark.parametrize("clip", [1e-3, 1e6])
def test_rows_with_any_gaps_are_within_the_sensitivity_of_the_products(clip):
    binnings = public_binnings(STUDY)
    layout = choose_layout(STUDY, [Marginal.of(own, np.ones(own.count)) for own in binnings], binnings, 1e-4)
    layout, sums = type(layout)(layout.columns, clip), []
    for row in itertools.product([0, 1, np.nan], [0, 150, np.nan], [0, 2, np.nan]):
        moments, randomness = Moments(layout), SeededRandomness(0)
        moments.add(cells_of([own.with_gap_cell for own in binnings], np.array([row])))
        assert np.trace(moments.sums) + np.trace(moments.mark_sums) <= RADIUS**2
        moments.noisy_means(1, 1.0, randomness)
        sums.append(randomness.calls[0].values.astype(float))
    assert max(np.linalg.norm(a - b) for a, b in itertools.combinations(sums, 2)) <= RADIUS**2
    assert 0 < max(map(np.linalg.norm, sums)) <= RADIUS**2 / 2**0.5


def test_complete_nullable_columns_come_out_complete_and_real_gaps_stay():
    study = study_of(
        *[FLAG | {"nullable": True}] * 6, {"type": "integer", "min": 0, "max": 99, "nullable": True}
    )
    generator = np.random.default_rng(0)
    table = np.c_[generator.random((2_000, 6)) < 0.3, generator.binomial(99, 0.4, 2_000)].astype(float)
    table[:400, 0] = np.nan
    first, *others = np.isnan(release(study, [table])[1]).mean(axis=0)
    assert first == pytest.approx(0.2, abs=0.06)
    assert not any(others)


@pytest.mark.parametrize("zeros", [0, 0.3])
def test_a_small_value_does_not_become_zero(zeros):
    study, generator = study_of({"type": "real", "min": 0, "max": 100}), np.random.default_rng(0)
    assert SAMPLER.grid_step(study, study.columns[0]) == 0.01
    table = generator.lognormal(-4, 1.5, (5_000, 1)) * (generator.random((5_000, 1)) >= zeros)
    assert np.mean(release(study, [table])[1] == 0) == pytest.approx(zeros, abs=0.015)
