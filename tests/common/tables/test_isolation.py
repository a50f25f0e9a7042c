"""Once a table is settled, replacing one row changes that row's codes and nothing else."""

import csv
import decimal
import logging
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from pyarrow import parquet

from aliquot.errors import TableError
from aliquot.rows import batch_rows
from aliquot.study import Study
from aliquot.tables import read_rows
from aliquot.tables.detect import settle
from aliquot.tables.formats import text
from aliquot.tables.parse import spool
from support.exports import CODES, HEADER, NAN, ROWS, STUDY, as_csv, read, respelled, save, settled, study_of

pytestmark = pytest.mark.filterwarnings("error")

LINES = as_csv().encode().splitlines()
PIECES = ['"', '""', ",", " ", "\r", "\0", "\ufeff", "\x1a", "1", "1,234", "03/14/2020", "male", "Total", "é"]


def assert_only_row_differs(codes, row, others=CODES):
    assert codes.shape == others.shape
    assert_array_equal(np.delete(codes, row, 0), np.delete(others, row, 0))
    for code, column in zip(codes[row], STUDY.columns, strict=True):
        assert np.isnan(code) or column.lower <= code <= column.upper


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("isolation")


@pytest.fixture(scope="module")
def source(folder):
    return settled(save(folder, as_csv()))


@pytest.mark.parametrize("row", [0, 3])
@pytest.mark.parametrize(
    "line",
    [
        LINES[0],
        b",,,,,",
        b'"63,female,1,2020-01-01,1,None',
        b'63,female,1,2020-01-01,1,"None',
        b'6"3,fe"male',
        b"63",
        b"1,2,3,4,5,6,7,8,9",
        b"\xff\xfe\x80,\0,\xc3,\xed\xa0\x80,\r,\xef\xbb\xbf",
        b'1e999,"a\n\nb","1,234",31/02/2020,maybe,"x\n63,female,1,2020-01-01,1,y"',
        b"9" * 100_000 + b',"' + b"x\n" * 1_000 + b'",,,,',
        pytest.param(b"8" * 5_000_000 + b',"' + b"x\n" * 1_500_000 + b'",,,,', marks=pytest.mark.full),
        b"Total,,6551.75,,,",
    ],
    ids=lambda line: repr(line[:20]),
)
def test_a_bad_row_stays_one_row(folder, source, line, row, caplog, capfd):
    caplog.set_level(logging.DEBUG)
    save(folder, b"\n".join([*LINES[: row + 1], line, *LINES[row + 2 :], b""]))
    assert_only_row_differs(read(source), row)
    assert not caplog.records
    assert capfd.readouterr() == ("", "")


def six_cells(pieces):
    return st.lists(st.lists(st.sampled_from(pieces), max_size=4).map("".join), min_size=6, max_size=6)


any_quoted_row = given(
    six_cells([*PIECES, "\n", "\r\n"]), st.integers(0, 3), st.sampled_from([48, 70, 1 << 20]), st.booleans()
)


def from_a_writer_that_quotes(folder, source, cells, row, block_bytes, quote_all):
    rows = [HEADER, *ROWS[:row], cells, *ROWS[row + 1 :]]
    save(
        folder, as_csv(rows, lineterminator="\r\n", quoting=csv.QUOTE_ALL if quote_all else csv.QUOTE_MINIMAL)
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text, "BLOCK_BYTES", block_bytes)
        codes = read(source)
    assert_only_row_differs(codes, row)
    cells_as_given = pa.table(
        {name: [cell.replace("\0", " ")] for name, cell in zip(HEADER, cells, strict=True)}
    )
    assert_array_equal(codes[row], read(cells_as_given)[0])


test_any_cells_from_a_writer_that_quotes = settings(max_examples=30)(
    any_quoted_row(from_a_writer_that_quotes)
)
test_many_cells_from_a_writer_that_quotes = pytest.mark.full(
    settings(max_examples=120)(any_quoted_row(from_a_writer_that_quotes))
)


