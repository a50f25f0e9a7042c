"""Privacy budgets, added without rounding."""

from dataclasses import dataclass
from fractions import Fraction
from typing import Self


@dataclass(frozen=True)
class Cost:
    """An (ε, δ) pair. Studies compose by addition, which holds however each was chosen."""

    epsilon: Fraction = Fraction(0)
    delta: Fraction = Fraction(0)

    @classmethod
    def of(cls, epsilon: float | str, delta: float | str) -> Self:
        """The numbers as written in decimal, so that three studies of 0.1 fit a budget of 0.3."""
        return cls(Fraction(str(epsilon)), Fraction(str(delta)))

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(self.epsilon + other.epsilon, self.delta + other.delta)

    def left_after(self, spent: "Cost") -> "Cost":
        """Never negative, though a lowered budget or a recovery can leave a table overdrawn."""
        return Cost(
            max(Fraction(0), self.epsilon - spent.epsilon), max(Fraction(0), self.delta - spent.delta)
        )

    def fits(self, limit: "Cost") -> bool:
        return self.epsilon <= limit.epsilon and self.delta <= limit.delta

    def __str__(self) -> str:
        return f"epsilon {float(self.epsilon):.12g}, delta {float(self.delta):.12g}"
