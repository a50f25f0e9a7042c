import math
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import aliquot
from aliquot import limits
from aliquot.samplers import sampler_for
from support.gaussian import ADDITIVE, BOUNDED, KNOWN, PAIRS, SAMPLERS, UNBOUNDED, gaussian_study, layout


@pytest.mark.parametrize(
    ("sampler", "centre", "rows_in", "at_least"),
    [
        (KNOWN, 0.0, 50, 1),
        (KNOWN, 0.0, 10_000, 7_500),
        (KNOWN, None, 10_000, 4_000),
        (BOUNDED, 0.0, 5_000, 14),
        (BOUNDED, 0.0, 20_000, 971),
        (BOUNDED, 0.0, 100_000, 29_652),
        (UNBOUNDED, None, 100_000, 3_000),
    ],
)
def test_yields_at_ten_columns(sampler, centre, rows_in, at_least):
    assert aliquot.plan(gaussian_study(sampler, 10, centre=centre), rows_in).rows_out >= at_least


@pytest.mark.parametrize(
    ("d", "fewest", "paper", "yields"),
    [(10, 47, 1.5e6, [272, 7_651, 96_652]), (100, 106, 3.9e6, [78, 4_443, 88_331])],
)
def test_known_check_values(d, fewest, paper, yields):
    # The check values bound the risk of clipping by a union over rows, which gives away a row or so.
    study = gaussian_study(KNOWN, d)
    plans = [sampler_for(study).at_version(1).plan(study, rows) for rows in (1_000, 10_000, 100_000)]
    assert plans[0].min_rows == fewest
    assert plans[0].paper_min_rows == pytest.approx(paper, rel=0.03)
    assert plans[0].details["mu"] == pytest.approx(0.23670, abs=1e-5)
    np.testing.assert_allclose([plan.rows_out for plan in plans], yields, rtol=5e-4, atol=1)


def test_the_papers_second_algorithm_asks_for_about_a_quadrillion_rows():
    assert 5e14 < aliquot.plan(gaussian_study(PAIRS, 10), 0).paper_min_rows < 2e15


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("centre", [0.0, None])
def test_min_rows_is_where_the_first_row_comes(sampler, centre):
    study = gaussian_study(sampler, 3, kappa=1.5, centre=centre)
    none = aliquot.plan(study, 0)
    assert (none.rows_out, none.alpha) == (0, None)
    assert f"at least {none.min_rows:,} rows" in none.advice[0]
    assert any("unnamed" in sentence for sentence in none.assumptions)
    assert none.paper_min_rows > 1000 * none.min_rows
    assert aliquot.plan(study, none.min_rows - 1).rows_out == 0
    plans = [aliquot.plan(study, int(none.min_rows * factor)) for factor in (1, 1.01, 1.2, 2, 10)]
    yields = [plan.rows_out for plan in plans]
    assert yields == sorted(yields)
    assert 1 <= yields[0] < yields[-1]
    assert all(plan.advice == () and plan.alpha <= min(0.05, plan.batch_alpha + 1e-12) for plan in plans)


def test_a_row_that_completes_no_pair_costs_no_output():
    study = gaussian_study(ADDITIVE, 6, radius=3.0, epsilon=10.0, delta=0.01)
    fewest = aliquot.plan(study, 0).min_rows
    assert all(aliquot.plan(study, fewest + more).rows_out == 1 for more in range(4))


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_a_cap_on_rows_is_kept_and_buys_accuracy(sampler):
    plan = aliquot.plan(gaussian_study(sampler, 2, rows=1), 10**6)
    assert plan.rows_out == 1
    assert plan.alpha < 0.011


def test_a_wide_kappa_is_whitened_from_a_pilot_and_the_plan_says_so():
    plan = aliquot.plan(gaussian_study(BOUNDED, 10, kappa=30.0), 100_000)
    assert plan.rows_out > 5_000
    assert any("measured, not proved" in sentence for sentence in plan.assumptions)
    proved = aliquot.plan(gaussian_study(BOUNDED, 10, centre=None), 100_000)
    assert not any("measured, not proved" in sentence for sentence in proved.assumptions)


def test_a_vague_centre_is_refined_and_a_good_one_is_not():
    vague, good = (aliquot.plan(gaussian_study(KNOWN, 10, radius=radius), 10_000) for radius in (1e4, 0.5))
    assert vague.details["pilot_rows"] > 0 == good.details["pilot_rows"]
    assert vague.rows_out > 6_000


def test_says_so_where_no_table_is_large_enough():
    plan = aliquot.plan(gaussian_study(ADDITIVE, 10, epsilon=0.001), 10**6)
    assert plan.min_rows is None
    assert plan.advice[0].startswith("No table")


@settings(max_examples=40)
@given(
    sampler=st.sampled_from(SAMPLERS),
    d=st.sampled_from([1, 2, 15, 200]),
    epsilon=st.sampled_from([0.001, 0.01, 1.0, 10.0, 50.0]),
    delta=st.sampled_from([1e-15, 1e-6, 0.01]),
    alpha=st.sampled_from([1e-6, 0.05, 0.5]),
    kappa=st.sampled_from([1.0, 4.0, 1e12]),
    radius=st.sampled_from([None, 0.0, 3.0, 1e12]),
    rows=st.sampled_from([0, 1, 2, 7, 10**4, 10**7, limits.MAX_TABLE_ROWS]),
)
def test_any_legal_study_gets_a_consistent_plan(sampler, d, epsilon, delta, alpha, kappa, radius, rows):
    centre = None if radius is None else 0.0
    study = gaussian_study(
        sampler, d, kappa=kappa, centre=centre, radius=radius, epsilon=epsilon, delta=delta, alpha=alpha
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        plan = aliquot.plan(study, rows)
    assert 0 <= plan.rows_out <= sampler_for(study).most_rows(study, rows)
    assert sampler_for(study).can_draw(study, rows) == (plan.rows_out > 0) == (plan.advice == ())
    assert (plan.rows_out > 0) == (plan.min_rows is not None and rows >= plan.min_rows)
    assert all(map(math.isfinite, plan.details.values()))
    if plan.rows_out:
        assert layout(study, rows)[0].risk + layout(study, rows)[1].alpha <= alpha * (1 + 1e-12)
