import itertools
import math
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from aliquot import limits
from aliquot.privacy.gaussian import largest_mu
from aliquot.rows import ArrayRows
from aliquot.samplers.base import Round
from aliquot.samplers.table import hints, site
from aliquot.samplers.table.budget import budget_of, histogram_weights, round_mus
from aliquot.samplers.table.design import MAX_SCORES, cells_of
from aliquot.samplers.table.fit.stale_scores import without_stale_scores
from aliquot.samplers.table.measure import RADIUS, Moments, some_batches
from support.randomness import ReplayedRandomness, SeededRandomness, replay_neighbours
from support.studies import mixed_study, mixed_table
from support.table import SAMPLER, assert_legal, contribute, study_of

# The budget is large so that the first round measures associations too.
STUDY = mixed_study(epsilon=20.0, rows=40)
TABLE = mixed_table(600)
FLAG = {"type": "boolean"}
SIGNALLING_NAN = np.array([0x7FF0000000000001]).view(np.float64)[0]
EXTREMES = [np.nan, SIGNALLING_NAN, np.inf, -np.inf, 1e308, -1e308, 5e-324, 0.5]


@pytest.fixture(scope="module")
def layout():
    return hints.decode(STUDY, contribute(STUDY, [TABLE], SeededRandomness(0))[-1].round.hints)


def reweighted(layout, weight, clip):
    columns = [replace(column, weights=np.full_like(column.weights, weight)) for column in layout.columns]
    return replace(layout, columns=columns, clip=clip)


def rounds_of(layout):
    hostile = [reweighted(layout, *each) for each in [(1e3, 1e-3), (1e3, 1e6), (1.1e-3, 1e6), (1.1e-3, 1e-3)]]
    return [Round(1), Round(2), *(Round(2, hints.encode(STUDY, each)) for each in [layout, *hostile])]


@pytest.mark.parametrize("extreme", EXTREMES)
def test_no_row_moves_a_sum_past_its_sensitivity_whatever_the_hints(layout, extreme):
    neighbour = TABLE.copy()
    neighbour[7] = extreme
    for round in rounds_of(layout):

        def draw(rows, randomness, round=round):
            assert_legal(STUDY, SAMPLER.draw(STUDY, rows, randomness, round).values)

        histogram_share, _ = replay_neighbours(draw, TABLE, neighbour)
        assert histogram_share > 0


def test_the_rows_depend_on_the_table_only_through_the_noisy_sums(layout):
    unrelated = np.random.default_rng(0).choice(EXTREMES, TABLE.shape)
    for round in rounds_of(layout):
        first = SeededRandomness(1)
        sent = SAMPLER.draw(STUDY, ArrayRows(TABLE), first, round).values
        replayed = SAMPLER.draw(STUDY, ArrayRows(unrelated), ReplayedRandomness(1, first.calls), round).values
        np.testing.assert_array_equal(sent, replayed)


@pytest.mark.parametrize("weights", [(1.0,), (1e3, 1.1e-3), (1.1e-3, 1e3)])
@pytest.mark.filterwarnings("error")
def test_stale_scores_are_dropped_by_the_noisy_sums_alone(layout, weights, monkeypatch):
    def spy(*given):
        fitted, turn = without_stale_scores(*given)
        dropped.append(turn.shape[1] - turn.shape[0])
        return fitted, turn

    monkeypatch.setattr(site, "without_stale_scores", spy)
    columns = [replace(each, weights=np.resize(weights, len(each.weights))) for each in layout.columns]
    round, dropped = Round(2, hints.encode(STUDY, replace(layout, columns=columns)), 2), []
    at_the_bounds, first = np.random.default_rng(0).choice([-1e308, 1e308], TABLE.shape), SeededRandomness(1)
    sent = SAMPLER.draw(STUDY, ArrayRows(at_the_bounds), first, round).values
    replayed = SAMPLER.draw(STUDY, ArrayRows(TABLE), ReplayedRandomness(1, first.calls), round).values
    assert dropped[0] == dropped[1] > 0
    np.testing.assert_array_equal(sent, replayed)
    assert_legal(STUDY, sent)


def sums_of(layout, table):
    moments = Moments(layout)
    moments.add(cells_of(layout.binnings, table))
    return moments.sums


