"""A file as people save it reads the same as a clean one, or gets a message that says what to do."""

import csv
import datetime as dt
import gzip
import unicodedata
import zipfile

import openpyxl
import pytest
from numpy.testing import assert_array_equal

from aliquot.errors import TableError
from support.exports import CODES, HEADER, NAN, ROWS, STUDY, as_csv, read, respelled, save, settled, study_of

CLEAN = as_csv()
TOP, BODY = CLEAN.split("\n", 1)
NUMBERED = [[str(number), *row] for number, row in enumerate(ROWS)]


def dates(pattern):
    return respelled("admitted", [dt.date.fromisoformat(row[3]).strftime(pattern) for row in ROWS])


VARIANTS = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode()),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16 tabs": as_csv(delimiter="\t", lineterminator="\r\n").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "cp1252": CLEAN.encode("cp1252"),
    "mac": as_csv(lineterminator="\r").encode("mac-roman"),
    "decomposed": unicodedata.normalize("NFD", CLEAN),
    "doubled CR": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.rstrip(),
    "pipes": as_csv(delimiter="|"),
    "all quoted": as_csv(quoting=csv.QUOTE_ALL),
    "padded": "\n".join(" , ".join(f'"{cell}"' for cell in row) for row in [HEADER, *ROWS]),
    "decimal commas": as_csv(respelled("birth_weight", ["3.070,5", "981,25", "", "2.500"]), delimiter=";"),
    "thousands": as_csv(respelled("birth_weight", ["3,070.5", "9.8125E+02", "#N/A", "2\u00a0500 g"])),
    "sep line": "sep=;\n" + as_csv(delimiter=";"),
    "title": "Ward report,,,,,\n,,,,,\n" + CLEAN,
    "details": "# Exported: 2024-01-31\nRows,4\n\n" + CLEAN,
    "groups": "Patient,,Birth,Stay,,Place\n" + CLEAN,
    "blank lines": CLEAN.replace("\n", "\n\n   \n") + "\x1a",
    "empty rows": CLEAN.replace("\n", "\n,,,,,\n"),
    "pandas index": as_csv([["", *HEADER], *NUMBERED]),
    "R row names": as_csv([HEADER, *NUMBERED]),
    "trailing delimiter": TOP + "\n" + BODY.replace("\n", ",\n"),
    "reversed and extra": as_csv([["two\nlines", *row[::-1]] for row in [HEADER, *ROWS]]),
    "header case": as_csv([[f" {name.replace('_', ' ').title()} " for name in HEADER], *ROWS]),
    "level case": as_csv(respelled("sex", ["FEMALE", " Male ", "male.", "ｆｅｍａｌｅ\0"])),
    "whole numbers": as_csv(respelled("age", ["63.0", "+45", "NULL", "８０"])),
    "dot for missing": as_csv(respelled("ward", ["zürich", "a, b", "NONE", "."])),
    "answers": as_csv(respelled("died", ["Y", "no", "1.0", "FALSE"])),
    "excel dates": as_csv(respelled("admitted", ["43904", "44502.5", "43495", "43924.0"])),
    **{
        pattern: as_csv(dates(pattern))
        for pattern in (
            *("%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y 08:30", "%Y/%m/%d", "%Y%m%d", "%d %b %Y", "%d%b%Y:00:00:00"),
            *("%d-%b-%y", "%B %d, %Y", "%Y-%m-%dT23:59:59.123+02:00", "%m/%d/%Y 1:05 PM"),
        )
    },
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_reads_as_the_clean_file(tmp_path, variant):
    path = save(tmp_path, VARIANTS[variant])
    assert_array_equal(read(path), CODES)
    assert_array_equal(read(settled(path)), CODES)


@pytest.mark.parametrize(
    ("encoding", "name", "levels"),
    [
        ("cp1251", "пол", ["женский", "мужской"]),
        ("gbk", "性别", ["女", "男"]),
        ("cp932", "性別", ["女性", "男性"]),
        ("cp1250", "płeć", ["żeńska", "męska"]),
    ],
)
def test_the_study_shows_which_code_page_is_meant(tmp_path, encoding, name, levels):
    study = study_of({"name": name, "type": "category", "levels": levels})
    path = save(tmp_path, f"id,{name}\n1,{levels[1]}\n2,{levels[0]}\n3,x\n".encode(encoding))
    for source in (settled(path), settled(path, encoding=encoding)):
        assert_array_equal(read(source, study), [[1], [0], [NAN]])


