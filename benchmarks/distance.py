"""How far `gaussian-moments` is from independent draws, by simulation: python -m benchmarks.distance

The sampler's own steps, calibration and sizing run on fresh Gaussian tables. For speed the sums are taken in
floating point, the noise is a rounded continuous Gaussian, and stable modes run on a few hundred tables
whose frames are then reused. With --exact the whole sampler runs as it does at a site.
"""

import argparse
import math
import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import cycle

import numpy as np
from numpy.typing import NDArray

import aliquot
from aliquot.privacy.randomness import Randomness
from aliquot.rows import ArrayRows, Floats, Integers, StreamedRows
from aliquot.samplers.gaussian.frame import Frame
from aliquot.samplers.gaussian.moments import MomentsSampler
from aliquot.samplers.gaussian.moments.estimate import Estimate, estimate
from aliquot.samplers.gaussian.moments.meter import Budget, Meter
from aliquot.samplers.gaussian.moments.planning import schedule_for
from aliquot.samplers.gaussian.moments.sizing import rows_from
from aliquot.samplers.gaussian.moments.start import found_frame, stated_frame
from aliquot.samplers.gaussian.truncation import Ball
from aliquot.study import Study
from benchmarks.batches import Batches, coverage, distance

_FRAMES, _WILD_DEVIATION = 400, 2.0
# A column's range in standard deviations, and how far along it the mean lies.
_BOUNDS = {"near": (12, 1 / 3), "tight": (8, 1 / 2), "edge": (40, 1 / 8), "wide": (1_000, 1 / 20)}


@dataclass(frozen=True)
class Case:
    start: str
    """A key of _BOUNDS, "kappa" or "none"."""
    shape: str
    """Of the correlations: "spread" eigenvalues, "equal" correlations, a "chain", or one close "pair"."""
    condition: float
    """For a pair, 0 makes it as narrow as the plan allows."""
    columns: int
    rows: int
    """0 stands for the fewest that the plan accepts."""
    epsilon: float = 1.0
    alpha: float = 0.05
    delta: float = 1e-6

    @classmethod
    def parse(cls, text: str) -> "Case":
        start, shape, condition, columns, rows, *rest = text.split(":")
        return cls(start, shape, float(condition), int(columns), int(rows), *map(float, rest))

    def correlations(self, generator: np.random.Generator) -> Floats:
        d, places = self.columns, np.arange(self.columns)
        if self.shape == "spread":
            axes = np.linalg.qr(generator.standard_normal((d, d)))[0]
            covariance = (axes * np.geomspace(1, self.condition, d)) @ axes.T
            return np.asarray(covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal())))
        if self.shape == "chain":
            root = math.sqrt(self.condition)
            return np.asarray(((root - 1) / (root + 1)) ** np.abs(places[:, None] - places))
        tied = d if self.shape == "equal" else 2
        correlations = np.eye(d)
        correlations[:tied, :tied] = (self.condition - 1) / (self.condition - 1 + tied)
        np.fill_diagonal(correlations, 1.0)
        return correlations


CASES = [
    # The fewest rows that the plan accepts, and the narrowest populations.
    *("near:pair:0:3:0", "edge:equal:10:6:0", "tight:equal:1:1:0", "none:pair:0:2:0", "kappa:chain:9:4:0"),
    "near:pair:0:10:0",
    # Sizes at which most of the estimate's worth is drawn.
    *("edge:chain:50:3:4000", "wide:equal:20:5:7000", "none:chain:1e3:7:12000"),
    # Other values of epsilon, delta and alpha.
    *("near:equal:5:3:0:50", "edge:chain:10:12:2500:8", "near:chain:10:20:0:4", "near:equal:5:4:6000:0.3"),
    *("none:spread:1e4:5:0:1:0.05:1e-12", "near:chain:10:4:5000:1:0.01", "edge:equal:5:8:3000:1:0.2"),
    # Populations like those of benchmarks/yields.py, and a larger table.
    *("near:spread:30:10:5000", "none:spread:1e6:10:5000", "near:chain:30:10:20000", "none:pair:0:3:60000"),
]


