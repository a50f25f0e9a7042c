"""The samplers on real tables that break their assumptions: python -m benchmarks.assumptions FOLDER

The folder holds NAME.toml and NAME.train.csv for each table. The Gaussian promises are read from the
table itself, which a real study cannot do, so that each case breaks only what its label says.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.stats import ks_2samp

from aliquot.column import Column
from aliquot.privacy.randomness import Randomness
from aliquot.rows import ArrayRows, Floats, gather
from aliquot.samplers import sampler_for
from aliquot.samplers.local import run_study
from aliquot.study import SAMPLER_NAMES, Study
from aliquot.tables import read_rows


def narrowed(study: Study, columns: list[Column], sampler: str, **promises: object) -> Study:
    fields = [column.model_dump() for column in columns]
    return study.replace(
        columns=fields, sampler=sampler, outcome=None, rounds=None, gaussian=promises or None
    )


def numeric_cases(study: Study, columns: list[Column], real: Floats) -> Iterator[tuple[str, Study]]:
    centred = {"centre": real.mean(axis=0).tolist(), "radius": 0.0}
    covariance = np.cov(real.T)
    eigenvalues = np.linalg.eigvalsh(np.corrcoef(real.T))

    def known(promised: Floats) -> Study:
        return narrowed(study, columns, "gaussian-known", covariance=promised.tolist(), **centred)

    def bounded(factor: float) -> Study:
        spreads = (factor * np.sqrt(eigenvalues[0]) * real.std(axis=0)).tolist()
        scaled = [column.model_copy(update={"spread": s}) for column, s in zip(columns, spreads, strict=True)]
        kappa = float(eigenvalues[-1] / eigenvalues[0])
        return narrowed(study, scaled, "gaussian-bounded", kappa=kappa, **centred)

    yield "table", narrowed(study, columns, "table")
    yield "gaussian", narrowed(study, columns, "gaussian")
    yield "gaussian-moments", narrowed(study, columns, "gaussian-moments")
    yield "gaussian-known", known(covariance)
    yield "gaussian-known, told 4 × the variances, no correlation", known(np.diag(4 * np.diag(covariance)))
    yield "gaussian-bounded", bounded(1)
    yield "gaussian-bounded, spreads 2 × too large", bounded(2)
    yield "gaussian-bounded, spreads 4 × too small", bounded(1 / 4)


def flag_cases(study: Study, columns: list[Column], real: Floats) -> Iterator[tuple[str, Study]]:
    for sampler in ("table", "product"):
        yield sampler, narrowed(study, columns, sampler)


def describe(study: Study, real: Floats, runs: int) -> str:
    """Rows, declines, and the worst errors over columns of all the runs' rows together."""
    if not sampler_for(study).can_draw(study, len(real)):
        return "too few rows in | | | | |"
    pools = [run_study(study, [ArrayRows(real)], Randomness()) for _ in range(runs)]
    samples = [gather(pool.rows, real.shape[1]) for pool in pools if pool is not None]
    declined = f"{runs - len(samples)} of {runs}"
    if sum(map(len, samples)) < 100:
        return f"{sum(map(len, samples)) // max(1, len(samples))} | {declined} | | | |"
    drawn = np.concatenate(samples)
    mean_error = np.abs((drawn.mean(axis=0) - real.mean(axis=0)) / real.std(axis=0)).max()
    ratios = drawn.std(axis=0) / real.std(axis=0)
    shape_error = ks_2samp(drawn, real, method="asymp").statistic.max()
    correlation_error = np.abs(np.corrcoef(drawn.T) - np.corrcoef(real.T)).max()
    return (
        f"{len(drawn) // len(samples):,} | {declined} | {mean_error:.2f} "
        f"| {ratios.min():.2f} to {ratios.max():.2f} | {shape_error:.2f} | {correlation_error:.2f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--samplers", nargs="+", default=SAMPLER_NAMES, metavar="NAME")
    arguments = parser.parse_args()
    paths = sorted(arguments.folder.glob("*.toml"))
    if not paths:
        parser.error(f"{arguments.folder} holds no study (NAME.toml)")
    print("| Table | Sampler | Rows out | Declined | Mean | SD ratio | Shape | Correlation |")
    print("|---" * 8 + "|")
    for path in paths:
        study = Study.load(path)
        with read_rows(study, path.with_suffix(".train.csv")) as rows:
            table = gather(rows, len(study.columns))
        complete = [column for column in study.columns if not column.nullable and column.scale == "linear"]
        numbers = [column for column in complete if column.type in ("integer", "real")]
        flags = [column for column in complete if column.type == "boolean" or len(column.levels) == 2]
        for kind, columns, cases in [("numbers", numbers, numeric_cases), ("flags", flags, flag_cases)]:
            if len(columns) < 2:
                continue
            real = table[:, [study.columns.index(column) for column in columns]]
            for label, case in cases(study, columns, real):
                if case.sampler not in arguments.samplers:
                    continue
                subject = f"{path.stem}, {len(real):,} × {len(columns)} {kind}"
                print(f"| {subject} | {label} | {describe(case, real, arguments.runs)} |", flush=True)


if __name__ == "__main__":
    main()
