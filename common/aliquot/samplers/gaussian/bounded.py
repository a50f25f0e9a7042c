"""`gaussian-bounded`: the paper's Algorithm 2, for many rows. Proof: docs/proofs/gaussian-bounded.md."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from aliquot.privacy.eigenvalue import EigenvalueTest
from aliquot.privacy.mixing import Mixing, rare_event_risk
from aliquot.privacy.randomness import Randomness
from aliquot.rows import Floats, Rows
from aliquot.samplers.base import Example
from aliquot.samplers.gaussian import paper, promises
from aliquot.samplers.gaussian.frame import Frame
from aliquot.samplers.gaussian.pilot import RISK_SHARE, Pilot
from aliquot.samplers.gaussian.preconditioner import preconditioners
from aliquot.samplers.gaussian.proposal import CLIP_RISK, NOISE_RISK, SCATTER_RISK, budget_splits
from aliquot.samplers.gaussian.staged import Stage, StagedSampler, Task
from aliquot.samplers.gaussian.tails import Population, chi_quantile, smallest_scatter
from aliquot.samplers.gaussian.truncation import PRODUCT_GRID, Ball
from aliquot.samplers.search import largest, smallest
from aliquot.study import Study

# Free to tune: the values of γ that are tried, and the share of a risk for the scatter and for the mean.
_GAMMA_POWERS = np.linspace(0, 1, 12)[:, None]
_SCATTER_SHARE, _MEAN_SHARE = 0.9, 0.1
# The grid on which rows come out. The proof's remarks on floating point rest on it.
_OUTPUT_STEP = 2.0**-16


def mixing_of(
    rows_out: int, rows_in: int, dimension: int, radius: float, gamma: float, threshold: float, eta: float
) -> Mixing:
    """What one replaced row can do to the mixed rows, given that λ_min(M) ≥ threshold."""
    squared_norm = gamma**2 + radius**2
    others = threshold - squared_norm
    return Mixing(
        rows=rows_out,
        dimension=dimension,
        order=rows_in - 1,
        leverage=squared_norm / others,
        shift=2 * radius / rows_in * math.sqrt(rows_out / (1 - rows_out / rows_in) / others),
        eta=eta,
    )


def mix(mean: Floats, scatter: Floats, rows_in: int, rows_out: int, generator: np.random.Generator) -> Floats:
    """Y_j = x̄ + Z_j − (1 − √(1 − m/n))·Z̄, where Z = G·(GᵀG + W)^(−1/2)·S^(1/2)."""
    d = len(mean)
    normal = generator.standard_normal((rows_out, d))
    # Bartlett's factor of W ~ Wishart(n − 1 − m, I).
    factor = np.tril(generator.standard_normal((d, d)), -1)
    factor += np.diag(np.sqrt(generator.chisquare(rows_in - 1 - rows_out - np.arange(d))))
    mixed = normal @ (matrix_power(normal.T @ normal + factor @ factor.T, -0.5) @ matrix_power(scatter, 0.5))
    mixed += mean - (1 - math.sqrt(1 - rows_out / rows_in)) * mixed.mean(axis=0)
    return mixed


def coarsened(whitened: Floats) -> Floats:
    """Mixed rows, in place, without their low bits: no choice of units or decimals can bring them back."""
    whitened /= _OUTPUT_STEP
    np.rint(whitened, out=whitened)
    whitened *= _OUTPUT_STEP
    return whitened


def matrix_power(matrices: Floats, power: float) -> Floats:
    """The symmetric power of one positive definite matrix, or of each in a stack."""
    values, axes = np.linalg.eigh(matrices)
    powered: Floats = (axes * values[..., None, :] ** power) @ np.swapaxes(axes, -1, -2)
    return powered


@dataclass(frozen=True, kw_only=True)
class BoundedStage(Stage):
    rows_out: int
    alpha: float
    ball: Ball
    gamma: float
    test: EigenvalueTest
    threshold: int
    mixing_epsilon: float
    mixing_delta: float

    @property
    def details(self) -> dict[str, float]:
        return {
            "clipping_radius": self.ball.radius,
            "eigenvalue_threshold": self.threshold,
            "test_epsilon": self.test.epsilon,
            "test_delta": self.test.delta,
        }

    @property
    def mixing(self) -> Mixing:
        n, d, eta = (
            self.test.terms,
            self.ball.dimension,
            rare_event_risk(self.mixing_epsilon, self.mixing_delta),
        )
        return mixing_of(self.rows_out, n, d, self.ball.radius, self.gamma, self.threshold, eta)

    @property
    def is_private(self) -> bool:
        if self.threshold <= self.test.squared_norm:
            return False
        return self.mixing.delta(self.mixing_epsilon) <= self.mixing_delta

    def relaxed(self) -> "BoundedStage":
        """The lowest threshold that allows these rows, so that a table near its promise is not declined."""
        lowest = smallest(lambda threshold: replace(self, threshold=threshold).is_private, 1, self.threshold)
        return replace(self, threshold=lowest or self.threshold)

    def draw(self, rows: Rows, frame: Frame, randomness: Randomness) -> Floats:
        whole_total, whole_products = self.ball.moments(rows, frame)
        total, products = whole_total / self.ball.unit, whole_products / self.ball.unit**2
        edge = self.gamma * total[None, :]
        augmented = np.block([[np.array([[self.gamma**2 * rows.count]]), edge], [edge.T, products]])
        if not self.test.passes(augmented[None], self.threshold, randomness)[0]:
            return np.empty((0, self.ball.dimension))
        mean = total / rows.count
        scatter = products - np.outer(total, mean)
        return coarsened(mix(mean, scatter, rows.count, self.rows_out, randomness.generator))


@dataclass(frozen=True)
class _Proposal:
    rows_out: float
    split: int
    gamma: float
    eigenvalue: float
    """A lower bound on λ_min(M), except with the probability set aside for it."""


def _propose(task: Task, radius: float) -> _Proposal:
    """The γ and the split of the budget that do best when each step is taken as a Gaussian shift."""
    n, population, risk = task.rows, task.population, SCATTER_RISK * task.risk
    variance = smallest_scatter(population.dimension, n - 1, _SCATTER_SHARE * risk) / n
    offset = population.radius + chi_quantile(population.dimension, _MEAN_SHARE * risk) * math.sqrt(
        population.kappa / n
    )
    gamma = max(radius, 2.0) ** _GAMMA_POWERS
    trace, determinant = gamma**2 + variance + offset**2, gamma**2 * variance
    eigenvalue = 2 * n * determinant / (trace + np.sqrt(np.maximum(trace**2 - 4 * determinant, 0)))
    splits, squared_norm = budget_splits(task.epsilon, task.delta), gamma**2 + radius**2
    others = eigenvalue - np.ceil(squared_norm) * (1 + splits.test_margins(NOISE_RISK * task.risk))
    others = np.maximum(others, 1e-9)
    leverage = squared_norm / others
    roots = splits.mixing_mu / (math.sqrt(2) * leverage + 2 * radius / np.sqrt(n * others))
    row, split = divmod(int(roots.argmax()), roots.shape[1])
    rows_out = 1 / (1 / n + float(roots[row, split]) ** -2)
    return _Proposal(rows_out, split, float(gamma[row, 0]), float(eigenvalue[row, 0]))


class BoundedFamily(StagedSampler):
    """The samplers for which a study promises I ⪯ Σ ⪯ κ·I."""

    def frame(self, study: Study) -> Frame:
        return promises.spread_frame(study)

    def population(self, study: Study) -> Population:
        return promises.promised_population(study, promises.promised_kappa(study))

    def paper_rows(self, study: Study) -> int:
        return paper.with_any_mean(
            paper.bounded_rows, self.population(study), study.epsilon, study.delta, study.alpha
        )

    def assumptions(self, study: Study) -> list[str]:
        return [
            "The rows are independent draws from a Gaussian whose variance in every direction lies between "
            f"1 and {promises.promised_kappa(study):g}, after dividing each column by its spread.",
            promises.describe_centre(study),
        ]

    def remedies(self, study: Study) -> list[str]:
        remedies = super().remedies(study)
        if promises.promised_kappa(study) > 1:
            remedies.append("A `spread` for each column that allows a smaller `kappa` needs fewer rows.")
        return [*remedies, 'If the covariance is known, "gaussian-known" needs far fewer rows.']


class BoundedSampler(BoundedFamily):
    summary = "Independent draws from a Gaussian population whose covariance lies within stated bounds."
    example = Example("measurements", 30_000, promise="kappa")

    def pilots(self, study: Study) -> Sequence[Pilot]:
        d, kappa = len(study.columns), promises.promised_kappa(study)
        whitening = preconditioners(
            d, kappa, study.epsilon, study.delta, RISK_SHARE * study.alpha, find_scales=False
        )
        return [*super().pilots(study), *(pilot for pilot in whitening if pilot.population.kappa < kappa)]

    def merit(self, task: Task) -> float:
        return _propose(task, task.population.rough_reach(task.rows, CLIP_RISK * task.risk)).rows_out

    def stage(self, task: Task, cap: int) -> BoundedStage | None:
        d = task.population.dimension
        ball = Ball.holding(d, task.population.reach(task.rows, CLIP_RISK * task.risk), PRODUCT_GRID)
        proposal, splits = _propose(task, ball.radius), budget_splits(task.epsilon, task.delta)
        test = EigenvalueTest(
            terms=task.rows,
            dimension=d + 1,
            squared_norm=proposal.gamma**2 + ball.radius**2,
            epsilon=float(splits.test_epsilon[proposal.split]),
            delta=float(splits.test_delta[proposal.split]),
        )
        stage = BoundedStage(
            rows_out=0,
            alpha=task.risk,
            ball=ball,
            gamma=proposal.gamma,
            test=test,
            threshold=test.threshold_for(proposal.eigenvalue, NOISE_RISK * task.risk),
            mixing_epsilon=float(splits.mixing_epsilon[proposal.split]),
            mixing_delta=float(splits.mixing_delta[proposal.split]),
        )
        rows_out = largest(lambda rows: replace(stage, rows_out=rows).is_private, min(cap, task.rows - d - 3))
        return replace(stage, rows_out=rows_out) if rows_out else None
