"""What a guarantee means for an attacker, as stewards and researchers are both told it."""

import math


def best_guess(epsilon: float, delta: float) -> float:
    """(e^ε + δ) / (e^ε + 1): the most often that anyone tells which of two equally likely records is held."""
    return min(1.0, (1 + delta * math.exp(-epsilon)) / (1 + math.exp(-epsilon)))


def percent_rounded_up(chance: float) -> str:
    return f"{math.ceil(chance * 1000) / 10:g}%"
