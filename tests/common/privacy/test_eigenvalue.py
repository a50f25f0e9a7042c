import numpy as np
import pytest

from aliquot.privacy.eigenvalue import EigenvalueTest
from support.audit import audited_epsilon
from support.randomness import SeededRandomness

TEST = EigenvalueTest(terms=1000, dimension=2, squared_norm=9.5, epsilon=1.0, delta=1e-3)


def passes(smallest, threshold, count=4000, seed=0, noise_factor=1.0):
    matrices = np.tile(np.diag([5000.0, smallest]), (count, 1, 1))
    return TEST.passes(matrices, threshold, SeededRandomness(seed, noise_factor))


def test_slip_a_small_eigenvalue_never_passes_and_a_large_one_always_does():
    assert not passes(499.999, 500).any()
    assert passes(501 + 2 * TEST.noise.shift, 500).all()


def test_slip_the_fraction_of_the_eigenvalue_reaches_nothing():
    threshold = 600 - TEST.noise.shift
    assert 0.4 < passes(600.01, threshold).mean() < 0.6
    assert (passes(600.01, threshold) == passes(600.99, threshold)).all()


def test_the_sensitivity_is_rounded_up_past_the_numerical_error():
    assert TEST.noise.sensitivity == 10
    whole = EigenvalueTest(terms=1000, dimension=2, squared_norm=9.0, epsilon=1.0, delta=1e-3)
    assert whole.noise.sensitivity == 10


def test_the_planned_threshold_fails_within_its_risk():
    assert 0.02 < 1 - passes(600.0, TEST.threshold_for(600.0, 0.05), count=20_000).mean() < 0.05


@pytest.mark.parametrize(("noise_factor", "private"), [(1.0, True), (0.5, False)])
def test_audit(noise_factor, private):
    threshold = 610 - TEST.noise.shift
    first, second = (
        passes(value, threshold, 20_000, seed, noise_factor) for seed, value in enumerate((600.6, 610.1))
    )
    assert (audited_epsilon(first, second, TEST.delta) <= TEST.epsilon) == private
