import math

import numpy as np
import pytest
from dp_accounting.pld import privacy_loss_distribution
from scipy import stats

from aliquot.privacy.randomness import Randomness
from aliquot.privacy.truncated_laplace import TruncatedLaplace
from support.randomness import SeededRandomness

CASES = [(1, 1.0, 1e-6), (7, 0.3, 1e-4), (40, 0.2, 5e-7), (5, 8.0, 1e-3), (3, 0.01, 1e-2)]


def masses(noise, shift=None, scale=None):
    shift = shift or noise.shift
    weights = np.exp(-np.abs(np.arange(-shift, shift + 1)) / (scale or noise.scale))
    return weights / weights.sum()


def exact_delta(mass, move, epsilon):
    padding = np.zeros(move)
    return np.maximum(np.append(mass, padding) - math.exp(epsilon) * np.append(padding, mass), 0).sum()


@pytest.mark.parametrize(("sensitivity", "epsilon", "delta"), CASES)
def test_every_move_within_the_sensitivity_is_private_and_half_the_noise_is_not(sensitivity, epsilon, delta):
    noise = TruncatedLaplace(sensitivity, epsilon, delta)
    assert all(exact_delta(masses(noise), move, epsilon) <= delta for move in range(1, sensitivity + 1))
    assert exact_delta(masses(noise, noise.shift // 2, noise.scale / 2), sensitivity, epsilon) > delta


@pytest.mark.parametrize(("sensitivity", "epsilon", "delta"), CASES)
def test_the_support_is_tight_and_no_wider_than_the_papers(sensitivity, epsilon, delta):
    noise = TruncatedLaplace(sensitivity, epsilon, delta)
    assert noise.shift <= math.ceil(sensitivity * (1 + math.log(1 / delta) / epsilon))
    assert exact_delta(masses(noise, noise.shift - 2), sensitivity, epsilon) > delta


def test_agrees_with_dp_accounting():
    noise = TruncatedLaplace(7, 0.3, 1e-4)
    logs = dict(enumerate(np.log(masses(noise))))
    losses = privacy_loss_distribution.from_two_probability_mass_functions(
        logs, {point + 7: log for point, log in logs.items()}, value_discretization_interval=1e-5
    )
    assert 0.9e-4 < losses.get_delta_for_epsilon(0.3 + 1e-5) <= 1e-4


def fit(noise, randomness, count):
    drawn = noise.release(np.full(count, 100, np.int64), randomness) - 100
    assert -2 * noise.shift <= drawn.min() <= drawn.max() <= 0
    observed = np.bincount(drawn + 2 * noise.shift, minlength=2 * noise.shift + 1)
    return stats.chisquare(observed, count * masses(noise)).pvalue


def test_noise_has_the_stated_law_and_half_of_it_does_not():
    noise = TruncatedLaplace(4, 1.0, 0.05)
    assert fit(noise, SeededRandomness(0), 20_000) > 0.001
    assert fit(noise, SeededRandomness(0, noise_factor=0.5), 20_000) < 1e-9


def test_the_exact_sampler_gives_the_same_law():
    assert fit(TruncatedLaplace(4, 1.0, 0.05), Randomness(), 4_000) > 1e-9


def test_slip_the_exponent_is_divided_by_the_sensitivity():
    noise = TruncatedLaplace(40, 0.2, 5e-7)
    as_printed = masses(noise, scale=1 / noise.epsilon)
    assert exact_delta(as_printed, 40, 0.2) > 0.9
    drawn = noise.release(np.zeros(5_000, np.int64), SeededRandomness(1))
    assert drawn.std() == pytest.approx(math.sqrt(2) * 40 / 0.2, rel=0.06)


@pytest.mark.parametrize("risk", [0.3, 0.01, 1e-5, 1e-12])
def test_shortfall_is_exceeded_no_more_often_than_its_risk(risk):
    noise = TruncatedLaplace(7, 0.3, 1e-6)
    assert masses(noise)[: 2 * noise.shift - noise.shortfall(risk)].sum() <= risk


def test_a_tiny_epsilon_with_a_large_delta_needs_few_tries():
    randomness = SeededRandomness(0)
    TruncatedLaplace(30, 3e-6, 0.007).release(np.zeros(1, np.int64), randomness)
    assert len(randomness.calls) < 200
