import datetime as dt

import numpy as np
import pytest
from scipy.special import expit

from aliquot.rows import gather
from support.table import SAMPLER, distance, release, study_of

ROWS = 20_000
FLAG = {"type": "boolean"}
NUMBER = {"type": "real", "min": -6, "max": 6}


def shapes(generator):
    """Columns that a plain histogram serves badly."""
    normal, uniform = generator.standard_normal(ROWS), generator.random(ROWS)
    pressure = 140 + 22 * normal
    return {
        "log-scaled": ({"type": "real", "min": 0.001, "max": 1e6, "scale": "log"}, np.exp(2 * normal)),
        "skewed, loose bounds": ({"type": "real", "min": 0, "max": 5_000}, 30 * np.exp(0.8 * normal)),
        "zero-heavy": ({"type": "real", "min": 0, "max": 1_000}, (uniform < 0.3) * 50 * np.exp(0.7 * normal)),
        "zero-heavy, signed": ({"type": "real", "min": -50, "max": 80}, (uniform < 0.4) * 10 * normal),
        "ceiling": ({"type": "integer", "min": 0, "max": 100}, np.minimum(np.rint(90 + 25 * normal), 100)),
        "two peaks": (NUMBER, np.where(uniform < 0.3, -3, 2) + 0.6 * normal),
        "heaped": (
            {"type": "integer", "min": 40, "max": 300},
            np.where(uniform < 0.7, pressure.round(-1), pressure.round()),
        ),
        "date": (
            {"type": "date", "min": dt.date(2000, 1, 1), "max": dt.date(2029, 12, 31)},
            np.rint(18_000 + 1_500 * np.sqrt(uniform)),
        ),
    }


SHAPES = shapes(np.random.default_rng(0))


@pytest.fixture(scope="module")
def shapes_pool():
    columns, values = zip(*SHAPES.values(), strict=True)
    return dict(zip(SHAPES, release(study_of(*columns), np.split(np.array(values).T, 4))[1].T, strict=True))


@pytest.mark.parametrize("name", SHAPES)
def test_each_shape_of_column_is_kept(shapes_pool, name):
    assert distance(shapes_pool[name], SHAPES[name][1]) < 0.05


@pytest.mark.parametrize("name", ["skewed, loose bounds", "zero-heavy", "zero-heavy, signed", "ceiling"])
def test_noise_leaves_no_outliers_in_empty_tails(shapes_pool, name):
    assert shapes_pool[name].mean() == pytest.approx(SHAPES[name][1].mean(), abs=0.1 * SHAPES[name][1].std())
    assert shapes_pool[name].std() == pytest.approx(SHAPES[name][1].std(), rel=0.25)


def test_associations_of_levels_gaps_and_bends_are_kept():
    generator = np.random.default_rng(1)
    level, number = generator.integers(0, 5, ROWS), generator.standard_normal(ROWS)
    gap = generator.random(ROWS) < 0.3
    outcome = generator.random(ROWS) < expit(-2 + 1.5 * (level == 2) + gap + 0.5 * number**2)
    table = np.column_stack([level, number, np.where(gap, np.nan, generator.standard_normal(ROWS)), outcome])
    columns = [{"type": "category", "levels": list("abcde")}, NUMBER, NUMBER | {"nullable": True}, FLAG]

    def risks(rows):
        groups = [rows[:, 0] == 2, rows[:, 0] == 3, np.isnan(rows[:, 2]), np.abs(rows[:, 1]) > 1.3]
        return [rows[group, 3].mean() for group in groups]

    pooled = release(study_of(*columns, outcome="x3"), np.split(table, 2))[1]
    assert risks(pooled) == pytest.approx(risks(table), abs=0.03)


def linked_numbers(generator, rows):
    """Four correlated columns, then four that are independent of all."""
    table = generator.standard_normal((rows, 8))
    table[:, :4] += generator.standard_normal((rows, 1)) * [0.3, 0.6, 0.9, -1.2]
    return table


def test_errors_fall_as_epsilon_grows():
    table = linked_numbers(np.random.default_rng(2), 4_000)
    errors = []
    for epsilon in (0.1, 1.0, 10.0):
        pooled = release(study_of(*[NUMBER] * 8, epsilon=epsilon), [table])[1]
        correlation_error = np.abs(np.corrcoef(pooled.T) - np.corrcoef(table.T)).mean()
        errors.append([correlation_error, np.mean(list(map(distance, pooled.T, table.T)))])
    assert np.all(np.diff(errors, axis=0) < 0)


def test_corrected_intervals_cover_and_uncorrected_ones_do_not():
    generator, study = np.random.default_rng(3), study_of(*[NUMBER] * 8)
    truth = np.corrcoef(linked_numbers(generator, 400_000).T)
    linked, independent = np.triu_indices(4, 1), np.nonzero(np.triu(np.abs(truth) < 0.02))
    errors, effective_errors = [], []
    for seed in range(8):
        pool, pooled = release(study, np.split(linked_numbers(generator, 3_000), 3), seed)
        for rows, found in [(pooled, errors), (gather(pool.effective, 8), effective_errors)]:
            found.append(np.abs(np.corrcoef(rows.T) - truth) / (1.001 - truth**2))
    margin = 1.96 / pool.effective_rows**0.5
    for found in map(np.array, (errors, effective_errors)):
        assert np.mean(found[:, *linked] < margin) >= 0.85
        assert np.mean(found[:, *independent] > margin) <= 0.05
    assert np.mean(np.array(errors)[:, *linked] < 1.96 / 3_000**0.5) < 0.6


def test_the_forecast_error_of_a_proportion_is_about_right():
    generator, study = np.random.default_rng(4), study_of(*[FLAG] * 10)
    pools = [release(study, 1.0 * (generator.random((2, 600, 10)) < 0.5), seed)[1] for seed in range(6)]
    error = np.sqrt(np.mean((np.mean(pools, axis=1) - 0.5) ** 2))
    assert error == pytest.approx(SAMPLER.forecast(study, [600, 600]).proportion_error, rel=0.25)
