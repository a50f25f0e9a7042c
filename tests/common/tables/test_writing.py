import csv

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from pyarrow import parquet

from aliquot.errors import TableError
from aliquot.rows import ArrayRows, StreamedRows
from aliquot.tables.write import check_destination, schema_of, write_table
from support.exports import CODES, NAN, STUDY, as_csv, read, save, settled, study_of


def test_csv_is_plain(tmp_path):
    write_table(STUDY, ArrayRows(CODES), tmp_path / "out.CSV")
    assert (tmp_path / "out.CSV").read_bytes() == as_csv().encode()


@pytest.mark.parametrize("name", ["out.csv", "out.parquet"])
@pytest.mark.parametrize("codes", [CODES, CODES[:0]])
def test_round_trip(tmp_path, name, codes):
    write_table(STUDY, ArrayRows(codes), tmp_path / name)
    assert_array_equal(read(tmp_path / name), codes)
    assert name == "out.csv" or parquet.read_schema(tmp_path / name) == schema_of(STUDY)


@pytest.mark.parametrize("name", ["=name", "a;b", "a,b", "2020"])
def test_formulas_are_neutralised_and_read_back(tmp_path, name):
    dangerous = ["=1+1", "+cmd|'/c calc'!A0", "-2+3", "@SUM(A1)", "'=1+1", "＝1"]
    harmless = ["-", "+", "++", "+/-", "-1", "0-9", "NA", 'say "a, b"', "1,234", "Total"]
    study = study_of({"name": name, "type": "category", "levels": dangerous + harmless, "nullable": True})
    codes = np.array([[NAN], *([code] for code in range(16))])
    write_table(study, ArrayRows(codes), tmp_path / "out.csv")
    with (tmp_path / "out.csv").open(encoding="utf-8") as file:
        written = [cell for (cell,) in csv.reader(file)]
    assert written == [name.replace("=n", "'=n"), "", *(f"'{level}" for level in dangerous), *harmless]
    assert_array_equal(read(tmp_path / "out.csv", study), codes)


@pytest.mark.parametrize("width", [1, 3])
def test_rows_with_nothing_in_them_and_awkward_numbers_read_back(tmp_path, width):
    study = study_of(*({"name": f"x{i}", "type": "real", "nullable": True} for i in range(width)))
    codes = np.tile([[NAN], [1.234], [-1e-300], [1e22], [NAN]], width)
    write_table(study, ArrayRows(codes), tmp_path / "out.csv")
    assert_array_equal(read(settled(tmp_path / "out.csv"), study), codes)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    def batches():
        yield CODES
        raise OSError(28, "No space left on device")

    path = save(tmp_path, "old")
    with pytest.raises(TableError, match="No space left"):
        write_table(STUDY, StreamedRows(8, batches), path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "old"


def test_bad_destinations(tmp_path):
    (tmp_path / "folder.csv").mkdir()
    for name, words in [
        ("a.xlsx", r"\.csv or \.parquet"),
        ("absent/a.csv", "exists"),
        ("folder.csv", "folder"),
    ]:
        with pytest.raises(TableError, match=words):
            check_destination(tmp_path / name)
