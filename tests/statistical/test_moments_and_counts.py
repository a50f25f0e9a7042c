"""Audits and coverage of `gaussian-moments`, of noisy counts, and of `gaussian-known` with clipping."""

import math

import numpy as np
import pytest
from scipy import stats

import aliquot
from aliquot.privacy.gaussian import largest_mu
from aliquot.rows import ArrayRows
from aliquot.samplers.gaussian.frame import Frame
from aliquot.samplers.gaussian.moments.meter import SLICES, Budget, Meter
from aliquot.samplers.product import counts
from support.audit import audited_epsilon
from support.gaussian import KNOWN, draw, gaussian_study, moments_study
from support.product import draw_flags, flags_study, flags_table, planned_study
from support.randomness import SeededRandomness

EPSILON, DELTA = 1.0, 0.01
UNIT = Frame.scaled(np.zeros(2), np.ones(2))
at_full_and_half_noise = pytest.mark.parametrize(("noise_factor", "private"), [(1.0, True), (0.5, False)])


def audit(statistic, rows, noise_factor, delta=DELTA):
    observed = []
    for seed, row in enumerate(rows):
        table, randomness = ArrayRows(np.array([row], float)), SeededRandomness(seed, noise_factor)
        observed.append([statistic(table, randomness) for _ in range(1_500)])
    return audited_epsilon(*observed, delta)


# With a squared norm of 4, (1, z) and (1, z′) are at right angles where z·z′ = −1.
ONE, OTHER = np.array([2.0, 0.0]), np.array([-0.5, math.sqrt(3.75)])
CHANGE = (np.outer(ONE, ONE) - np.outer(OTHER, OTHER)) * [[25, 49], [0, 25]]


def along_the_change(meter):
    moments = meter.moments(UNIT, 4.0, SLICES)
    return 49 * (ONE - OTHER) @ moments.first + (CHANGE * moments.second).sum()


RELEASES = {
    "mean": (lambda meter: meter.mean(UNIT, 3.0, SLICES)[0], (-1e6 * ONE, 1e6 * ONE)),
    "moments": (along_the_change, (1e6 * ONE, 1e6 * OTHER)),
    "clipped": (lambda meter: meter.clipped_share(UNIT, 4.0, SLICES)[0], (0 * ONE, 1e6 * ONE)),
}


@at_full_and_half_noise
@pytest.mark.parametrize("name", RELEASES)
def test_half_the_noise_on_a_release_is_caught(name, noise_factor, private):
    (release, rows), mu = RELEASES[name], largest_mu(EPSILON, DELTA)
    found = audit(lambda table, noise: release(Meter(table, Budget(mu), noise)), rows, noise_factor)
    assert (found <= EPSILON) == private


@at_full_and_half_noise
@pytest.mark.parametrize(("d", "delta"), [(1, 0.0), (16, DELTA)])
def test_half_the_noise_on_the_counts_is_caught(d, delta, noise_factor, private):
    study, observed = flags_study(d, delta=delta), []
    assert counts.noise_for(study).is_gaussian == (delta > 0)
    for seed, cell in enumerate((np.nan, 1e308)):
        randomness = SeededRandomness(seed, noise_factor)
        counts.draw_bits(study, ArrayRows(np.full((1, d), cell)), 1, randomness)
        (call,) = randomness.calls
        add = randomness.add_gaussian if delta else randomness.add_laplace
        many = add(np.tile(call.values, (20_000, 1)), sensitivity=call.sensitivity, scale=call.scale)
        observed.append(many.sum(axis=1))
    assert (audited_epsilon(*observed, delta) <= EPSILON) == private


@pytest.mark.full
@at_full_and_half_noise
def test_the_rows_of_noisy_counts_pass_and_fail_at_half_the_noise(noise_factor, private):
    study, observed = planned_study([0.5], alpha=0.5), []
    assert aliquot.plan(study, 40).rows_out == 40
    for seed in (0, 1):
        table, randomness = (np.arange(40.0) < 20 + seed)[:, None] * 1.0, SeededRandomness(seed, noise_factor)
        observed.append([draw_flags(study, table, randomness).sum() for _ in range(1_200)])
    assert (audited_epsilon(*observed, 0) <= EPSILON) == private


def means_covered(samples, means):
    return np.mean(
        [
            np.abs(sample.mean(axis=0) - means) * math.sqrt(len(sample))
            <= stats.t.isf(0.025, len(sample) - 1) * sample.std(axis=0, ddof=1)
            for sample in samples
        ]
    )


@pytest.mark.full
@pytest.mark.parametrize("bounds", [(-6, 30), None])
def test_ordinary_intervals_cover_with_moments(bounds):
    study, generator = moments_study(6, bounds, epsilon=3.0), np.random.default_rng(0)
    samples = [draw(study, generator.standard_normal((1_500, 6)), seed) for seed in range(700)]
    assert sum(len(sample) == 0 for sample in samples) <= 7
    samples, slopes = [sample for sample in samples if len(sample)], []
    for sample in samples:
        r, freedom = np.corrcoef(sample.T)[np.triu_indices(6, 1)], len(sample) - 2
        slopes.append(np.abs(r) * np.sqrt(freedom / (1 - r**2)) <= stats.t.isf(0.025, freedom))
    assert 0.94 <= means_covered(samples, 0) <= 0.96
    assert 0.94 <= np.mean(slopes) <= 0.96


@pytest.mark.full
def test_ordinary_intervals_cover_with_clipping():
    study, mean, generator = gaussian_study(KNOWN, 10, radius=1.0), np.eye(10)[0], np.random.default_rng(0)
    samples = [draw(study, generator.standard_normal((300, 10)) + mean, seed) for seed in range(800)]
    assert 0.94 <= means_covered(samples, mean) <= 0.96


@pytest.mark.full
@pytest.mark.parametrize("planned", [np.geomspace(0.1, 0.5, 8), np.full(8, 0.5)], ids=["true", "too common"])
def test_ordinary_intervals_cover_with_noisy_counts(planned):
    study, actual, generator = planned_study(planned), np.geomspace(0.1, 0.5, 8), np.random.default_rng(0)
    samples = [
        draw_flags(study, flags_table(actual, 5_000, generator), SeededRandomness(s)) for s in range(600)
    ]
    assert 0.94 <= means_covered(samples, actual) <= 0.96
