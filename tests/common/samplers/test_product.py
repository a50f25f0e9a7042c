"""The product sampler's interface, and the plan and privacy of the paper's route."""

import itertools
import math
import tracemalloc

import numpy as np
import pytest
from scipy.stats import binom, hypergeom

from aliquot.errors import StudyError
from aliquot.privacy.gaussian import delta_at
from aliquot.privacy.randomness import Randomness
from aliquot.privacy.stages import label_batches
from aliquot.privacy.urn import Urns
from aliquot.rows import ArrayRows, StreamedRows
from aliquot.samplers import sampler_for
from aliquot.samplers.product import PaperProductSampler, budget, planning
from aliquot.samplers.product.bounds import least_count
from aliquot.samplers.product.calibration import largest_recipe
from aliquot.samplers.product.pilot import climb
from aliquot.samplers.product.tally import Tally
from aliquot.samplers.product.truncation import Truncation
from support.product import draw_by_the_paper, flags_study, flags_table
from support.randomness import SeededRandomness, replay_neighbours

PURE_AND_APPROXIMATE = pytest.mark.parametrize("delta", [0, 1e-6])


@pytest.mark.parametrize(
    ("column", "reason"),
    [
        ({"type": "real", "min": 0, "max": 1}, "not a boolean"),
        ({"type": "integer", "min": 0, "max": 2}, "not a boolean"),
        ({"type": "category", "levels": ["a", "b", "c"]}, "not a boolean"),
        ({"type": "date", "min": "1970-01-01", "max": "1970-01-02"}, "not a boolean"),
        ({"type": "boolean", "nullable": True}, "nullable"),
    ],
)
def test_refuses_columns_that_it_cannot_take(column, reason):
    with pytest.raises(StudyError, match=f"'odd' is {reason}"):
        sampler_for(flags_study(1).replace(columns=[{"name": "odd", **column}]))


@PURE_AND_APPROXIMATE
def test_samples_any_two_valued_column_with_real_randomness_up_to_the_cap(delta):
    columns = [
        {"name": "sex", "type": "category", "levels": ["female", "male"]},
        {"name": "treated", "type": "integer", "min": 0, "max": 1},
    ]
    study = flags_study(2, delta=delta, rows=200).replace(columns=columns)
    table = flags_table([0.5, 0.6], 20_000, np.random.default_rng(0))
    values = sampler_for(study).draw(study, ArrayRows(table), Randomness()).values
    assert values.shape == (200, 2)
    assert set(values.ravel()) == {0.0, 1.0}


@pytest.mark.parametrize(("delta", "target"), [(0, 100), (1e-6, 50_000)])
def test_meets_its_target(delta, target):
    study = flags_study(20, delta=delta)
    table = flags_table(np.geomspace(0.02, 0.5, 20), 100_000, np.random.default_rng(1))
    assert len(draw_by_the_paper(study, table, SeededRandomness(1))) >= target
    assert PaperProductSampler().plan(study, 100_000).rows_out >= target


@PURE_AND_APPROXIMATE
def test_the_plan_foretells_the_yield_at_its_assumed_prevalence(delta):
    study = flags_study(4, delta=delta)
    tables = (flags_table([0.05, 0.95] * 2, 40_000, np.random.default_rng(seed)) for seed in range(5))
    yields = [
        len(draw_by_the_paper(study, table, SeededRandomness(seed))) for seed, table in enumerate(tables)
    ]
    plan = PaperProductSampler().plan(study, 40_000)
    assert np.median(yields) == pytest.approx(plan.rows_out, rel=0.15)
    assert plan.alpha <= plan.batch_alpha <= study.alpha
    assert any("5%" in assumption for assumption in plan.assumptions)


@pytest.mark.parametrize("epsilon", [0.01, 1.0, 10.0])
@PURE_AND_APPROXIMATE
def test_min_rows_is_where_the_plan_starts_to_give_rows(epsilon, delta):
    study = flags_study(5, epsilon=epsilon, delta=delta)
    fewest = PaperProductSampler().plan(study, 0).min_rows
    short, enough = PaperProductSampler().plan(study, fewest - 1), PaperProductSampler().plan(study, fewest)
    assert short.rows_out == 0 < enough.rows_out
    assert f"{fewest:,}" in short.advice[0]
    assert not enough.advice
    assert PaperProductSampler().can_draw(study, fewest)
    assert enough.paper_min_rows > 10_000 * fewest


