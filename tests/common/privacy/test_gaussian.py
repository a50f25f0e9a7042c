import math

import mpmath
import numpy as np
import pytest
from dp_accounting.pld import privacy_loss_mechanism

from aliquot import limits
from aliquot.privacy.gaussian import GaussianMechanism, delta_at, largest_mu, split_mu
from aliquot.privacy.randomness import Randomness
from support.audit import audited_epsilon
from support.randomness import SeededRandomness


def test_the_check_value():
    assert largest_mu(1.0, 1e-6) == pytest.approx(0.23670, abs=1e-5)


@pytest.mark.parametrize(("mu", "epsilon"), [(0.05, 0.1), (0.2367, 1.0), (1.0, 3.0), (2.0, 10.0)])
def test_the_curve_agrees_with_dp_accounting(mu, epsilon):
    theirs = privacy_loss_mechanism.GaussianPrivacyLoss(1 / mu).get_delta_for_epsilon(epsilon)
    assert delta_at(mu, epsilon) == pytest.approx(theirs, rel=1e-6)


@pytest.mark.parametrize("epsilon", [limits.MIN_EPSILON / 10, limits.MIN_EPSILON, 1.0, limits.MAX_EPSILON])
@pytest.mark.parametrize("delta", [limits.MIN_POSITIVE_DELTA / 100, 1e-6, limits.MAX_DELTA])
def test_the_margin_covers_rounding_and_wastes_little(epsilon, delta):
    with mpmath.workdps(60):
        mu, slightly_less = mpmath.mpf(largest_mu(epsilon, delta)), mpmath.mpf(epsilon) - mpmath.mpf("1e-20")
        exact = mpmath.ncdf(mu / 2 - slightly_less / mu) - mpmath.exp(slightly_less) * mpmath.ncdf(
            -mu / 2 - slightly_less / mu
        )
        assert 0.9999 * delta < exact < delta * (1 - 1e-8)


def discrete_delta(scale, shift, epsilon):
    support = np.arange(-2_000, 2_001)
    law, shifted = (np.exp(-((support - centre) ** 2) / (2 * scale**2)) for centre in (0, shift))
    return np.maximum(law - math.exp(epsilon) * shifted, 0).sum() / law.sum()


@pytest.mark.parametrize("sensitivity", [1, 2, 7])
@pytest.mark.parametrize("epsilon", [0.3, 1.0, 2.0])
def test_the_discrete_law_meets_delta_and_half_the_noise_does_not(sensitivity, epsilon):
    scale = GaussianMechanism(sensitivity, largest_mu(epsilon, 1e-6)).scale
    assert discrete_delta(scale, sensitivity, epsilon) <= 1e-6
    assert discrete_delta(scale / 2, sensitivity, epsilon) > 1e-6


def test_the_continuous_scale_alone_would_not_do_for_whole_counts():
    assert discrete_delta(1 / largest_mu(1.0, 1e-6), 1, 1.0) > 1e-6


def test_parts_compose_to_no_more_than_the_whole():
    parts = split_mu(0.3, [1, 2, 7, 1e-3])
    assert 0.3 * (1 - 1e-12) < math.hypot(*parts) <= 0.3
    assert parts[1] ** 2 == pytest.approx(2 * parts[0] ** 2)


@pytest.mark.parametrize(("noise_factor", "caught"), [(1.0, False), (0.5, True)])
def test_an_audit_catches_halved_noise(noise_factor, caught):
    mechanism, randomness = GaussianMechanism(1_000, largest_mu(1.0, 0.01)), SeededRandomness(1, noise_factor)
    first, second = (mechanism.release(np.full(40_000, value), randomness) for value in (0, 1_000))
    assert (audited_epsilon(first, second, 0.01) > 1.0) == caught


def test_the_mechanism_adds_real_noise_at_its_scale():
    mechanism = GaussianMechanism(1_000, 0.5)
    noise = mechanism.release(np.full(4_000, 10**12), Randomness()) - 10**12
    # Nine standard errors, since this noise has no seed.
    assert noise.std() == pytest.approx(2_000, rel=0.1)
