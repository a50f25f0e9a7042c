"""Version 2 of the product sampler: noisy counts, and the choice between them and the paper's route."""

import itertools
import math
from functools import partial

import numpy as np
import pytest
from scipy.stats import binom, hypergeom

import aliquot
from aliquot import limits
from aliquot.errors import StudyError
from aliquot.privacy.gaussian import delta_at
from aliquot.rows import ArrayRows
from aliquot.samplers import Round
from aliquot.samplers.product import PaperProductSampler, ProductSampler, counts
from aliquot.samplers.product.distance import ColumnSeries, row_bias
from support.product import draw_by_the_paper, draw_flags, flags_study, flags_table, planned_study
from support.randomness import SeededRandomness, replay_neighbours


def law_of_ones(noise, rows, prevalence, draws):
    """Of the ones among the bits drawn, by the plain sum over every count and noise."""
    law = np.convolve(binom.pmf(np.arange(rows + 1), rows, prevalence), noise.law())
    law = np.bincount(np.clip(np.arange(len(law)) - noise.reach, 0, rows), law)
    likely = np.flatnonzero(law > 1e-16)
    return law[likely] @ hypergeom.pmf(np.arange(draws + 1), rows, likely[:, None], draws)


@pytest.mark.parametrize(("rows", "exact"), [(2_000, 8), (10_000, 191), (30_000, 1_712), (100_000, 19_042)])
def test_check_values(rows, exact):
    # These come from the exact Bhattacharyya coefficient, which the quicker bound may not pass.
    assert 0.96 * exact <= aliquot.plan(flags_study(20, delta=0), rows).rows_out <= exact


def test_check_values_for_one_row():
    assert aliquot.plan(flags_study(20, delta=0), 0).min_rows == 709
    for delta, enough in [(0, 4_000), (1e-6, 3_032)]:
        bias = partial(row_bias, counts.noise_for(flags_study(20, delta=delta)), prevalences=np.zeros(20))
        assert bias(enough) <= 0.05 < bias(enough - 2)
    assert aliquot.plan(planned_study(np.geomspace(0.02, 0.5, 20)), 100_000).rows_out >= 17_000


@pytest.mark.parametrize(("d", "delta"), [(2, 0), (20, 1e-6)])
@pytest.mark.parametrize(("rows", "prevalence"), [(60, 0.5), (150, 0.01), (300, 0.1)])
def test_the_bound_on_one_row_holds_for_commoner_answers_too(d, delta, rows, prevalence):
    noise = counts.noise_for(flags_study(d, delta=delta))
    assert noise.is_gaussian == (delta > 0)
    for actual in (prevalence, (prevalence + 0.5) / 2, 1 - prevalence):
        bias = abs(law_of_ones(noise, rows, actual, 1)[1] - actual)
        assert bias <= row_bias(noise, rows, np.array([prevalence]))


@pytest.mark.parametrize(
    ("epsilon", "rows", "prevalence", "draws"),
    [
        (1.0, 40, 0.05, 3),
        (0.1, 600, 0.05, 12),
        (0.5, 300, 0.3, 130),
        (1.0, 150, 0.5, 150),
        (0.02, 900, 0.4, 8),
    ],
)
def test_the_series_bounds_the_exact_distance_closely(epsilon, rows, prevalence, draws):
    noise = counts.noise_for(flags_study(1, epsilon=epsilon, delta=0))
    series = ColumnSeries.of(noise, rows, prevalence, 1e-4)
    got, ideal = (
        law_of_ones(noise, rows, prevalence, draws),
        binom.pmf(np.arange(draws + 1), draws, prevalence),
    )
    bound = series.left_out + math.sqrt(series.divergence(draws)) / 2
    assert np.abs(got - ideal).sum() / 2 <= bound < 1.6 * math.sqrt(1 - np.sqrt(got * ideal).sum() ** 2)


@pytest.mark.parametrize("delta", [0, 1e-6])
@pytest.mark.parametrize(("rows", "planned"), [(2_000, 0.05), (3_000, 0.2), (20_000, 0.002), (10**6, 0.01)])
def test_the_bound_on_a_batch_falls_towards_a_half(delta, rows, planned):
    study = planned_study([planned] * 20, delta=delta)
    noise, draws = counts.noise_for(study), counts.planned_batch(study, rows).rows
    bounds = [ColumnSeries.of(noise, rows, p, 1e-5).divergence(draws) for p in np.geomspace(planned, 0.5, 9)]
    assert max(bounds) == bounds[0]