@pytest.mark.parametrize(
    ("content", "words", "settings"),
    [
        (
            as_csv(respelled("admitted", ["14/03/2020", "02/11/2021", "2019-01-30", "03/04/2020"])),
            "'02/11/2021' in column 'admitted' on line 3 .* --date-order",
            {"date_order": "dmy"},
        ),
        (CLEAN + "Total,,6551.75,,,\n,,,,,\n", "Line 6 .* totals row .* footer_rows=1", {"footer_rows": 1}),
        (f"{TOP}\nyears,,[g],,,\n{BODY}", "Line 2 .* units.* skip_rows=1", {"skip_rows": 1}),
    ],
)
def test_what_is_ambiguous_names_the_setting_that_settles_it(tmp_path, content, words, settings):
    path = save(tmp_path, content)
    with pytest.raises(TableError, match=words):
        settled(path)
    assert_array_equal(read(settled(path, **settings)), CODES)


@pytest.mark.parametrize(
    ("cell", "delimiter", "point", "comma"), [('"1,234"', ",", 1234, 1.234), ("1.234", ";", 1.234, 1234)]
)
def test_a_mark_before_three_digits_is_ambiguous(tmp_path, cell, delimiter, point, comma):
    study = study_of({"name": "x", "type": "real"})
    path = save(tmp_path, f"id{delimiter}x\n1{delimiter}7\n2{delimiter}{cell}\n")
    with pytest.raises(TableError, match=r"234' in column 'x' on line 3 .* --decimal"):
        read(path, study)
    assert read(settled(path, decimal="point"), study)[1] == point
    assert read(settled(path, decimal=","), study)[1] == comma


def test_lists_in_another_column_do_not_decide_the_decimal_mark(tmp_path):
    with pytest.raises(TableError, match=r"'1\.234' .* ambiguous"):
        settled(save(tmp_path, 'x,drugs\n1.234,"1,2"\n2.345,"2,3"\n'))


def test_what_no_cell_showed_stays_unknown(tmp_path):
    stored = settled(save(tmp_path, CLEAN)).settings.to_dict()
    path = save(tmp_path, as_csv(dates("%d/%m/%Y")))
    assert_array_equal(read(settled(path, **stored))[:, 3], [CODES[0, 3], NAN, CODES[2, 3], NAN])


def test_columns_that_disagree_need_a_setting_each(tmp_path):
    study = study_of({"name": "a", "type": "date"}, {"name": "b", "type": "date"})
    path = save(tmp_path, "a,b\n13/01/1970,01/13/1970\n14/01/1970,01/14/1970\n02/01/1970,02/01/1970\n")
    with pytest.raises(TableError, match="for each column"):
        settled(path)
    assert_array_equal(read(settled(path, columns={"b": {"date_order": "mdy"}}), study)[2], [1, 31])


def test_only_the_studys_columns_need_be_unambiguous(tmp_path):
    path = save(tmp_path, as_csv([[*HEADER, "seen"], *([*row, "03/04/2020"] for row in ROWS)]))
    assert_array_equal(read(settled(path, STUDY)), CODES)


def test_one_column_keeps_its_decimal_commas_and_its_gaps(tmp_path):
    study = study_of({"name": "x", "type": "real", "nullable": True})
    assert_array_equal(read(settled(save(tmp_path, "x\n1,5\n\n2,25\n")), study), [[1.5], [NAN], [2.25]])