@pytest.mark.parametrize(("weight", "clip"), [(1, 1), (1e3, 1e-3), (np.inf, 1), (np.nan, 1)])
def test_every_pair_of_rows_is_within_the_sensitivity_of_the_products(layout, weight, clip):
    layout = reweighted(layout, weight, clip)
    with np.errstate(invalid="ignore"):
        products = [sums_of(layout, row[None]) for row in TABLE[:60]]
    assert max(np.trace(own) for own in products) <= RADIUS**2
    distances = [np.linalg.norm((a - b)[layout.pairs]) for a, b in itertools.combinations(products, 2)]
    assert max(distances) <= RADIUS**2
    if math.isfinite(weight):
        assert max(distances) > 0.9 * RADIUS**2


def test_a_row_adds_the_same_wherever_it_stands(layout):
    table = mixed_table(4_097)
    np.testing.assert_array_equal(sums_of(layout, table), sums_of(layout, table[::-1]))


def test_a_neighbour_in_another_order_is_within_the_sensitivity(layout):
    neighbour = np.random.default_rng(0).permutation(TABLE)
    neighbour[0] = 1e308
    for round in rounds_of(layout):
        assert max(replay_neighbours(partial(SAMPLER.draw, STUDY, round=round), TABLE, neighbour)) > 0


def test_the_largest_table_overflows_nothing():
    assert RADIUS**2 * limits.MAX_TABLE_ROWS < 2**62
    assert 2**10 * histogram_weights([limits.MAX_LEVELS + 1])[0] * limits.MAX_TABLE_ROWS < 2**62
    assert MAX_SCORES * (2**22) ** 2 < 2**53


def test_a_round_that_sums_some_of_the_rows_keeps_its_sensitivity():
    study, table = mixed_study(epsilon=20.0, rows=5), np.tile(TABLE, (200, 1))
    assert budget_of(study, 1, len(table)).moment_rows < len(table)
    neighbour = table.copy()
    neighbour[10] = 1e308
    shares = replay_neighbours(partial(SAMPLER.draw, study), table, neighbour)
    assert len(shares) == 2


def spent_mu(calls):
    """Of the noise's variance, 4 pays for its being discrete."""
    return math.hypot(*(call.sensitivity / math.sqrt(call.scale**2 - 4) for call in calls))


@pytest.mark.parametrize("rounds", [1, 2, 3, 5])
@pytest.mark.parametrize("epsilon", [0.001, 1.0, 50.0])
def test_all_rounds_together_spend_the_study_and_no_more(rounds, epsilon):
    study = mixed_study(epsilon=epsilon, rounds=rounds, rows=5)
    randomness = SeededRandomness(0)
    contribute(study, [TABLE], randomness)
    allowed = largest_mu(epsilon, study.delta)
    assert 0.999 * allowed < spent_mu(randomness.calls) <= allowed


def test_hints_cannot_change_what_a_round_spends(layout):
    for round in rounds_of(layout):
        randomness = SeededRandomness(0)
        SAMPLER.draw(STUDY, ArrayRows(TABLE), randomness, round)
        allowed = round_mus(STUDY)[round.number - 1]
        assert 0.999 * allowed < spent_mu(randomness.calls) <= allowed


@pytest.mark.parametrize(("columns", "rows"), [(1, 100), (2, 200_000)])
def test_one_column_and_a_subset_spend_the_round_and_no_more(columns, rows):
    study, randomness = study_of(*[FLAG] * columns, rows=5), SeededRandomness(0)
    SAMPLER.draw(study, ArrayRows(np.zeros((rows, columns))), randomness)
    assert 0.999 < spent_mu(randomness.calls) / round_mus(study)[0] <= 1


def test_the_subset_does_not_follow_the_order_of_the_rows():
    rows = ArrayRows(np.arange(1_000_000.0)[:, None])
    chosen = np.concatenate(list(some_batches(rows, 100_000, SeededRandomness(0)))).astype(np.int64).ravel()
    for tenths in (chosen // 100_000, chosen % 10):
        assert np.bincount(tenths) == pytest.approx([10_000] * 10, abs=400)


def test_whole_scores_are_small_enough_for_exact_norms(layout):
    assert max(np.abs(table).max() for table in Moments(reweighted(layout, 1e3, 1e-3)).tables) == 2**22
