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
    cells_of(PIECES), st.sampled_from(["point", "comma", "unknown"]), st.sampled_from([[], [999, "1,234"]])
)
def test_short_cuts_for_numbers_agree_with_the_rule(texts, decimal, missing):
    options = ReadOptions(decimal=decimal, missing=missing)
    assert_reads_as_each_cell_alone(Column(name="x", type="real"), options, texts)


@given(cells_of(DATE_PIECES))
def test_the_short_cut_for_dates_agrees_with_the_rule(texts):
    assert_reads_as_each_cell_alone(Column(name="x", **DATE), ReadOptions(date_order="dmy"), texts)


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
        ({"version": 2}, "version must be 1"),
    ],
)
def test_bad_settings(fields, words):
    with pytest.raises(TableError, match=words):
        ReadOptions.from_dict(fields)
