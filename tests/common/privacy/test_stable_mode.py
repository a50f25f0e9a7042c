import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aliquot.privacy.gaussian import largest_mu
from aliquot.privacy.stable_mode import StableModes
from support.audit import audited_epsilon
from support.randomness import SeededRandomness

BINS = st.sampled_from([-1.0, -0.0, 0.0, 2.0, 1e308, math.nan, math.inf])


def release(modes, histograms, seed=0, noise_factor=1.0):
    randomness = SeededRandomness(seed, noise_factor)
    return *modes.release(map(np.array, histograms), randomness), randomness.calls[0]


def test_releases_a_clear_mode_and_withholds_a_tie_a_lone_row_and_nothing():
    histograms = [[1e9] * 300 + [4.0] * 20, [1.0] * 160 + [2.0] * 160, [7.0], [math.nan] * 320]
    modes, _, _ = release(StableModes(4, 0.3, 1e-6), histograms)
    np.testing.assert_array_equal(modes, [1e9, math.nan, math.nan, math.nan])


@given(st.lists(BINS, max_size=12), BINS, BINS)
def test_a_lead_moves_by_its_sensitivity_and_is_small_where_the_mode_changes(others, one, other):
    # With next to no noise and no threshold, the release shows the true mode wherever the lead is above 2.
    modes = StableModes(1, 1e6, 0.4)
    (first, _, call), (second, _, other_call) = (release(modes, [[row, *others]]) for row in (one, other))
    assert abs(call.values - other_call.values) <= call.sensitivity
    if not np.isnan(first + second):
        assert first.tobytes() == second.tobytes()
    if max(call.values, other_call.values) > 2 * call.sensitivity:
        assert first.tobytes() == second.tobytes()


def test_a_lead_of_two_passes_within_delta():
    modes = StableModes(20, 0.5, 1e-6)
    points = np.arange(-12 * int(modes.mechanism.scale), 12 * int(modes.mechanism.scale))
    masses = np.exp(-((points / modes.mechanism.scale) ** 2) / 2)
    _, _, call = release(modes, [[1.0, 1.0]] * 20)
    passing = masses[call.values[0] + points >= modes.threshold].sum() / masses.sum()
    assert 0.9e-6 < 20 * passing <= 1e-6


def test_the_needed_mu_withholds_within_its_risk():
    modes = StableModes(2000, StableModes.mu_needed(2000, 1e-6, 400, 0.05), 1e-6)
    assert 0.02 < np.isnan(release(modes, [[3.0] * 400] * 2000)[0]).mean() < 0.06


@pytest.mark.parametrize(("noise_factor", "private"), [(1.0, True), (0.5, False)])
def test_audit(noise_factor, private):
    # Side by side, each of many histograms has the noise that one alone would have.
    runs = 6000
    modes = StableModes(runs, largest_mu(1.0, 0.01) * math.sqrt(runs), 0.01)
    first, second = (
        release(modes, [[0.0] * 5 + [1.0, row]] * runs, seed, noise_factor)[1]
        for seed, row in enumerate((0.0, 1.0))
    )
    assert (audited_epsilon(first, second, 0.01) <= 1.0) == private
