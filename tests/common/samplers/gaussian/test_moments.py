"""`gaussian-moments`: its formulas, its budget, its plan, and neighbouring tables."""

import math
from functools import partial

import numpy as np
import pytest

import aliquot
from aliquot import limits
from aliquot.errors import StudyError
from aliquot.privacy.gaussian import delta_at, largest_mu
from aliquot.privacy.randomness import Randomness
from aliquot.privacy.stable_mode import StableModes
from aliquot.rows import ArrayRows, StreamedRows, legalise
from aliquot.samplers import sampler_for
from aliquot.samplers.gaussian.frame import Frame
from aliquot.samplers.gaussian.moments.clipping import Slopes, unclip
from aliquot.samplers.gaussian.moments.meter import Budget, Meter, MomentRelease, Moments, mu_of
from aliquot.samplers.gaussian.moments.schedule import MAX_PASSES, Schedule
from aliquot.samplers.gaussian.moments.sizing import rows_from, worth_of
from aliquot.samplers.gaussian.tails import variance_kept
from aliquot_client.daemon.reply_delay import default_delay
from aliquot_server.releases.readme import readme_of
from aliquot_server.web import wording
from support.gaussian import awkward_root, draw, min_rows, moments_study
from support.randomness import SeededRandomness, replay_neighbours

MU = largest_mu(1.0, 1e-6)
UNIT = Frame.scaled(np.zeros(2), np.ones(2))
STRANGE = [math.nan, math.inf, -math.inf, 1e308, -1e308, 1e154, 1e6, 5e-324]
KAPPA = {"kappa": 2.0, "centre": [0.0, 0.0], "radius": 1.0}
with_and_without_bounds = pytest.mark.parametrize("bounds", [(-4, 8), None])


def normal(rows, d=2, seed=0):
    return np.random.default_rng(seed).standard_normal((rows, d))


def test_check_values_of_clipping():
    slopes = Slopes.at(10, 10)
    found = [variance_kept(10, 10), slopes.mean, slopes.shape, slopes.inflation]
    assert found == pytest.approx([0.824533, 0.901352, 0.751117, 1.072171], abs=1e-6)
    gaussian = unclip(Moments(np.array([0.1, 0]), np.array([[1, 0.2], [0.2, 0.8]]), 6, 0.05))
    assert gaussian.mean[0] == pytest.approx(0.102327, abs=1e-6)
    np.testing.assert_allclose(gaussian.covariance, [[1.041087, 0.223772], [0.223772, 0.827785]], atol=1e-6)


@pytest.mark.parametrize(
    ("rows", "slices", "expected"),
    [(2_000, 470, (18.3070, 0.084983, 249, 38)), (20_000, 860, (23.2093, 0.007878, 12_277, 9_375))],
)
def test_check_values_of_sizing(rows, slices, expected):
    cut = Schedule(10, rows, MU, 0.0).last_cut
    noise, slopes = MomentRelease(10, cut, mu_of(MU, slices)).noise(rows), Slopes.at(10, cut)
    worth = worth_of(rows, 10, 1.0, noise / slopes.shape, slopes.inflation)
    # The ball leaves room for rounding, which adds 0.03% to the noise.
    assert (cut, noise, worth, rows_from(worth, rows, 10, 0.05)) == pytest.approx(expected, rel=1e-3)


def test_the_budget_cannot_be_overdrawn():
    budget = Budget(MU)
    parts = [budget.take(slices) for slices in (1, 333, 666)]
    assert MU * (1 - 1e-12) < math.hypot(*parts) <= MU
    for slices in (1, 0, -1):
        with pytest.raises(ValueError, match="paid for"):
            budget.take(slices)


@pytest.mark.parametrize(
    ("study", "is_gaussian"),
    [
        (moments_study(2), True),
        (moments_study(2, None, gaussian=KAPPA), True),
        (moments_study(2, None), False),
        (moments_study(2, (-4, None)), False),
        (moments_study(2, None, gaussian={"kappa": 2.0}), False),
    ],
)
def test_a_draw_spends_its_whole_guarantee_and_no_more(study, is_gaussian, monkeypatch):
    deltas, release, randomness = [], StableModes.release, SeededRandomness(0)
    monkeypatch.setattr(
        StableModes, "release", lambda m, *given: deltas.append(m.delta) or release(m, *given)
    )
    assert not sampler_for(study).draw(study, ArrayRows(normal(3_000)), randomness).declined
    mu = math.hypot(*(call.sensitivity / call.scale for call in randomness.calls))
    assert 0.99e-6 < delta_at(mu, 1.0) + sum(deltas) <= 1e-6
    assert len(deltas) == (0 if is_gaussian else 2)
    assert sampler_for(study).gaussian_mu(study) == (MU if is_gaussian else None)