@pytest.mark.full
@settings(max_examples=80)
@given(st.lists(six_cells(PIECES), min_size=3, max_size=3))
def test_any_cells_from_a_writer_that_never_quotes(folder, source, rows):
    by_line = source.model_copy(update={"settings": source.settings.replace(multiline=False)})

    def codes(rows):
        save(folder, "\n".join(",".join(row) for row in [HEADER, *rows]))
        return read(by_line)

    assert_only_row_differs(codes(rows), 1, codes([rows[0], ROWS[0], rows[2]]))


def test_stray_quotes_settle_on_one_row_a_line(tmp_path):
    study = study_of({"name": "x", "type": "integer"})
    assert settled(save(tmp_path, "x,note\n1,5'10\"\n2,b\n")).settings.multiline is False
    path = save(tmp_path, 'x,note\n1,"a\n2,b\n3,c"\n')
    with pytest.raises(TableError, match=r"line 2 .* multiline=false"):
        settled(path)
    assert_array_equal(read(settled(path, multiline=False), study), [[1], [2], [3]])
    assert_array_equal(read(settled(path, multiline=True), study), [[1]])


@pytest.mark.parametrize(
    ("encoding", "bad"), [("utf-16", b"\0\xd8"), ("cp932", b"\x81"), ("gb18030", b"\x810")]
)
def test_a_broken_character_does_not_swallow_the_line_end(tmp_path, encoding, bad):
    study = study_of({"name": "x", "type": "integer"})
    source = settled(save(tmp_path, "x,y\n1,a\n2,b\n".encode(encoding)), encoding=encoding)
    save(tmp_path, "x,y\n1,a".encode(encoding) + bad + "\n2,b\n".encode(encoding.replace("16", "16-le")))
    assert_array_equal(read(source, study), [[1], [2]])


def test_stored_conventions_outlast_the_cells_that_showed_them(tmp_path):
    def content(*dates):
        return as_csv(respelled("admitted", [*dates, "03/04/2020"]))

    source = settled(save(tmp_path, content("14/03/2020", "02/11/2021", "30/01/2019")))
    save(tmp_path, content("03/14/2020", "02/11/2021", "01/30/2019"))
    assert_array_equal(read(source)[:, 3], [NAN, CODES[1, 3], NAN, CODES[3, 3]])


def test_a_bare_path_is_settled_from_its_first_rows_alone(tmp_path, monkeypatch):
    monkeypatch.setattr(settle, "START_ROWS", 3)
    path = save(
        tmp_path, as_csv(respelled("admitted", ["2020-03-14", "2021-11-02", "2019-01-30", "03/04/2020"]))
    )
    assert_only_row_differs(read(path), 3)
    with pytest.raises(TableError, match="ambiguous"):
        settled(path)


def test_an_empty_row_is_a_record_where_the_study_allows_one(tmp_path):
    study = study_of(*({"name": name, "type": "integer", "nullable": True} for name in "ab"))
    assert_array_equal(read(save(tmp_path, "a,b\n1,2\n,\n\n3,4\n"), study), [[1, 2], [NAN, NAN], [3, 4]])


def test_a_row_whose_study_cells_are_empty_is_not_a_blank_row(tmp_path):
    source = settled(save(tmp_path, "id,a\n1,5\n,\n2,\n"))
    assert source.settings.empty_rows == "skip"
    assert_array_equal(read(source, study_of({"name": "a", "type": "integer"})), [[5], [NAN]])


