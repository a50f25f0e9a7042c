import datetime as dt

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from aliquot import Column
from aliquot.column import code_of
from aliquot.errors import TableError
from aliquot.tables import ReadOptions
from aliquot.tables.parse.cell_rule import CellRule
from aliquot.tables.parse.column_reader import ColumnReader
from support.exports import NAN

REAL = {"type": "real", "min": 0, "max": 2000}
DATE = {"type": "date", "min": "1930-01-01", "max": "2024-12-31"}
UNKNOWN = np.inf


def reader(column, decimal="point", **mapping):
    options = ReadOptions.from_dict({"decimal": decimal, "columns": {"X": mapping}})
    return ColumnReader(Column(name="x", **column), options)


def levels(*names):
    return {"type": "category", "levels": names}


def day(*parts):
    return code_of(dt.date(*parts))


@pytest.mark.parametrize(
    ("column", "mapping", "cells"),
    [
        (REAL, {}, {"1 234,5": 1234.5, "1'234.5": 1234.5, "70,5": 70.5, "−3": -3, "nan": NAN, "1e2": 100}),
        (REAL, {}, dict.fromkeys(["inf", "1e999", "10²", "1_000", "1,2,3", "<0.5", "0x10", "6 3"], UNKNOWN)),
        (REAL, {"missing": [999, "not done"]}, {"999.0": NAN, "Not Done": NAN, "998": 998}),
        (REAL, {"censored": "limit"}, {"<0.5": 0.5, ">= 90": 90, "≤2": 2, "<x": UNKNOWN}),
        (REAL, {"censored": "half", "factor": 2}, {"<0.5": 0.5, ">90": 180, "3": 6, "1e308": UNKNOWN}),
        (REAL, {"censored": "missing", "values": {">89": 92}}, {"<1": NAN, ">89": 92}),
        (REAL | {"unit": "kg"}, {}, {"70 KG": 70, "70 lb": UNKNOWN}),
        (REAL, {"factor": 0.5, "offset": -16}, {"100": 34}),
        (
            levels("female", "male"),
            {"values": {"1": "male", "2": "female", "9": ""}},
            {"1.0": 1, "02": 0, "9": NAN},
        ),
        (levels("1", "2"), {"values": {"1": 2, "2": 1}}, {"1": 1, "2.0": 0, "3": UNKNOWN}),
        (levels("NA", "EU"), {}, {"NA": 0, "na": 0, "N/A": NAN, "": NAN}),
        (levels("a", "A"), {}, {"a": 0, " A": 1, "ａ": 0}),
        (levels("ab", "AB"), {}, {"Ab": UNKNOWN}),
        (levels("A", "A-", "non_anginal", "0-9"), {}, {"a-": 1, "Non-anginal": 2, "0 – 9": 3, "09": UNKNOWN}),
        (levels("no", "yes"), {}, {"Y": 1, "FALSE": 0, "1": 1, "2": UNKNOWN}),
        (levels("no", "yes", "maybe"), {}, {"Y": 1, "1": UNKNOWN}),
        ({"type": "boolean"}, {"values": {"2": False}}, {"1": 1, "2": 0, "3": UNKNOWN, "?": NAN}),
        (
            DATE,
            {},
            {"03/04/2020": UNKNOWN, "04/04/2020": day(2020, 4, 4), "2020": UNKNOWN, "20200230": UNKNOWN},
        ),
        (
            DATE,
            {"date_order": "dmy"},
            {"3/4/45": day(1945, 4, 3), "3/4/05": day(2005, 4, 3), "3/14/20": UNKNOWN},
        ),
        (DATE | {"min": "1900-01-01"}, {"date_order": "dmy"}, {"3/4/05": UNKNOWN, "9000": day(1924, 8, 21)}),
        (DATE, {"missing": [dt.date(1900, 1, 1)]}, {"1900-01-01": NAN}),
    ],
)
def test_values(column, mapping, cells):
    assert_array_equal(reader(column, **mapping).values(pa.array(list(cells))), list(cells.values()))


