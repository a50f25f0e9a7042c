"""Stored sources, patients, and databases."""

import sqlite3

import numpy as np
import pyarrow as pa
import pytest
import sqlalchemy as sa
from numpy.testing import assert_array_equal
from pyarrow import csv, parquet

from aliquot.errors import TableError
from aliquot.tables import Source, split_by
from aliquot.tables.parse import one_per_patient
from support.exports import CODES, HEADER, NAN, ROWS, STUDY, as_csv, read, respelled, save, settled, study_of

VISITS = study_of({"name": "visit", "type": "integer"})
QUERY = "SELECT * FROM stays WHERE sex LIKE '%ale' AND sex <> ':x';"


def test_a_source_survives_json_and_a_change_of_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(tmp_path, as_csv(respelled("sex", "2112")).replace("sex", "Geschlecht"))
    source = settled(
        "table.csv", columns={"sex": {"from": "geschlecht", "values": {"1": "male", "2": "female"}}}
    )
    monkeypatch.chdir("/")
    stored = Source.model_validate_json(source.model_dump_json())
    assert stored == source
    assert stored.missing_columns(STUDY) == []
    assert_array_equal(read(stored), CODES)


def test_the_first_version_of_a_stored_source_still_opens(tmp_path):
    path = save(tmp_path, "Title\n" + as_csv(respelled("age", ["63", "45", "999", "80"]), delimiter=";"))
    stored = f"""{{"version": 1, "location": "{path}", "fingerprint": null, "settings": {{"version": 1,
        "format": "csv", "encoding": "utf-8", "delimiter": ";", "multiline": true, "header_row": 2,
        "unnamed_column": "none", "skip_rows": 0, "footer_rows": 0, "empty_rows": "keep", "decimal": "point",
        "columns": {{"age": {{"local_name": "AGE", "missing": ["999"]}}}}}}}}"""
    assert_array_equal(read(Source.model_validate_json(stored)), CODES)


def test_a_refreshed_file_is_matched_by_its_own_header(tmp_path):
    source = settled(save(tmp_path, as_csv()))
    save(tmp_path, as_csv([row[::-1] for row in [HEADER, *ROWS]]))
    assert_array_equal(read(source), CODES)
    save(tmp_path, as_csv([row[1:-1] for row in [HEADER, *ROWS]]))
    assert source.missing_columns(STUDY) == ["age", "ward"]


def test_the_same_rows_are_recognised_under_another_name(tmp_path):
    path = save(tmp_path, as_csv())
    original = settled(path).identities()
    rows = respelled("birth_weight", ["3070,50", "981,25", "NA", "2500,0"])
    resaved = [["", *rows[0][::-1]], *([str(i), *row[::-1]] for i, row in enumerate(rows[:0:-1]))]
    parquet.write_table(csv.read_csv(path), tmp_path / "copy.parquet")
    for copy in (
        save(tmp_path, as_csv(resaved, delimiter=";").upper(), "copy.csv"),
        tmp_path / "copy.parquet",
    ):
        assert settled(copy).identities() & original
    other = as_csv(respelled("age", ["45", "63", "", "80"]))
    assert not settled(save(tmp_path, other, "other.csv")).identities() & original
    (tmp_path / "link.csv").symlink_to(save(tmp_path, other))
    assert settled(tmp_path / "link.csv").identities() & original


def test_one_row_a_patient_and_none_without_an_id(tmp_path):
    ids = ["007", "ab1", "7", "", "AB1 ", "7.0", "NA", "8", "999", "9" * 30, "9" * 29 + "8"]
    path = save(tmp_path, as_csv([["MRN", "visit"], *zip(ids, range(len(ids)), strict=True)]))
    source = settled(path, patient_id="mrn", keep_by="visit", columns={"mrn": {"missing": [999]}})
    assert_array_equal(read(source, VISITS).ravel(), [0, 1, 7, 9, 10])
    with pytest.raises(TableError, match="no column 'nhs'"):
        settled(path, patient_id="nhs")


def test_patients_are_found_across_chunks_and_passes(tmp_path, monkeypatch):
    monkeypatch.setattr(one_per_patient, "ROWS_A_PASS", 400)
    monkeypatch.setattr("aliquot.tables.formats.text.BLOCK_BYTES", 4_000)
    ids = np.random.default_rng(0).integers(0, 900, 3_000)
    rows = ([f"p{id}" if id % 2 else id, visit] for visit, id in enumerate(ids))
    source = settled(save(tmp_path, as_csv([["id", "visit"], *rows])), patient_id="id", keep_by="visit")
    assert_array_equal(read(source, VISITS).ravel(), np.sort(np.unique(ids, return_index=True)[1]))