@pytest.mark.parametrize(("columns", "epsilon", "delta"), [(1, 1.0, 0), (3, 10.0, 1e-6), (2, 3.0, 0)])
def test_no_size_just_past_min_rows_loses_the_promise_to_rounding(columns, epsilon, delta):
    study = flags_study(columns, epsilon=epsilon, delta=delta, rows=1)
    fewest = PaperProductSampler().plan(study, 0).min_rows
    for rows in range(fewest, fewest + 12):
        assert planning._surely_gives_a_row(study, rows)
        assert PaperProductSampler().can_draw(study, rows)


def test_the_plan_checks_its_promise_at_the_size_asked_for(monkeypatch):
    study, surely = flags_study(1, delta=0, rows=1), planning._surely_gives_a_row
    monkeypatch.setattr(
        planning, "_surely_gives_a_row", lambda study, rows: rows != 999 and surely(study, rows)
    )
    plan = PaperProductSampler().plan(study, 999)
    assert (plan.rows_out, plan.alpha, plan.min_rows) == (0, None, 1_000)


def test_the_papers_figure_follows_its_constants():
    # d = 1 and α = 0.5 give α/2 = 1/4, β = 1/48 and three rungs.
    ladder = 1e6 * (2 + 3 + 5) * math.log(4 * 48)
    expected = ladder + 16_000 * 4 * math.log(4)
    assert PaperProductSampler().plan(flags_study(1, alpha=0.5), 0).paper_min_rows == pytest.approx(
        expected, abs=5
    )


@pytest.mark.parametrize("rows", [0, 1, 40])
def test_a_table_that_cannot_draw_is_declined_untouched(rows):
    study, randomness = flags_study(3), SeededRandomness(0)
    assert not PaperProductSampler().can_draw(study, rows)
    assert draw_by_the_paper(study, np.ones((rows, 3)), randomness).shape == (0, 3)
    assert not randomness.calls


def test_a_table_below_the_plans_minimum_can_still_draw_on_common_answers():
    study = flags_study(20)
    assert PaperProductSampler().plan(study, 3_000).rows_out == 0
    table = flags_table([0.5] * 20, 3_000, np.random.default_rng(0))
    assert len(draw_by_the_paper(study, table, SeededRandomness(0))) > 0


def test_the_forecast_offers_no_correlation():
    forecast = PaperProductSampler().forecast(flags_study(3), [5_000, 5_000])
    assert forecast.rows == 2 * PaperProductSampler().plan(flags_study(3), 5_000).rows_out
    assert forecast.correlation_error is None
    assert "no association" in forecast.warnings[0]


