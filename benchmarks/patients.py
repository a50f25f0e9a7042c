"""What each step for patients adds to a read of a simulated CSV file: python -m benchmarks.patients

Each read has a process of its own. Times are CPU seconds, without start-up.
"""

import argparse
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv

from aliquot import Study
from aliquot.tables import ReadOptions, read_rows
from aliquot.tables.detect.settle import settle_from_start

_BATCH_ROWS = 100_000
_NAMES = [f"x{number}" for number in range(8)]
_STEPS: dict[str, dict[str, Any]] = {
    "No patient id": {},
    "One row by lot": {"patient_id": "id"},
    "Opt-outs, `where` and `--keep-by`": {"patient_id": "id", "keep_by": "x0", "where": "x1 > 5"},
    "The join": {"patient_id": "id", "join": True},
}


def write_visits(path: Path, rows: int) -> None:
    """About three rows a patient, in no order, with a different value in nearly every cell."""
    random = np.random.default_rng(0)
    with csv.CSVWriter(path, pa.schema((name, pa.int64()) for name in ("id", *_NAMES))) as writer:
        for start in range(0, rows, _BATCH_ROWS):
            size = min(_BATCH_ROWS, rows - start)
            values = {name: random.integers(0, 100, size) for name in _NAMES}
            writer.write(pa.table({"id": random.integers(0, rows // 3, size), **values}))


def timed_read(path: Path, settings: dict[str, Any]) -> tuple[float, int]:
    """Seconds, and the peak memory in MB."""
    columns = [{"name": name, "type": "integer", "min": 0, "max": 100} for name in _NAMES]
    study = Study.from_dict({"name": "visits", "epsilon": 1.0, "delta": 1e-6, "columns": columns})
    source = settle_from_start(str(path), ReadOptions.from_dict(settings), study)
    start = time.process_time()
    with read_rows(study, source):
        return time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1_000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[2_000_000, 6_000_000])
    print("| Rows | Steps | Seconds | Ratio | Peak MB |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, max_tasks_per_child=1) as processes:
        path, opt_outs = Path(folder) / "visits.csv", Path(folder) / "opt-outs.txt"
        opt_outs.write_text("\n".join(map(str, range(10_000))))
        for rows in parser.parse_args().rows:
            write_visits(path, rows)
            plain = 0.0
            for name, settings in _STEPS.items():
                listed = {"opt_outs": opt_outs} if "keep_by" in settings else {}
                seconds, peak = processes.submit(timed_read, path, settings | listed).result()
                plain = plain or seconds
                print(f"| {rows:,} | {name} | {seconds:.1f} | {seconds / plain:.1f} | {peak} |", flush=True)


if __name__ == "__main__":
    main()
