"""OMOP records, in every form and however rough, give each patient's own row."""

import csv
import datetime as dt
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np
import psycopg
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import aliquot
from aliquot import TableError
from aliquot.cohorts.omop import cells, database, records
from aliquot.cohorts.sources import in_local_words
from aliquot.rows import gather
from aliquot.tables import ReadOptions, read_rows, settle
from aliquot.tables.arrays import from_values
from aliquot.tables.check.run import check_table
from support import omop
from support.cli import aliquot as run
from support.omop import (
    BLEED,
    CODES,
    DRUG,
    FEMALE,
    ICD_BLEED,
    KPA,
    MALE,
    MM,
    OTHER,
    PRESSURE,
    TABLET,
    ULCER,
    VOCABULARY,
    cohort_study,
    day,
    merged,
    patient,
    rows_by_patient,
    settled,
    write_csv,
    write_sqlite,
)
from support.site import small_study

LARGEST, SMALLEST = 2**63 - 1, -(2**63) + 1
WARD = merged(
    VOCABULARY,
    patient(LARGEST, bled=40),
    patient(LARGEST - 1, born=2010),
    # Twice over, as where two exports overlap.
    *[patient(SMALLEST)] * 2,
    {
        "person": [(7, 1950, MALE, "mrn7")],
        "observation_period": [(7, day(-400), day(-300)), (7, day(-30), day(900)), (8, day(-99), day(99))],
        "death": [(7, day(200))],
        "drug_exposure": [(7, TABLET, day(0), 'two lines,\n"quoted"'), (8, DRUG, day(0), None)],
        "condition_occurrence": [(7, BLEED, day(201), 0), (7, 0, day(9), ICD_BLEED), (7, ULCER, day(5), 0)],
        "measurement": [
            (7, PRESSURE, day(-350), 110.0, MM, "kPa"),
            (7, PRESSURE, day(-350), 16.0, KPA, None),
            (7, PRESSURE, day(-1), 5.0, OTHER, "other"),
            (SMALLEST, PRESSURE, day(0), 20.0, 0, "kPa"),
        ],
    },
)
ROWS = {LARGEST: (60, 0, None, 1, 40), SMALLEST: (60, 0, 150, 0, 365), 7: (70, 1, 115, 0, 200)}
ATHENA = {"delimiter": "\t", "quoting": csv.QUOTE_NONE, "quotechar": None}
RECORDS = {table: rows for table, rows in WARD.items() if table not in VOCABULARY}


def shouted(folder):
    for path in Path(write_csv(WARD, folder, delimiter=";")).iterdir():
        header, _, rest = path.read_text().partition("\n")
        path.with_name(path.name.upper()).write_text(f"\ufeff{header.upper()}\n{rest}")
        path.unlink()
    return folder


def split(folder):
    write_csv({table: rows[::2] for table, rows in WARD.items()}, folder, "{}_000.csv")
    for table, rows in WARD.items():
        write_csv({table: rows[1::2]}, folder / table, "part-00000-ab12.csv.gz")
        (folder / table / "_SUCCESS").touch()
    return folder


def with_athena(folder):
    write_csv(VOCABULARY, folder / "vocab", **ATHENA)
    (folder / "device_exposure.csv").touch()
    return write_csv(RECORDS, folder)


def in_seconds(folder):
    def count(cell):
        return (cell - dt.date(1970, 1, 1)).days * 86_400.0 if isinstance(cell, dt.date) else cell

    return write_sqlite(
        {table: [list(map(count, row)) for row in rows] for table, rows in WARD.items()}, folder
    )


FORMS = {
    "csv": lambda place: write_csv(WARD, place),
    "gzip": lambda place: write_csv(WARD, place, "{}.csv.gz"),
    "prefixed": lambda place: write_csv(WARD, place, "SiteA_{}.txt", delimiter="|"),
    "upper case": shouted,
    "split": split,
    "athena": with_athena,
    "parquet": lambda place: omop.write_parquet(WARD, place),
    "sqlite": lambda place: write_sqlite(WARD, place),
    "sqlite of text": lambda place: "sqlite:///" + write_sqlite(WARD, place, types=lambda _: "text"),
    "sqlite with dates in seconds": in_seconds,
}