@pytest.mark.parametrize(
    ("d", "delta", "law"), [(3, 0, "laplace"), (3, 1e-6, "laplace"), (20, 1e-6, "gaussian")]
)
def test_one_release_spends_the_budget_and_a_wild_row_reaches_its_sensitivity(d, delta, law):
    study, table = flags_study(d, delta=delta), flags_table([0.1] * d, 800, np.random.default_rng(0))
    randomness, draw = SeededRandomness(0), partial(ProductSampler().draw, study)
    draw(ArrayRows(table), randomness)
    (call,) = randomness.calls
    cost = call.sensitivity / call.scale
    assert call.law == law
    assert 0.999 < cost <= 1 if law == "laplace" else 0.8e-6 < delta_at(cost, 1) <= 1e-6
    for one, other in itertools.product([np.nan, -np.inf, 0.5], [np.inf, 1e308]):
        table[0] = one
        neighbour = np.vstack([table[1:], np.full(d, other)])
        assert replay_neighbours(draw, table, neighbour) == [pytest.approx(1)]


@pytest.mark.parametrize(("delta", "rows", "by_counts"), [(0, 30_000, True), (1e-6, 30_000, False)])
def test_the_route_follows_public_numbers_and_version_one_is_unchanged(delta, rows, by_counts):
    study, sampler = flags_study(20, delta=delta, rows=5_000), ProductSampler()
    assert ("noisy_counts" in aliquot.plan(study, rows).details) == by_counts
    assert aliquot.plan(study, rows).rows_out >= PaperProductSampler().plan(study, rows).rows_out
    assert sampler.gaussian_mu(study) is None
    for prevalence in (0.0, 0.5):
        table = flags_table([prevalence] * 20, rows, np.random.default_rng(0))
        first = sampler.draw(study, ArrayRows(table), SeededRandomness(0), Round(version=1)).values
        np.testing.assert_array_equal(first, draw_by_the_paper(study, table, SeededRandomness(0)))
        assert np.array_equal(first, draw_flags(study, table, SeededRandomness(0))) != by_counts


def test_a_far_rarer_answer_than_planned_lowers_the_rows():
    study, generator = planned_study([0.3, 0.9]), np.random.default_rng(0)
    sizes = [
        len(draw_flags(study, flags_table(actual, 3_000, generator), SeededRandomness(0)))
        for actual in ([0.3, 0.9], [0.5, 0.5], [0.002, 0.9], [0.3, 1.0])
    ]
    assert sizes[0] == sizes[1] == aliquot.plan(study, 3_000).rows_out
    assert 0 < min(sizes[2:]) <= max(sizes[2:]) < sizes[0] / 4


@pytest.mark.parametrize(("d", "epsilon", "alpha"), [(1, 50.0, 0.5), (200, 0.001, 0.05), (3, 1.0, 1e-6)])
@pytest.mark.parametrize("prevalence", [1e-6, 0.5, 0.999])
@pytest.mark.filterwarnings("error")
def test_any_legal_study_gets_a_consistent_plan(d, epsilon, alpha, prevalence):
    study = planned_study([prevalence] * d, epsilon=epsilon, alpha=alpha)
    for rows in (0, 1, 7, 10**4, limits.MAX_TABLE_ROWS):
        plan = aliquot.plan(study, rows)
        assert 0 <= plan.rows_out <= min(rows, study.row_cap)
        assert (
            (plan.rows_out > 0) == (plan.min_rows is not None and rows >= plan.min_rows) == (not plan.advice)
        )
        assert not plan.rows_out or (plan.alpha <= alpha and ProductSampler().can_draw(study, rows))


def test_only_a_column_of_two_values_has_a_prevalence():
    assert planned_study([0.1]).new_keys == ("prevalence",)
    for column in ({"type": "real", "prevalence": 0.1}, {"type": "boolean", "prevalence": 5}):
        with pytest.raises(StudyError, match="prevalence"):
            flags_study(1).replace(columns=[{"name": "x", **column}])