def read_as(column, cells, **mapping):
    values = reader(column, **{"leading_zeros": "keep"} | mapping).values(pa.array(list(cells), pa.string()))
    assert dict(zip(cells, map(str, values), strict=True)) == {k: str(float(v)) for k, v in cells.items()}


@pytest.mark.parametrize(
    "text",
    [
        *(
            "05-NOV-19 08.30.00.000000 PM",
            "05-NOV-19 08.30.00 PM EUROPE/LONDON",
            "2019-11-05-20.30.00.000000",
        ),
        *("Nov  5 2019  8:30PM", "Nov 5 2019 8:30:00:000PM", "05 Nov 2019 20:30:00:123", "05NOV19:20:30:00"),
        *("201911052030", "20191105203000.123-0500", "20191105+0100", "2019110520+0100", "20191105T203000Z"),
        *("2019-11-05 20:30:00 America/New_York", "2019-11-05T20", "2019-11-05Z", "2019-11-05+01:00"),
        *(
            "05/11/2019, 20:30:00",
            "5/11/19, 8:30 PM",
            "05.11.2019 20.30",
            "05.11.19 20.30",
            "5/11/2019 à 20h30",
        ),
        *("Tue Nov  5 20:30:00 CET 2019", "Tue Nov 05 2019 20:30:00 GMT+0100 (CET)", "Tue 05/11/2019"),
        *("Tue, 05 Nov 2019 20:30:00 GMT", "November 5, 2019 at 8:30 PM", "Dienstag, 5. November 2019"),
        *("5 de noviembre de 2019", "5 nov. 2019", "2019-11-05 (estimated)", "20191105 20:30:00.0 CET"),
    ],
)
def test_dates_as_databases_and_messages_write_them(text):
    read_as(DATE, {text: day(2019, 11, 5)}, date_order="dmy")


@pytest.mark.parametrize(
    "text",
    [
        *(
            "Nov 5 10:15",
            "Nov 5 10:15:00",
            "Nov 5 10 AM",
            "5 Nov 10.15.00",
            "5 jui 2019",
            "1901011200",
            "5 Foo 2019",
        ),
        *("2019-11-05 to 2019-11-09", "05/11/2019-09/11/2019", "5 Nov 2019 - 9 Nov 2019", "2019-11-051"),
    ],
)
def test_what_is_not_one_whole_date_is_unknown(text):
    read_as(DATE, {text: UNKNOWN}, date_order="dmy")


def test_months_in_other_languages():
    names = {
        "März": 3,
        "Mrz": 3,
        "Okt": 10,
        "Dez": 12,
        "févr.": 2,
        "AOÛT": 8,
        "juin": 6,
        "juil.": 7,
        "ene": 1,
    }
    read_as(DATE, {f"9 {name} 2001": day(2001, month, 9) for name, month in names.items()})


JULY = ["2011-07", "07/2011", "7.2011", "201107", "Jul 2011", "JUL2011", "UNJUL2011", "UN-Jul-2011", "2011m7"]
JULY += ["2011-07-UN", "2011-07-00", "20110799", "00.07.2011", "??/07/2011", "07/UN/2011", "2011-07--"]
YEAR = ["2011", "2011.0", "UNUNK2011", "UN-UNK-2011", "2011---15", "2011-00-00", "99/99/2011", "20110000"]


@pytest.mark.parametrize(
    ("partial", "in_july", "in_year"),
    [
        ("start", day(2011, 7, 1), day(2011, 1, 1)),
        ("middle", day(2011, 7, 16), day(2011, 7, 2)),
        ("end", day(2011, 7, 31), day(2011, 12, 31)),
        ("missing", NAN, NAN),
        (None, UNKNOWN, UNKNOWN),
    ],
)
def test_partial_dates(partial, in_july, in_year):
    cells = dict.fromkeys(JULY, in_july) | dict.fromkeys(YEAR, in_year)
    read_as(
        DATE, cells | {"2011-07-04": day(2011, 7, 4), "2011-13": UNKNOWN, "9999": UNKNOWN}, partial=partial
    )


