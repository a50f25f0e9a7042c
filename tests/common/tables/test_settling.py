"""No one patient's rows silently change a setting, and rows that are no records are pointed out."""

import contextlib
import itertools

import numpy as np
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from aliquot.errors import TableError
from aliquot.tables import ReadOptions, Source
from aliquot.tables.check.run import check_table
from aliquot.tables.detect import settle
from aliquot.tables.detect.decimal_and_dates import DATE_ORDER, DECIMAL, Evidence, decide
from aliquot.tables.detect.stored import file_warnings, settings_warnings
from support.exports import read, save, settled, study_of
from support.formats import save_parquet, save_workbook

AGE = study_of({"name": "age", "type": "integer"})


def lines(*parts):
    return "".join(f"{line}\n" for part in parts for line in ([part] if isinstance(part, str) else part))


def ages(source):
    return read(source, AGE).ravel().tolist()


@pytest.mark.parametrize("last", ["ward", ""])
def test_a_row_with_a_cell_too_many_has_no_id(tmp_path, last):
    visits = (f"pain, mild,{visit},7,99,{last}" for visit in range(150))
    others = (f"well,1,{1000 + n},40,{last}" for n in range(200))
    source = settled(save(tmp_path, lines("remark,visit,id,age,place", visits, others)), patient_id="id")
    assert ages(source) == [40] * 200
    (note,) = (note for note in check_table(AGE, source).notes if note.kind == "no_id")
    assert (note.count, note.lines[0], "left out" in note.message) == (150, 2, True)
    assert source.fingerprint == settled(source.location).fingerprint


@pytest.mark.parametrize(
    ("header", "row", "is_kept"),
    [
        ("id,age,note", "3,50", True),
        ("id,age,note", "3,50,a,b", False),
        ("id,age,note", '3,50,"a,b', False),
        ("id,age,note", '3,50,5" tall', True),
        ("age,id,note", "50,3", False),
        ("age,id,note", '50,3"', False),
    ],
)
def test_a_short_row_keeps_only_an_id_that_comes_first(tmp_path, header, row, is_kept):
    source = settled(save(tmp_path, lines(header, "1,1,a", row, "2,2,b")), patient_id="id")
    assert ages(source) == ([1, 50, 2] if is_kept else [1, 2])


def remarks(**by_row):
    return lines("age,remark", (by_row.get(f"r{row}", f"{row % 90},well") for row in range(300)))


@pytest.mark.parametrize("between", ["5,well", "5,well, thanks", "5", ""])
@pytest.mark.parametrize("distance", [3, 250])
def test_two_stray_quotes_swallow_no_rows(tmp_path, between, distance):
    opened = {"r10": '10,"as said', "r11": between}
    stored = [settled(save(tmp_path, remarks(**rows))) for rows in ({}, opened)]
    count = len(ages(stored[1]))
    path = save(tmp_path, remarks(**opened, **{f"r{10 + distance}": '7,cut of 5"'}))
    assert [len(ages(source)) for source in stored] == [count, count]
    with pytest.raises(TableError, match=r"line 12 .* multiline=false"):
        settled(path)
    notes = check_table(AGE, settled(path, multiline=True)).notes
    assert [note.lines for note in notes if note.kind == "rows_in_cell"] == [[12]]


def test_quotes_beyond_the_rows_that_settle_a_bare_path(tmp_path, monkeypatch):
    monkeypatch.setattr(settle, "START_ROWS", 5)
    path = save(tmp_path, remarks(r1='1,5"', r8='8,"two\nlines"', r10='10,"as said', r200='7,5"'))
    assert len(read(path, AGE)) == 300


@pytest.mark.parametrize("ragged", ['"3",3', '"3",3,a,b', '"3"'])
@pytest.mark.parametrize("row", ['"{0}",{0},a', "{0},a,"], ids=["row names", "trailing delimiter"])
def test_one_ragged_row_moves_no_column(tmp_path, ragged, row):
    rows = [ragged if number == 3 else row.format(number) for number in range(9)]
    source = settled(save(tmp_path, lines("age,note", rows)))
    assert np.delete(ages(source), 3).tolist() == [0, 1, 2, 4, 5, 6, 7, 8]