@pytest.fixture
def ward(tmp_path):
    return Path(write_csv(WARD, tmp_path / "cdm"))


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_rows(tmp_path, form):
    source = settled(FORMS[form](tmp_path / "cdm"))
    assert rows_by_patient(source) == ROWS
    assert source.warnings() == []
    assert "RxNorm:100 (a painkiller)" in " ".join(in_local_words(source, cohort_study()))


def test_more_ids_than_can_be_bound(tmp_path, monkeypatch):
    monkeypatch.setitem(database._MAX_BOUND, "sqlite", 1)
    assert rows_by_patient(settled(write_sqlite(WARD, tmp_path / "cdm"))) == ROWS


def test_postgresql_is_read_in_one_snapshot_from_the_schemas_that_it_has(postgres_url, monkeypatch):
    with psycopg.connect(postgres_url) as connection:
        connection.execute('CREATE SCHEMA "Cdm"; CREATE SCHEMA words')
        omop.fill(connection, RECORDS, "%s", '"Cdm".')
        omop.fill(connection, VOCABULARY, "%s", "words.")
        connection.execute(
            f"""INSERT INTO "Cdm".measurement VALUES (7, {PRESSURE}, 'infinity', 1, {MM}),
            (7, {PRESSURE}, '0044-03-15 BC', 1, {MM}), (7, {PRESSURE}, '2019-12-31', 'NaN', {MM}),
            (7, {PRESSURE}, '2019-12-31', 1e5000, {MM})"""
        )
        connection.commit()
        source = settled(postgres_url)
        assert (source.settings.cdm_schema, source.settings.vocabulary_schema) == ("Cdm", "words")

        def delete_then_read(self, read=records._Records.deaths):
            connection.execute('DELETE FROM "Cdm".death')
            connection.commit()
            return read(self)

        monkeypatch.setattr(records._Records, "deaths", delete_then_read)
        assert rows_by_patient(source) == ROWS
        assert rows_by_patient(source)[7][-2:] == (1, 201)
        connection.execute('CREATE SCHEMA old; CREATE VIEW old.person AS SELECT * FROM "Cdm".person')
    with pytest.raises(TableError, match="cdm_schema=NAME"):
        settled(postgres_url)
    assert settled(postgres_url, cdm_schema="cdm").settings.cdm_schema == "Cdm"


@pytest.mark.full
def test_mariadb(mariadb_url):
    import sqlalchemy as sa

    with closing(sa.create_engine(mariadb_url, poolclass=sa.NullPool).raw_connection()) as connection:
        connection.execute = connection.cursor().execute
        omop.fill(connection, WARD, "%s")
    assert rows_by_patient(settled(mariadb_url)) == ROWS


def test_the_queries_are_plain_and_the_same_whoever_is_selected(tmp_path, monkeypatch):
    source, queries, rows = settled(write_sqlite(WARD, tmp_path / "cdm")), [], database.Schema._rows
    monkeypatch.setattr(database.Schema, "_rows", lambda self, it: queries.append(it) or rows(self, it))
    asked = []
    for age in (0, 200):
        rows_by_patient(
            source, cohort_study(cohort={"index": "drug", "require": [{"take": "age", "min": age}]})
        )
        asked.append([(str(each), each.compile().params) for each in queries])
        queries.clear()
    assert asked[0] == asked[1]
    text = " ".join(query for query, _ in asked[0]).upper()
    assert not any(word in text for word in ("CAST", "JOIN", "ORDER", "'", str(TABLET)))


@pytest.mark.parametrize(
    ("keys", "days"),
    [
        ({"codes": ["icd10cm:k922"]}, 9),
        ({"codes": ["ICD10CM:K9*"]}, 9),
        ({"codes": ["SNOMED:2*"]}, 5),
        ({"codes": ["SNOMED:2*", "ICD10CM:K92.2"], "exclude": [f"OMOP:{ULCER}"]}, 9),
        ({"codes": [f"OMOP:{ULCER}"]}, 5),
        ({"codes": [f"OMOP:{ICD_BLEED}", "SNOMED:404", "Nowhere:1"]}, 200),
        ({"codes": ["SNOMED:201"], "kind": "device"}, 200),
    ],
)
def test_codes_match_as_listed(ward, keys, days):
    study = cohort_study(codes=CODES | {"bleed": CODES["bleed"] | keys})
    assert rows_by_patient(settled(ward), study)[7][-1] == days


