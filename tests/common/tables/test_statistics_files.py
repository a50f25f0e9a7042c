"""SAS transport, Stata and SPSS files keep their labels, missing codes and dates."""

import datetime as dt
import gzip
import random

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from aliquot.errors import TableError
from aliquot.tables import ReadOptions, Source
from aliquot.tables.check.run import check_table
from aliquot.tables.formats import statistics
from aliquot.tables.formats.display_formats import meaning
from aliquot.tables.formats.labelled import Labelled
from aliquot.tables.parse.column_reader import ColumnReader
from support.exports import NAN, read, save, settled, study_of
from support.formats import save_statistics

FORMATS = {"xpt": "xpt", "dta": "stata", "sav": "spss"}
STUDY = study_of(
    {"name": "dose", "type": "real"},
    {"name": "sex", "type": "category", "levels": ["female", "male"]},
    {"name": "born", "type": "date"},
    {"name": "seen", "type": "date"},
    {"name": "town", "type": "category", "levels": ["Zürich", "Bern"]},
)
COLUMNS = {
    "dose": [0.0, 1.234, 99.0],
    "sex": [1, 2, 9],
    "born": [dt.date(1969, 12, 31), dt.date(1970, 1, 11), None],
    "seen": pd.to_datetime(["1959-12-31 23:59:59", "1970-01-02 00:00:01", None]),
    "town": ["Zürich", "QQ", "Bern"],
}
CODES = [[0, 1, -1, -3654, 0], [1.234, 0, 10, 1, NAN], [NAN, NAN, NAN, NAN, 1]]
LABELS = {"sex": {1: "Male", 2: "Female", 9: "Refused"}}


def stored(path, **settings):
    settings = ReadOptions(format=FORMATS[path.suffix[1:]], decimal="comma", **settings)
    return Source(location=str(path), settings=settings)


def saved(folder, suffix):
    """With one cell that is not UTF-8."""
    if suffix == "sav":
        missing = {"dose": [{"lo": 90, "hi": 100}], "sex": [9]}
        path = save_statistics(folder, suffix, COLUMNS, variable_value_labels=LABELS, missing_ranges=missing)
    elif suffix == "dta":
        columns = COLUMNS | {"dose": [0.0, 1.234, "a"], "sex": [1, 2, "z"]}
        labels, missing = {"sex": {1: "Male", 2: "Female", "z": "Refused"}}, {"dose": ["a"], "sex": ["z"]}
        path = save_statistics(
            folder, suffix, columns, variable_value_labels=labels, missing_user_values=missing
        )
    else:
        path = save_statistics(
            folder, suffix, COLUMNS | {"dose": [0, 1.234, None], "sex": ["male", "female", ""]}
        )
    return save(folder, path.read_bytes().replace(b"QQ", b"\x81\xff"), path.name)


