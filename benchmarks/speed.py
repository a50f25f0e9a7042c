"""`aliquot sample` on large simulated CSV files, against one streaming read: python -m benchmarks.speed

The command is timed whole, start-up included, in a process of its own. The read is timed without start-up.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import tomli_w
from pyarrow import csv

Fields = dict[str, Any]
Maker = Callable[[int, np.ndarray], tuple[Fields, pa.Array]]

_BATCH_ROWS = 100_000
_WARDS = ["medical", "surgical", "intensive", "maternity", "other"]
# A child starts with its parent's peak memory, so a small process stands between this one and the command.
_WATCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def mixed_column(number: int, normal: np.ndarray) -> tuple[Fields, pa.Array]:
    match number % 5:
        case 0:
            return {"type": "integer", "min": 0, "max": 120}, pa.array(np.rint(60 + 10 * normal).astype(int))
        case 1:
            values = pa.array(np.round(np.exp(normal / 2), 2), mask=normal * 1e4 % 1 < 0.1)
            return {"type": "real", "min": 0, "max": 50, "nullable": True}, values
        case 2:
            wards = pa.array(_WARDS).take(np.digitize(normal, [-0.5, 0.3, 1, 1.7]))
            return {"type": "category", "levels": _WARDS}, wards
        case 3:
            return {"type": "real", "min": 100, "max": 240}, pa.array(np.round(170 + 9 * normal, 1))
        case _:
            return flag_column(number, normal)


def flag_column(number: int, normal: np.ndarray) -> tuple[Fields, pa.Array]:
    return {"type": "boolean"}, pa.array((normal > number % 7 / 5).astype(np.int8))


def gaussian_column(number: int, normal: np.ndarray) -> tuple[Fields, pa.Array]:
    return {"type": "real"}, pa.array(np.round(10 * number + normal, 4))


# How each sampler's columns are made, and the correlation between any two.
_TABLES: dict[str, tuple[Maker, float]] = {
    "table": (mixed_column, 0.2),
    "gaussian": (gaussian_column, 0.2),
    "gaussian-known": (gaussian_column, 0),
    "gaussian-bounded": (gaussian_column, 0),
    "product": (flag_column, 0),
}


@dataclass(frozen=True)
class Run:
    seconds: float
    megabytes: float


def run_command(command: Sequence[object]) -> Run:
    start = time.perf_counter()
    watcher = [sys.executable, "-c", _WATCHER, *map(str, command)]
    peak = int(subprocess.run(watcher, check=True, stdout=subprocess.PIPE).stdout)
    return Run(time.perf_counter() - start, peak * (1 if sys.platform == "darwin" else 1024) / 1e6)


def run_sample(study: Path, table: Path, out: Path) -> Run:
    return run_command([sys.executable, "-m", "aliquot", "sample", study, table, "--out", out])


def write_case(folder: Path, sampler: str, rows: int, columns: int, rows_out: int) -> tuple[Path, Path]:
    make, correlation = _TABLES[sampler]
    generator = np.random.default_rng(0)
    names = [f"x{number}" for number in range(columns)]
    study_path, table_path = folder / "study.toml", folder / "table.csv"
    with table_path.open("wb") as file:
        for start in range(0, rows, _BATCH_ROWS):
            shared, *own = generator.standard_normal((columns + 1, min(_BATCH_ROWS, rows - start)))
            normals = correlation**0.5 * shared + (1 - correlation) ** 0.5 * np.array(own)
            fields, arrays = zip(*(make(*each) for each in enumerate(normals)), strict=True)
            options = csv.WriteOptions(include_header=start == 0, quoting_style="none")
            csv.write_csv(pa.table(list(arrays), names=names), file, options)
    study: Fields = {"name": "speed", "sampler": sampler, "epsilon": 1.0, "delta": 1e-6, "rows": rows_out}
    study["columns"] = [{"name": name, **own} for name, own in zip(names, fields, strict=True)]
    if sampler == "gaussian-known":
        study["gaussian"] = {"covariance": np.eye(columns).tolist()}
    elif sampler == "gaussian-bounded":
        study["gaussian"] = {"kappa": 1.0}
    study_path.write_text(tomli_w.dumps(study))
    return study_path, table_path


def seconds_to_read(path: Path) -> float:
    start = time.perf_counter()
    for _ in csv.open_csv(path):
        pass
    return time.perf_counter() - start


def report(sampler: str, rows: int, columns: int, rows_out: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        study, table = write_case(Path(folder), sampler, rows, columns, rows_out)
        read = seconds_to_read(table)
        out = Path(folder, "sample.csv")
        run = run_sample(study, table, out)
        written = out.read_bytes().count(b"\n") - 1
    print(
        f"| {sampler} | {rows:,} × {columns} | {written:,} | {read:.2f} | {run.seconds:.1f} "
        f"| {run.seconds / read:.1f} | {run.megabytes:.0f} |",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[1_000_000, 10_000_000])
    parser.add_argument("--samplers", nargs="+", choices=_TABLES, default=list(_TABLES))
    parser.add_argument("--wide-rows", type=int, default=100_000, help="for 100 columns; 0 leaves that out")
    arguments = parser.parse_args()
    if min(arguments.rows) < 1 or arguments.wide_rows < 0:
        parser.error("a table needs at least one row")
    print(f"| Sampler | Table | Rows out | Read, s | Sample, s | Ratio | Peak MB |\n{'|---' * 7}|")
    for sampler in arguments.samplers:
        for rows in arguments.rows:
            report(sampler, rows, 15, 20_000)
    if arguments.wide_rows:
        report("table", arguments.wide_rows, 100, arguments.wide_rows)


if __name__ == "__main__":
    main()