def test_a_long_table_is_read_once_and_never_held():
    batch, passes = np.asfortranarray(flags_table([0.3] * 8, 20_000, np.random.default_rng(0))), []

    def read():
        passes.append(None)
        yield from [batch] * 100

    tracemalloc.start()
    draw = PaperProductSampler().draw(
        flags_study(8, rows=100), StreamedRows(2_000_000, read), SeededRandomness(0)
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (len(draw.values), len(passes)) == (100, 1)
    assert peak < 3 * batch.nbytes


@pytest.mark.parametrize("rows", [1, 50, 100_000])
def test_least_count_is_the_binomial_quantile(rows):
    prevalences = np.array([0, 1e-4, 0.05, 0.5, 0.99, 1])
    counts = least_count(prevalences, rows, 1e-4)
    assert np.all(binom.cdf(counts - 1, rows, prevalences) <= 1e-4)
    assert np.all(binom.cdf(counts, rows, prevalences) > 1e-4)


def test_truncation_keeps_each_record_within_capacity_and_knows_what_it_drops():
    truncation, prevalences = Truncation(np.array([5, 0, 3, 9, 3]), 8), np.array([0.1, 0.5, 0.3, 0.2, 0.4])
    drops = 0.0
    for record in map(np.array, itertools.product([False, True], repeat=5)):
        kept = truncation.count(record[:, None])
        assert np.all(kept <= record)
        assert kept @ truncation.weights <= 8
        assert record @ truncation.weights > 8 or np.all(kept == record)
        drops += np.where(record, prevalences, 1 - prevalences).prod() * (record.sum() - kept.sum())
    assert truncation.expected_drops(prevalences) == pytest.approx(drops)


def exact_epsilon(recipe, draws):
    """The largest loss over every pair of records, every count of the other records and every output."""
    urns, drawn = recipe.urns, np.arange(draws + 1)
    records = np.array(list(itertools.product([False, True], repeat=len(urns.low))))
    if recipe.truncation is not None:
        records = np.array([recipe.truncation.count(record[:, None]) for record in records])
    clipped = np.clip(np.arange(urns.size + 1)[:, None], urns.low, urns.high)
    steps = np.diff(hypergeom.logpmf(drawn, urns.size, clipped[..., None], draws), axis=0)
    # Columns are drawn independently, so each takes its own worst count and output.
    rise, fall = steps.max(axis=(0, 2)), (-steps).max(axis=(0, 2))
    moves = records[:, None].astype(int) - records[None]
    return ((moves > 0) @ rise + (moves < 0) @ fall).max()


@pytest.mark.parametrize(
    ("intervals", "prevalence", "truncated"),
    [([(30, 60), (90, 130), (45, 150)], 0.5, False), ([(20 + 3 * j, 45) for j in range(7)], 0.01, True)],
)
def test_pure_privacy_by_exact_enumeration(intervals, prevalence, truncated):
    study, urns = flags_study(len(intervals), delta=0), Urns(200, *np.array(intervals).T)
    recipe = largest_recipe(study, urns, np.full(len(intervals), prevalence))
    assert (recipe.truncation is not None) == truncated
    assert 0.7 < exact_epsilon(recipe, recipe.rows) <= 1 < exact_epsilon(recipe, 2 * recipe.rows)


def test_approximate_privacy_by_exact_enumeration():
    urns = Urns(600, np.array([60, 250]), np.array([64, 254]))
    rows = largest_recipe(flags_study(2), urns, np.ones(2)).rows

    def exact_delta(draws):
        moves = []
        for low, high in zip(urns.low, urns.high, strict=True):
            laws = hypergeom.pmf(
                np.arange(min(draws, high) + 1), 600, np.arange(low, high + 1)[:, None], draws
            )
            moves.append([*itertools.pairwise(laws), *itertools.pairwise(laws[::-1])])
        return max(
            np.maximum(np.outer(first[0], second[0]) - math.e * np.outer(first[1], second[1]), 0).sum()
            for first, second in itertools.product(*moves)
        )

    assert exact_delta(rows) <= 1e-6 < exact_delta(int(1.1 * rows))


def first_row_of_each_stage(study, table):
    sizes = budget.rung_sizes(study, len(table))
    batches = label_batches(
        ArrayRows(table), [*sizes, len(table) - sum(sizes)], SeededRandomness(0).new_key()
    )
    return np.unique(np.concatenate([labels for _, labels in batches]), return_index=True)[1]


@pytest.mark.parametrize("cell", [np.nan, np.inf, -np.inf, 1e308])
@PURE_AND_APPROXIMATE
def test_a_wild_row_in_any_stage_moves_one_release_within_its_sensitivity(cell, delta):
    study = flags_study(4, delta=delta, rows=5)
    table = flags_table([0.1, 0.2, 0.5, 0.9], 2_500, np.random.default_rng(0))
    moved = []
    for row in first_row_of_each_stage(study, table):
        table[row] = float(not cell > 0)
        neighbour = table.copy()
        neighbour[row] = cell
        shares = replay_neighbours(lambda *given: PaperProductSampler().draw(study, *given), table, neighbour)
        assert np.count_nonzero(shares) <= 1
        moved.append(max(shares))
    assert moved[0] == pytest.approx(1)
    assert moved[-1] == 0


def last_stages(study, tables, monkeypatch):
    """The urns, counts and number of draws that the whole sampler arrives at on each table."""
    seen, draw = [], Urns.draw

    def watched(urns, counts, draws, generator):
        seen.append((urns, counts, draws))
        return draw(urns, counts, draws, generator)

    monkeypatch.setattr(Urns, "draw", watched)
    for table in tables:
        draw_by_the_paper(study, table, SeededRandomness(0))
    return seen


@pytest.mark.parametrize(("prevalences", "truncated"), [([0.02] * 60, True), ([0.2, 0.5, 0.9], False)])
def test_the_whole_sampler_charges_an_extreme_row_at_most_epsilon(prevalences, truncated, monkeypatch):
    study = flags_study(len(prevalences), delta=0)
    table = flags_table(prevalences, 150_000, np.random.default_rng(0))
    row = first_row_of_each_stage(study, table)[-1]
    table[row] = np.array(prevalences) > 0.5
    neighbour = table.copy()
    neighbour[row] = 1 - table[row]
    (urns, before, draws), (_, after, same_draws) = last_stages(study, [table, neighbour], monkeypatch)
    assert draws == same_draws
    assert np.abs(after - before).max() == 1
    rising, falling = urns.pure_costs(draws)
    assert 0.6 < rising[after > before].sum() + falling[after < before].sum() <= 1
    assert (rising.sum() > 1) == truncated


def test_the_whole_sampler_draws_what_delta_allows_and_no_more(monkeypatch):
    table = flags_table([0.05, 0.5, 0.9], 5_000, np.random.default_rng(0))
    [(urns, _, draws)] = last_stages(flags_study(3), [table], monkeypatch)
    assert urns.delta_at(draws, 1.0, 1e-6) <= 1e-6 < urns.delta_at(int(1.02 * draws), 1.0, 1e-6)


@pytest.mark.parametrize("truncation", [None, Truncation(np.ones(3, dtype=np.int64), 3)])
@pytest.mark.parametrize("rungs_used", [0, 1, 2])
def test_each_row_is_counted_by_one_used_rung_or_by_the_last_stage(rungs_used, truncation):
    table, flipped = (
        flags_table([0.2, 0.5, 0.9], 500, np.random.default_rng(0)),
        np.array([False, False, True]),
    )
    tally = Tally(ArrayRows(table), 3, [30, 70], key=7)
    in_rungs = [flags ^ flipped[:, None] for number in range(rungs_used) for flags in tally.rung(number)]
    counted = tally.counts_past(rungs_used, flipped, truncation) + sum(
        flags.sum(axis=1) for flags in in_rungs
    )
    assert counted.tolist() == ((table == 1) ^ flipped).sum(axis=0).tolist()


@PURE_AND_APPROXIMATE
def test_slip_a_truncated_rung_is_noised_for_two_records_and_in_every_column(delta):
    study = flags_study(30, delta=delta, rows=1)
    table = flags_table([0.003] * 30, 60_000, np.random.default_rng(0))
    row = first_row_of_each_stage(study, table)[1]
    table[row] = np.arange(30) < 15
    neighbour = table.copy()
    neighbour[row] = 1 - table[row]
    shares = replay_neighbours(lambda *given: PaperProductSampler().draw(study, *given), table, neighbour)
    assert shares[1] == pytest.approx(1)
    randomness = SeededRandomness(0)
    draw_by_the_paper(study, table, randomness)
    first, second = randomness.calls[:2]
    assert second.sensitivity < first.sensitivity
    assert len(np.unique(second.result - second.values)) > 10
    for call in randomness.calls:
        cost = call.sensitivity / call.scale
        if call.law == "laplace":
            assert cost <= 1 < 2 * cost
        else:
            assert delta_at(cost, 1) <= delta < delta_at(2 * cost, 1)


def test_slip_columns_are_flipped_at_one_half():
    prevalences = np.array([0.3, 0.45, 0.55, 0.6, 0.74, 0.99])

    def measure(rung):
        return (rung.rows * np.where(rung.flipped, 1 - prevalences, prevalences)[rung.columns]).astype(
            np.int64
        )

    bounds = climb(flags_study(6), 200_000, measure).bounds
    rarer = np.minimum(prevalences, 1 - prevalences)
    assert bounds.flipped.tolist() == (prevalences > 0.5).tolist()
    assert np.all((bounds.lower < rarer) & (rarer < bounds.upper))


@PURE_AND_APPROXIMATE
def test_any_answers_from_the_pilot_end_in_rows_or_a_decline(delta):
    class Wild(SeededRandomness):
        def _record(self, law, values, sensitivity, scale, noise):
            return self.noise.choice([-(10**9), 0, 30, 200, 10**9], values.shape)

    study, table = flags_study(3, delta=delta, rows=50), np.zeros((3_000, 3))
    sizes = {len(draw_by_the_paper(study, table, Wild(seed))) for seed in range(40)}
    assert 0 < max(sizes) <= 50
