"""The list of patients who have opted out."""

import openpyxl
import pytest

from aliquot.errors import TableError
from aliquot.tables import ReadOptions
from aliquot.tables.check.run import check_table
from support.exports import read, save, settled, study_of

STUDY = study_of({"name": "x", "type": "integer"})
TABLE = "MRN,nhs,x\n7,a,1\nAB1,b,2\n8,c,3\n007,a,4\n"


@pytest.fixture
def source(tmp_path):
    return settled(
        save(tmp_path, TABLE), patient_id="mrn", keep_by="x", opt_outs=save(tmp_path, "", "out.txt")
    )


def kept(source):
    return read(source, STUDY).ravel().tolist()


@pytest.mark.parametrize(
    "content",
    [
        "7\nab1",
        "\ufeff 0007.0 \r\n\r\nAB1\r\n",
        "7\rAB1\r",
        "7\nAB1\n".encode("utf-16"),
        '"mrn"\n"7"\n"AB1"\n',
        "7\nAB1\nMRN\n",
        "7, AB1, 99",
        "7,\nAB1,\n",
        "mrn,7,AB1",
        "# Reviewed in May, by the board\n7  # by phone\nAB1\n",
        "Patients who withdrew\n7\nAB1\n",
        "sep=;\nDate;MRN;Why\n8;7;moved, then asked\n8;AB1\n",
        ",mrn\n8,7\n9,AB1\n",
    ],
)
def test_lists_as_people_save_them(tmp_path, source, content):
    assert kept(source) == [1, 2, 3]
    save(tmp_path, content, "out.txt")
    assert kept(source) == [3]


@pytest.mark.parametrize("content", ["doe\n7\n", "mrn\nDoe\n7\nA B\n"])
def test_an_id_that_looks_like_a_heading_still_counts(tmp_path, source, content):
    save(tmp_path, TABLE.replace("AB1", "Doe"))
    save(tmp_path, content, "out.txt")
    assert kept(source) == [3]


def test_the_table_is_not_its_own_list(tmp_path):
    with pytest.raises(TableError, match="the table itself"):
        settled(save(tmp_path, TABLE), patient_id="mrn", opt_outs=tmp_path / "table.csv")


def test_a_list_in_a_workbook(tmp_path, source):
    book = openpyxl.Workbook()
    for row in (["Asked on", "MRN"], [8, 7], [8, "ab1"]):
        book.active.append(row)
    book.save(tmp_path / "out.txt")
    assert kept(source) == [3]
    book.create_sheet().append([8])
    book.save(tmp_path / "out.txt")
    with pytest.raises(TableError, match="several sheets"):
        kept(source)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (None, "Cannot read"),
        (b"\x01\x02\x03", "not a plain list"),
        (b"%PDF-1.7", "a document"),
        ("[7, 8]", "not a plain list"),
        ("7\n1.23457E+11\n", "rounded the id on line 2"),
        ("nhs\na\n", "told apart by 'mrn'"),
        ("7,2020-01-01\n8,2020-02-02\n", "several columns"),
        ("7\n8 withdrew\n", "Line 2"),
        ("7 8 9", "Line 1"),
        ("Withdrawn: 7, 8", "Line 1"),
        ('mrn,why\n7,"a\n8,b"\n', "Line 2 .*quotation"),
        ("name,mrn\nDoe, J,7\n", "Line 2"),
        ("name,mrn\nDoe,\n", "Line 2 has no id"),
    ],
)
def test_a_list_in_doubt_stops_the_read(tmp_path, source, content, words):
    (tmp_path / "out.txt").unlink() if content is None else save(tmp_path, content, "out.txt")
    for attempt in (source.check_opt_outs, lambda: kept(source)):
        with pytest.raises(TableError, match=f"opt-out list.*{words}|{words}.*opt-out list"):
            attempt()


def test_check_counts_them_and_warns_when_none_is_found(tmp_path, source):
    def note():
        return next(note for note in check_table(STUDY, source).notes if note.kind == "opted_out")

    save(tmp_path, "patient\n7\n99\n", "out.txt")
    assert (note().count, note().message) == (2, "Left out: 1 patient opted out, of 2 on the list.")
    save(tmp_path, "99\n", "out.txt")
    assert note().message.startswith("WARNING")


def test_a_mapping_names_the_list_from_its_own_folder(tmp_path):
    options = ReadOptions.load(save(tmp_path, 'opt_outs = "out.txt"', "mapping.toml"))
    assert options.opt_outs == str(tmp_path / "out.txt")