def test_descendants_and_local_systems(ward):
    def selected(source, **keys):
        return 7 in rows_by_patient(source, cohort_study(codes=CODES | {"drug": CODES["drug"] | keys}))

    source = settled(ward)
    assert not selected(source, descendants=False)
    assert not selected(source, exact=["RxNorm:100"])
    assert not selected(source, codes=["RxNorm:101"], exclude=["RxNorm:100"])
    assert selected(source, codes=[f"OMOP:{DRUG}"])
    assert selected(settled(ward, systems={"rxnorm": "Drugs"}), codes=["Drugs:100"])


def test_a_vocabulary_cut_down_to_its_patients_changes_nobodys_row(tmp_path):
    study = cohort_study(codes=CODES | {"drug": {"kind": "drug", "codes": ["RxNorm:10*"]}})
    others = {table: [row for row in rows if row[0] != 7] for table, rows in RECORDS.items()}
    used = {cell for rows in others.values() for row in rows for cell in row}
    pruned = others | {"concept": [row for row in VOCABULARY["concept"] if row[0] in used]}
    source = settle(write_csv(pruned, tmp_path), ReadOptions(), study)
    assert rows_by_patient(source, study) == {id: row for id, row in ROWS.items() if id != 7}


@pytest.mark.parametrize(
    ("code", "bound"), [("ICD10CM:K92.2", 15_000), ("ICD10CM:K92.2", 1), ("ICD10CM:K9*", 9)]
)
def test_one_patients_code_in_a_pruned_vocabulary_decides_no_query(tmp_path, monkeypatch, code, bound):
    """Otherwise it decides whether a table is scanned, and so whether a time-out pauses the source."""
    monkeypatch.setitem(database._MAX_BOUND, "sqlite", bound)
    asked, rows = [], database.Schema._rows

    def watched(self, query):
        fetched = list(rows(self, query))
        text = query.compile().construct_expanded_state().statement
        asked[-1].append((text, [row for batch in fetched for row in batch if 1 not in row]))
        return iter(fetched)

    drug, bleed = {"kind": "drug", "codes": ["RxNorm:100"]}, {"kind": "condition", "codes": [code]}
    study = cohort_study(codes=CODES | {"drug": drug, "bleed": bleed})
    rare = patient(1) | {"condition_occurrence": [(1, 0, day(9), ICD_BLEED)]}
    sources = []
    for has_it in (True, False):
        concepts = {"concept": [row for row in VOCABULARY["concept"] if has_it or row[0] != ICD_BLEED]}
        tables = merged(concepts, rare if has_it else patient(1), patient(2, bled=5))
        sources.append(settled(write_sqlite(tables, tmp_path / str(has_it)), vocabulary=None))
    monkeypatch.setattr(database.Schema, "_rows", watched)
    for source, days in zip(sources, (9, 365), strict=True):
        asked.append([])
        assert rows_by_patient(source, study)[1][-1] == days
    assert asked[0][1:] == asked[1][1:]


@pytest.mark.parametrize(
    ("quoting", "options"), [(csv.QUOTE_ALL, {}), (csv.QUOTE_MINIMAL, {"multiline": True})]
)
def test_a_quoted_note_is_never_another_patients_record(tmp_path, quoting, options):
    note = {"drug_exposure": [(1, DRUG, day(0), f"take\n2,{DRUG},{day(-90)},\nwith food")]}
    folder = write_csv(merged(VOCABULARY, patient(1), patient(2), note), tmp_path, quoting=quoting)
    assert set(rows_by_patient(settled(folder, **options))) == {1, 2}