@pytest.mark.parametrize(
    ("mapping", "cells"),
    [
        (
            {"date_origin": "sas"},
            {"3653": 0, "-1.0": day(1959, 12, 31), "2011": day(1965, 7, 4), "1e9": UNKNOWN},
        ),
        ({"date_origin": "R"}, {"0": 0, "19000": 19000, "19700102": 1, "NA": NAN}),
        ({"date_origin": "excel"}, {"25569": 0}),
        ({"date_origin": "excel1904"}, {"24107": 0}),
        ({"date_origin": "1840-12-31"}, {"47117": 0}),
        ({"date_origin": "spss"}, {"12219379200": 0}),
        ({"date_origin": "unix", "date_unit": "seconds"}, {"86399": 0, "-1": -1, "19700102": 228}),
        ({"date_origin": "stata", "date_unit": "milliseconds"}, {"3.156192e11": 0}),
        ({"date_origin": "unknown"}, {"32874": day(1990, 1, 1), "32873": UNKNOWN}),
        ({}, {"0000-00-00": NAN, "0000-00-00 00:00:00": NAN, "00.00.0000": NAN, "00000000": NAN}),
        ({"date_origin": "none"}, {"43000": UNKNOWN}),
        (
            {"date_format": "%d%m%Y"},
            {"02011970": 1, "02011970 10:15": 1, "2011970": UNKNOWN, "1970-01-03": 2},
        ),
        ({"date_format": "%m|%d|%y %Hh"}, {"1|2|70 9h": 1, "01/03/1970": 2, "13|2|70 9h": UNKNOWN}),
        ({"date_format": "%Y.%j"}, {"1970.032": 31, "1970.366": UNKNOWN}),
        ({"date_format": "%b-%y", "partial": "end"}, {"Jan-70": 30}),
        (
            {"missing": ["9999-12-31", "1 Jan 1900"], "values": {"1800-01-01": "1970-01-01"}},
            {
                "9999-12-31 23:59:59.997": NAN,
                "31/12/9999": NAN,
                "19000101": NAN,
                "01JAN1800": 0,
                "2.1.1970": UNKNOWN,
            },
        ),
    ],
)
def test_settings_for_dates(mapping, cells):
    read_as(DATE, cells, **mapping)


def test_a_placeholder_is_missing_in_a_typed_column():
    cells = pa.array([dt.datetime(9999, 12, 31, 23, 59), dt.datetime(1970, 1, 2, 8)])  # noqa: DTZ001
    assert_array_equal(reader(DATE, missing=["31.12.9999"]).values(cells), [NAN, 1])


ICD9 = levels("038", "428")
GROUPS = levels("MI", "STEMI", "none", "rest") | {"codes": {"MI": ["I21*", "410", "N*"], "STEMI": ["I21.0*"]}}


