"""What a guarantee means for an attacker, as stewards and researchers are both told it."""

import math


def best_guess(epsilon: float, delta: float) -> float:
    """(e^ε + δ) / (e^ε + 1): the most often that anyone tells which of two equally likely records is held."""
    return min(1.0, (1 + delta * math.exp(-epsilon)) / (1 + math.exp(-epsilon)))


def best_guess_gaussian(mu: float) -> float:
    """Φ(μ/2): the same for a μ-Gaussian private release. Proof: docs/proofs/accounting.md."""
    return 0.5 * math.erfc(-mu / (2 * math.sqrt(2)))


def best_guess_for(epsilon: float, delta: float, mu: float | None) -> float:
    """The bound to show for a study, given `Sampler.gaussian_mu`."""
    return best_guess(epsilon, delta) if mu is None else best_guess_gaussian(mu)


def percent_rounded_up(chance: float) -> str:
    return f"{math.ceil(chance * 1000) / 10:g}%"
