"""`aliquot sample` against stock dpmm MST on one table: python -m benchmarks.peers FOLDER NAME PYTHON

PYTHON is the interpreter of an environment with dpmm, whose pins clash with this project's. Both are timed as
whole processes, and both give as many rows as they read. MST is handed the table already cut into cells.
"""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np

from aliquot.rows import Floats, Integers, gather
from aliquot.study import Column, Study
from aliquot.tables import read_rows
from benchmarks.speed import run_command, run_sample

_BINS = 32


def cut(column: Column, codes: Floats) -> tuple[Integers, int]:
    """Equal bins between the study's bounds, or the levels, and a last cell for gaps."""
    bins = min(_BINS, int(column.upper - column.lower) + 1) if column.is_whole else _BINS
    bins = len(column.levels) or bins
    edges = np.linspace(column.lower, column.upper, bins + 1)[1:-1]
    cells = np.where(np.isnan(codes), bins * column.nullable, np.searchsorted(edges, codes))
    return cells, bins + column.nullable


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("name", help="the folder holds NAME.toml and NAME.train.csv")
    parser.add_argument("python", type=Path)
    arguments = parser.parse_args()
    study_path = arguments.folder / f"{arguments.name}.toml"
    table_path = study_path.with_suffix(".train.csv")
    for path in (study_path, table_path, arguments.python):
        if not path.is_file():
            parser.error(f"there is no file {path}")
    study = Study.load(study_path)
    with read_rows(study, table_path) as rows:
        table = gather(rows, len(study.columns))
    cut_columns = dict(zip(study.column_names, map(cut, study.columns, table.T), strict=True))
    job = {
        "epsilon": study.epsilon,
        "delta": study.delta,
        "cells": {name: cells.tolist() for name, (cells, _) in cut_columns.items()},
        "domain": {name: size for name, (_, size) in cut_columns.items()},
    }
    with tempfile.TemporaryDirectory() as folder:
        job_path = Path(folder, "job.json")
        job_path.write_text(json.dumps(job))
        own = run_sample(study_path, table_path, Path(folder, "aliquot.csv"))
        script = Path(__file__).with_name("peers_mst.py")
        peer = run_command([arguments.python, script, job_path, Path(folder, "mst.csv")])
    print(f"| Table | Aliquot, s | dpmm MST, s | Ratio |\n{'|---' * 4}|")
    print(f"| {study.name} | {own.seconds:.1f} | {peer.seconds:.1f} | {peer.seconds / own.seconds:.0f} |")


if __name__ == "__main__":
    main()