@pytest.mark.parametrize(
    ("row", "odd"), [('"{0}",{0},a', ['"2",3,a']), ('"{0}",{0},a', ["3,a", "4,a"]), ("{0},a,", ["10,a,b"])]
)
def test_rows_that_may_or_may_not_have_names(tmp_path, row, odd):
    with pytest.raises(TableError, match="unnamed_column=first"):
        settled(save(tmp_path, lines("age,note", map(row.format, range(9)), odd)))


@pytest.mark.parametrize(
    ("question", "default", "cells"),
    [
        pytest.param(DECIMAL, "point", ["1.234", "1,234", "3,25", "3.25"], marks=pytest.mark.full),
        (DATE_ORDER, None, ["03/04/2020", "14/03/2020", "03/14/2020"]),
    ],
)
def test_no_patient_turns_one_convention_into_the_other(question, default, cells):
    """In tables of two columns, where the patient who is replaced has several rows."""

    def evidence(column):
        found = Evidence(question, "x")
        ids = pa.array([b"%d" % min(row, 3) for row in range(len(column))])
        found.add(pa.array(column, pa.binary()), np.arange(len(column)), ids)
        return found

    own = [(), *((cell,) * 3 for cell in cells), *((cell, cell, cells[0]) for cell in cells)]
    own += [(cell, cell, cells[1]) for cell in cells]
    columns = [
        [evidence([*others, *rows]) for rows in own]
        for others in itertools.combinations_with_replacement([*cells, ""], 3)
    ]
    decided = set()
    for first, second in itertools.combinations_with_replacement(columns, 2):
        if first[0].unclear or second[0].unclear:
            answers = set()
            for table in itertools.product(first, second):
                with contextlib.suppress(TableError):
                    answers.add(decide(table, "table", default=default))
            assert len(answers) <= 1
            decided |= answers
    assert len(decided) == 2


@pytest.mark.parametrize("slips", [1, 2, 9])
def test_a_few_decimal_commas_do_not_make_thousands(tmp_path, slips):
    path = save(tmp_path, lines("id,x", (f"{n},1.{n:03}" for n in range(300)), ['0,"3,25"'] * slips))
    with pytest.raises(TableError, match="--decimal"):
        settled(path)


def test_dates_are_shown_by_patients_and_not_by_rows(tmp_path):
    path = save(tmp_path, lines("id,seen", "1,03/04/2020", "2,14/03/2020", "02,15/03/2020"))
    assert settled(path).settings.date_order == "dmy"
    with pytest.raises(TableError, match="--date-order"):
        settled(path, patient_id="id")


def test_columns_outside_the_study_settle_what_it_does_not_ask(tmp_path):
    rows = ['1,14/03/2020,"3,25"', '2,25/04/2020,"4,5"', '3,03/04/2020,"1,234"']
    settings = settled(save(tmp_path, lines("age,seen,dose", rows)), AGE).settings
    assert (settings.date_order, settings.decimal) == ("dmy", "comma")
    settings = settled(save(tmp_path, lines("age,seen,dose", rows[2:])), AGE).settings
    assert (settings.date_order, settings.decimal) == ("unknown", "unknown")


def test_one_gap_does_not_turn_empty_rows_into_records(tmp_path):
    assert len(ages(settled(save(tmp_path, "id,age\n1,5\n,\n,\n2,\n3,7\n4,8\n")))) == 4
    with pytest.raises(TableError, match="empty_rows=skip"):
        settled(save(tmp_path, "id,age\n1,5\n,\n,\n2,\n,7\n4,8\n"))


TOP, BODY = "id,age,cost,seen", ["P1,50,10,2020-01-01", "P2,60,900,2020-01-02", "P3,70,3000,2020-01-03"]


