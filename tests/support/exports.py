"""A small table with every type of column, and ways to save and read it."""

import csv
import io
import tomllib

import numpy as np

from aliquot import Study
from aliquot.rows import gather
from aliquot.tables import ReadOptions, read_rows, settle

NAN = np.nan
STUDY_TEXT = """
name = "ward"
epsilon = 1.0
delta = 1e-6
columns = [
    { name = "age", type = "integer", min = 0, max = 110, nullable = true },
    { name = "sex", type = "category", levels = ["female", "male"] },
    { name = "birth_weight", type = "real", min = 0, max = 6000, unit = "g", nullable = true },
    { name = "admitted", type = "date", min = 2015-01-01, max = 2024-12-31 },
    { name = "died", type = "boolean" },
    { name = "ward", type = "category", levels = ["Zürich", "A, B", "None"], nullable = true },
]
"""
HEADER = ["age", "sex", "birth_weight", "admitted", "died", "ward"]
ROWS = [
    ["63", "female", "3070.5", "2020-03-14", "true", "Zürich"],
    ["45", "male", "981.25", "2021-11-02", "false", "A, B"],
    ["", "male", "", "2019-01-30", "true", "None"],
    ["80", "female", "2500", "2020-04-03", "false", ""],
]
CODES = np.array(
    [
        [63, 0, 3070.5, 18335, 1, 0],
        [45, 1, 981.25, 18933, 0, 1],
        [NAN, 1, NAN, 17926, 1, 2],
        [80, 0, 2500, 18355, 0, NAN],
    ]
)


STUDY = Study.from_dict(tomllib.loads(STUDY_TEXT))


def study_of(*columns, **keys):
    return Study.from_dict({"name": "s", "epsilon": 1.0, "delta": 1e-6, "columns": columns, **keys})


def as_csv(rows=(HEADER, *ROWS), **dialect):
    text = io.StringIO()
    csv.writer(text, **dialect).writerows(rows)
    return text.getvalue() if "lineterminator" in dialect else text.getvalue().replace("\r\n", "\n")


def respelled(column, cells):
    """The table with other cells in one column."""
    place = HEADER.index(column)
    return [HEADER, *([*row[:place], cell, *row[place + 1 :]] for row, cell in zip(ROWS, cells, strict=True))]


def save(folder, content, name="table.csv"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def settled(path, study=None, **settings):
    return settle(str(path), ReadOptions.from_dict(settings), study)


def read(table, study=STUDY):
    with read_rows(study, table) as rows:
        codes = gather(rows, len(study.columns))
        assert len(codes) == rows.count
    return codes
