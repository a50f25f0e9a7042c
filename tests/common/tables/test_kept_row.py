"""Which of a patient's rows is kept, and which rows are read at all."""

import datetime as dt

import numpy as np
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from pyarrow import parquet

from aliquot.errors import TableError
from aliquot.tables import Source, split_by
from aliquot.tables.check.run import check_table
from aliquot.tables.load import patients_in_common
from aliquot.tables.parse import by_patient
from support.exports import NAN, as_csv, read, save, settled, study_of

pytestmark = pytest.mark.filterwarnings("error")

X = {"name": "x", "type": "integer"}
STUDY = study_of(X)


def kept(folder, rows, study=STUDY, **settings):
    return read(settled(save(folder, as_csv(rows)), study, **settings), study)


@pytest.mark.parametrize("values", [[0, 1], [0, 0, 0, 0, 0, 0, 0, 0, 0, 1], [1, 1, 1, 0]])
def test_each_row_is_as_likely_to_be_kept_whatever_it_holds(tmp_path, values):
    rows = [["id", "x"], *([patient, value] for patient in range(1, 4_001) for value in values)]
    share = np.mean(values)
    error = np.sqrt(share * (1 - share) / 4_000)
    assert kept(tmp_path, rows, patient_id="id").mean() == pytest.approx(share, abs=4 * error)


@pytest.mark.parametrize(("highs", "digests"), [([1, 2, 1], [0, 0, 0]), ([1, 1, 1], [0, 1, 0])])
def test_ids_and_digests_that_nearly_agree_are_told_apart(highs, digests):
    keys = np.array([[high, 7] for high in highs], np.uint64)
    assert by_patient.Grouping(keys, np.array(digests, np.uint64)).order.tolist() == [0, 2, 1]


def test_a_column_that_numbers_the_rows_does_not_sway_the_choice(tmp_path):
    def numbered_from(start):
        rows = ([start + row, row // 3, row] for row in range(300))
        return kept(tmp_path, [["", "id", "x"], *rows], patient_id="id")

    assert_array_equal(numbered_from(0), numbered_from(1))


@pytest.mark.parametrize(
    ("low", "high", "settings"),
    [
        ("9", "10", {}),
        ("-2,5", "-2,25", {"decimal": "comma"}),
        ("25/01/2020", "03/02/2020", {"date_order": "dmy"}),
        ("12/31/99", "1/1/20", {"date_order": "mdy"}),
        ("2020-03-14 9:30", "2020-03-14T10:00:00", {}),
        ("3/14/2020 12:10 AM", "3/14/2020 1:00 PM", {"date_order": "mdy"}),
        ("31012020", "01022020", {"date_format": "%d%m%Y"}),
        ("9", "10", {"date_format": "%d%m%Y"}),
        ("30 Apr 2020", "1 May 2020", {}),
    ],
)
def test_keep_by_orders_numbers_and_dates_and_puts_gaps_last(tmp_path, low, high, settings):
    cells = ["", high, "n/a", low, "soon", "999"]
    rows = [["id", "when", "x"], *([7, cell, row] for row, cell in enumerate(cells)), [8, "", 9]]
    settings = settings | {"patient_id": "id", "keep_by": "When", "columns": {"when": {"missing": [999]}}}
    assert_array_equal(kept(tmp_path, rows, **settings), [[3], [9]])
    assert_array_equal(kept(tmp_path, rows, **settings, keep="highest"), [[1], [9]])


def test_keep_by_settles_the_date_order_of_a_column_outside_the_study(tmp_path):
    rows = [["id", "seen", "x"], [1, "01/02/2020", 0], [1, "02/01/2020", 1]]
    with pytest.raises(TableError, match="ambiguous"):
        kept(tmp_path, rows, patient_id="id", keep_by="seen")
    rows += [[2, "13/01/2020", 2], [3, "14/01/2020", 3]]
    assert_array_equal(kept(tmp_path, rows, patient_id="id", keep_by="seen"), [[1], [2], [3]])


def test_typed_times_and_views_of_text(tmp_path):
    times = [dt.datetime(2020, 1, 1, hour) for hour in (9, 8, 7)] + [None]  # noqa: DTZ001
    ids = pa.array(["a", "a", None, "a"], pa.string_view())
    parquet.write_table(pa.table({"id": ids, "at": times, "x": range(4)}), tmp_path / "t.parquet")
    assert_array_equal(read(settled(tmp_path / "t.parquet", patient_id="id", keep_by="at"), STUDY), [[1]])


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"keep_by": "x"}, "--patient-id"),
        ({"opt_outs": "list.txt"}, "--patient-id"),
        ({"join": True}, "--patient-id"),
        ({"patient_id": "id", "keep": "highest"}, "--keep-by"),
        ({"patient_id": "id", "keep_by": "day"}, "'day'"),
        ({"patient_id": "id", "keep_by": "visit"}, "number or a date"),
        ({"where": "visit == first"}, "'first'.*quotes"),
        ({"where": "x +"}, "where"),
        ({"columns": {"y": {"equals": "z * 2"}}}, "'z'"),
        ({"columns": {"x": {"equals": "x * 2", "from": "id"}}}, "both"),
        ({"columns": {"x": {"event": "first"}}}, "--patient-id"),
        ({"patient_id": "id", "columns": {"x": {"instance": 1}}}, "redcap_repeat_instance"),
        ({"columns": {"x": {"instance": 0}}}, "number from 1"),
    ],
)
def test_a_key_that_cannot_apply_is_refused(tmp_path, settings, words):
    with pytest.raises(TableError, match=words):
        settled(save(tmp_path, "id,visit,x\n1,first,5\n1,second,6\n"), **settings)