def workbook(tmp_path, sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(tmp_path / "table.xlsx")
    return tmp_path / "table.xlsx"


TYPED = [
    [63, "female", 3070.5, dt.date(2020, 3, 14), True, "Zürich"],
    ["45", "male", "981.25", dt.datetime(2021, 11, 2, 13), False, "A, B"],  # noqa: DTZ001
    [None, "male", "#N/A", 43495, 1, "None"],
    [80.0, "female", 2500, "2020-04-03", "N", None],
]


def test_a_workbook_with_remarks_a_title_a_margin_and_mixed_cells(tmp_path):
    rows = [[], ["Ward report"], [], HEADER, *TYPED[:2], [], *TYPED[2:]]
    path = workbook(tmp_path, {"Read me": [["Exported today"]], "Data": [[None, *row] for row in rows]})
    source = settled(path)
    assert (source.settings.sheet, source.settings.header_row) == ("Data", 4)
    assert_array_equal(read(source), CODES)


def test_two_sheets_that_could_be_the_table(tmp_path):
    path = workbook(tmp_path, {"2023": [HEADER, TYPED[0]], "2024": [HEADER, *TYPED]})
    with pytest.raises(TableError, match=r"'2023', '2024' .* --sheet"):
        read(path)
    with pytest.raises(TableError, match="no sheet '2025'"):
        settled(path, sheet="2025")
    assert_array_equal(read(settled(path, sheet=2024)), CODES)


@pytest.mark.parametrize("number", [1e300, -1e300, 1e15, 3e6, -7e5, 0.5])
@pytest.mark.parametrize("form", ["yyyy-mm-dd", "[h]:mm:ss"])
def test_no_number_in_a_date_cell_stops_a_workbook(tmp_path, number, form):
    path = workbook(tmp_path, {"Data": [HEADER, *TYPED]})
    source = settled(path)
    book = openpyxl.load_workbook(path)
    book.active["D2"].value, book.active["D2"].number_format = number, form
    book.save(path)
    assert_array_equal(read(source)[1:], CODES[1:])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "is empty"),
        (b"\n\n", "no header"),
        (gzip.compress(CLEAN.encode())[:-12], "damaged or incomplete gzip"),
        (b"PAR1\x15 cut short", "damaged or incomplete Parquet"),
        (b"PK\x03\x04 cut short", "not a workbook"),
        (b"%PDF-1.7", "document"),
        (b'[{"age": 1}]', "JSON"),
        ("1,2,3\n4,5,6\n", "seems to have no header"),
        (CLEAN.replace("died", "dies"), "no column 'died' .* from = 'dies'"),
        (as_csv([[*HEADER, "sex"], *ROWS]), "Columns 2 and 7 .* both named 'sex'"),
    ],
)
def test_a_file_that_is_no_table_is_refused(tmp_path, content, words):
    with pytest.raises(TableError, match=words):
        read(save(tmp_path, content))


def test_a_path_that_is_no_table_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "table.zip", "w") as archive:
        archive.writestr("table.csv", CLEAN)
    for table, words in [
        (tmp_path / "table.zip", "Unpack it"),
        (tmp_path / "absent.csv", "No such file"),
        (tmp_path, "folder"),
        ("https://example.org/table.csv", "Download the file"),
        ([1, 2], "list is not a table"),
    ]:
        with pytest.raises(TableError, match=words):
            read(table)


def test_dates_that_start_with_a_short_year_are_not_taken_for_days(tmp_path):
    study = study_of({"name": "seen", "type": "date", "min": "2015-01-01", "max": "2024-12-31"})
    path = save(tmp_path, "seen\n" + "".join(f"{19 + day % 2}/03/{day:02}\n" for day in range(5, 20)) + "NA")
    with pytest.raises(TableError, match=r"'20/03/05' .* line 2 .* --date-order ymd"):
        settled(path)
    assert read(settled(path, date_order="ymd"), study)[0, 0] == 18326
    path = save(tmp_path, "seen\n" + "".join(f"{day:02}/03/{19 + day % 2}\n" for day in range(5, 20)))
    assert read(settled(path), study)[0, 0] == 18326


def test_a_patients_row_is_not_taken_for_the_header(tmp_path):
    rows = "Ann,female,alert,died,old\nBob,male,alert,died,70\nEve,female,drowsy,alive,60\n"
    assert settled(save(tmp_path, "name,sex,,died,age\n" + rows)).header == ("name", "sex", "died", "age")
    with pytest.raises(TableError, match="seems to have no header"):
        settled(save(tmp_path, rows))
