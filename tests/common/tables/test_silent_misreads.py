"""Cells that could become a wrong value or a gap without a word."""

import io
import zipfile

import pytest
from numpy.testing import assert_array_equal

from aliquot import Column
from aliquot.cli.main import main
from aliquot.errors import TableError
from aliquot.tables import ReadOptions
from aliquot.tables.check.mapping_keys import study_warnings
from aliquot.tables.check.run import check_table
from aliquot.tables.formats.xlsx_parts import repacked
from aliquot.tables.parse.cell_rule import UNKNOWN, CellRule
from aliquot.tables.parse.code_pages import ListedReadings
from aliquot.tables.text_values import CODE_PAGES, legacy_readings, squeeze
from support.exports import NAN, read, save, settled, study_of

BORN = study_of({"name": "dob", "type": "date", "min": "1920-01-01", "max": "2024-12-31", "nullable": True})
AGE = study_of({"name": "age", "type": "integer", "min": 0, "max": 120, "nullable": True})
SCORE = study_of({"name": "score", "type": "category", "levels": ["0", "1", "2", "3"]})


@pytest.mark.parametrize(
    ("levels", "mapping", "cells"),
    [
        (["250.1", "428.0"], {}, {"250.1": 0, "250.10": UNKNOWN, "428.00": UNKNOWN, "428": 1}),
        (["250.1", "428.0"], {"leading_zeros": "ignore"}, {"250.10": 0}),
        (["250.1", "428.0"], {"missing": ["250.10"]}, {"250.10": NAN, "250.1": 0}),
        (["dka", "other"], {"values": {"250.1": "dka"}, "other": "other"}, {"250.1": 0, "250.10": 1}),
        (["2.5", "100"], {}, {"2.50": 0, "100.00": 1}),
    ],
)
def test_a_last_zero_counts_in_dotted_codes_but_not_in_doses(levels, mapping, cells):
    options = ReadOptions.from_dict({"decimal": "point", "leading_zeros": "keep", "columns": {"x": mapping}})
    rule = CellRule(Column(name="x", type="category", levels=levels), options)
    assert_array_equal([rule.read(cell.encode()) for cell in cells], list(cells.values()))


def test_ruling_out_code_pages_loses_no_reading():
    listed = ["Männlich", "мужской", "Γυναίκα", "女性", "İyi", "non-fumé", "straße", "หญิง", "1", "여자"]
    texts = [*listed, *map(str.upper, listed), "non\u00a0fumé", "１", "élevé", "женский", "未知"]
    cells = {text.encode(page, "ignore") for text in texts for page in (*CODE_PAGES, "utf-8")}
    readings, keys = ListedReadings(listed), set(map(squeeze, listed))
    found = {cell: list(readings.of(cell)) for cell in cells}
    assert found == {
        cell: [each for each in legacy_readings(cell) if squeeze(each) in keys] for cell in cells
    }
    assert found["МУЖСКОЙ".encode("koi8-r")] == ["МУЖСКОЙ"]


def test_labels_that_are_other_choices_codes_are_refused_until_told(tmp_path):
    columns = {"score": {"values": {"1": "0", "2": "1", "3": "2", "4": "3"}}}
    labels = save(tmp_path, "record_id,score\n1,0\n2,1\n3,2\n", "labels.csv")
    raw = save(tmp_path, "record_id,score\n1,1\n2,2\n3,3\n")
    with pytest.raises(TableError, match=r"'0' in column 'score' .* labels=true"):
        settled(labels, SCORE, columns=columns)
    for source in (
        settled(labels, SCORE, columns=columns, labels=True),
        settled(raw, SCORE, columns=columns),
    ):
        assert_array_equal(read(source, SCORE), [[0], [1], [2]])
    merged = settled(labels, SCORE, columns={"score": {"values": {"2": "1"}}})
    assert_array_equal(read(merged, SCORE), [[0], [1], [1]])
    for path, is_suspect in ((raw, True), (labels, False)):
        notes = check_table(SCORE, settled(path, SCORE)).notes
        assert any("one too high" in note.message for note in notes) == is_suspect


def test_an_export_of_labels_is_named_as_one(tmp_path):
    with pytest.raises(TableError, match="export of labels: export raw data"):
        settled(save(tmp_path, "Record ID,Age (years)\n1,50\n"), AGE)