def test_the_mappings_where_comes_before_the_choice_and_the_studys_after(tmp_path):
    rows = [["id", "day", "agreed", "x"], [1, 1, "no", 30], [1, 2, " Yes", 40], [2, 1, "yes", 10]]
    rows += [[2, 2, "yes", 50], [3, 1, "", 60], [4, 1, "yes", ""]]
    study = study_of(X | {"min": 18, "max": 99}, where="x >= 18")
    settings = {"patient_id": "id", "keep_by": "day", "where": "agreed == 'yes'"}
    source = settled(save(tmp_path, as_csv(rows)), study, **settings)
    assert_array_equal(read(source, study), [[40]])
    report = check_table(study, source)
    counts = {note.kind: note.count for note in report.notes if note.count}
    assert counts == {"where_false": 1, "where_missing": 1, "repeated_patient": 1, "outside_cohort": 2}
    assert (report.rows, report.columns[0]["mean"]) == (1, 40)
    assert_array_equal(read(pa.table({"x": [17, 18, None]}), study), [[18]])


def test_columns_are_computed_from_the_tables_own_cells(tmp_path):
    columns = [
        ({"name": "age", "type": "integer"}, "years(dob, `Seen on`)"),
        ({"name": "stay", "type": "integer"}, "left - `Seen on`"),
        ({"name": "due", "type": "date"}, "`Seen on` + 1"),
        ({"name": "weight", "type": "real"}, "weight / 2"),
        ({"name": "well", "type": "boolean"}, "problem == 'None'"),
        ({"name": "alive", "type": "boolean"}, "missing(died)"),
        (
            {"name": "band", "type": "category", "levels": ["light", "heavy"]},
            "'heavy' if weight > 150 else 'light'",
        ),
    ]
    study = study_of(*(column for column, _ in columns))
    mapping = {column["name"]: {"equals": text} for column, text in columns} | {"died": {"missing": [0]}}
    mapping["weight"]["missing"] = [999]
    rows = [
        ["dob", "Seen on", "left", "weight", "problem", "died"],
        ["15/03/1950", "14/03/2020", "02/04/2020", "198", "None", "0.0"],
        ["long ago", "01/01/1970", "", "999.0", "NA", "2021"],
    ]
    source = settled(save(tmp_path, as_csv(rows)), study, columns=mapping, missing=[99], date_order="dmy")
    assert_array_equal(read(source, study), [[69, 19, 18336, 99, 1, 1, 1], [NAN, NAN, 1, NAN, NAN, 0, NAN]])
    notes = [note for note in check_table(study, source).notes if note.kind == "unknown_input"]
    assert [(note.column, note.cells) for note in notes] == [("dob", ["long ago"])]
    assert [len(part) for part in split_by(study, source, "weight").values()] == [1, 1]


def test_an_expression_takes_no_day_number_without_its_origin(tmp_path):
    rows, entry = [["born"], [36526]], {"equals": "year(born)"}
    with pytest.raises(TableError, match="they are day numbers"):
        kept(tmp_path, rows, columns={"x": entry})
    assert_array_equal(kept(tmp_path, rows + [["2020-01-01"]] * 30, columns={"x": entry})[0], [NAN])
    assert_array_equal(kept(tmp_path, rows, columns={"x": entry | {"date_origin": "sas"}}), [[2060]])


def test_missing_columns_covers_what_expressions_use(tmp_path):
    study = study_of(X, {"name": "y", "type": "integer"})
    path = save(tmp_path, "x,a,b,c,d\n1,2,3,4,5\n")
    source = settled(path, where="a > 0", columns={"y": {"equals": "b + 1"}})
    assert source.missing_columns(study) == []
    save(tmp_path, "x,p,q,c,d\n1,2,3,4,5\n")
    assert source.missing_columns(study) == ["y", "the mapping's where"]


def test_warnings_come_from_what_was_stored(tmp_path):
    path = save(tmp_path, "id,x\n1,5\n1,6\n2,7\n")
    several, chosen = settled(path, patient_id="id"), settled(path, patient_id="id", keep_by="x")
    single = settled(save(tmp_path, "id,x\n1,5\n2,7\n"), patient_id="id")
    released = Source(location=single.location, settings=single.settings.replace(join=None))
    path.unlink()
    assert "--keep-by" in Source.model_validate_json(several.model_dump_json()).warnings()[0]
    assert "--keep-by" in released.warnings()[0]
    assert chosen.warnings() == single.warnings() == []
    assert several.patients == 2


def test_patients_in_common(tmp_path, monkeypatch):
    monkeypatch.setattr(by_patient, "SHARE_BYTES", 2_000)
    first = save(tmp_path, as_csv([["id", "x"], *([row // 2, 0] for row in range(600)), ["", 0]]), "a.csv")
    second = save(tmp_path, as_csv([["x", "MRN"], *([0, f"0{row}"] for row in range(260, 400)), [0, ""]]))
    assert patients_in_common(settled(first, patient_id="id"), settled(second, patient_id="mrn")) == 40
    assert patients_in_common(settled(first, patient_id="id"), settled(second)) == 0
