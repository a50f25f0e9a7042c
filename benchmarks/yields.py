"""Rows out of the Gaussian and product samplers, by real draws: python -m benchmarks.yields"""

import argparse
import math
import statistics
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import aliquot
from aliquot.privacy.randomness import Randomness
from aliquot.rows import ArrayRows, Floats, legalise
from aliquot.samplers import sampler_for
from aliquot.study import Study

EPSILON, DELTA, ALPHA = 1.0, 1e-6, 0.05
Population = Callable[[np.random.Generator, int], Floats]
PREVALENCES = np.geomspace(0.02, 0.5, 20)


def make_study(sampler: str, columns: int, *, radius: float | None = 0.0, delta: float = DELTA) -> Study:
    promises: dict[str, object] = {}
    if sampler == "gaussian-known":
        promises["covariance"] = np.eye(columns).tolist()
    elif sampler.startswith("gaussian-bounded"):
        promises["kappa"] = 1.0
    if promises and radius is not None:
        promises |= {"centre": [0.0] * columns, "radius": radius}
    kind = "boolean" if sampler == "product" else "real"
    return Study.from_dict(
        {
            "name": "yields",
            "sampler": sampler,
            "epsilon": EPSILON,
            "delta": delta,
            "alpha": ALPHA,
            "columns": [{"name": f"x{number}", "type": kind} for number in range(columns)],
            "gaussian": promises or None,
        }
    )


def with_bounds(study: Study) -> Study:
    """At 4 standard deviations below the mean, and 8 above."""
    return study.replace(columns=[column.model_dump() | {"min": -4, "max": 8} for column in study.columns])


def with_prevalences(study: Study, prevalences: Floats) -> Study:
    pairs = zip(study.columns, prevalences.tolist(), strict=True)
    return study.replace(columns=[column.model_dump() | {"prevalence": share} for column, share in pairs])


def standard(generator: np.random.Generator, rows: int) -> Floats:
    return generator.standard_normal((rows, 10))


def distant(generator: np.random.Generator, rows: int) -> Floats:
    return standard(generator, rows) + 1e6


def correlated(generator: np.random.Generator, rows: int, condition: float = 30) -> Floats:
    """Unit variances, and correlations with this condition number."""
    from scipy.stats import random_correlation

    eigenvalues = np.geomspace(1 / condition, 1, 10)
    correlation = random_correlation.rvs(
        10 * eigenvalues / eigenvalues.sum(), random_state=generator, tol=1e-9
    )
    return standard(generator, rows) @ np.linalg.cholesky(correlation).T


def ill_conditioned(generator: np.random.Generator, rows: int) -> Floats:
    """Mean 1e6, and scales from 1e-3 to 1e3."""
    return correlated(generator, rows, 1e6) * np.geomspace(1e-3, 1e3, 10) + 1e6


def flags(generator: np.random.Generator, rows: int) -> Floats:
    return (generator.random((rows, len(PREVALENCES))) < PREVALENCES).astype(np.float64)


@dataclass(frozen=True)
class Setting:
    label: str
    study: Study
    population: Population
    targets: tuple[tuple[int, int], ...] = ()
    """Rows in, and the least rows out."""

    def draw_sizes(self, rows: int, runs: int, generator: np.random.Generator) -> list[int]:
        # A site's reader clamps cells to their bounds.
        tables = (ArrayRows(legalise(self.study, self.population(generator, rows))) for _ in range(runs))
        return [len(sampler_for(self.study).draw(self.study, table, Randomness()).values) for table in tables]


SETTINGS = [
    Setting(
        "gaussian-moments, bounds",
        with_bounds(make_study("gaussian-moments", 10)),
        correlated,
        ((2_000, 25), (5_000, 400), (20_000, 8_500)),
    ),
    Setting(
        "gaussian-moments, no bounds",
        make_study("gaussian-moments", 10),
        ill_conditioned,
        ((5_000, 220), (20_000, 7_500), (100_000, 75_000)),
    ),
    Setting("gaussian-known, radius 1", make_study("gaussian-known", 10, radius=1.0), standard, ((30, 1),)),
    Setting(
        "gaussian-known, centre given", make_study("gaussian-known", 10), standard, ((50, 1), (10_000, 7_500))
    ),
    Setting(
        "gaussian-known, no centre",
        make_study("gaussian-known", 10, radius=None),
        distant,
        ((10_000, 4_000),),
    ),
    Setting("gaussian-bounded", make_study("gaussian-bounded", 10), standard, ((20_000, 950),)),
    Setting("gaussian", make_study("gaussian", 10), ill_conditioned, ((100_000, 3_000),)),
    Setting(
        "product, delta = 0",
        with_prevalences(make_study("product", 20, delta=0.0), PREVALENCES),
        flags,
        ((100_000, 17_000),),
    ),
    Setting("product", with_prevalences(make_study("product", 20), PREVALENCES), flags, ((100_000, 50_000),)),
    Setting("gaussian-bounded-pairs", make_study("gaussian-bounded-pairs", 10), standard),
    Setting("gaussian-bounded-additive", make_study("gaussian-bounded-additive", 10), standard),
]


