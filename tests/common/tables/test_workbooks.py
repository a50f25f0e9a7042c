"""Hidden rows, huge numbers in date cells, and archives that are not quite in order."""

import datetime as dt
import zipfile

import pytest
import xlwt
from numpy.testing import assert_array_equal

from aliquot.errors import TableError
from aliquot.tables.detect import settle
from aliquot.tables.formats import workbook
from support.exports import NAN, read, save, settled, study_of
from support.formats import save_workbook

AGE = study_of({"name": "age", "type": "integer"})
ROWS = [["id", "age"], [1, 50], [2, 60], [3, 70], [4, 80]]


def xlsx(folder, hidden, rows=ROWS):
    def hide(sheet):
        sheet.parent.create_sheet("Empty", 0).row_dimensions[2].hidden = True
        sheet.column_dimensions["A"].hidden = True
        for number in hidden:
            sheet.row_dimensions[number].hidden = True

    return save_workbook(folder, rows, hide)


def xls(folder, hidden, rows=ROWS, formats=()):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Sheet")
    for number, row in enumerate(rows):
        sheet.row(number).hidden = number + 1 in hidden
        for place, cell in enumerate(row):
            sheet.write(number, place, cell, xlwt.easyxf(num_format_str=dict(formats).get(place, "General")))
    book.save(folder / "table.xls")
    return folder / "table.xls"


def ods(folder, hidden):
    def row(number, cells):
        text = "".join(
            f'<table:table-cell office:value-type="string"><text:p>{cell}</text:p></table:table-cell>'
            for cell in cells
        )
        visibility = "filter" if number in hidden else "visible"
        return f'<table:table-row table:visibility="{visibility}">{text}</table:table-row>'

    spaces = "".join(
        f' xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text")
    )
    with zipfile.ZipFile(folder / "table.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f"<office:document-content{spaces}><office:body><office:spreadsheet>"
            '<table:table table:name="Sheet">'
            + "".join(row(number, cells) for number, cells in enumerate(ROWS, 1))
            + "</table:table></office:spreadsheet></office:body></office:document-content>",
        )
    return folder / "table.ods"


@pytest.mark.parametrize("write", [xlsx, xls, ods])
def test_hidden_rows_are_refused_until_the_steward_says_which_are_meant(tmp_path, monkeypatch, write):
    monkeypatch.setattr(settle, "START_ROWS", 1)
    earlier = settled(write(tmp_path, []))
    path = write(tmp_path, [3, 5])
    for attempt in (
        settled,
        lambda path: read(path, AGE),
        lambda path: settled(path, **earlier.settings.to_dict()),
    ):
        with pytest.raises(TableError, match=r"2 rows are hidden .* row 3\. .* hidden_rows=skip"):
            attempt(path)
    assert (
        read(settled(path, hidden_rows="skip"), AGE).tolist() == read(earlier, AGE).tolist() == [[50], [70]]
    )
    released = earlier.model_copy(update={"settings": earlier.settings.replace(hidden_rows=None)})
    assert len(read(settled(path, hidden_rows="keep"), AGE)) == len(read(released, AGE)) == 4


def test_hidden_rows_that_are_no_records(tmp_path):
    path = xlsx(tmp_path, [1, 3, 9], [["Title"], ROWS[0], [None, "years"], *ROWS[1:]])
    for told in ({}, {"hidden_rows": "skip"}):
        assert read(settled(path, skip_rows=1, **told), AGE).ravel().tolist() == [50, 60, 70, 80]


def test_a_workbook_that_does_not_tell_which_rows_are_hidden(tmp_path, monkeypatch):
    monkeypatch.setattr(workbook, "find_hidden", lambda *_: None)
    with pytest.raises(TableError, match=r"no telling .* hidden_rows=keep"):
        settled(xlsx(tmp_path, []))


@pytest.mark.parametrize("kind", ["xlsx", "xls"])
@pytest.mark.parametrize(
    ("number", "form"), [(-1e300, "yyyy-mm-dd"), (1e9, "[h]:mm:ss"), (1e300, "[h]:mm:ss")]
)
def test_an_absurd_date_leaves_the_rest_of_its_row(tmp_path, capfd, kind, number, form):
    def style(sheet):
        for row in (2, 3, 4):
            sheet.cell(row, 3).number_format = form

    day = dt.date(1970, 1, 2)
    rows = [
        [None, "id", "seen", "born"],
        *([None, 10**10 + n, seen, day] for n, seen in enumerate([number, 0, number])),
    ]
    path = (
        save_workbook(tmp_path, rows, style)
        if kind == "xlsx"
        else xls(tmp_path, [], rows, {2: form, 3: "d/m/yy"})
    )
    study = study_of(
        {"name": "id", "type": "real"}, {"name": "seen", "type": "date"}, {"name": "born", "type": "date"}
    )
    assert_array_equal(read(settled(path, patient_id="id"), study), [[10**10 + n, NAN, 1] for n in range(3)])
    assert kind == "xls" or capfd.readouterr() == ("", "")


@pytest.mark.parametrize("offset", [4, 10, 12, 14, 22], ids=["version", "time", "date", "checksum", "size"])
def test_an_archive_whose_two_descriptions_of_a_member_differ(tmp_path, offset):
    path = xlsx(tmp_path, [3])
    content = bytearray(path.read_bytes())
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            content[member.header_offset + offset] ^= 1
    source = settled(save(tmp_path, bytes(content)), hidden_rows="skip")
    assert read(source, AGE).ravel().tolist() == [50, 70, 80]