def settled(case: Case) -> Case:
    """With the plan's limits in place of zeros."""
    study = Population.of(replace(case, condition=case.condition or 2), np.random.default_rng(0)).study
    case = replace(case, rows=case.rows or aliquot.plan(study, 0).min_rows or 0)
    if case.condition:
        return case
    width = _BOUNDS[case.start][0] if case.start in _BOUNDS else 1
    narrowest = width * aliquot.plan(study, case.rows).details["narrowest_deviation"]
    return replace(case, condition=max(1, 2 / narrowest**2 - 1))


@dataclass(frozen=True, eq=False)
class Population:
    study: Study
    mean: Floats
    root: Floats
    """A row is mean + (a standard normal row)·root."""

    @classmethod
    def of(cls, case: Case, generator: np.random.Generator) -> "Population":
        d, correlations = case.columns, case.correlations(generator)
        deviations = 10 ** generator.uniform(-3, 3, d)
        mean = deviations * generator.uniform(-1e3, 1e3, d)
        columns: list[dict[str, object]] = [{"name": f"x{number}", "type": "real"} for number in range(d)]
        fields: dict[str, object] = {"name": "distance", "sampler": "gaussian-moments", "columns": columns}
        least, most = np.linalg.eigvalsh(correlations)[[0, -1]].tolist()
        for column, centre, deviation in zip(columns, mean.tolist(), deviations.tolist(), strict=True):
            if case.start in _BOUNDS:
                width, place = _BOUNDS[case.start]
                low = centre - place * width * deviation
                column |= {"min": low, "max": low + width * deviation}
            elif case.start == "kappa":
                column["spread"] = deviation * math.sqrt(least)
                fields["gaussian"] = {"kappa": most / least, "centre": mean.tolist(), "radius": 1.0}
        study = Study.from_dict(fields | {"epsilon": case.epsilon, "delta": case.delta, "alpha": case.alpha})
        return cls(study, mean, np.linalg.cholesky(correlations).T * deviations)

    def table(self, rows: int, generator: np.random.Generator) -> ArrayRows:
        return ArrayRows(generator.standard_normal((rows, len(self.mean))) @ self.root + self.mean)


class QuickRandomness(Randomness):
    def __init__(self, generator: np.random.Generator) -> None:
        self.generator = generator

    def add_gaussian(self, values: Integers, *, sensitivity: float, scale: float) -> Integers:
        return values + np.rint(self.generator.normal(0, scale, values.shape)).astype(np.int64)


class QuickMeter(Meter):
    """A fresh table, held as standard normal rows in single precision."""

    def __init__(self, population: Population, rows: int, budget: Budget, randomness: Randomness) -> None:
        super().__init__(StreamedRows(rows, lambda: iter(())), budget, randomness)
        self._population = population
        self._normal = randomness.generator.standard_normal((len(population.mean), rows), np.float32)

    def _points(self, ball: Ball, frame: Frame) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
        """The whitened rows, and the factor by which clipping shortens each."""
        points = (self._population.root @ frame.whitening).T.astype(np.float32) @ self._normal
        points += ((self._population.mean - frame.centre) @ frame.whitening).astype(np.float32)[:, None]
        cut = np.float32(ball.reach**2)
        return points, np.sqrt(cut / np.maximum(cut, np.einsum("ij,ij->j", points, points)))

    def _total(self, ball: Ball, frame: Frame) -> Integers:
        points, factors = self._points(ball, frame)
        return np.asarray(points @ factors * ball.unit, np.int64)

    def _moments(self, ball: Ball, frame: Frame) -> tuple[Integers, Integers]:
        points, factors = self._points(ball, frame)
        total = np.asarray(points @ factors * ball.unit, np.int64)
        return total, np.asarray((points * factors**2) @ points.T * ball.unit**2, np.int64)

    def _clipped(self, ball: Ball, frame: Frame) -> int:
        return int(np.count_nonzero(self._points(ball, frame)[1] < 1))


