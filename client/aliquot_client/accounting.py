"""Privacy budgets, added without rounding. Proof: docs/proofs/accounting.md."""

import math
from contextlib import suppress
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Literal, Self

from aliquot.errors import AliquotError
from aliquot.privacy.risk import best_guess_for
from aliquot.samplers import sampler_for
from aliquot.study import Study

Accounting = Literal["linear", "gaussian"]

_SHOWN_DECIMALS = 3


@dataclass(frozen=True)
class Cost:
    """Of one study, or the sum over several."""

    epsilon: Fraction = Fraction(0)
    delta: Fraction = Fraction(0)
    mu_squared: Fraction | None = field(default=None, compare=False)
    """None unless every study in the sum is Gaussian private."""

    @classmethod
    def of(cls, epsilon: float | str, delta: float | str, mu: float | None = None) -> Self:
        """ε and δ as written in decimal, so that three studies of 0.1 fit a budget of 0.3."""
        return cls(Fraction(str(epsilon)), Fraction(str(delta)), None if mu is None else Fraction(mu) ** 2)

    @property
    def mu(self) -> float | None:
        return None if self.mu_squared is None else math.sqrt(self.mu_squared)

    def __add__(self, other: "Cost") -> "Cost":
        ours, theirs = self.mu_squared, other.mu_squared
        mu_squared = None if ours is None or theirs is None else ours + theirs
        return Cost(self.epsilon + other.epsilon, self.delta + other.delta, mu_squared)

    def left_after(self, spent: "Cost") -> "Cost":
        """Never negative, though a lowered budget or a recovery can leave a table overdrawn."""
        return Cost(
            max(Fraction(0), self.epsilon - spent.epsilon), max(Fraction(0), self.delta - spent.delta)
        )

    def fits(self, limit: "Cost") -> bool:
        return self.epsilon <= limit.epsilon and self.delta <= limit.delta

    def __str__(self) -> str:
        return f"epsilon {float(self.epsilon):.12g}, delta {float(self.delta):.12g}"


NOTHING = Cost(mu_squared=Fraction(0))


@dataclass(frozen=True)
class Budget:
    """A table's budget or the site's cap. Only `holds` decides anything; the rest is for display."""

    epsilon: float
    delta: float
    accounting: Accounting = "linear"

    @property
    def whole(self) -> Cost:
        if self.accounting == "linear":
            return Cost.of(self.epsilon, self.delta)
        # Imported here, so that an idle daemon does without SciPy.
        from aliquot.privacy.gaussian import largest_mu

        return Cost.of(self.epsilon, self.delta, largest_mu(self.epsilon, self.delta))

    def holds(self, total: Cost) -> bool:
        """Linear accounting bounds the sums of ε and of δ. Gaussian accounting bounds the sum of μ²."""
        whole = self.whole
        if whole.mu_squared is None:
            return total.fits(whole)
        return total.mu_squared is not None and total.mu_squared <= whole.mu_squared

    def used(self, spent: Cost) -> Cost:
        """What `spent` amounts to under this accounting, rounded up."""
        if self.accounting == "linear" or spent.mu_squared is None:
            return Cost(spent.epsilon, spent.delta)
        return self._at_our_delta(spent.mu_squared, up=True)

    def left(self, spent: Cost) -> Cost:
        """The most that one more study could cost, rounded down."""
        whole = self.whole
        if whole.mu_squared is None:
            return whole.left_after(spent)
        if spent.mu_squared is None or spent.mu_squared >= whole.mu_squared:
            return NOTHING
        rest = whole.mu_squared - spent.mu_squared
        return self._at_our_delta(rest, up=False) if spent.mu_squared else whole

    def _at_our_delta(self, mu_squared: Fraction, *, up: bool) -> Cost:
        from scipy.optimize import brentq

        from aliquot.privacy.gaussian import delta_at

        if not mu_squared:
            return NOTHING
        mu, epsilon = math.sqrt(mu_squared), 0.0
        if delta_at(mu, 0) > self.delta:
            epsilon = brentq(lambda guess: delta_at(mu, guess) - self.delta, 0, mu * (mu / 2 + 40))
        steps = (math.ceil if up else math.floor)(epsilon * 10**_SHOWN_DECIMALS)
        return Cost(Fraction(steps, 10**_SHOWN_DECIMALS), Fraction(str(self.delta)), mu_squared)


def gaussian_mu(study: Study) -> float | None:
    """None too for a study that its sampler cannot calibrate: it is then refused, or added linearly."""
    with suppress(AliquotError, ArithmeticError, ValueError):
        return sampler_for(study).gaussian_mu(study)
    return None


def attacker_success(cost: Cost) -> float:
    return best_guess_for(float(cost.epsilon), float(cost.delta), cost.mu)