def test_a_unit_that_the_vocabulary_lacks_is_not_no_unit(tmp_path):
    values = {"measurement": [(1, PRESSURE, day(0), 16, OTHER, None), (2, PRESSURE, day(0), 120, 0, None)]}
    source = settled(write_csv(merged(VOCABULARY, patient(1), patient(2), values), tmp_path))
    study = cohort_study(columns=[omop.column("p", "last", of="pressure", days=[0, 0], units={"": 1})])
    assert rows_by_patient(source, study) == {1: (None,), 2: (120,)}


def test_the_size_allows_for_the_work_that_a_vocabulary_can_make(tmp_path):
    folder = write_csv(merged(VOCABULARY, patient(1)), tmp_path)
    assert (settled(folder).rows, settled(folder, vocabulary=None).rows) == (3 + 6 * 8 + 1, 3 + 6 * 8)


@pytest.mark.parametrize(
    ("gone", "options", "words"),
    [
        ("", {"vocabulary": None}, "--set vocabulary=complete"),
        ("concept_ancestor", {}, "concept_ancestor or concept table is empty"),
        ("concept", {}, "no concept table"),
        ("observation_period", {}, "no table observation_period"),
        ("person", {}, "neither OMOP's person table"),
        ("", {"where": "x > 1"}, "where does not apply"),
        ("", {"patient_id": "mrn"}, "person_id or person_source_value"),
        ("", {"cdm_schema": "cdm"}, "for a database"),
    ],
)
def test_refusals_name_the_fix(ward, gone, options, words):
    (ward / f"{gone}.csv").unlink(missing_ok=True)
    with pytest.raises(TableError, match=words):
        rows_by_patient(settled(ward, **options))


def test_a_code_is_never_passed_over_for_want_of_a_vocabulary(ward):
    (ward / "concept.csv").unlink()
    codes = {"drug": {"kind": "drug", "codes": [f"OMOP:{DRUG}", "RxNorm:101"]}}
    with pytest.raises(TableError, match="'drug' lists RxNorm:101"):
        rows_by_patient(settled(ward), cohort_study(codes=codes, columns=omop.COLUMNS[:1]))


@pytest.mark.parametrize(
    ("deaths", "notes"),
    [
        ([], [("no_match", None)]),
        ([(1, day(500))], []),
        ([(1, day(501)), (2, day(9))], [("unseen_deaths", 1)]),
    ],
)
def test_check_says_when_a_study_of_death_would_miss_deaths(tmp_path, deaths, notes):
    source = settled(write_csv(merged(VOCABULARY, patient(1), patient(2), {"death": deaths}), tmp_path))
    study = cohort_study(columns=[omop.column("died", "any", of="death", days=[0, 9_999])])
    assert [(note.kind, note.count or None) for note in check_table(study, source).notes] == notes


def test_a_cohort_needs_records_and_records_need_a_cohort(ward):
    with pytest.raises(TableError, match=r"Give the study a \[cohort\]"):
        aliquot.sample(small_study(), ward)
    for table in (ward / "person.csv", pa.table({"age": [1]})):
        with pytest.raises(TableError, match="defines a cohort"):
            aliquot.sample(cohort_study(), table)


@pytest.mark.parametrize("write", [write_csv, write_sqlite])
def test_decimal_commas_must_be_declared(tmp_path, write):
    measured = {"measurement": [(1, PRESSURE, omop.day(0), "15,125", KPA, None)]}
    location = write(omop.merged(VOCABULARY, omop.patient(1), measured), tmp_path / "cdm")
    with pytest.raises(TableError, match=r"as in '15,125'.*--decimal comma"):
        settled(location)
    assert rows_by_patient(settled(location, decimal="comma"))[1][2] == 15.125 * 7.5


def test_a_database_may_lack_the_field_of_values(tmp_path):
    measured = {"measurement": [(1, PRESSURE, omop.day(0), 15, KPA, None)]}
    location = write_sqlite(omop.merged(VOCABULARY, omop.patient(1), measured), tmp_path / "cdm")
    with closing(sqlite3.connect(location)) as connection:
        connection.execute("ALTER TABLE measurement DROP COLUMN value_as_number")
    assert rows_by_patient(settled(location))[1][2] is None


