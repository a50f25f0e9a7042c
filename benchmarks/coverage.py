"""Which kinds of analysis have valid intervals on a pool: python -m benchmarks.coverage [STUDY.toml ...]

With no study, each run draws fresh patients from simulated populations, and intervals are to hold the
population's figure. A study NAME.toml or NAME.VARIANT.toml needs a yes/no outcome, and beside it
NAME.train.csv with a column `site`. Its intervals are to hold the real rows' figure.
"""

import argparse
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from aliquot.privacy.randomness import Randomness
from aliquot.rows import ArrayRows, Floats, gather
from aliquot.samplers.local import run_study
from aliquot.study import Study
from aliquot.tables import split_by
from benchmarks.analyses import SINGLE_COLUMN, plan_of
from benchmarks.populations import POPULATIONS
from benchmarks.scoring import CRITICAL

# A population's figures are those of this many patients, or of twice a sample if that is more.
_POPULATION_ROWS, _POPULATION_SAMPLES = 400_000, 2
_STRONG_Z = 20


@dataclass(frozen=True)
class Verdict:
    kind: str
    covers: bool
    width: float
    """As a multiple of the real rows' interval; NaN where that has no width."""
    kept: float
    """The estimate over the true figure, where the real rows could tell that from zero; else NaN."""


def verdicts(
    study: Study, truth: Floats, sample: Callable[[], Sequence[Floats]], runs: int
) -> Iterator[Verdict]:
    plan, true = plan_of(study, truth), None
    for _ in range(runs):
        sites = sample()
        true = true or [analysis(truth, math.sqrt(len(truth) / sum(map(len, sites)))) for _, analysis in plan]
        pool = run_study(study, list(map(ArrayRows, sites)), Randomness())
        assert pool is not None
        pooled = gather(pool.rows, len(study.columns))
        for (kind, analysis), reals in zip(plan, true, strict=True):
            worth = pool.marginal_effective_rows if kind.startswith(SINGLE_COLUMN) else pool.effective_rows
            for found, real in zip(analysis(pooled, math.sqrt(len(pooled) / worth)), reals, strict=True):
                span = (real.high - real.low) or math.nan
                z = 2 * CRITICAL * abs(real.value) / span
                figures = (
                    found.low - 1e-9 <= real.value <= found.high + 1e-9,
                    (found.high - found.low) / span,
                    found.value / real.value if z > 2 * CRITICAL else math.nan,
                )
                yield Verdict(kind, *figures)
                if kind.startswith(("logistic", "Cox")) and z > _STRONG_Z:
                    yield Verdict("strong logistic or Cox effect", *figures)


def print_table(title: str, found: Sequence[Verdict]) -> None:
    by_kind = defaultdict(list)
    for verdict in found:
        by_kind[verdict.kind].append((verdict.covers, verdict.width, verdict.kept))
    print(f"\n| {title} | Estimates | cover | width | kept |\n|---|---|---|---|---|")
    for kind, own in sorted(by_kind.items()):
        covers, *others = np.array(own, dtype=np.float64).T
        width, kept = (np.nanmedian(each) if np.isfinite(each).any() else math.nan for each in others)
        print(f"| {kind} | {len(own):,} | {covers.mean():.2f} | {width:.1f} | {kept:.2f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", type=Path, nargs="*")
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--epsilon", type=float, default=1.0)
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the simulated sites' sizes")
    parser.add_argument("--each", action="store_true", help="print each study's figures too")
    arguments = parser.parse_args()
    generator = np.random.default_rng()
    cases: list[tuple[Study, Sequence[Floats], Callable[[], Sequence[Floats]]]] = []
    for path in arguments.studies:
        study = Study.load(path)
        if study.outcome is None:
            parser.error(f"{path} has no outcome")
        sites = list(split_by(study, path.with_name(f"{path.name.split('.')[0]}.train.csv"), "site").values())
        cases.append((study, sites, sites.copy))
    for population in () if arguments.studies else POPULATIONS:
        scale = max(_POPULATION_ROWS / sum(population.site_rows), _POPULATION_SAMPLES * arguments.scale)
        sample = partial(population.sites, generator, arguments.scale)
        cases.append((population.study, population.sites(generator, scale), sample))
    found = []
    for study, truth, draw in cases:
        study = study.replace(epsilon=arguments.epsilon)
        own = list(verdicts(study, np.concatenate(truth), draw, arguments.runs))
        if arguments.each:
            print_table(study.name, own)
        found += own
    print_table("Kind", found)


if __name__ == "__main__":
    main()
