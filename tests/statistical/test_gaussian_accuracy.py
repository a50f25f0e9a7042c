"""Over fresh tables, the rows are independent draws from the population."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
from scipy import stats

import aliquot
from aliquot.samplers import sampler_for
from support.gaussian import (
    ADDITIVE,
    BOUNDED,
    KNOWN,
    PAIRS,
    SAMPLERS,
    UNBOUNDED,
    awkward_root,
    draw,
    gaussian_study,
    layout,
    min_rows,
    rotated_root,
)
from support.randomness import SeededRandomness

RUNS = 400
MEAN = np.array([1e6, -3.0])
COVARIANCE = np.array([[1.5, 0.45], [0.45, 1.5]])
# Where it can, each sampler gives a large share of its rows, at which any dependence would show.
ROWS_IN = {KNOWN: 150, BOUNDED: 3_000, PAIRS: 16_000, ADDITIVE: 3_000, UNBOUNDED: 3_000}
LEVEL = 1e-4


@dataclass
class Trial:
    plan: object
    samples: list
    covariance: np.ndarray

    @property
    def whitened(self):
        whitening = np.linalg.inv(np.linalg.cholesky(self.covariance)).T
        return [(sample - MEAN) @ whitening for sample in self.samples if len(sample) > 2]


@cache
def run_trial(sampler, is_sorted):
    """Sorted tables have no centre given, so they also pass through each pilot."""
    centre = None if is_sorted else MEAN
    study = gaussian_study(sampler, 2, covariance=COVARIANCE, kappa=2.0, centre=centre, epsilon=10.0)
    generator, samples = np.random.default_rng([1, is_sorted]), []
    for seed in range(RUNS):
        table = generator.standard_normal((ROWS_IN[sampler], 2)) @ np.linalg.cholesky(COVARIANCE).T + MEAN
        samples.append(draw(study, table[table[:, 0].argsort()] if is_sorted else table, seed))
    plan = aliquot.plan(study, ROWS_IN[sampler])
    return Trial(plan, samples, COVARIANCE + plan.details.get("noise", 0) ** 2 * np.eye(2))


@pytest.fixture(
    params=[(s, o) for s in SAMPLERS for o in (False, True)], ids=lambda p: f"{p[0]}-sorted={p[1]}"
)
def trial(request):
    return run_trial(*request.param)


def test_rows_have_the_populations_law(trial):
    rows = np.concatenate([sample[:50] for sample in trial.whitened])
    assert len(rows) > 1_500
    for projection in (rows[:, 0], rows[:, 1], rows.sum(axis=1) / np.sqrt(2)):
        assert stats.kstest(projection, "norm").pvalue > LEVEL
    assert stats.kstest((rows**2).sum(axis=1), stats.chi2(2).cdf).pvalue > LEVEL


def test_rows_are_independent_of_each_other(trial):
    samples = trial.whitened
    means = np.array([sample.sum(axis=0) / np.sqrt(len(sample)) for sample in samples])
    energy = stats.chi2.cdf((means**2).sum(), means.size)
    assert LEVEL < energy < 1 - LEVEL
    scatters = [stats.chi2.cdf(((s - s.mean(axis=0)) ** 2).sum(), 2 * len(s) - 2) for s in samples]
    assert stats.kstest(scatters, "uniform").pvalue > LEVEL
    neighbours = np.concatenate([(sample[:-1] * sample[1:]).ravel() for sample in samples])
    assert abs(neighbours.mean()) < 4 / np.sqrt(len(neighbours))


def test_t_intervals_and_regression_intervals_cover(trial):
    samples = [sample - MEAN for sample in trial.samples if len(sample) > 2]
    counts = np.array([len(sample) for sample in samples])
    means = np.array([sample[:, 0].mean() / sample[:, 0].std(ddof=1) for sample in samples]) * np.sqrt(counts)
    xx, xy, _, yy = np.array([np.cov(sample.T).ravel() for sample in samples]).T
    slopes = (xy / xx - COVARIANCE[0, 1] / COVARIANCE[0, 0]) / np.sqrt((yy - xy**2 / xx) / xx / (counts - 2))
    for statistic, freedom in ((means, counts - 1), (slopes, counts - 2)):
        covered = np.abs(statistic) <= stats.t.ppf(0.975, freedom)
        assert stats.binomtest(int(covered.sum()), len(covered), 0.95).pvalue > 10 * LEVEL


def test_declining_is_within_alpha(trial):
    assert 1 - sum(map(len, trial.samples)) / (RUNS * trial.plan.rows_out) <= trial.plan.alpha


@pytest.mark.parametrize("sampler", [BOUNDED, PAIRS, UNBOUNDED])
def test_declining_is_within_alpha_at_the_fewest_rows_and_the_worst_promised_population(sampler):
    study = gaussian_study(sampler, 2, radius=2.0, epsilon=3.0)
    generator = np.random.default_rng(2)
    tables = (generator.standard_normal((min_rows(study), 2)) + np.array([2, 0]) for _ in range(200))
    assert np.mean([len(draw(study, table, seed)) == 0 for seed, table in enumerate(tables)]) <= 0.05


def pilot_failures(study, rows_in, roots):
    """The share of pilots that decline, or whose frame breaks what they promise the main stage."""
    pilot, generator, failures = layout(study, rows_in)[0], np.random.default_rng(3), []
    for seed, root in enumerate(roots):
        mean = 1e6 + generator.uniform(0, 100, len(root))
        held = generator.standard_normal((pilot.rows, len(root))) @ root + mean
        frame = pilot.run(held, sampler_for(study).frame(study), SeededRandomness(seed))
        if frame is None:
            failures.append(True)
            continue
        variances = np.linalg.svd(root @ frame.whitening, compute_uv=False) ** 2
        is_round = 1 - 1e-9 <= variances.min() <= variances.max() <= pilot.population.kappa + 1e-9
        offset = np.linalg.norm((mean - frame.centre) @ frame.whitening)
        failures.append(not is_round or offset > pilot.population.radius)
    return np.mean(failures)


def test_the_rough_mean_lands_within_its_radius():
    study = gaussian_study(KNOWN, 5, centre=None)
    assert pilot_failures(study, min_rows(study), [np.eye(5)] * 400) <= 0.01


@pytest.mark.parametrize(("d", "epsilon", "runs"), [(1, 1.0, 200), (3, 10.0, 200), (10, 1.0, 30)])
def test_slip_the_preconditioner_puts_the_covariance_between_one_and_kappa(d, epsilon, runs):
    study, generator = gaussian_study(UNBOUNDED, d, epsilon=epsilon), np.random.default_rng(4)
    roots = [awkward_root(d, generator) * generator.uniform(1, 16, d) for _ in range(runs)]
    assert pilot_failures(study, min_rows(study), roots) <= 0.01


@pytest.mark.parametrize("variances", [(1, 1, 1), (1, 1, 100), (1, 100, 100), (100, 100, 100)])
def test_the_preconditioner_whitens_any_covariance_that_kappa_allows(variances):
    study, generator = gaussian_study(BOUNDED, 3, kappa=100.0, epsilon=3.0), np.random.default_rng(5)
    roots = [rotated_root(np.array(variances), generator) for _ in range(50)]
    assert pilot_failures(study, min_rows(study), roots) <= 0.02
