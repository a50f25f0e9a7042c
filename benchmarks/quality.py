"""The `table` sampler's pools against the real rows: python -m benchmarks.quality FOLDER

The folder holds, for each table, NAME.toml with a yes/no outcome, NAME.train.csv with a column `site`, and
NAME.test.csv. Every run draws fresh noise.
"""

import argparse
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from aliquot.privacy.randomness import Randomness
from aliquot.rows import ArrayRows, Floats, gather
from aliquot.samplers import sampler_for
from aliquot.samplers.local import run_study
from aliquot.study import Study
from aliquot.tables import read_rows, split_by
from benchmarks.scoring import CRITICAL, Reference, ordered_pairs, rank_correlation

Figures = dict[str, float]
_FORMATS = {"effective rows": ",.0f", "width": ".1f", "tv2": ".3f", "corr": ".3f", "auc": ".3f"}
_PLOTTED = {
    "tv2": "Distance of two-way tables",
    "corr": "Error of correlations",
    "auc lost": "Held-out AUC lost",
}


@dataclass(frozen=True)
class Table:
    study: Study
    sites: list[Floats]
    held_out: Floats

    @classmethod
    def load(cls, path: Path) -> "Table":
        study = Study.load(path)
        with read_rows(study, path.with_suffix(".test.csv")) as rows:
            held_out = gather(rows, len(study.columns))
        return cls(study, list(split_by(study, path.with_suffix(".train.csv"), "site").values()), held_out)

    @cached_property
    def reference(self) -> Reference:
        return Reference(self.study, np.concatenate(self.sites))

    @cached_property
    def real_auc(self) -> float:
        return self.reference.held_out_auc(self.reference.regression, self.held_out)


def release(study: Study, sites: Sequence[Floats]) -> tuple[Floats, Floats]:
    """The pooled rows and the effective-size download."""
    pool = run_study(study, [ArrayRows(site) for site in sites], Randomness())
    assert pool is not None
    return gather(pool.rows, len(study.columns)), gather(pool.effective, len(study.columns))


def closeness(table: Table, study: Study) -> Figures:
    pooled, effective = release(study, table.sites)
    reference, correction = table.reference, math.sqrt(len(pooled) / len(effective))
    regression = reference.regress(pooled)
    return {
        "tv2": reference.pair_distance(pooled),
        "corr": reference.correlation_error(pooled),
        "auc": reference.held_out_auc(regression, table.held_out),
        "effective rows": len(effective),
        "cover": reference.coverage(regression, correction),
        "width": reference.width(regression, correction),
        "cover, effective download": reference.coverage(reference.regress(effective)),
        "cover, uncorrected": reference.coverage(regression),
    }


def false_discoveries(table: Table, study: Study) -> Figures:
    """Shuffle every second column across all sites, and test each correlation of one at the 5% level."""
    generator = np.random.default_rng()
    real = np.concatenate(table.sites)
    shuffled = range(int(generator.integers(2)), len(study.columns), 2)
    for index in shuffled:
        generator.shuffle(real[:, index])
    pooled, effective = release(study, np.split(real, np.cumsum([len(site) for site in table.sites])[:-1]))
    pairs = [pair for pair in ordered_pairs(study) if set(pair) & set(shuffled)]

    def statistics(rows: Floats) -> Floats:
        found = (rank_correlation(rows[:, i], rows[:, j]) for i, j in pairs)
        return np.array([abs(correlation) * math.sqrt(count) for correlation, count in found])

    uncorrected = statistics(pooled)
    return {
        "corrected": float(np.mean(uncorrected * math.sqrt(len(effective) / len(pooled)) > CRITICAL)),
        "effective download": float(np.mean(statistics(effective) > CRITICAL)),
        "uncorrected": float(np.mean(uncorrected > CRITICAL)),
        "real rows": float(np.mean(statistics(real) > CRITICAL)),
    }


def mean_of(runs: int, measure: Callable[[], Figures]) -> Figures:
    results = [measure() for _ in range(runs)]
    return {name: float(np.mean([result[name] for result in results])) for name in results[0]}


def print_row(table: Table, epsilon: float, figures: Figures, *, first: bool) -> None:
    if first:
        print(f"\n| Table | ε | {' | '.join(figures)} |\n{'|---' * (len(figures) + 2)}|")
    cells = [format(value, _FORMATS.get(name, ".2f")) for name, value in figures.items()]
    print(f"| {table.study.name} | {epsilon:g} | {' | '.join(cells)} |", flush=True)


def plot(results: dict[str, dict[float, Figures]], path: Path) -> None:
    figure = Figure(figsize=(10, 3.3), layout="constrained")
    for axes, (key, title) in zip(figure.subplots(1, len(_PLOTTED)), _PLOTTED.items(), strict=True):
        for name, by_epsilon in results.items():
            axes.semilogx(
                list(by_epsilon), [figures[key] for figures in by_epsilon.values()], "o-", label=name
            )
            axes.set_xticks(list(by_epsilon), [f"{epsilon:g}" for epsilon in by_epsilon])
        axes.minorticks_off()
        axes.set(title=title, xlabel="ε for each site")
        axes.set_ylim(bottom=min(0, axes.get_ylim()[0]))
        axes.grid(alpha=0.3)
    figure.axes[0].legend(frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--epsilon", type=float, nargs="+", default=[0.3, 1, 3, 10])
    parser.add_argument("--rounds", type=int, help="in place of the study's own")
    parser.add_argument("--independent", action="store_true", help="count false discoveries instead")
    parser.add_argument("--plot", type=Path, help="where to write a PNG of the errors against epsilon")
    arguments = parser.parse_args()
    paths = [path for path in sorted(arguments.folder.glob("*.toml")) if "." not in path.stem]
    if not paths:
        parser.error(f"{arguments.folder} holds no study (NAME.toml)")
    if arguments.plot and arguments.independent:
        parser.error("there is no plot of false discoveries")
    measure = false_discoveries if arguments.independent else closeness
    results: dict[str, dict[float, Figures]] = {}
    notes = []
    for table in map(Table.load, paths):
        name = table.study.name
        if warnings := sampler_for(table.study).forecast(table.study, list(map(len, table.sites))).warnings:
            notes.append(f"{name} is left out. {' '.join(warnings)}")
            continue
        notes.append(f"{name}: the real rows' auc is {table.real_auc:.3f}.")
        for epsilon in arguments.epsilon:
            study = table.study.replace(epsilon=epsilon, rounds=arguments.rounds or table.study.rounds)
            figures = mean_of(arguments.runs, partial(measure, table, study))
            print_row(table, epsilon, figures, first=not results)
            results.setdefault(name, {})[epsilon] = figures | {
                "auc lost": table.real_auc - figures.get("auc", 0)
            }
    print("", *notes, sep="\n")
    if arguments.plot:
        plot(results, arguments.plot)


if __name__ == "__main__":
    main()
