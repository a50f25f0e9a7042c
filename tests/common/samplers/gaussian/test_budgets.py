"""What the draws spend, worked out again from the noise that they ask for."""

import math

import numpy as np
import pytest
from dp_accounting.pld import privacy_loss_distribution

from aliquot.privacy.mixing import Mixing
from aliquot.rows import ArrayRows
from aliquot.samplers import sampler_for
from aliquot.samplers.gaussian import pairs
from aliquot.samplers.gaussian.pilot import hold_shuffled
from aliquot.samplers.gaussian.truncation import Ball
from support.gaussian import ADDITIVE, BOUNDED, KNOWN, PAIRS, UNBOUNDED, gaussian_study, layout, min_rows
from support.randomness import SeededRandomness


def gaussian_delta(calls, epsilon, noise_factor=1.0):
    assert {call.law for call in calls} == {"gaussian"}
    mu = math.hypot(*(call.sensitivity / (call.scale * noise_factor) for call in calls))
    losses = privacy_loss_distribution.from_gaussian_mechanism(1 / mu, value_discretization_interval=1e-3)
    return losses.get_delta_for_epsilon(epsilon)


def calls_of(study, rows):
    randomness = SeededRandomness(0)
    table = np.random.default_rng(0).standard_normal((rows, len(study.columns)))
    assert not sampler_for(study).draw(study, ArrayRows(table), randomness).declined
    return randomness.calls


@pytest.mark.parametrize("sampler", [KNOWN, ADDITIVE])
def test_one_gaussian_release_spends_the_whole_budget(sampler):
    study = gaussian_study(sampler, 2)
    calls = calls_of(study, 2 * min_rows(study))
    assert gaussian_delta(calls, 1.0) == pytest.approx(1e-6, rel=1e-3)
    assert gaussian_delta(calls, 1.0, noise_factor=0.5) > 1e-3


@pytest.mark.parametrize(
    "study",
    [
        gaussian_study(KNOWN, 2, centre=None),
        gaussian_study(KNOWN, 2, radius=8.0),
        gaussian_study(BOUNDED, 2, kappa=100.0),
        gaussian_study(UNBOUNDED, 2),
    ],
    ids=["bins and means", "means alone", "whitening", "scales and whitening"],
)
def test_a_pilots_steps_share_one_budget(study):
    pilot, _ = layout(study, 20_000)
    *calls, _ = calls_of(study, 20_000)
    modes = [getattr(pilot, "scales", None), getattr(pilot, "centre", pilot).modes]
    assert gaussian_delta(calls, 1.0) == pytest.approx(5e-7, rel=1e-3)
    assert sum(mode.delta for mode in modes if mode) <= 5e-7


@pytest.mark.parametrize("sampler", [BOUNDED, PAIRS, UNBOUNDED])
@pytest.mark.parametrize("epsilon", [0.5, 8.0])
def test_the_test_and_the_mixing_share_one_budget(sampler, epsilon):
    study = gaussian_study(sampler, 2, epsilon=epsilon)
    rows = 2 * min_rows(study)
    pilot, stage = layout(study, rows)
    call = calls_of(study, rows)[-1]
    rest = epsilon - call.sensitivity / call.scale
    # The proofs' own formulas, so that the stage does not vouch for itself.
    radius, threshold = stage.ball.radius, stage.threshold
    if sampler == PAIRS:
        squared_norm, m, order = 2 * radius**2, 1, stage.pairs
        shift = 2 * radius / math.sqrt(stage.mean_rows * (stage.mean_rows - 1) * threshold)
    else:
        squared_norm, m, n = stage.gamma**2 + radius**2, stage.rows_out, rows - pilot.rows
        order, shift = n - 1, 2 * radius / n * math.sqrt(m / (1 - m / n) / (threshold - squared_norm))
    leverage = squared_norm / (threshold - squared_norm)
    mixing = Mixing(rows=m, dimension=2, order=order, leverage=leverage, shift=shift, eta=stage.mixing.eta)
    spent = (
        max(mixing.scatter_delta(rest), mixing.mean_delta(rest)) if sampler == PAIRS else mixing.delta(rest)
    )
    masses = np.exp(-np.abs(np.arange(-stage.test.noise.shift, stage.test.noise.shift + 1)) / call.scale)
    assert call.law == "laplace"
    assert call.sensitivity >= squared_norm
    assert 0.7e-6 < masses[: call.sensitivity].sum() / masses.sum() + spent <= 1e-6


@pytest.mark.parametrize("sampler", [BOUNDED, PAIRS])
def test_the_luckiest_noise_passes_no_table_below_the_threshold_that_was_accounted_for(sampler):
    study = gaussian_study(sampler, 2, rows=1)
    table = np.random.default_rng(0).standard_normal((min_rows(study), 2))
    _, stage = layout(study, len(table))

    def eigenvalue_and_pass(scale):
        randomness = SeededRandomness(0)
        randomness._discrete_laplace = lambda _, size: np.full(size, stage.test.noise.shift)
        drawn = sampler_for(study).draw(study, ArrayRows(scale * table), randomness)
        return randomness.calls[0].values[0], not drawn.declined

    at_threshold = math.sqrt(stage.threshold / eigenvalue_and_pass(1.0)[0])
    below, above = (eigenvalue_and_pass(at_threshold * factor) for factor in (0.99, 1.01))
    assert below[0] < stage.threshold <= above[0]
    assert (below[1], above[1]) == (False, True)


@pytest.mark.parametrize("sampler", [KNOWN, BOUNDED, PAIRS, UNBOUNDED])
def test_no_row_serves_two_steps_that_each_spend_the_whole_budget(sampler, monkeypatch):
    study = gaussian_study(sampler, 1, centre=None, epsilon=8.0, rows=3)
    table = np.random.default_rng(0).standard_normal((4 * min_rows(study), 1))
    pilot, stage = layout(study, len(table))
    used, points = [], Ball.points

    def run(_, held, frame, randomness):
        used.append(held)
        return frame

    monkeypatch.setattr(pairs, "_PASS_ROWS", 1)
    monkeypatch.setattr(type(pilot), "run", run)
    monkeypatch.setattr(
        Ball, "points", lambda ball, batch, frame: used.append(batch) or points(ball, batch, frame)
    )
    sampler_for(study).draw(study, ArrayRows(table), SeededRandomness(0))
    expected = pilot.rows + 3 * stage.batch_size if sampler == PAIRS else len(table)
    assert len(np.unique(np.concatenate(used))) == sum(map(len, used)) == expected


def test_held_rows_are_a_fresh_shuffle_of_the_stage():
    table = np.arange(600_000.0)[:, None]
    held = hold_shuffled(ArrayRows(table), 1, SeededRandomness(0))
    np.testing.assert_array_equal(np.sort(held, axis=0), table)
    assert abs(np.corrcoef(held[:, 0], table[:, 0])[0, 1]) < 0.01