@pytest.mark.parametrize(
    "suffix", [*(pytest.param(each, marks=pytest.mark.full) for each in ("xpt", "dta")), "sav"]
)
def test_labels_missing_codes_dates_and_a_mis_encoded_cell(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(statistics, "BATCH_BYTES", 700)
    source = settled(saved(tmp_path, suffix), decimal="comma")
    assert statistics.FORMATS[FORMATS[suffix]] in source.describe()
    assert_array_equal(read(source, STUDY), CODES)
    variables = statistics.read_variables(tmp_path / f"table.{suffix}", source.settings)
    assert [variable.kind for variable in variables[2:]] == ["date", "datetime", "text"]
    assert variables[1].labels == ({} if suffix == "xpt" else {"1": "Male", "2": "Female"})


@pytest.mark.parametrize("version", [114, pytest.param(117, marks=pytest.mark.full)])
def test_an_old_stata_file_in_a_code_page(tmp_path, version):
    frame = pd.DataFrame({"größe": np.float32([1.1, 2.5]), "town": ["Zürich", "Bern"]})
    options = {"convert_strl": ["town"]} if version == 117 else {}
    frame.rename(columns={"größe": "size"}).to_stata(
        tmp_path / "a", version=version, write_index=False, **options
    )
    study = study_of({"name": "size", "type": "real"}, STUDY.columns[-1])
    assert_array_equal(read(tmp_path / "a", study), [[1.1, 0], [2.5, 1]])


@pytest.mark.full
def test_a_declared_code_page_and_names_that_are_not_ascii(tmp_path):
    path = save_statistics(tmp_path, "sav", {"größe": ["QQQ"]}, variable_value_labels={"größe": {"x": "é"}})
    assert settled(path).header == ("größe",)
    path = save_statistics(tmp_path, "sav", {"town": ["QQQQ"]})
    content = path.read_bytes().replace(b"QQQQ", "Омск".encode("cp866")).replace(b"UTF-8", b"CP866")
    save(tmp_path, content.replace((65001).to_bytes(4, "little"), (866).to_bytes(4, "little")), path.name)
    with settled(path).open() as grid:
        assert next(grid.read([0])).columns[0].to_pylist() == ["Омск".encode()]


def values(labels, codes, mapping=None, **column):
    cells = pa.ExtensionArray.from_storage(Labelled(labels), pa.array(codes, pa.large_binary()))
    options = ReadOptions.from_dict({"columns": {"x": mapping or {}}})
    reader = ColumnReader(study_of({"name": "x", **column}).columns[0], options)
    return reader.codes(reader.resolve_labels(cells[:]))


@pytest.mark.parametrize(
    ("labels", "column", "mapping", "expected"),
    [
        ("M F", ["f", "m"], {}, [1, 0, NAN]),
        ("M F", ["1", "2", "3"], {}, [0, 1, 2]),
        ("M F", ["woman", "man"], {"values": {"1": "man", "F": "woman"}}, [1, 0, NAN]),
        ("M F", ["f", "m"], {"missing": [1]}, [NAN, 0, NAN]),
        ("M F Other", ["1", "2", "other"], {}, [0, 1, 2]),
        ("0 1 2", ["0", "1", "2", "3"], {}, [0, 1, 2]),
        ("0 1 2", ["1", "2", "3"], {}, [0, 1, 2]),
        ("No Yes", "boolean", {}, [0, 1, NAN]),
        ("Alive Dead", "boolean", {}, [NAN, NAN, NAN]),
        ("None Mild Unknown", "integer", {"missing": ["unknown"]}, [1, 2, NAN]),
        ("0 10 20", "integer", {}, [0, 10, 20]),
    ],
)
def test_a_level_matches_by_label_or_by_code(labels, column, mapping, expected):
    labels = {str(code): label for code, label in enumerate(labels.split(), 1)}
    column = {"type": column} if isinstance(column, str) else {"type": "category", "levels": column}
    assert_array_equal(values(labels, [b"1", b"2", b"3", None], mapping, **column), [*expected, NAN])


@pytest.mark.parametrize(
    ("where", "join"),
    [("consent != 'No'", False), ("consent", True)]
    + [pytest.param(where, False, marks=pytest.mark.full) for where in ("consent == 1", "consent != '2'")],
)
def test_labels_reach_expressions_joins_and_check(tmp_path, where, join):
    labels = LABELS | {"consent": {1: "Yes", 2: "No"}}
    columns = {"id": [1, 1, 2, 3], "sex": [1, 1, 2, 2], "consent": [1, 1, 2, 1]}
    path = save_statistics(tmp_path, "sav", columns, variable_value_labels=labels)
    report = check_table(study_of(STUDY.columns[1]), stored(path, patient_id="id", where=where, join=join))
    assert report.columns[0]["levels"] == {"female": 1, "male": 1}


@pytest.mark.parametrize(
    ("package", "display", "count", "text"),
    [
        ("sas", "DATE9.", 21_988, "2020-03-14"),
        ("sas", "MONYY7", -0.5, "1959-12-31"),
        ("sas", "E8601DA10.", 1, "1960-01-02"),
        ("sas", "DTDATE9.", 86_400, "1960-01-02T00:00:00"),
        ("sas", "DATETIME22.3", 1e300, "#NUM!"),
        ("spss", "ADATE10", 86_400, "1582-10-15"),
        ("stata", "%tdDD/NN/CCYY", -1e18, "#NUM!"),
        ("stata", "%tcCCYY-NN-DD_HH:MM", 61_000, "1960-01-01T00:01:01"),
        ("stata", "%tm", -1, "1959-12"),
        ("stata", "%tq", 5, "1961-04-01"),
        ("stata", "%tw", 53, "1961-01-08"),
    ],
)
def test_a_display_format_says_what_is_counted(package, display, count, text):
    assert meaning(package, display).spell(np.array([count, NAN])).to_pylist() == [text.encode(), None]


@pytest.mark.parametrize(
    "suffix", ["xpt", *(pytest.param(s, marks=pytest.mark.full) for s in ("dta", "sav"))]
)
def test_a_file_that_is_cut_short_is_refused(tmp_path, suffix):
    path = save_statistics(tmp_path, suffix, {"dose": np.arange(1_000) / 7})
    save(tmp_path, path.read_bytes()[:-1_004], path.name)
    with pytest.raises(TableError, match="damaged or incomplete"):
        settled(path)


@pytest.mark.full
@pytest.mark.parametrize("suffix", FORMATS)
def test_no_damage_crashes_the_reader(tmp_path, suffix, capfd):
    path, chance, refused = saved(tmp_path, suffix), random.Random(0), 0
    content = path.read_bytes()
    for _ in range(8):
        damaged = bytearray(content)
        for place in chance.sample(range(len(content)), 12):
            damaged[place] = chance.choice([0, 0x7F, 0xFF])
        path.write_bytes(damaged)
        try:
            read(stored(path), STUDY)
        except TableError:
            refused += 1
    assert refused
    assert capfd.readouterr() == ("", "")


def test_what_is_not_one_table_is_refused(tmp_path):
    content = save_statistics(tmp_path, "xpt", {"x": [1.0]}, file_format_version=5).read_bytes()
    sas = bytes(12) + b"\xc2\xea\x81"
    for other, words in [
        (content + content[240:], "holds 2 tables"),
        (gzip.compress(content), "Unpack it"),
        (sas + b"\x60" + bytes(99), "damaged or incomplete SAS"),
        (sas + b"\x63", "--set catalog="),
        (b"**COMPRESSED** " * 9, "CPORT"),
        (gzip.compress(b"X\n\0\0\0\3Ann,HIV\n"), "R's"),
        (b"\x07\0\x01Ann,HIV\nBob,flu\n", "control bytes"),
        (b"id\0Ann,HIV\nBob,flu\n", "control bytes"),
    ]:
        with pytest.raises(TableError, match=words):
            settled(save(tmp_path, other))