def test_what_would_be_misread_is_refused_or_pointed_out(ward):
    (ward / "death.csv").rename(ward / "death_final.csv")
    assert "not read: 'death_final.csv'" in settled(ward).warnings()[0]
    period = [(7, "01/02/2019", "03/02/2021"), (8, "30/01/2019", "30/01/2021")]
    write_csv({"observation_period": period}, ward)
    with pytest.raises(TableError, match=r"start_date .* as in '01/02/2019'.*--date-order"):
        settled(ward)
    assert rows_by_patient(settled(ward, date_order="dmy"))[7][-2:] == (1, 201)
    (ward / "person_2.csv").write_text("9,1950,8507,x\n")
    with pytest.raises(TableError, match=r"person_2\.csv has no column person_id"):
        settled(ward)


@pytest.mark.parametrize("write", [write_csv, write_sqlite])
def test_opt_outs(tmp_path, write):
    location, listed = (
        write(merged(WARD, patient(5) | {"person": [(5, 1960, MALE, None)]}), tmp_path / "cdm"),
        tmp_path / "out",
    )
    listed.write_text(f"007\n{SMALLEST}\n")
    source = settled(location, opt_outs=listed)
    assert set(rows_by_patient(source)) == {LARGEST, 5}
    listed.write_text("MRN7\n")
    assert len(rows_by_patient(source)) == 4
    assert "--patient-id person_source_value" in settled(location, opt_outs=listed).warnings()[0]
    by_number = settled(location, opt_outs=listed, patient_id="person_source_value")
    assert set(rows_by_patient(by_number)) == {LARGEST, SMALLEST}
    listed.unlink()
    with pytest.raises(TableError, match="opt-out list"):
        rows_by_patient(source)


def test_where_sees_values_before_they_are_clamped(ward):
    columns = [
        omop.COLUMNS[0] | {"max": 50},
        {"name": "old", "type": "boolean", "equals": "age >= 50", "nullable": True},
    ]
    with read_rows(cohort_study(columns=columns, where="age > 65"), settled(ward)) as rows:
        assert gather(rows, 2).tolist() == [[50, 1]]


def test_check_counts_what_each_criterion_removes(ward, tmp_path):
    write_csv({"death": [(7, "soon")]}, ward, "{}_2.csv")
    codes = CODES | {"bleed": {"kind": "condition", "codes": ["SNOMED:404"]}}
    report = check_table(cohort_study(codes=codes, where="sex == 'female'"), settled(ward))
    assert [(each["removed"], each["remaining"]) for each in report.criteria] == [
        *[(0, 4)] * 3,
        (1, 3),
        (1, 2),
    ]
    assert {each["name"]: each["records"] for each in report.code_sets} == {
        "bleed": 0,
        "drug": 6,
        "pressure": 4,
    }
    kinds = [note.kind for note in report.notes]
    assert kinds == ["unread", "no_match", "skipped_values", "unknown_codes", "orphans"]

    (study := tmp_path / "study.toml").write_text(
        'name = "s"\nepsilon = 1.0\ndelta = 1e-6\ncohort = {index = ["bleed"]}\n'
        'columns = [{name = "age", type = "integer", min = 0, max = 99, from = {take = "age"}}]\n'
        'codes = {bleed = {kind = "condition", codes = ["SNOMED:200"]}}\n'
    )
    said = " ".join(run("check", study, ward).out.split())
    assert "2 2 has an index event" in said
    assert "outside the guarantee" in said
    assert "SNOMED:200 (a bleed)" in said
    assert run("sample", study, ward, "--out", tmp_path / "out.csv", "--json").json["private_count"]
    assert "folder that is being read" in run("sample", study, ward, "--out", ward / "person.csv").err


STRAY = st.one_of(
    st.sampled_from(
        [None, "", "NULL", " 11 ", "0x15", "2.1e+01", "2020-02-30", "2020-01-09x", "20200109", '"', 'a,"b']
    ),
    st.sampled_from([DRUG, BLEED, PRESSURE, MM, FEMALE, 1950, 0, 21.0, 0.5, 2.0**60, float("inf"), LARGEST]),
    st.builds(day, st.integers(-400, 400)),
    st.text(st.characters(codec="utf-8", exclude_characters="\r\n"), max_size=5),
)