def test_a_later_study_is_warned_of_day_numbers(tmp_path):
    for cell, count in (("3653", 1), ("1970-01-01", 0)):
        source = settled(save(tmp_path, f"id,DOB\n1001,{cell}\n1002,{cell}\n"))
        found = study_warnings(source.settings, BORN, source.bare_numbers)
        assert ["without an origin" in each for each in found] == [True] * count


def test_sample_with_a_saved_mapping_warns_of_day_numbers(tmp_path, capsys):
    study = 'name="s"\nepsilon=1\ndelta=1e-6\n[[columns]]\nname="dob"\ntype="date"\n'
    study += "min=1920-01-01\nmax=2024-12-31"
    paths = [
        str(save(tmp_path, study, "study.toml")),
        str(save(tmp_path, "id,dob\n" + "1,1970-01-01\n" * 500)),
    ]
    mapping = str(tmp_path / "saved.toml")
    sample = ["sample", *paths, "--mapping", mapping, "--out", str(tmp_path / "out.csv")]
    warned = []
    for arguments in (["check", *paths, "--save", mapping], sample, [*sample, "--set", "date_origin=none"]):
        with pytest.raises(SystemExit, match="0"):
            main(arguments)
        warned.append("without an origin" in capsys.readouterr().err)
    assert warned == [False, True, False]


@pytest.mark.parametrize(
    ("rows", "key", "value"),
    [
        ("14-MAR-45,20-MAR-20\n14-MAR-05,13-MAR-20\n", "first_year", 1930),
        ("-5406,21993\n16509,21986\n", "date_origin", "sas"),
    ],
)
def test_an_expression_asks_for_what_its_dates_leave_open(tmp_path, rows, key, value):
    path, entry = save(tmp_path, f"dob,seen\n{rows}"), {"equals": "years(dob, seen)"}
    with pytest.raises(TableError, match=f"cannot read the dates in 'dob'.*{key}"):
        settled(path, AGE, columns={"age": entry})
    assert_array_equal(read(settled(path, AGE, columns={"age": entry | {key: value}}), AGE), [[75], [14]])


@pytest.mark.parametrize(
    ("earlier", "later"),
    [
        ("2020-10-25T02:30:00+02:00", "2020-10-25T02:10:00+01:00"),
        ("2020-03-15 01:00:00Z", "2020-03-14 23:00:00 -0500"),
        ("20201025023000+0200", "20201025021000+0100"),
        ("14-MAR-20 11.15.00.000000 AM", "14-MAR-20 01.15.00.000000 PM"),
        ("2020-03-14-10.15.00.000000", "2020-03-14-10.15.01.000000"),
    ],
)
def test_keep_by_goes_by_the_moment(tmp_path, earlier, later):
    path = save(tmp_path, "id,age,at\n" + "".join(f"{n},2,{later}\n{n},1,{earlier}\n" for n in range(12)))
    assert_array_equal(read(settled(path, AGE, patient_id="id", keep_by="at"), AGE), [[1]] * 12)


def test_a_huge_number_leaves_other_patients_dates_their_format():
    cells = b'<row><c s="1"><v>2.5569E4</v></c></row><row><c%b><v>-1E+20</v></c></row>'
    with zipfile.ZipFile(io.BytesIO(), "w") as archive:
        archive.writestr("sheet", cells % b' s="1"')
        with zipfile.ZipFile(repacked(archive, "sheet")) as copy:
            assert copy.read("sheet") == cells % b""


def test_drafted_levels_tell_labels_from_codes_without_a_mapping(tmp_path):
    codes = {"0 (code 1)": ["1"], "1 (code 2)": ["2"]}
    study = study_of({"name": "score", "type": "category", "levels": list(codes), "codes": codes})
    assert_array_equal(read(settled(save(tmp_path, "id,score\n1,1\n2,2\n"), study), study), [[0], [1]])
    labels = save(tmp_path, "id,score\n1,0\n2,1\n")
    with pytest.raises(TableError, match="labels=true"):
        settled(labels, study)
    assert_array_equal(read(settled(labels, study, labels=True), study), [[0], [1]])


@pytest.mark.parametrize(
    "text",
    [
        "procedure,age\nCABG,63\nPCI,54\nTotal knee replacement,\n",
        "procedure,age\nCABG x3,63\nPCI x1,54\nTotal hip replacement,66\n",
        "id,sodium,potassium,age\nA,TNP,QNS,\nB,140,4,54\nC,138,5,66\n",
    ],
)
def test_records_that_sound_like_totals_or_units_are_read(tmp_path, text):
    assert len(read(settled(save(tmp_path, text), AGE), AGE)) == 3