@pytest.mark.parametrize(
    "footer",
    [
        [",,,", "Mean,60,1303,", "Median,60,900,", "Exported by ward office,,,"],
        ["Average,60,1303,"],
        ["Mean (SD),60 (10),,", "n,3,3,3", "Min,50,10,", "Max,70,3000,"],
        ["Total patients: 3,,,"],
        ["", ",60,1303,"],
        [",,,", "Notes,,,", "", "* estimated,,,"],
        ["Source: the ward's register"],
    ],
)
@pytest.mark.parametrize("in_sheet", [False, True])
def test_summaries_and_remarks_under_a_table(tmp_path, footer, in_sheet):
    rows = [TOP, *BODY, *footer]
    cells = [[cell or None for cell in row.split(",")] for row in rows]
    path = save_workbook(tmp_path, cells) if in_sheet else save(tmp_path, lines(rows))
    count = sum(bool(row.strip(",")) for row in footer)
    with pytest.raises(TableError, match=f"footer_rows={count} "):
        settled(path)
    assert ages(settled(path, footer_rows=count)) == [50, 60, 70]


@pytest.mark.parametrize(
    "units",
    [
        [",years,$,"],
        ["text,years,€,yyyy-mm-dd"],
        [",,,DD/MM/YYYY"],
        ["-,-,10^9/L,-"],
        ["Patient,Age at entry,Cost of stay,First seen", ",years,GBP,"],
    ],
)
def test_units_and_labels_under_a_header(tmp_path, units):
    path = save(tmp_path, lines(TOP, units, BODY))
    with pytest.raises(TableError, match=f"Line 2 .* skip_rows={len(units)} "):
        settled(path, AGE)
    assert ages(settled(path, AGE, skip_rows=len(units))) == [50, 60, 70]


@pytest.mark.parametrize(
    "row", ["P4,,,", "P4,unknown,not done,", "P4,NA,-,?", ",80,5,2020-01-04", "P4,>89,<5,", "P4,old,5,"]
)
def test_an_incomplete_record_is_neither_units_nor_a_footer(tmp_path, row):
    assert len(ages(settled(save(tmp_path, lines(TOP, row, BODY, row.replace("P4", "P5")))))) == 5


def test_a_patient_named_like_a_summary_is_a_record(tmp_path):
    assert ages(settled(save(tmp_path, "name,age\nAnn,1\nBob,2\nMax,3\n"))) == [1, 2, 3]


@pytest.mark.parametrize(
    "setting", [{"delimiter": ";"}, {"header_row": 3}, {"hidden_rows": "skip"}, {"keys": ["a"]}]
)
def test_a_setting_of_another_format_is_refused(tmp_path, setting):
    path = save_parquet(tmp_path, [["age"], ["1"]])
    with pytest.raises(TableError, match=f"{next(iter(setting))} is for"):
        settled(path, **setting)
    assert_array_equal(
        ages(settled(path, **settled(save(tmp_path, "age\n1\n")).settings.to_dict() | {"format": None})), [1]
    )


def test_a_stored_table_goes_on_reading_with_a_warning(tmp_path):
    source = settled(save(tmp_path, lines(TOP, BODY)))
    assert settings_warnings(source) == file_warnings(source, ReadOptions()) == []
    save(tmp_path, lines(TOP, BODY, "Mean,60,,"))
    assert len(ages(source)) == 4
    assert "footer_rows=1" in file_warnings(source, ReadOptions())[0]
    assert file_warnings(source, ReadOptions(footer_rows=0)) == []
    save(tmp_path, lines(TOP, (f"{number},{row}" for number, row in enumerate(BODY))))
    assert "unnamed_column=first" in file_warnings(source, ReadOptions())[0]
    for settings, words in [
        ({"format": "workbook"}, "hidden"),
        ({"format": "sql", "query": "CALL a()"}, "SELECT"),
    ]:
        assert words in settings_warnings(Source(location="mariadb://db/ehr", settings=settings))[0]
