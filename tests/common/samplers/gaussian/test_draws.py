import tracemalloc

import numpy as np
import pytest

import aliquot
from aliquot.privacy.randomness import Randomness
from aliquot.rows import ArrayRows, StreamedRows
from aliquot.samplers import sampler_for
from aliquot.samplers.gaussian import pairs
from support.gaussian import (
    ADDITIVE,
    BOUNDED,
    KNOWN,
    PAIRS,
    SAMPLERS,
    UNBOUNDED,
    awkward_root,
    draw,
    gaussian_study,
    layout,
    min_rows,
)
from support.randomness import SeededRandomness


def normal(rows, d, seed=0):
    return np.random.default_rng(seed).standard_normal((rows, d))


def assert_standard(whitened):
    room = 5 / np.sqrt(len(whitened))
    assert np.abs(whitened.mean(axis=0)).max() < room
    assert np.abs(np.cov(whitened.T) - np.eye(whitened.shape[1])).max() < 1.5 * room


@pytest.mark.parametrize(
    ("sampler", "centre", "rows_in", "at_least"),
    [(KNOWN, 1e6, 10_000, 7_500), (KNOWN, None, 10_000, 4_000), (UNBOUNDED, None, 100_000, 3_000)],
)
def test_a_far_and_ill_conditioned_population_comes_back(sampler, centre, rows_in, at_least):
    root = awkward_root(10, np.random.default_rng(0))
    study = gaussian_study(sampler, 10, covariance=root.T @ root, centre=centre)
    values = draw(study, normal(rows_in, 10) @ root + 1e6)
    assert len(values) == aliquot.plan(study, rows_in).rows_out >= at_least
    assert_standard((values - 1e6) @ np.linalg.inv(root))


@pytest.mark.parametrize("kappa", [1.0, 400.0])
def test_spreads_and_a_centre_are_in_the_columns_own_units(kappa):
    columns = [
        {"name": "height", "type": "real", "spread": 8.0},
        {"name": "ph", "type": "real", "spread": 0.05},
    ]
    study = gaussian_study(BOUNDED, 2, kappa=kappa, centre=np.array([170, 7.4]), columns=columns)
    spreads = np.array([8 * kappa**0.5, 0.05])
    values = draw(study, normal(40_000, 2) * spreads + [170, 7.4])
    assert len(values) > 1_000
    assert_standard((values - [170, 7.4]) / spreads)


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_one_row_with_the_real_noise(sampler):
    study = gaussian_study(sampler, 2, centre=None, rows=1, alpha=1e-4, epsilon=20.0)
    table = normal(2 * min_rows(study), 2) + 500
    values = sampler_for(study).draw(study, ArrayRows(table), Randomness()).values
    assert values.shape == (1, 2)
    assert np.abs(values - 500).max() < 7


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("rows", [0, 1, 3])
def test_too_few_rows_are_declined(sampler, rows):
    assert draw(gaussian_study(sampler, 2), normal(rows, 2)).shape == (0, 2)


def test_rows_are_rounded_and_clamped_to_their_columns():
    columns = [
        {"name": "count", "type": "integer", "min": -5, "max": 5},
        {"name": "dose", "type": "real", "decimals": 1},
        {"name": "small", "type": "real"},
        {"name": "large", "type": "real"},
    ]
    spreads = np.array([4, 1, 2e-6, 2e7])
    study = gaussian_study(KNOWN, 4, covariance=np.diag(spreads**2), columns=columns)
    count, dose, small, large = draw(study, normal(3_000, 4) * spreads).T
    assert set(count) == set(range(-5, 6))
    for cells, decimals in [(dose, 1), (small, 10), (large, -3)]:
        assert (np.round(cells, decimals) == cells).all()
        assert (np.round(cells, decimals - 1) != cells).any()


@pytest.mark.parametrize("sampler", [BOUNDED, PAIRS])
@pytest.mark.parametrize(
    ("column", "spread"), [({"type": "real", "decimals": 15}, 1.0), ({"type": "integer"}, 2.0**45)]
)
def test_no_study_can_ask_for_the_low_bits_of_mixed_rows(sampler, column, spread):
    study = gaussian_study(sampler, 1, epsilon=8.0, columns=[{"name": "x", "spread": spread, **column}])
    steps = draw(study, normal(10 * min_rows(study), 1) * spread) / spread * 2**16
    assert len(steps) > 5
    np.testing.assert_allclose(steps, np.rint(steps), rtol=0, atol=1e-6)


def test_a_missing_cell_is_read_as_the_centre():
    study = gaussian_study(KNOWN, 2, centre=100.0)
    gaps, filled = normal(2_000, 2) + 100, normal(2_000, 2) + 100
    gaps[::3, 0], filled[::3, 0] = np.nan, 100
    np.testing.assert_array_equal(draw(study, gaps), draw(study, filled))


@pytest.mark.parametrize("sampler", [BOUNDED, PAIRS, UNBOUNDED])
def test_slip_a_flat_table_is_declined_and_a_round_one_is_not(sampler):
    study = gaussian_study(sampler, 3, epsilon=4.0)
    table = normal(3 * min_rows(study), 3)
    assert len(draw(study, table)) > 0
    for last in (np.full(len(table), 1.5), table[:, 0] - table[:, 1]):
        assert len(draw(study, np.column_stack([table[:, :2], last]))) == 0


def test_a_cap_on_rows_lets_a_table_fall_short_of_its_promise():
    narrow = 0.8 * normal(50_000, 2)
    assert len(draw(gaussian_study(BOUNDED, 2), narrow)) == 0
    assert_standard(draw(gaussian_study(BOUNDED, 2, rows=1_000), narrow) / 0.8)


def test_pairs_takes_several_passes_when_the_batches_do_not_fit_in_one(monkeypatch):
    study = gaussian_study(PAIRS, 2, epsilon=9.0, alpha=1e-3, rows=5)
    monkeypatch.setattr(pairs, "_PASS_ROWS", 2 * layout(study, 30_000)[1].batch_size)
    table, passes = normal(30_000, 2), []
    rows = StreamedRows(len(table), lambda: passes.append(1) or ArrayRows(table).batches())
    assert len(np.unique(sampler_for(study).draw(study, rows, SeededRandomness(0)).values, axis=0)) == 5
    assert len(passes) == 3


@pytest.mark.parametrize("sampler", [KNOWN, BOUNDED, PAIRS, ADDITIVE])
def test_memory_does_not_follow_the_table(sampler):
    study = gaussian_study(sampler, 8, centre=None, rows=3)
    batch = np.asfortranarray(normal(20_000, 8))
    rows = StreamedRows(100 * len(batch), lambda: iter([batch] * 100))
    layout(study, rows.count)
    tracemalloc.start()
    values = sampler_for(study).draw(study, rows, SeededRandomness(0)).values
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(values) == 3
    assert peak < 100 * batch.nbytes / 4