@pytest.mark.parametrize(
    ("column", "mapping", "cells"),
    [
        (ICD9, {}, {"038": 0, "428": 1} | dict.fromkeys(["0038", "38", "0428", "428.0"], UNKNOWN)),
        (ICD9, {"missing": ["0038", "0428"]}, {"038": 0, "428": 1, "0038": NAN, "0428": NAN, "38": UNKNOWN}),
        (ICD9, {"leading_zeros": "restore"}, {"38": 0, "428.0": 1, "0038": UNKNOWN}),
        (ICD9, {"leading_zeros": "ignore"}, {"38": 0, "0428": 1}),
        (ICD9, {"leading_zeros": None}, {"38": 0, "0038": UNKNOWN}),
        (levels("1", "428"), {}, {"428.0": 1, "0428": UNKNOWN}),
        (levels("1", "428"), {"leading_zeros": None}, {"01": 0}),
        (
            levels("a", "02"),
            {"values": {"2": "a", "3": "a", "428": "a"}},
            {"03": 0, "02": 1, "0428": UNKNOWN},
        ),
        (levels("250.1", "a"), {"exact": True}, {" 250.1": 0, "250.10": UNKNOWN, "A": UNKNOWN, "NA": NAN}),
        (levels("1_1", "2"), {}, {"1 1": 0, "11": UNKNOWN}),
        (GROUPS, {}, {"I21": 0, "i21.4": 0, "I21.09": 1, "410.0": 0, "I2": UNKNOWN, "None": 2, "NA": NAN}),
        (GROUPS | {"other": "rest"}, {}, {"J18": 3, "0410": 3, "x" * 2000: 3, "": NAN, "?": NAN, "mi": 0}),
        (GROUPS | {"other": "rest"}, {"missing": ["UNK"], "values": {"7": "I21.0"}}, {"unk": NAN, "7": 1}),
        (
            GROUPS,
            {"codes": {"STEMI": ["I21*", "41*"]}, "other": "none"},
            {"I21.4": 1, "411": 1, "410": 0, "Z": 2},
        ),
        ({"type": "boolean"}, {"values": {"": False}}, {"Y": 1, "": 0, " ": 0, None: 0, "NA": NAN}),
        (levels("no", "yes"), {"values": {"": "no"}}, {"Y": 1, None: 0}),
        (REAL, {"values": {"": 0}}, {"2": 2, None: 0}),
        ({"type": "boolean"}, {}, {"5.397605346934028e-79": 0, "1e-75": 0, "1e-9": UNKNOWN}),
        (levels("0", "1", "2"), {}, {"5.39761e-79": 0}),
        (REAL, {}, {"5.397605346934028e-79": 0, "1e-90": 1e-90}),
        (REAL, {"missing": [0]}, {"5.397605346934028e-79": NAN}),
        (REAL, {"thousands": "."}, {"3.250": 3250, "1.234,5": 1234.5, "3,250": 3.25, "0.125": 0.125}),
        (REAL, {"thousands": ","}, {"1,23,456.5": 123456.5, "3.250": 3.25}),
    ],
)
def test_codes_and_blanks(column, mapping, cells):
    read_as(column, cells, **mapping)


def test_blanks_and_false_zeros_in_typed_columns():
    cells = pa.array([2.0**-260, None, 1.0, NAN])
    for column in ({"type": "boolean"}, {"type": "integer"}, REAL):
        assert_array_equal(reader(column, values={"": 0}).values(cells), [0, 0, 1, 0])


def test_codes_are_legal_or_missing():
    cells = pa.array(["-5", "63.4", "1e300", "x", None, "-0"])
    codes = reader({"type": "integer", "min": 0, "max": 110}).codes(cells)
    assert_array_equal(codes, [0, 63, 110, NAN, NAN, 0])
    assert not np.signbit(codes[-1])
    assert_array_equal(reader({"type": "real", "decimals": 1}).codes(pa.array([1.26, 1e308])), [1.3, 1e300])


def test_a_typed_number_ignores_the_decimal_mark():
    for cells in (pa.array([1.234]), pa.array([1.234], pa.float32()), pa.array([1.234]).dictionary_encode()):
        assert reader(REAL, "comma").codes(cells)[0] == 1.234


PIECES = [
    "0",
    "1",
    "12",
    "234",
    "999",
    ".",
    ",",
    "-",
    "+",
    "e",
    " ",
    "inf",
    "5.4e-79",
    "nan",
    "(",
    ")",
    "<",
    "\n",
    "\xff",
]
DATE_PIECES = [
    "2020-03-14",
    "3/4/20",
    "20200314",
    "43904",
    "2020-03",
    "-10.15.00",
    " EST",
    " 08:30",
    "T1:00:00.5",
    " PM",
    "Z",
    "+02",
    " ",
    "\n",
]


def cells_of(pieces):
    return st.lists(st.lists(st.sampled_from(pieces), max_size=4).map("".join), min_size=1, max_size=8)


