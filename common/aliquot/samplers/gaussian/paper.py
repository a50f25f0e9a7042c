"""The rows for one sample with the paper's own constants. Those it leaves unnamed are taken as 1."""

import math
from collections.abc import Callable
from dataclasses import replace

from aliquot.samplers.gaussian.tails import Population

Complexity = Callable[[Population, float, float, float], int]
"""Rows for one sample, from the population, ε, δ and α."""


def known_rows(population: Population, epsilon: float, delta: float, alpha: float) -> int:
    """Theorem 4.2."""
    return 1 + math.ceil(
        10 * _clipping_radius(population, epsilon, delta, alpha) * math.sqrt(math.log(2 / delta)) / epsilon
    )


def bounded_rows(population: Population, epsilon: float, delta: float, alpha: float) -> int:
    """Theorem 4.3: n₁ + 2n₂, with n₁ = n₂."""
    radius = _clipping_radius(population, epsilon, delta, alpha)
    return 3 * math.ceil(1e4 * radius**2 * math.log(10 / delta) / epsilon)


def additive_rows(population: Population, epsilon: float, delta: float, alpha: float) -> int:
    """Theorem C.1: n₁ + 2n₂, with n₁ = n₂."""
    d = population.dimension
    logs = max(1.0, math.log(2 * d * math.log(2 / delta) / (alpha * epsilon)))
    radius = population.radius + 1e4 * population.kappa * math.sqrt(d * logs)
    variance = alpha / (4 * math.sqrt(d))
    return 3 * math.ceil(100 * radius**2 * math.log(2 / delta) / (variance * epsilon**2))


def unbounded_rows(dimension: int, epsilon: float, delta: float, alpha: float) -> int:
    """Lemma B.2: a learner of accuracy 0.001 (Theorem B.3), then Theorem 4.3 with κ = 4."""
    learner = math.ceil(dimension**2 * (1e6 + 1e3 / (epsilon / 2)))
    return learner + bounded_rows(Population(dimension, 4.0, 1.0), epsilon / 2, delta / 2, alpha / 2)


def with_any_mean(
    rows: Complexity, population: Population, epsilon: float, delta: float, alpha: float
) -> int:
    """`rows` itself where the mean is bounded, and else Lemma 4.1 around it."""
    if math.isfinite(population.radius):
        return rows(population, epsilon, delta, alpha)
    root = math.sqrt(population.dimension)
    pilot = math.ceil(max(root / (epsilon / 2), 100 * math.log(4 / alpha)))
    centred = replace(population, radius=10 * population.kappa * root)
    return pilot + rows(centred, epsilon / 2, delta / 2, alpha / 2)


def _clipping_radius(population: Population, epsilon: float, delta: float, alpha: float) -> float:
    logs = max(0.0, math.log(2 * math.log(2 / delta) / (alpha * epsilon)))
    return population.radius + 1e4 * population.kappa * math.sqrt(population.dimension + logs)
