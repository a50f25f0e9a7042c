"""The accountant's bound against Monte Carlo on the exact density of the mixed rows."""

import math
from functools import cache

import numpy as np
import pytest
from scipy import stats

from aliquot.samplers.gaussian.bounded import mix, mixing_of
from support.gaussian import PAIRS, gaussian_study, layout, min_rows

N, D, RADIUS, GAMMA, RUNS = 300, 2, 3.0, 1.5, 4_000
# The extreme row leaves, crosses the ball, turns through a right angle, or arrives.
NEIGHBOURS = [((3, 0), (0, 0)), ((3, 0), (-3, 0)), ((3, 0), (0, 3)), ((0, 0), (3, 0))]


def table_with(row):
    angles = np.linspace(0, 2 * np.pi, N - 1, endpoint=False)
    return np.vstack([np.column_stack([np.cos(angles), 2 * np.sin(angles)]), row])


def moments(table):
    return table.mean(axis=0), (N - 1) * np.cov(table.T)


def log_density(samples, table):
    """Of Y, up to a constant that is the same for every table."""
    (mean, scatter), m = moments(table), samples.shape[1]
    middles = samples.mean(axis=1, keepdims=True)
    mixed = samples - middles + (middles - mean) / math.sqrt(1 - m / N)
    left = np.linalg.eigvalsh(scatter - mixed.transpose(0, 2, 1) @ mixed)
    power = (N - 1 - m - D - 1) / 2
    inside = power * np.log(np.maximum(left, 1e-300)).sum(axis=1)
    return np.where(left[:, 0] > 0, inside - (power + m / 2) * np.linalg.slogdet(scatter)[1], -np.inf)


@cache
def samples_from(row, m):
    generator, (mean, scatter) = np.random.default_rng(0), moments(table_with(row))
    return np.array([mix(mean, scatter, N, m, generator) for _ in range(RUNS)])


def losses(one, other, m):
    return log_density(samples_from(one, m), table_with(one)) - log_density(
        samples_from(one, m), table_with(other)
    )


def measured_delta(one, other, m, epsilon):
    return np.maximum(-np.expm1(epsilon - losses(one, other, m)), 0).mean()


def bound(one, other, m, epsilon):
    """At the largest threshold that either table could pass."""
    augmented = [np.column_stack([np.full(N, GAMMA), table_with(row)]) for row in (one, other)]
    threshold = max(np.linalg.eigvalsh(rows.T @ rows)[0] for rows in augmented)
    return mixing_of(m, N, D, RADIUS, GAMMA, threshold, 1e-12).delta(epsilon)


@pytest.mark.parametrize(("one", "other"), NEIGHBOURS)
def test_the_density_is_that_of_the_rows_drawn(one, other):
    ratios = np.exp(-losses(one, other, 30))
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / math.sqrt(RUNS)


@pytest.mark.parametrize(("one", "other"), NEIGHBOURS)
@pytest.mark.parametrize("m", [1, 30])
def test_no_neighbours_exceed_the_bound(one, other, m):
    for epsilon in (0.02, 0.1, 0.3, 1.0):
        assert measured_delta(one, other, m, epsilon) <= bound(one, other, m, epsilon)


def test_the_bound_is_near_enough_that_more_rows_break_it():
    one, other = NEIGHBOURS[0]
    assert measured_delta(one, other, 180, 1.0) > bound(one, other, 30, 1.0)


def test_the_scalar_that_the_scatter_step_rests_on_has_its_beta_law():
    samples, (mean, scatter), m = samples_from((0, 0), 30), moments(table_with((0, 0))), 30
    middles = samples.mean(axis=1, keepdims=True)
    haar = (samples - middles + (middles - mean) / math.sqrt(1 - m / N)) / np.sqrt(scatter.diagonal())
    left = np.eye(D) - haar.transpose(0, 2, 1) @ haar
    scalar = 1 - np.linalg.det(left) / left[:, 1, 1]
    assert stats.kstest(scalar, stats.beta(m / 2, (N - 1 - m - D + 1) / 2).cdf).pvalue > 1e-3


@pytest.mark.parametrize("part", ["mean", "pairs"])
def test_one_row_from_pairs_stays_within_its_bound_at_the_threshold(part):
    study = gaussian_study(PAIRS, D, epsilon=3.0, delta=0.01, alpha=0.3)
    stage = layout(study, min_rows(study))[1]
    q, radius, epsilon = stage.pairs, stage.ball.radius, 0.05
    scatter = other = stage.threshold * np.eye(D)
    move = np.zeros(D)
    if part == "mean":
        move[0] = 2 * radius / stage.mean_rows / math.sqrt(1 - 1 / stage.mean_rows)
    else:
        other = scatter - np.diag([2 * radius**2, 0])
    normal = np.random.default_rng(0).standard_normal((200_000, D))
    lengths = np.sqrt((normal**2).sum(axis=1) + np.random.default_rng(1).chisquare(q - D, len(normal)))
    mixed = normal / lengths[:, None] * np.sqrt(scatter.diagonal())

    def log_density(points, matrix):
        inside = np.maximum(1 - (points**2 / matrix.diagonal()).sum(axis=1), 1e-300)
        return (q - D - 2) / 2 * np.log(inside) - np.linalg.slogdet(matrix)[1] / 2

    loss = log_density(mixed, scatter) - log_density(mixed - move, other)
    measured = np.maximum(-np.expm1(epsilon - loss), 0).mean()
    claimed = stage.mixing.mean_delta(epsilon) if part == "mean" else stage.mixing.scatter_delta(epsilon)
    assert 0.4 * claimed < measured <= claimed
