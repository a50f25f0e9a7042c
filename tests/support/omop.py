"""Small OMOP sources, written in each of the forms that a site may hold."""

import csv
import datetime as dt
import gzip
import math
import sqlite3
from contextlib import closing

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from aliquot import Study
from aliquot.cohorts.load import selections, wanted_from
from aliquot.cohorts.sources import reader_of
from aliquot.tables import ReadOptions, settle

FIELDS = {
    "person": "person_id year_of_birth gender_concept_id person_source_value",
    "observation_period": "person_id observation_period_start_date observation_period_end_date",
    "death": "person_id death_date",
    "condition_occurrence": "person_id condition_concept_id condition_start_date condition_source_concept_id",
    "drug_exposure": "person_id drug_concept_id drug_exposure_start_date sig",
    "measurement": "person_id measurement_concept_id measurement_date value_as_number unit_concept_id "
    "unit_source_value",
    "concept": "concept_id concept_name vocabulary_id standard_concept concept_code",
    "concept_ancestor": "ancestor_concept_id descendant_concept_id",
}
FEMALE, MALE = 8532, 8507
DRUG, TABLET, BLEED, ICD_BLEED, ULCER, PRESSURE, MM, KPA, OTHER = 11, -(2**62), 21, 22, 23, 31, 41, 42, 99
VOCABULARY = {
    "concept": [
        (DRUG, "a painkiller", "RxNorm", "S", "100"),
        (TABLET, 'a 1" tablet of it', "RxNorm", "S", "101"),
        (BLEED, "a bleed", "SNOMED", "S", "200"),
        (ICD_BLEED, "a bleed, unspecified", "ICD10CM", None, "K92.2"),
        (ULCER, "an ulcer", "SNOMED", "S", "201"),
        (PRESSURE, "a pressure", "LOINC", "S", "8480-6"),
        (MM, "millimetres", "UCUM", "S", "mm[Hg]"),
        (KPA, "kilopascals", "UCUM", "S", "kPa"),
    ],
    "concept_ancestor": [(DRUG, DRUG), (DRUG, TABLET)],
}
CODES = {
    "drug": {"kind": "drug", "codes": ["RxNorm:100"], "descendants": True},
    "bleed": {"kind": "condition", "codes": ["SNOMED:200"]},
    "pressure": {"kind": "measurement", "codes": ["LOINC:8480-6"]},
}
BLEEDS = {"of": "bleed", "days": [1, 365]}
UNITS = {"mm[Hg]": 1, "kPa": 7.5}


def column(name, take, **keys):
    kind = {
        "sex": {"type": "category", "levels": ["female", "male"]},
        "any": {"type": "boolean"},
        "time": {"type": "integer", "min": 0, "max": 365},
    }.get(take, {"type": "integer", "min": 0, "max": 300, "nullable": True})
    return {"name": name, **kind, "from": {"take": take, **keys}}


COLUMNS = [
    column("age", "age"),
    column("sex", "sex"),
    column("pressure", "last", of="pressure", days=[-math.inf, 0], units=UNITS),
    column("bled", "any", **BLEEDS),
    column("days", "time", **BLEEDS),
]
COHORT = {"index": ["drug"], "observed_before": 30, "require": [{"take": "age", "min": 18}]}


def cohort_study(**changes):
    fields = {"name": "bleeds", "table": "ward", "epsilon": 1.0, "delta": 1e-6, "rounds": 1}
    return Study.from_dict(fields | {"columns": COLUMNS, "cohort": COHORT, "codes": CODES} | changes)


def day(number):
    return dt.date(2020, 1, 1) + dt.timedelta(number)


def patient(id, born=1960, bled=None):
    """The records of one who is in the cohort of `cohort_study`, unless too young."""
    return {
        "person": [(id, born, FEMALE, f"mrn{id}")],
        "observation_period": [(id, day(-100), day(500))],
        "drug_exposure": [(id, DRUG, day(0), None)],
        "condition_occurrence": [] if bled is None else [(id, BLEED, day(bled), 0)],
    }


def merged(*parts):
    return {table: [row for part in parts for row in part.get(table, ())] for table in FIELDS}


def write_csv(tables, folder, name="{}.csv", **dialect):
    folder.mkdir(exist_ok=True, parents=True)
    for table, rows in tables.items():
        path = folder / name.format(table)
        with (gzip.open if path.suffix == ".gz" else open)(path, "wt", newline="") as file:
            csv.writer(file, **dialect).writerows([FIELDS[table].split(), *rows])
    return str(folder)


def write_parquet(tables, folder):
    folder.mkdir(exist_ok=True)
    for table, rows in tables.items():
        cells = {field: [row[place] for row in rows] for place, field in enumerate(FIELDS[table].split())}
        parquet.write_table(pa.table(cells), folder / f"{table}.parquet")
    return str(folder)


def _sql_type(field):
    if field.endswith("_id") and field != "vocabulary_id":
        return "bigint"
    special = {"year_of_birth": "integer", "value_as_number": "numeric"}
    return "date" if field.endswith("_date") else special.get(field, "text")


def fill(connection, tables, mark="?", schema="", types=_sql_type):
    for table, rows in tables.items():
        fields = FIELDS[table].split()
        connection.execute(f"CREATE TABLE {schema}{table} ({', '.join(f'{f} {types(f)}' for f in fields)})")
        values = [[str(cell) if isinstance(cell, dt.date) else cell for cell in row] for row in rows]
        insert = f"INSERT INTO {schema}{table} VALUES ({', '.join([mark] * len(fields))})"
        connection.cursor().executemany(insert, values)
    connection.commit()


def write_sqlite(tables, path, **options):
    with closing(sqlite3.connect(path)) as connection:
        connection.execute("PRAGMA synchronous = OFF")
        fill(connection, tables, **options)
    return str(path)


def settled(location, **options):
    return settle(str(location), ReadOptions.from_dict({"vocabulary": "complete"} | options))


def rows_by_patient(source, study=None):
    """Each row before rounding, with None for a gap."""
    study = study or cohort_study()
    wanted = wanted_from(study, source)
    return {
        id: tuple(None if math.isnan(value) else value for value in row)
        for part in selections(study, wanted, reader_of("omop").read(source, wanted))
        for id, *row in zip(part.patients[:, 1].view(np.int64).tolist(), *part.values, strict=True)
    }