@pytest.mark.parametrize("seed", range(12))
def test_any_answers_stay_within_the_budget_and_the_passes(seed):
    class Wild(SeededRandomness):
        def _record(self, law, values, sensitivity, scale, noise):
            return super()._record(
                law, values, sensitivity, scale, noise * self.noise.choice([1, 1, 9, 10**4])
            )

    study, table, passes = moments_study(2, (-4, 8) if seed % 3 else None), normal(2_200), []
    rows = StreamedRows(len(table), lambda: passes.append(1) or ArrayRows(table).batches())
    sampler_for(study).draw(study, rows, randomness := Wild(seed))
    assert math.hypot(*(call.sensitivity / call.scale for call in randomness.calls)) <= MU
    assert len(passes) <= MAX_PASSES


@with_and_without_bounds
def test_a_table_that_never_whitens_is_declined_within_the_passes_that_the_delay_allows(bounds):
    study, table, passes = moments_study(3, bounds, epsilon=3.0), normal(3_000, 3), []
    table[:, 2] = table[:, 0]
    rows = StreamedRows(len(table), lambda: passes.append(1) or ArrayRows(table).batches())
    assert sampler_for(study).draw(study, rows, SeededRandomness(0)).declined
    assert 15 < len(passes) <= MAX_PASSES
    wide = moments_study(50, bounds)
    assert default_delay(wide, 10**6) > 3 * default_delay(wide.replace(sampler="gaussian"), 10**6)


@with_and_without_bounds
def test_a_strange_row_in_a_reordered_table_moves_no_value_past_its_sensitivity(bounds):
    study = moments_study(2, bounds, epsilon=6.0)
    table, largest = normal(min_rows(study)), 0.0
    table[0] = -40.0
    for row in [*([value, value] for value in STRANGE), [1e308, -1e308], [math.nan, 1e6]]:
        neighbour = np.vstack([row, table[1:]])
        # Pairs follow the seed's shuffle, so only the route without them can be replayed in another order.
        neighbour = neighbour[::-1] if bounds else neighbour
        largest = max(largest, *replay_neighbours(partial(sampler_for(study).draw, study), table, neighbour))
    assert largest > 0.9


def test_rows_are_paired_by_a_secret_shuffle():
    twins = np.repeat(normal(1_500), 2, axis=0)
    study = moments_study(2, None)
    assert len(draw(study, twins)) > 0
    assert len(draw(study, np.vstack([twins[::2], twins[::2]]))) > 0


@pytest.mark.parametrize(
    ("release", "one", "other"),
    [
        (lambda meter: meter.mean(UNIT, 3.0, 10), [9, 9], [-9, -9]),
        # With a squared norm of 4, (1, z) and (1, z′) are at right angles where z·z′ = −1.
        (lambda meter: meter.moments(UNIT, 4.0, 10), [40, 0], [-10, 10 * math.sqrt(15)]),
        (lambda meter: meter.clipped_share(UNIT, 4.0, 10), [1.9, 0], [2.1, 0]),
        (lambda meter: meter.clipped_share(UNIT, 4.0, 10), [0, 0], [1e308, 1e308]),
    ],
)
def test_the_worst_pair_of_rows_reaches_each_sensitivity(release, one, other):
    tables = np.array([[one], [other]], float)
    assert replay_neighbours(lambda rows, noise: release(Meter(rows, Budget(MU), noise)), *tables)[0] > 0.98


def test_the_largest_table_cannot_overflow_a_release():
    release, randomness = MomentRelease(1, 4.0, MU), SeededRandomness(0)
    point, rows = (
        int(release.ball.points(np.array([[9.0]]), Frame.scaled(np.zeros(1), np.ones(1)))[0, 0]),
        2**29,
    )
    moments = release.release(np.array([point * rows]), np.array([[point**2 * rows]]), rows, randomness)
    assert (moments.first[0], moments.second[0, 0]) == pytest.approx((2, 4), rel=1e-3)
    assert rows > limits.MAX_TABLE_ROWS