def assert_reads_as_each_cell_alone(column, options, texts):
    cells = [text.encode("latin-1") for text in texts]
    expected = [CellRule(column, options).read(cell) for cell in cells]
    assert_array_equal(ColumnReader(column, options).values(pa.array(cells)), expected)
    assert_array_equal(
        [ColumnReader(column, options).values(pa.array([cell]))[0] for cell in cells], expected
    )


@settings(max_examples=200)
@given(
    cells_of(PIECES),
    st.sampled_from(["point", "comma", "unknown"]),
    st.sampled_from(
        [{}, {"missing": [999, "1,234"]}, {"values": {"": 7, "0": 1}}, {"thousands": "."}, {"thousands": " "}]
    ),
    st.sampled_from(["real", "integer"]),
)
def test_short_cuts_for_numbers_agree_with_the_rule(texts, decimal, mapping, kind):
    options = ReadOptions(decimal=decimal, columns={"x": mapping})
    assert_reads_as_each_cell_alone(Column(name="x", type=kind), options, texts)


DATE_SETTINGS = [{}, {"partial": "middle"}, {"date_origin": "sas"}, {"date_format": "%y/%m/%d %H:%M"}]
DATE_SETTINGS += [{"missing": ["2020-03-14"]}, {"date_origin": "unix", "date_unit": "seconds"}]


@given(cells_of(DATE_PIECES), st.sampled_from(DATE_SETTINGS))
def test_the_short_cut_for_dates_agrees_with_the_rule(texts, mapping):
    options = ReadOptions(date_order="dmy", columns={"x": mapping})
    assert_reads_as_each_cell_alone(Column(name="x", **DATE), options, texts)


@given(
    st.lists(
        st.sampled_from([*PIECES, *DATE_PIECES, "²", "٣", "UN", "märz", "0000", "e308", "/"]), max_size=6
    )
)
def test_no_cell_raises(pieces):
    cell = "".join(pieces).encode()
    for mapping in DATE_SETTINGS:
        value = CellRule(Column(name="x", type="date"), ReadOptions(columns={"x": mapping})).read(cell)
        assert not np.isfinite(value) or day(1, 1, 1) <= value <= day(9999, 12, 31)


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"delimeter": ";"}, "did you mean delimiter"),
        ({"columns": {"sex": {"form": "x"}}}, "columns.sex.form .* did you mean from"),
        ({"encoding": "klingon"}, "not a known encoding"),
        ({"encoding": "base64"}, "not a known encoding"),
        ({"encoding": "iso2022_jp"}, "one cell change"),
        ({"delimiter": '"'}, "must be comma"),
        ({"date_order": "dd/mm"}, "'dmy', 'mdy'"),
        ({"columns": {"x": {"factor": 0}}}, "must not be 0"),
        ({"date_origin": "julian"}, "date_origin must be excel, .* or a date"),
        ({"date_format": "dd/mm/yyyy"}, "must name the year"),
        ({"date_format": "%d %Y"}, "must name the year"),
        ({"date_format": "%Y %Q"}, "has '%Q'"),
        ({"columns": {"x": {"decimal": "point", "thousands": "."}}}, "same mark"),
        ({"version": 2}, "version must be 1"),
    ],
)
def test_bad_settings(fields, words):
    with pytest.raises(TableError, match=words):
        ReadOptions.from_dict(fields)


def test_the_short_cuts_for_iso_dates_and_single_bytes_agree_with_the_rule():
    days = [
        b"%04d-%02d-%02d" % (y, m, d)
        for y in (0, 1900, 2020)
        for m in range(14)
        for d in (0, 1, *range(28, 33))
    ]
    flags = [b"long", b"1", b"N", b"\xff", b" ", b"1"]
    for column, cells in (
        (DATE, days),
        ({"type": "boolean"}, flags),
        ({"type": "boolean"}, [b"", b"", b"no"]),
    ):
        each = reader(column)
        assert_array_equal(each.values(pa.array(cells)[1:]), [each.rule.read(cell) for cell in cells[1:]])