def print_targets(runs: int, generator: np.random.Generator) -> bool:
    """Print a table of the targets, and say whether the median draw meets each."""
    print("| Sampler | Rows in | Target | Planned | Drawn (range) | Declined | Fewest for one | Paper's |")
    print("|---" * 8 + "|")
    met = True
    for setting in SETTINGS:
        for rows, target in setting.targets:
            plan, sizes = aliquot.plan(setting.study, rows), setting.draw_sizes(rows, runs, generator)
            median, given = statistics.median_low(sizes), [size for size in sizes if size] or [0]
            spread = f" ({min(given):,} to {max(given):,})" if min(given) < max(given) else ""
            met &= median >= target
            paper = "" if plan.paper_min_rows is None else f"{plan.paper_min_rows:.1e}"
            print(
                f"| {setting.label} | {rows:,} | {target:,} | {plan.rows_out:,} | {median:,}{spread} "
                f"| {sizes.count(0)} of {runs} | {plan.min_rows:,} | {paper} |",
                flush=True,
            )
    return met


def plot_yields() -> Figure:
    figure = Figure(figsize=(9.5, 5), layout="constrained")
    axes, sizes = figure.subplots(), np.geomspace(30, 1e6, 19).astype(int).tolist()
    axes.plot(sizes, sizes, color="0.6", linestyle=":", label="every row")
    for number, setting in enumerate(SETTINGS):
        planned = [aliquot.plan(setting.study, rows).rows_out or math.nan for rows in sizes]
        style = "-" if number < 10 else "--"
        axes.plot(sizes, planned, style, marker=".", color=f"C{number}", label=setting.label)
    axes.set(xscale="log", yscale="log", xlabel="Rows in", ylabel="Rows out, as planned")
    axes.set_title("ε = 1, δ = 1e-6, α = 0.05; 10 Gaussian columns or 20 yes/no columns")
    axes.grid(alpha=0.25)
    figure.legend(loc="outside right center", frameon=False)
    return figure


def plot_fewest_rows() -> Figure:
    dimensions = [2, 3, 5, 10, 20, 50, 100]
    d = np.array(dimensions, dtype=np.float64)

    def planned(sampler: str) -> list[float]:
        return [aliquot.plan(make_study(sampler, size), 0).min_rows or math.nan for size in dimensions]

    def panel(
        axes: Axes, title: str, rows: list[float], rate: tuple[str, Floats], bound: tuple[str, Floats]
    ) -> None:
        axes.plot(d, rows, marker="o", label="Aliquot")
        last = int(np.flatnonzero(np.isfinite(rows))[-1])
        axes.plot(
            d,
            rate[1] * rows[last] / rate[1][last],
            "--",
            color="0.3",
            label=f"paper's rate {rate[0]}, scaled",
        )
        axes.plot(d, bound[1], ":", color="C3", label=f"lower bound {bound[0]}, constant 1")
        axes.set(xscale="log", yscale="log", title=title, xlabel="Columns, d", ylabel="Fewest rows for one")
        axes.set_xticks(dimensions, map(str, dimensions))
        axes.set_ylim(top=30 * np.nanmax(rows))
        axes.grid(alpha=0.25)
        axes.legend(frameon=False, fontsize="small", loc="upper left")

    figure = Figure(figsize=(9.5, 7), layout="constrained")
    known, bounded, unbounded, product = figure.subplots(2, 2).ravel()
    covariance_bound = ("d/(ε√log d)", d / (EPSILON * np.sqrt(np.log(d))))
    rarest = (
        with_prevalences(make_study("product", size, delta=0.0), np.full(size, 1e-6)) for size in dimensions
    )
    pure = [aliquot.plan(study, 0).min_rows or math.nan for study in rarest]
    panel(
        known,
        "gaussian-known, centre given",
        planned("gaussian-known"),
        ("√d", d**0.5),
        ("√d/ε", d**0.5 / EPSILON),
    )
    panel(
        bounded,
        "gaussian-bounded, κ = 1, centre given",
        planned("gaussian-bounded"),
        ("d", d),
        covariance_bound,
    )
    panel(unbounded, "gaussian", planned("gaussian"), ("d²", d**2), covariance_bound)
    unbounded.plot(
        d, planned("gaussian-moments"), marker="s", color="C2", label="gaussian-moments, no bounds"
    )
    unbounded.legend(frameon=False, fontsize="small", loc="upper left")
    panel(
        product,
        "product, δ = 0, the rarest answers",
        pure,
        ("d", d),
        ("d/(αε)", d / (ALPHA * EPSILON)),
    )
    figure.suptitle("ε = 1, δ = 1e-6, α = 0.05. The rates leave out logarithmic factors.")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20, help="draws for each target, each on a fresh table")
    parser.add_argument("--images", type=Path, metavar="DIR", help="also write the two plots to this folder")
    arguments = parser.parse_args()
    met = arguments.runs < 1 or print_targets(arguments.runs, np.random.default_rng(0))
    if arguments.images:
        arguments.images.mkdir(parents=True, exist_ok=True)
        plot_yields().savefig(arguments.images / "yields.png", dpi=110)
        plot_fewest_rows().savefig(arguments.images / "fewest-rows.png", dpi=110)
    if not met:
        sys.exit("A target was missed.")


if __name__ == "__main__":
    main()