def test_split_by_a_column_outside_the_study():
    table = pa.table({"visit": [1, 2, 3], "Site": ["south", "north", "south "]})
    parts = split_by(VISITS, table, "site")
    assert {site: codes.tolist() for site, codes in parts.items()} == {"north": [[2]], "south": [[1], [3]]}
    with pytest.raises(TableError, match="Line 2 has nothing"):
        split_by(VISITS, pa.table({"visit": [1, 2], "site": ["a", None]}), "site")


def execute(url, *statements):
    engine = sa.create_engine(url, poolclass=sa.NullPool)
    with engine.begin() as connection:
        return [connection.exec_driver_sql(statement) for statement in statements]


@pytest.fixture(params=["sqlite", "postgresql"])
def database(request, tmp_path):
    url = (
        f"sqlite:///{tmp_path}/a b.db"
        if request.param == "sqlite"
        else request.getfixturevalue("postgres_url")
    )
    values = ("(" + ", ".join(f"'{cell}'" if cell else "NULL" for cell in row) + ")" for row in ROWS)
    execute(
        url,
        "CREATE TABLE stays (age integer, sex text, birth_weight numeric, "
        "admitted date, died boolean, ward text)",
        f"INSERT INTO stays VALUES {', '.join(values)}",
    )
    return url


def test_a_query_reads_as_the_clean_file(database, tmp_path):
    source = Source.model_validate_json(settled(database, query=QUERY).model_dump_json())
    assert_array_equal(read(source), CODES)
    assert source.missing_columns(STUDY) == []
    assert source.identities() & settled(save(tmp_path, as_csv())).identities()


def test_no_value_stops_a_query(database):
    source = settled(database, query=QUERY)
    odd = "CAST(x'ff00' AS text), 'male', x'00', 'soon', 7, 1e999"
    if database.startswith("postgresql"):
        odd = "NULL, 'male', 'NaN', 'infinity', NULL, 'x'"
    execute(database, f"INSERT INTO stays VALUES ({odd})")
    assert_array_equal(read(source), [*CODES, [NAN, 1, NAN, NAN, NAN, NAN]])


def test_a_patients_row_does_not_depend_on_the_order_of_a_query(database):
    def kept(order):
        codes = read(
            settled(database, query=f"SELECT * FROM stays ORDER BY admitted {order}", patient_id="sex")
        )
        return codes[np.argsort(codes[:, 1])]

    assert len(kept("ASC")) == 2
    assert_array_equal(kept("ASC"), kept("DESC"))


def test_a_query_cannot_write_and_its_mistakes_are_explained(database):
    for query, words in [("DELETE FROM stays RETURNING age", "Cannot run"), ("SELECT * FROM stay", "stay")]:
        with pytest.raises(TableError, match=words):
            settled(database, query=query)
    with pytest.raises(TableError, match="--query"):
        settled(database)
    assert len(read(settled(database, query=QUERY))) == len(ROWS)


@pytest.mark.parametrize("in_options", [False, True])
def test_the_password_is_never_shown(postgres_url, in_options):
    plain = sa.make_url(postgres_url)
    url = plain.update_query_dict({"password": "s3cret"}) if in_options else plain.set(password="s3cret")
    location = url.render_as_string(hide_password=False)
    source = settled(location, query="SELECT 1 AS visit")
    with pytest.raises(TableError) as failure:
        settled(location, query="SELECT s3cret")
    with pytest.raises(TableError) as absent:
        read(source)
    assert "s3cret" not in f"{source} {source!r} {source.describe()} {failure.value} {absent.value}"
    assert source.identities() == settled(postgres_url, query="SELECT 1  AS visit;").identities()


@pytest.mark.parametrize(
    "location", ["pg:/u:s3cret@h/d", "postgresql://u:a@s3cret@h/d", "host=h password=s3cret"]
)
def test_a_mistyped_url_is_not_repeated(location):
    with pytest.raises(TableError, match="malformed") as failure:
        settled(location, query="SELECT 1")
    assert "s3cret" not in str(failure.value)


def test_a_sqlite_file_by_its_path_and_none_is_created(tmp_path):
    connection = sqlite3.connect(tmp_path / "a.db")
    connection.executescript("CREATE TABLE t AS SELECT 4 AS visit")
    connection.close()
    assert read(settled(tmp_path / "a.db", query="SELECT * FROM t"), VISITS) == 4
    with pytest.raises(TableError, match="unable to open"):
        settled(f"sqlite:///{tmp_path}/absent.db", query="SELECT 1")
    assert not (tmp_path / "absent.db").exists()


def test_arrow_is_not_left_to_handle_ctrl_c(tmp_path, monkeypatch):
    handling, parses, read_csv = [True], [], csv.read_csv
    monkeypatch.setattr("pyarrow.enable_signal_handlers", handling.append)
    monkeypatch.setattr(csv, "read_csv", lambda *given: parses.append(handling[-1]) or read_csv(*given))
    assert_array_equal(read(save(tmp_path, as_csv())), CODES)
    assert (set(parses), handling[-1]) == ({False}, True)