@st.composite
def one_patients_records(draw):
    """Sound ones, with some cells replaced and some records added. The id may be unreadable."""
    own = {table: [list(row) for row in rows if row[0] == 7] for table, rows in RECORDS.items()}
    for rows in own.values():
        rows += [list(row) for row in draw(st.lists(st.sampled_from(rows), max_size=2))]
        for row in rows:
            row[0] = draw(st.sampled_from([7, 7, 7, "7.0", " 7", "x", None, 7.5, float(LARGEST)]))
            for place in draw(st.lists(st.integers(1, len(row) - 1), max_size=2)):
                row[place] = draw(STRAY)
    return {table: rows for table, rows in own.items() if draw(st.integers(0, 9))}


def carelessly(tables, folder):
    """With no quotes around any cell, so that a stray one is left open."""
    folder.mkdir()
    for table, rows in tables.items():
        lines = [
            ",".join("" if cell is None else str(cell).replace("\n", " ") for cell in row) for row in rows
        ]
        (folder / f"{table}.csv").write_text("\n".join([omop.FIELDS[table].replace(" ", ","), *lines]))
    return str(folder)


@pytest.mark.parametrize(
    "write", [carelessly, *(pytest.param(each, marks=pytest.mark.full) for each in (write_csv, write_sqlite))]
)
@settings(max_examples=15, deadline=None, derandomize=True)
@given(own=one_patients_records(), chance=st.randoms(use_true_random=True))
@pytest.mark.filterwarnings("error")
def test_one_patients_records_change_nobody_elses_row(write, own, chance):
    others = {table: [row for row in rows if row[0] != 7] for table, rows in WARD.items()}
    changed = merged(others, own)
    for rows in changed.values():
        chance.shuffle(rows)
    with tempfile.TemporaryDirectory() as folder:
        source = settled(write(others, Path(folder) / "before"))
        write(changed, Path(folder) / "after")
        rows = rows_by_patient(
            source.model_copy(update={"location": source.location.replace("before", "after")})
        )
    rows.pop(7, None)
    assert rows == {id: row for id, row in ROWS.items() if id != 7}


@pytest.mark.full
@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.lists(st.one_of(STRAY, st.integers(-(2**64), 2**64), st.floats()), min_size=1, max_size=4))
def test_a_cell_reads_alike_whatever_is_fetched_with_it(values):
    told = ReadOptions(decimal="comma", missing=("21", "0,5"), date_origin="sas")
    plain, other = (cells.Cells(options, "sqlite://") for options in (ReadOptions(), told))
    for read in (cells.whole_numbers, cells.concept_ids, plain.days, plain.values, other.days, other.values):
        alone = [read(database._array([value]))[0] for value in values]
        np.testing.assert_array_equal(read(database._array([*values, "text"]))[:-1], alone)


def test_ids_and_dates_are_read_exactly_or_not_at_all():
    ids = ["-5", "1e+05", "12.00", str(LARGEST), str(LARGEST + 1), "1.23457E+17", "1.5", "0x10", None]
    assert cells.whole_numbers(from_values(ids)).tolist() == [-5, 100_000, 12, LARGEST, *[cells.NO_ID] * 5]
    dates = [
        "1970-01-02",
        "1970-01-02T23:00:00Z",
        "19700102",
        "2 Jan 1970",
        "1970-02-29",
        "1970",
        "25569",
        None,
    ]
    days = cells.Cells(ReadOptions(), "cdm").days(from_values(["skipped", *dates])[1:])
    np.testing.assert_array_equal(days, [1] * 4 + [np.nan] * 4)


def test_sqlite_is_read_in_one_snapshot(tmp_path, monkeypatch):
    with closing(sqlite3.connect(write_sqlite(WARD, tmp_path / "cdm"), isolation_level=None)) as writer:
        writer.execute("PRAGMA journal_mode = WAL")
        source, read = settled(tmp_path / "cdm"), records._Records.deaths
        monkeypatch.setattr(
            records._Records, "deaths", lambda self: writer.execute("DELETE FROM death") and read(self)
        )
        assert rows_by_patient(source) == ROWS
