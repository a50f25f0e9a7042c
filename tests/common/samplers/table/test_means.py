"""Version 2's measurement of the numbers' means: docs/proofs/table.md, section 3."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from aliquot.privacy.gaussian import largest_mu
from aliquot.rows import ArrayRows
from aliquot.samplers import Contribution, Round
from aliquot.samplers.table import hints
from aliquot.samplers.table.budget import budget_of, public_binnings, round_mus
from aliquot.samplers.table.fit.choose_design import choose_layout
from aliquot.samplers.table.fit.marginal import Marginal
from aliquot.samplers.table.means import Means, gauges_of
from aliquot.samplers.table.measure import RADIUS
from aliquot.samplers.table.parameters import VERSIONS
from aliquot.samplers.table.pool.marginals import pooled_marginals
from aliquot.samplers.table.pool.read_back import by_round
from support.randomness import ReplayedRandomness, SeededRandomness, replay_neighbours
from support.table import SAMPLER, assert_legal, contribute, study_of

pytestmark = pytest.mark.filterwarnings("error")
NUMBER = {"type": "integer", "min": 0, "max": 1_000}
STUDY = study_of(
    NUMBER,
    NUMBER | {"nullable": True},
    {"type": "real", "min": -1e100, "max": 1e100},
    {"type": "integer", "min": 0, "max": 1},
    {"type": "boolean"},
    rows=20,
)
BUDGET = budget_of(STUDY, 2, 1, VERSIONS[2], hinted=True)
EXTREMES = [np.nan, np.inf, -np.inf, 1e308, 5e-324, 500.0]


def layout_with(heights):
    binnings = public_binnings(STUDY)
    return choose_layout(STUDY, [Marginal.of(each, heights(each.count)) for each in binnings], binnings, 1e-3)


LAYOUTS = {
    "even": layout_with(np.ones),
    "all in the middle": layout_with(lambda count: np.eye(count)[count // 2]),
    "all at one end": layout_with(lambda count: np.eye(count)[0]),
    "all gaps": layout_with(lambda count: np.eye(count)[-1]),
}


def means_of(layout, table):
    means = Means(gauges_of(layout, BUDGET), BUDGET.mean_radius)
    means.add(table)
    return means


@pytest.mark.parametrize("name", LAYOUTS)
def test_no_row_is_longer_than_half_the_sensitivity_and_the_order_plays_no_part(name):
    table = np.random.default_rng(0).choice(EXTREMES, (60, 5))
    sums = np.array([means_of(LAYOUTS[name], row[None]).sums for row in table])
    assert 0.8 * RADIUS < np.linalg.norm(sums, axis=1).max() <= RADIUS
    np.testing.assert_array_equal(means_of(LAYOUTS[name], table[::-1]).sums, sums.sum(axis=0))


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_draw_keeps_its_sensitivities_and_sees_the_table_only_through_the_noise(name):
    draw = partial(SAMPLER.draw, STUDY, round=Round(2, hints.encode(STUDY, LAYOUTS[name]), 2))
    table, unrelated = np.random.default_rng(0).choice(EXTREMES, (2, 50, 5))
    assert (
        replay_neighbours(draw, np.vstack([table, [-np.inf] * 5]), np.vstack([table, [np.inf] * 5]))[1] > 0.4
    )
    first = SeededRandomness(0)
    sent = draw(ArrayRows(table), first).values
    assert_legal(STUDY, sent)
    np.testing.assert_array_equal(sent, draw(ArrayRows(unrelated), ReplayedRandomness(0, first.calls)).values)


@pytest.mark.parametrize("noise_factor", [1, 0.5])
def test_the_noise_hides_the_worst_row_and_half_of_it_would_not(noise_factor):
    low, high = (means_of(LAYOUTS["all in the middle"], np.full((1, 5), end)) for end in (-np.inf, np.inf))
    randomness = SeededRandomness(0, noise_factor)
    noise = np.std([low.release(1, BUDGET.mean_mu, randomness) for _ in range(1_000)], axis=0)
    mu = np.linalg.norm((high.sums - low.sums) / low.unit / noise)
    assert mu > 0.8 * BUDGET.mean_mu
    assert (mu <= 1.04 * BUDGET.mean_mu) == (noise_factor == 1)


def spent(calls):
    return math.hypot(*(call.sensitivity / math.sqrt(call.scale**2 - 4) for call in calls))


@pytest.mark.parametrize(("epsilon", "rounds"), [(0.001, 2), (1.0, 1), (1.0, 3), (50.0, 2)])
def test_all_rounds_spend_the_study_and_no_more(epsilon, rounds):
    study, randomness = STUDY.replace(epsilon=epsilon, rounds=rounds), SeededRandomness(0)
    contribute(study, [np.ones((50, 5))], randomness, version=2)
    assert 0.999 < spent(randomness.calls) / largest_mu(epsilon, study.delta) <= 1


def test_a_round_without_hints_spends_it_all_without_means():
    randomness = SeededRandomness(0)
    SAMPLER.draw(STUDY, ArrayRows(np.ones((50, 5))), randomness, Round(2, version=2))
    assert len(randomness.calls) == 2
    assert 0.999 < spent(randomness.calls) / round_mus(STUDY, VERSIONS[2])[1] <= 1


def pooled_mean(study, contributions):
    marginal = pooled_marginals(by_round(study, contributions))[0][0]
    return marginal.shares @ (marginal.pieces.edges[:-1] + marginal.pieces.edges[1:] - 1) / 2


def test_each_site_of_version_2_brings_the_pools_mean_nearer():
    """Without noise. The hints have a wide last cell, and its values lie at the far end."""
    study, randomness = study_of(NUMBER), SeededRandomness(0, noise_factor=1e-6)
    binning = replace(public_binnings(study)[0], edges=np.r_[0:801:20, 1_001])
    hinted = hints.encode(study, choose_layout(study, [Marginal.of(binning, np.ones(41))], [binning], 1e-3))
    table = np.r_[np.tile(np.arange(800.0), 5), np.full(400, 990)][:, None]

    def error(versions):
        rounds = [Round(2, hinted, version) for version in versions]
        sent = [SAMPLER.draw(study, ArrayRows(table), randomness, round).values for round in rounds]
        contributions = map(Contribution, range(2), rounds, [len(table)] * 2, map(ArrayRows, sent))
        return abs(pooled_mean(study, list(contributions)) - table.mean())

    old, mixed, new = map(error, [(1, 1), (1, 2), (2, 2)])
    assert new < mixed < old
    assert new < old / 2


@pytest.mark.parametrize(("present", "enlarged"), [(1.0, 1), (4 / 9, 1.5), (0.05, 2)])
def test_a_number_that_few_rows_have_is_measured_in_smaller_units(present, enlarged):
    study = study_of(NUMBER | {"nullable": True})
    binning = replace(public_binnings(study)[0], edges=np.arange(0, 1_002, 91))
    marginal = Marginal.of(binning, np.r_[np.full(11, present / 11), 1 - present])
    layout = choose_layout(study, [marginal], [binning], 1e-3)
    (gauge,) = gauges_of(layout, budget_of(study, 2, 1_000, VERSIONS[2], hinted=True)).values()
    low, high = gauge.values[gauge.steps.cells(np.array([211.0, 789.0]))]
    assert (high - low) / 2 == pytest.approx(enlarged, rel=0.03)