def estimates(
    population: Population, rows: int, generator: np.random.Generator, *, exact: bool
) -> Iterator[Estimate | None]:
    study, randomness = population.study, QuickRandomness(generator)
    while exact:
        yield MomentsSampler().estimate(study, population.table(rows, generator), Randomness())
    schedule, stated = schedule_for(study, rows), stated_frame(study)

    def start() -> tuple[Frame | None, int]:
        budget = Budget(schedule.mu)
        frame = stated or found_frame(population.table(rows, generator), schedule, budget, randomness)
        return frame, budget.left

    for frame, left in cycle(start() for _ in range(_FRAMES)):
        budget = Budget(schedule.mu)
        budget.left = left
        yield frame and estimate(QuickMeter(population, rows, budget, randomness), schedule, frame)


@dataclass(frozen=True)
class Result:
    rows: int
    planned: int
    rows_out: int
    failed: float
    """The share that was declined, or wild."""
    distance: tuple[float, float]
    """Failures included: the estimate, and the same with two standard errors added."""
    coverage: tuple[float, float, float]


def measure(case: Case, runs: int, seed: int = 0, *, exact: bool = False) -> Result:
    case, generator = settled(case), np.random.default_rng(seed)
    population = Population.of(case, generator)
    study, whitening = population.study, np.linalg.inv(population.root)
    rows = case.rows
    drawn, source = [], estimates(population, rows, generator, exact=exact)
    for _ in range(runs):
        found = next(source)
        if found and (rows_out := rows_from(found.worth, rows, case.columns, case.alpha)):
            colouring = found.frame.colouring @ whitening
            mean = (found.frame.centre - population.mean) @ whitening + found.mean @ colouring
            root = np.linalg.cholesky(found.covariance).T @ colouring
            # One wild estimate would swamp every moment. Counting it as a failure can only add distance.
            if np.linalg.norm(np.vstack([root, mean]), 2) < _WILD_DEVIATION:
                drawn.append((mean, root, found.worth, rows_out))
    failed, planned = 1 - len(drawn) / runs, aliquot.plan(study, rows).rows_out
    if failed > 0.9:
        return Result(rows, planned, 0, failed, (failed, 1.0), (math.nan,) * 3)
    batches = Batches(*map(np.array, zip(*drawn, strict=True)))
    found_distance, most = (failed + (1 - failed) * each for each in distance(batches, generator))
    median = int(np.median(batches.rows))
    return Result(rows, planned, median, failed, (found_distance, most), coverage(batches, generator))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "cases",
        nargs="*",
        default=CASES,
        metavar="START:SHAPE:CONDITION:COLUMNS:ROWS[:EPSILON[:ALPHA[:DELTA]]]",
    )
    parser.add_argument("--runs", type=int, default=2_000, help="fresh tables for each case")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--exact", action="store_true", help="integer sums and OpenDP's noise")
    arguments = parser.parse_args()
    print("| Case | Rows in | Planned | Out | Failed | Distance | + 2 SE | Means | Slopes | Variances |")
    print("|---" * 10 + "|")
    exceeded = []
    for text in arguments.cases:
        case = Case.parse(text)
        result = measure(case, arguments.runs, arguments.seed, exact=arguments.exact)
        covered = " | ".join("" if math.isnan(each) else f"{100 * each:.1f}" for each in result.coverage)
        print(
            f"| `{text}` | {result.rows:,} | {result.planned:,} | {result.rows_out:,} "
            f"| {result.failed:.1%} | {result.distance[0]:.3f} | {result.distance[1]:.3f} | {covered} |",
            flush=True,
        )
        exceeded += [text] * (result.distance[0] > case.alpha)
    if exceeded:
        sys.exit(f"The distance exceeds alpha for: {' '.join(exceeded)}")


if __name__ == "__main__":
    main()