EXTREMES = [2**63 - 1, -(2**63) + 1, None]
ARROW_COLUMNS = [
    pa.array(EXTREMES),
    pa.array([2**64 - 1, 0, None], pa.uint64()),
    pa.array([np.inf, np.nan, 1e308]),
    pa.array([np.inf, np.nan, 1], pa.float32()),
    pa.array(np.array([np.inf, np.nan, 1], np.float16)),
    pa.array(EXTREMES, pa.timestamp("s")),
    pa.array(EXTREMES, pa.timestamp("ns", "America/New_York")),
    pa.array(EXTREMES, pa.timestamp("s", "Asia/Tokyo")),
    pa.array(EXTREMES, pa.duration("s")),
    pa.array([2**31 - 1, -(2**31), None], pa.date32()),
    pa.array([decimal.Decimal("9" * 38), 0, None], pa.decimal128(38)),
    pa.array([b"\xff", b"\0", None]).view(pa.string()),
    pa.array(["1", None, "x"], pa.string_view()),
    pa.array(["1", None, "x"]).dictionary_encode(),
    pa.array([[1], None, []]),
    pa.nulls(3),
]


@pytest.mark.parametrize("cells", ARROW_COLUMNS, ids=lambda cells: str(cells.type))
def test_any_arrow_values_under_any_column_type(cells):
    codes = read(pa.table(dict.fromkeys(HEADER, cells)))
    for row in range(3):
        assert_only_row_differs(codes, row, codes)
        assert_array_equal(codes[row], read(pa.table(dict.fromkeys(HEADER, cells[row : row + 1])))[0])


def test_typed_tables_read_as_the_clean_file(tmp_path):
    path = save(tmp_path, as_csv())
    frame = pd.read_csv(path, parse_dates=["admitted"], keep_default_na=False, na_values=[""])
    local = frame.assign(
        admitted=frame["admitted"].dt.tz_localize("Asia/Tokyo"), sex=pd.Categorical(frame["sex"])
    )
    parquet.write_table(pa.table(local), tmp_path / "table.parquet")
    polars = pl.read_csv(path, try_parse_dates=True, schema_overrides={"sex": pl.Categorical})
    chunked = pa.concat_tables([pa.table(frame)[:1], pa.table(frame)[1:]])
    frames = [frame.convert_dtypes(), frame.astype(object), local.set_index("sex")]
    for table in (*frames, polars, chunked, tmp_path / "table.parquet", settled(tmp_path / "table.parquet")):
        assert_array_equal(read(table), CODES)


@pytest.mark.parametrize(
    "value", ["x", 10**5000, [1], "\ud800", 1j, pd.NA, decimal.Decimal("sNaN")], ids=type
)
def test_one_odd_object_in_pandas_changes_no_other_row(value):
    frame = pd.DataFrame([[value] * 6, *ROWS[1:]], columns=HEADER, dtype=object)
    assert_only_row_differs(read(frame), 0)


def test_batches_depend_on_counts_alone_and_survive_the_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(spool, "MEMORY_BYTES", 1_000)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    path = save(tmp_path, as_csv([HEADER, *ROWS * 25_000]))
    with read_rows(STUDY, path) as rows:
        assert list(tmp_path.iterdir()) == [path]
        pairs = list(zip(rows.batches(), rows.batches(), strict=True))
    assert [len(batch) for batch, _ in pairs] == [batch_rows(6), 100_000 - batch_rows(6)]
    assert all(batch.flags.f_contiguous and batch.dtype == np.float64 for batch, _ in pairs)
    for batches in zip(*pairs, strict=True):
        assert_array_equal(np.concatenate(batches), np.tile(CODES, (25_000, 1)))


def test_computed_columns_do_not_multiply_the_memory(tmp_path):
    """Otherwise a study could run a site out of memory for a large cohort, and not for a small one."""
    number = {"type": "integer", "min": 0, "max": 9}
    columns = [{"name": "a", **number}, *({"name": f"b{i}", "equals": "a", **number} for i in range(99))]
    study = Study.from_dict(
        {"name": "wide", "epsilon": 1, "delta": 1e-6, "columns": columns, "where": "b0 > 1"}
    )
    table = pa.table({"a": np.arange(50_000) % 10})
    tracemalloc.start()
    try:
        with read_rows(study, table) as rows:
            assert sum(batch[:, -1].sum() for batch in rows.batches()) == 5_000 * 44
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()
