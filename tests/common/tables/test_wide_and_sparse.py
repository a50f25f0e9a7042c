"""Tables with very many columns, and sheets with a stray cell far away."""

import datetime as dt
import re
import sqlite3
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from pyarrow import parquet

from aliquot.errors import TableError
from aliquot.limits import MAX_TABLE_COLUMNS
from aliquot.tables.detect.settle import settle
from aliquot.tables.formats import delimited, open_grid, sparse_sheet
from aliquot.tables.read_options import ReadOptions
from support.exports import NAN, read, save, settled, study_of

STUDY = study_of({"name": "c1", "type": "integer", "min": 0, "max": 99, "nullable": True})
CSV = ReadOptions(format="csv")


def wide(columns, rows=2):
    return ",".join(f"c{i}" for i in range(columns)) + "\n" + (",".join("7" * columns) + "\n") * rows


@pytest.mark.parametrize(("title", "study"), [("", STUDY), ("Export of March\n", None)])
def test_a_header_past_the_limit_is_refused_before_any_row_is_read(tmp_path, monkeypatch, title, study):
    monkeypatch.delattr(delimited, "_Parser")
    with pytest.raises(TableError, match="limit of 32,768 columns"):
        settle(str(save(tmp_path, title + wide(MAX_TABLE_COLUMNS + 1))), ReadOptions(), study)


@pytest.mark.parametrize("kind", ["csv", "parquet", "dta", "jsonl", "xlsx", "db"])
def test_every_format_has_the_limit_and_a_stored_table_goes_on_reading(tmp_path, monkeypatch, kind):
    frame, path = pd.DataFrame({f"c{i}": [7, 8] for i in range(4)}), tmp_path / f"table.{kind}"
    {
        "csv": lambda: frame.to_csv(path, index=False),
        "parquet": lambda: frame.to_parquet(path),
        "dta": lambda: frame.to_stata(path, write_index=False),
        "jsonl": lambda: frame.to_json(path, orient="records", lines=True),
        "xlsx": lambda: frame.to_excel(path, index=False),
        "db": lambda: frame.to_sql("t", sqlite3.connect(path), index=False),
    }[kind]()
    settings = {"query": "SELECT * FROM t"} if kind == "db" else {}
    monkeypatch.setattr("aliquot.tables.header.MAX_TABLE_COLUMNS", 4)
    stored = settled(path, **settings)
    for module in ("header", "detect.stored"):
        monkeypatch.setattr(f"aliquot.tables.{module}.MAX_TABLE_COLUMNS", 3)
    with pytest.raises(TableError, match="limit of 3 columns"):
        settled(path, **settings)
    assert_array_equal(read(stored, STUDY), [[7], [8]])
    assert any("at most 3 columns" in warning for warning in stored.warnings())


@pytest.mark.parametrize("study", [STUDY, None])
@pytest.mark.parametrize("cell", ["x,", "x;"])
def test_a_record_past_the_limit_changes_no_other(tmp_path, study, cell):
    path = save(tmp_path, f"c0,c1\n{cell * 2 * MAX_TABLE_COLUMNS}\n1,11\n2,12\n3,13\n")
    assert_array_equal(read(settled(path, study), STUDY), [[NAN], [11], [12], [13]])


def chunk_sizes(path):
    with open_grid(str(path), CSV) as grid:
        return [len(chunk) for chunk in grid.read([1])]


def test_chunks_of_a_wide_table_keep_many_rows(tmp_path):
    assert chunk_sizes(save(tmp_path, wide(6_000, 400))) == [400]


def test_short_rows_are_filled_up_a_few_at_a_time(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "_MAX_MENDED_CELLS", 100)
    path = save(tmp_path, wide(10, 0) + "".join(f"0,{row}\n\n" for row in range(25)))
    assert chunk_sizes(path) == [10, 10, 5]
    with open_grid(str(path), CSV) as grid:
        assert np.concatenate([chunk.lines for chunk in grid.read([1])]).tolist() == list(range(2, 52, 2))


def sheet_with(folder, stray):
    book = openpyxl.Workbook()
    for place, value in {
        "B2": "c0",
        "C2": "c1",
        "C3": 11,
        "B4": 1e12,
        "C4": 12,
        "C7": 13,
        stray: "x",
    }.items():
        book.active[place] = value
    book.active["B4"].number_format = "yyyy-mm-dd"
    book.save(path := folder / "stray.xlsx")
    return path


def cells_by_line(path):
    with open_grid(str(path), ReadOptions(format="workbook", header_row=2, empty_rows="skip")) as grid:
        return {
            line: [cell for cell in cells if cell]
            for chunk in grid.read(range(len(grid.header.names)))
            for line, *cells in zip(chunk.lines, *(each.to_pylist() for each in chunk.columns), strict=True)
        }, len(grid.header.names)


def test_a_sparse_sheet_reads_as_it_would_whole(tmp_path, monkeypatch):
    path = sheet_with(tmp_path, "AB10000")
    cells, width = cells_by_line(path)
    assert (list(cells), cells[10_000], width) == ([3, 4, 7, 10_000], [b"x"], 5)
    monkeypatch.setattr(sparse_sheet, "is_sparse", lambda *_: False)
    assert cells_by_line(path) == (cells, 28)


@pytest.mark.parametrize("declares_its_size", [True, False])
def test_a_cell_in_the_last_corner(tmp_path, declares_its_size):
    path = sheet_with(tmp_path, "XFD1048576")
    if not declares_its_size:
        with zipfile.ZipFile(path) as old, zipfile.ZipFile(path := tmp_path / "bare.xlsx", "w") as new:
            for name in old.namelist():
                new.writestr(name, re.sub(rb"<dimension[^>]*>", b"", old.read(name)))
    cells, width = cells_by_line(path)
    assert (list(cells), cells[7], width) == ([3, 4, 7, 1_048_576], [b"13"], 5)


def test_int96_times_do_not_wrap_round(tmp_path):
    days = [dt.datetime(year, 12, 31) for year in (9999, 2020, 1)]  # noqa: DTZ001
    table = pa.table({"day": pa.array(days, pa.timestamp("us"))})
    parquet.write_table(
        table, tmp_path / "t.parquet", use_deprecated_int96_timestamps=True, store_schema=False
    )
    study = study_of({"name": "day", "type": "date", "min": "1970-01-01", "max": "2030-01-01"})
    assert_array_equal(read(settled(tmp_path / "t.parquet"), study), read(table, study))
    with open_grid(str(tmp_path / "t.parquet"), ReadOptions(format="parquet")) as grid:
        assert next(grid.read([0])).columns[0].to_pylist() == days
