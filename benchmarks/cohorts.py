"""Taking a cohort from simulated OMOP and FHIR sources: python -m benchmarks.cohorts

OMOP is compared with fetching the matching events alone, and FHIR with `json.loads` on its lines. Each
read has a process of its own. Times are that process's CPU seconds, without start-up.
"""

import argparse
import json
import resource
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa
import sqlalchemy as sa

from aliquot import Study
from aliquot.cohorts import fhir
from aliquot.tables import ReadOptions, read_rows, settle
from aliquot.tables.formats.text import line_blocks
from aliquot.tables.source import Source
from aliquot_server.simulation.demo_cohort import CONCEPTS, cohort_study, simulate_population
from aliquot_server.simulation.demo_sources import (
    CONCEPT_IDS,
    EVENT_TABLES,
    omop_tables,
    omop_vocabulary,
    write_fhir,
)

_BATCH_PATIENTS = 50_000
_FETCH_ROWS = 50_000
_TYPES = {pa.int64(): sa.BigInteger, pa.float64(): sa.Double, pa.date32(): sa.Date, pa.string(): sa.Text}


def write_database(url: str, patients: int) -> None:
    """With the indexes on concept ids that the CDM's own scripts make."""
    random, engine, schema = np.random.default_rng(0), sa.create_engine(url), sa.MetaData()
    with engine.begin() as connection:
        mark = "?" if engine.dialect.paramstyle == "qmark" else "%s"

        def insert(name: str, table: pa.Table) -> None:
            if name not in schema.tables:
                columns = (sa.Column(field.name, _TYPES[field.type]) for field in table.schema)
                sa.Table(name, schema, *columns).create(connection)
            values = [each.cast(pa.string()) if each.type == pa.date32() else each for each in table.columns]
            rows = list(zip(*(each.to_pylist() for each in values), strict=True))
            connection.exec_driver_sql(f"INSERT INTO {name} VALUES ({', '.join([mark] * len(values))})", rows)

        insert("concept", omop_vocabulary())
        for start in range(0, patients, _BATCH_PATIENTS):
            people = simulate_population(random, min(_BATCH_PATIENTS, patients - start), start + 1)
            for name, table in omop_tables(people).items():
                insert(name, table)
        for name, concept, _ in EVENT_TABLES.values():
            sa.Index(f"idx_{concept}", schema.tables[name].c[concept]).create(connection)


def fetch_events(study: Study, source: Source) -> tuple[int, float]:
    """Through the same driver, with nothing done to the rows."""
    fetched, start = 0, time.process_time()
    with sa.create_engine(source.location).connect() as connection:
        for kind, (table, concept, date) in EVENT_TABLES.items():
            if ids := [CONCEPT_IDS[name] for name in dict(study.codes) if CONCEPTS[name].kind == kind]:
                values = ["value_as_number", "unit_concept_id"] if kind == "measurement" else []
                columns = map(sa.column, ["person_id", concept, date, *values])
                query = sa.select(*columns).select_from(sa.table(table)).where(sa.column(concept).in_(ids))
                result = connection.execution_options(yield_per=_FETCH_ROWS).execute(query)
                fetched += sum(map(len, result.partitions()))
    return fetched, time.process_time() - start


def load_lines(study: Study, source: Source) -> tuple[int, float]:
    """Only the calls are timed, and not the reading or unpacking of the files."""
    count, seconds = 0, 0.0
    for path in fhir.files(source):
        for block in line_blocks(path, "utf-8", has_header=False):
            lines, start = block.splitlines(), time.process_time()
            for line in lines:
                json.loads(line)
            count, seconds = count + len(lines), seconds + time.process_time() - start
    return count, seconds


def take_cohort(study: Study, source: Source) -> tuple[int, float, int]:
    """The rows, the seconds, and the peak memory in MB."""
    pa.array([0])  # The first array imports pandas, where that is installed.
    start = time.process_time()
    with read_rows(study, source) as rows:
        seconds = time.process_time() - start
        return rows.count, seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1_000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--omop-patients", type=int, default=1_000_000, help="0 leaves OMOP out")
    parser.add_argument("--fhir-patients", type=int, default=30_000, help="0 leaves FHIR out")
    parser.add_argument("--url", help="an empty database to fill; by default a SQLite file")
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the sources, or find them again")
    parser.add_argument("--export", nargs=2, metavar=("STUDY", "FOLDER"), help="also time this FHIR export")
    arguments = parser.parse_args()
    print("| Source | Records | Cohort | Baseline, s | Aliquot, s | Ratio | Peak MB |\n" + "|---" * 7 + "|")
    with tempfile.TemporaryDirectory() as scratch, ProcessPoolExecutor(1, max_tasks_per_child=1) as processes:
        folder = (arguments.keep or Path(scratch)).resolve()
        folder.mkdir(exist_ok=True)

        def compare(
            name: str, study: Study, location: str, baseline: Callable[..., tuple[int, float]]
        ) -> None:
            source = processes.submit(settle, location, ReadOptions(), study).result()
            records, plain = processes.submit(baseline, study, source).result()
            rows, seconds, peak = processes.submit(take_cohort, study, source).result()
            figures = f"{records:,} | {rows:,} | {plain:.1f} | {seconds:.1f} | {seconds / plain:.2f} | {peak}"
            print(f"| {name} | {figures} |", flush=True)

        if count := arguments.omop_patients:
            path = folder / f"omop-{count}.sqlite"
            url = arguments.url or f"sqlite:///{path}"
            if arguments.url or not path.exists():
                processes.submit(write_database, url, count).result()
            compare(f"OMOP, {count:,} patients", cohort_study(), url, fetch_events)
        if count := arguments.fhir_patients:
            if not (path := folder / f"fhir-{count}").exists():
                write_fhir(simulate_population(np.random.default_rng(0), count), path)
            compare(f"FHIR, {count:,} patients", cohort_study(), str(path), load_lines)
        if arguments.export:
            study, location = arguments.export
            compare(f"FHIR, {Path(location).name}", Study.load(study), location, load_lines)


if __name__ == "__main__":
    main()
