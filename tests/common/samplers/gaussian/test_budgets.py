"""What the draws spend, worked out again from the noise that they ask for."""

import math

import numpy as np
import pytest
from dp_accounting.pld import privacy_loss_distribution

from aliquot.rows import ArrayRows
from aliquot.samplers import sampler_for
from aliquot.samplers.gaussian.pilot import hold_shuffled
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
    _, stage = layout(study, rows)
    call = calls_of(study, rows)[-1]
    rest = epsilon - call.sensitivity / call.scale
    if sampler == PAIRS:
        assert call.sensitivity >= 2 * stage.ball.radius**2
        spent = max(stage.mixing.scatter_delta(rest), stage.mixing.mean_delta(rest))
    else:
        assert call.sensitivity >= stage.gamma**2 + stage.ball.radius**2
        spent = stage.mixing.delta(rest)
    assert call.law == "laplace"
    assert 0.7e-6 < stage.test.delta + spent <= 1e-6


def test_held_rows_are_a_fresh_shuffle_of_the_stage():
    table = np.arange(600_000.0)[:, None]
    held = hold_shuffled(ArrayRows(table), 1, SeededRandomness(0))
    np.testing.assert_array_equal(np.sort(held, axis=0), table)
    assert abs(np.corrcoef(held[:, 0], table[:, 0])[0, 1]) < 0.01