@pytest.mark.parametrize("bounds", [(-4, 8), None, (-1e100, 1e100), (0, 5e-324), (0, 1e-300)])
@pytest.mark.filterwarnings("error")
def test_no_table_raises_or_gives_an_illegal_row(bounds):
    study = moments_study(2, bounds, epsilon=6.0)
    usual = normal(min_rows(study))
    tables = [np.full_like(usual, value) for value in [0.0, *STRANGE]]
    tables += [np.clip(usual, -4, 4) * scale for scale in (1e-320, 1e-301, 1e-110, 1e110, 4e307)]
    for table in [*tables, np.random.default_rng(1).choice(STRANGE, usual.shape), usual + 1e17]:
        table.flags.writeable = False
        values = draw(study, table)
        assert np.isfinite(values).all()
        np.testing.assert_array_equal(values, legalise(study, values))


@pytest.mark.parametrize(
    ("bounds", "mean"), [(None, 1e6), ((0, 1e4), 5.0), ((-4, 8), 0.0)], ids=["none", "edge", "near"]
)
def test_the_population_comes_back_with_the_real_noise(bounds, mean):
    root = np.array([[1, 0.6, 0], [0, 0.8, 0.3], [0, 0, 0.5]])
    root = root if bounds else awkward_root(3, np.random.default_rng(0))
    study = moments_study(3, bounds)
    values = sampler_for(study).draw(study, ArrayRows(normal(12_000, 3) @ root + mean), Randomness()).values
    whitened = (values - mean) @ np.linalg.inv(root)
    assert len(values) == pytest.approx(aliquot.plan(study, 12_000).rows_out, rel=0.2)
    assert np.abs(whitened.mean(axis=0)).max() < 0.07
    assert np.abs(np.cov(whitened.T) - np.eye(3)).max() < 0.1


def test_a_column_that_is_mostly_zero_is_declined():
    table = normal(20_000)
    table[:, 1] *= np.random.default_rng(1).random(len(table)) < 0.1
    assert len(draw(moments_study(2), table)) == 0


@with_and_without_bounds
def test_the_plan_starts_at_min_rows_and_keeps_the_cap(bounds):
    study = moments_study(10, bounds)
    fewest, randomness = min_rows(study), SeededRandomness(0)
    assert fewest <= (2_000 if bounds else 4_200)
    assert aliquot.plan(study, fewest - 1).rows_out == 0 < aliquot.plan(study, fewest).rows_out
    assert sampler_for(study).draw(study, ArrayRows(normal(fewest - 1, 10)), randomness).declined
    assert not randomness.calls
    capped = study.replace(rows=7)
    assert len(draw(capped, normal(5_000, 10))) == aliquot.plan(capped, 5_000).rows_out == 7


@pytest.mark.parametrize("d", [1, 200])
@pytest.mark.parametrize(("epsilon", "delta"), [(0.001, 1e-15), (0.05, 1e-6), (50.0, 0.01)])
@pytest.mark.filterwarnings("error")
@with_and_without_bounds
def test_any_legal_study_gets_a_consistent_plan(d, epsilon, delta, bounds):
    study = moments_study(d, bounds, epsilon=epsilon, delta=delta, alpha=0.01)
    for rows in (0, 1, 400, 10**4, 10**7, limits.MAX_TABLE_ROWS):
        plan = aliquot.plan(study, rows)
        assert 0 <= plan.rows_out <= min(rows, study.row_cap)
        assert (
            (plan.rows_out > 0) == (plan.min_rows is not None and rows >= plan.min_rows) == (not plan.advice)
        )


def test_everything_that_states_alpha_calls_it_simulated():
    study = moments_study(2)
    plan, readme = aliquot.plan(study, 5_000), " ".join(readme_of(study, "row").decode().split())
    assert plan.alpha_is_simulated
    for text in (" ".join(plan.assumptions), wording.sampler_summary(study), readme):
        assert "simulated, not proved" in text
    with pytest.raises(StudyError, match=r"only down to 0\.01"):
        aliquot.plan(study.replace(alpha=0.001), 5_000)


@pytest.mark.parametrize(("d", "beyond"), [(20, False), (21, True)])
def test_the_plan_says_where_the_simulation_ends(d, beyond):
    assumptions = aliquot.plan(moments_study(d), 100_000).assumptions
    assert any("alpha is a conjecture" in each for each in assumptions) == beyond


def test_a_released_site_is_known_to_need_an_upgrade():
    assert moments_study(2).new_keys == ('sampler = "gaussian-moments"',)
