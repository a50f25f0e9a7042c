import datetime as dt

import numpy as np
import pytest

from aliquot.errors import StudyError
from aliquot.privacy.randomness import Randomness
from aliquot.rows import ArrayRows, gather
from aliquot.samplers import sampler_for
from aliquot.samplers.local import run_study
from support.randomness import SeededRandomness
from support.studies import mixed_study, mixed_table
from support.table import SAMPLER, assert_legal, contribute, release, study_of

pytestmark = pytest.mark.filterwarnings("error")
FLAG = {"type": "boolean"}


@pytest.mark.parametrize(
    ("study", "message"),
    [
        (study_of(FLAG, {"type": "real", "min": 0}), "a min and a max for 'x1'"),
        (study_of(*[{"type": "date"}] * 7), "and 2 more"),
        (study_of(FLAG, delta=0), "delta above 0"),
        (study_of(FLAG, gaussian={"kappa": 2}), r"\[gaussian\]"),
    ],
)
def test_a_study_that_it_cannot_take_is_refused(study, message):
    with pytest.raises(StudyError, match=message):
        sampler_for(study)


def test_an_empty_table_gives_no_rows_and_says_why():
    study = mixed_study()
    assert not SAMPLER.can_draw(study, 0)
    assert SAMPLER.draw(study, ArrayRows(mixed_table(0)), SeededRandomness(0)).declined
    assert "at least one row" in SAMPLER.plan(study, 0).advice[0]
    assert SAMPLER.forecast(study, [0]).rows == 0


def test_small_sites_are_warned_that_the_result_is_noise():
    study = study_of(*[FLAG] * 14)
    assert "mostly noise" in SAMPLER.forecast(study, [240, 235, 160, 100]).warnings[0]
    assert "mostly noise" in SAMPLER.plan(study, 240).advice[0]
    assert not SAMPLER.forecast(study, [3_000] * 4).warnings
    assert not SAMPLER.plan(study, 10_000).advice


def test_the_forecast_improves_with_epsilon_and_with_sites():
    forecasts = [
        SAMPLER.forecast(mixed_study(epsilon=epsilon), [1_000] * sites)
        for epsilon, sites in [(0.3, 1), (1.0, 1), (1.0, 4), (3.0, 4), (10.0, 4)]
    ]
    assert np.all(np.diff([forecast.effective_rows for forecast in forecasts]) > 0)
    assert np.all(np.diff([forecast.proportion_error for forecast in forecasts]) < 0)
    assert np.all(np.diff([forecast.correlation_error for forecast in forecasts]) < 0)


def test_one_column_has_no_correlation_to_forecast():
    assert SAMPLER.forecast(study_of(FLAG), [1_000]).correlation_error is None


def test_a_study_runs_with_the_real_noise():
    study = mixed_study()
    pool = run_study(study, [ArrayRows(mixed_table(3_000))], Randomness())
    values = gather(pool.rows, 5)
    assert_legal(study, values)
    assert abs(values[:, 0].mean() - 65) < 5


@pytest.mark.parametrize("rows", [1, 30, 10_000])
def test_no_round_and_no_pool_passes_the_cap_on_rows(rows):
    study, sites = mixed_study(rows=rows), [mixed_table(500), mixed_table(20)]
    for contribution in contribute(study, sites, SeededRandomness(0)):
        assert contribution.rows.count == SAMPLER.most_rows(study, contribution.rows_in) <= rows
    pool, values = release(study, sites)
    assert len(values) == pool.rows.count == sum(SAMPLER.plan(study, len(site)).rows_out for site in sites)
    assert 1 <= pool.effective_rows <= len(values)


AWKWARD_COLUMNS = [
    {"type": "category", "levels": ["only"]},
    {"type": "category", "levels": list(range(200)), "nullable": True},
    {"type": "boolean", "nullable": True},
    {"type": "integer", "min": 0, "max": 1},
    {"type": "integer", "min": -(10**15), "max": 10**15},
    {"type": "integer", "min": 10**15 - 40, "max": 10**15, "scale": "log"},
    {"type": "real", "min": -1e100, "max": 1e100, "nullable": True},
    {"type": "real", "min": 1e-100, "max": 1e100, "scale": "log", "decimals": None},
    {"type": "real", "min": 0, "max": 5e-324},
    {"type": "real", "min": 1.0, "max": 1.0 + 2**-52},
    {"type": "real", "min": 0, "max": 1e6, "decimals": 15, "scale": "log"},
    {"type": "real", "min": -0.123456789, "max": -0.1},
    {"type": "date", "min": dt.date.min, "max": dt.date.max},
]


@pytest.mark.parametrize(("epsilon", "rows"), [(0.001, 1), (1.0, 300), (50.0, 20_000)])
@pytest.mark.parametrize("rounds", [1, 2])
def test_awkward_columns_and_cells_give_legal_rows(epsilon, rows, rounds):
    study = study_of(*AWKWARD_COLUMNS, epsilon=epsilon, rounds=rounds, rows=2_000, outcome="x1")
    cells = [np.nan, np.inf, -1e308, 0, 0, 0, 0, 1, 3.5, 1e15]
    table = np.random.default_rng(0).choice(cells, (rows, len(AWKWARD_COLUMNS)))
    randomness = SeededRandomness(0)
    contributions = contribute(study, [table], randomness)
    for each in [*contributions, SAMPLER.pool(study, contributions, randomness)]:
        assert_legal(study, gather(each.rows, len(AWKWARD_COLUMNS)))


@pytest.mark.parametrize("columns", [[FLAG], AWKWARD_COLUMNS[:1], [AWKWARD_COLUMNS[0]] * 2, [FLAG] * 3])
def test_constant_tables_come_out_constant(columns):
    study = study_of(*columns, epsilon=5.0, outcome="x0")
    assert release(study, [np.zeros((5_000, len(columns)))])[1].mean() < 0.01


@pytest.mark.parametrize(
    ("column", "decimals"),
    [({"min": 0, "max": 20}, 3), ({"min": 120, "max": 220}, 2), ({"min": 0, "max": 20, "decimals": 1}, 1)],
)
def test_reals_have_their_stated_decimals_or_a_few(column, decimals):
    study = study_of({"type": "real", **column})
    table = np.random.default_rng(0).uniform(column["min"], column["max"], (1_000, 1))
    values = release(study, [table])[1]
    np.testing.assert_array_equal(values, values.round(decimals))
    assert not np.array_equal(values, values.round(decimals - 1))
