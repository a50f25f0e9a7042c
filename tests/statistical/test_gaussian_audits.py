"""Attacks on neighbours with an extreme row: each sampler withstands them, and a weakened one does not."""

from dataclasses import replace

import numpy as np
import pytest

from aliquot.privacy.gaussian import largest_mu
from aliquot.rows import ArrayRows
from aliquot.samplers import sampler_for
from aliquot.samplers.gaussian.frame import Frame
from aliquot.samplers.gaussian.preconditioner import SecondMoment
from aliquot.samplers.gaussian.truncation import PRODUCT_GRID, Ball
from support.audit import audited_epsilon
from support.gaussian import (
    ADDITIVE,
    BOUNDED,
    KNOWN,
    PAIRS,
    UNBOUNDED,
    FixedStages,
    gaussian_study,
    layout,
    min_rows,
)

EPSILON, DELTA = 1.0, 0.01


def study_of(sampler):
    return gaussian_study(sampler, 1, epsilon=EPSILON, delta=DELTA, alpha=0.3)


def audit(release, others, rows, statistic, runs, noise_factor=1.0):
    """A lower bound on the ε of `release`, between `others` with one of `rows` and with the other."""
    observed = []
    for seed, row in enumerate(rows):
        table, randomness = ArrayRows(np.append(row, others)[:, None]), FixedStages(seed, noise_factor)
        outputs = (release(table, randomness) for _ in range(runs))
        observed.append([statistic(output) if len(output) else -1.0 for output in outputs])
    return audited_epsilon(*observed, DELTA)


def release_of(study, count, weaken=lambda stage: stage):
    sampler = sampler_for(study)
    pilot, stage = layout(study, count)
    sampler.layout = lambda *_: (pilot, weaken(stage))
    return lambda rows, randomness: sampler.draw(study, rows, randomness).values


def mean_square(values):
    return np.mean(values**2)


def without_truncation(stage):
    return replace(stage, ball=replace(stage.ball, radius=200 * stage.ball.radius))


def without_the_test(stage):
    return replace(stage, threshold=-(10**9))


@pytest.mark.parametrize(("sampler", "factor"), [(KNOWN, 10), (ADDITIVE, 1)])
@pytest.mark.parametrize(("noise_factor", "private"), [(1.0, True), (0.5, False)])
def test_half_the_noise_is_caught(sampler, factor, noise_factor, private):
    study = study_of(sampler)
    count = factor * min_rows(study)
    found = audit(release_of(study, count), np.zeros(count - 1), (-1e6, 1e6), np.mean, 2_500, noise_factor)
    assert (found <= EPSILON) == private


@pytest.mark.parametrize("sampler", [BOUNDED, PAIRS, UNBOUNDED])
def test_missing_truncation_is_caught(sampler):
    study = study_of(sampler)
    count = 3 * min_rows(study) if sampler == UNBOUNDED else min_rows(study)
    others = np.random.default_rng(0).standard_normal(count - 1)
    honest, weakened = release_of(study, count), release_of(study, count, without_truncation)
    assert audit(honest, others, (0.0, 1e6), mean_square, 300) <= EPSILON
    assert audit(weakened, others, (0.0, 1e6), mean_square, 120) > EPSILON


@pytest.mark.parametrize("sampler", [BOUNDED, PAIRS])
def test_a_missing_eigenvalue_test_is_caught(sampler):
    study = study_of(sampler)
    count = min_rows(study)
    others = np.random.default_rng(0).normal(0, 0.003, count - 1)
    assert audit(release_of(study, count), others, (0.0, 1e6), mean_square, 200) <= EPSILON
    assert audit(release_of(study, count, without_the_test), others, (0.0, 1e6), mean_square, 200) > EPSILON


def test_too_many_mixed_rows_are_caught():
    study = study_of(BOUNDED)
    count = 2 * min_rows(study)
    others = np.random.default_rng(0).standard_normal(count - 1)
    greedy = release_of(study, count, lambda stage: replace(stage, rows_out=count * 9 // 10))
    assert audit(release_of(study, count), others, (0.0, 1e6), mean_square, 800) <= EPSILON
    assert audit(greedy, others, (0.0, 1e6), mean_square, 800) > EPSILON


@pytest.mark.parametrize(("noise_factor", "private"), [(1.0, True), (0.5, False)])
def test_half_the_noise_on_a_second_moment_is_caught(noise_factor, private):
    moment = SecondMoment(Ball(2, 3.0, PRODUCT_GRID), largest_mu(EPSILON, DELTA))
    frame, observed = Frame.scaled(np.zeros(2), np.ones(2)), []
    for seed, row in enumerate(([1e6, 0.0], [0.0, 1e6])):
        rows, randomness = ArrayRows(np.array([row])), FixedStages(seed, noise_factor)
        observed.append(
            [np.diff(moment.estimate(rows, frame, randomness).diagonal())[0] for _ in range(2_500)]
        )
    assert (audited_epsilon(*observed, DELTA) <= EPSILON) == private
