"""In every format: whatever one patient's rows hold, and in any order of rows, others read the same."""

import contextlib
import random

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from aliquot.errors import TableError
from support.exports import HEADER, ROWS, STUDY, read, save, settled, study_of
from support.formats import WRITERS, save_in_database

pytestmark = pytest.mark.filterwarnings("error")

NAMES = ["remark", "visit", "id", "who", *HEADER]
TAGGED = study_of({"name": "who", "type": "integer"}, *STUDY.columns)
REPLACED = 99
PIECES = [
    *(
        '"',
        '""',
        ",",
        " ",
        "\n",
        "\t",
        "é",
        "\ufeff",
        "{",
        "\\",
        "'",
        "1",
        "-1e300",
        "3,25",
        "1,234",
        "1.234",
    ),
    *("03/14/2020", "31/02/2020", "9999-99-99", "male", "Total", "years", "NA", "1,2,3,4,5,6,7,8,9,10"),
]
full = pytest.mark.full


def rows_of_others():
    """With numbers and dates whose reading depends on a setting."""
    rows = [
        ["well", str(visit), f"P{who}", str(who), *ROWS[(who + visit) % 4]]
        for who in range(6)
        for visit in (0, 1)
    ]
    for row, day in zip(rows, [14, 3, 25, 4, 30, 5] * 2, strict=True):
        row[6], row[7] = f"{day % 5 + 1}.250", f"{day:02}/06/2020"
    return rows


def odd_rows(chance, pieces=PIECES):
    def cell():
        return "".join(chance.choices(pieces, k=chance.choice([0, 1, 1, 1, 2, 3])))

    return [
        [cell(), str(visit), "P99", str(REPLACED), *(cell() for _ in HEADER)]
        for visit in range(chance.randint(1, 4))
    ]


def tables(seed, count, pieces=PIECES):
    chance = random.Random(seed)
    for _ in range(count):
        rows = rows_of_others() + odd_rows(chance, pieces)
        chance.shuffle(rows)
        yield [NAMES, *rows]


def others(codes, most_own_rows):
    """Their rows in a fixed order."""
    is_own = codes[:, 0] == REPLACED
    assert is_own.sum() <= most_own_rows
    return sorted(np.nan_to_num(codes[~is_own], nan=-1).tolist())


@pytest.mark.parametrize(
    ("kind", "count"),
    [
        *[("csv", 12), ("workbook", 3), ("parquet", 3), ("jsonl", 5), ("sqlite", 3), ("postgres", 2)],
        *(pytest.param(kind, 4, marks=full) for kind in ("mariadb", "xpt", "dta", "sav")),
    ],
)
def test_with_ids_and_in_any_order(request, tmp_path, kind, count):
    told = {"patient_id": "id"}
    if kind in WRITERS:

        def write(rows):
            return WRITERS[kind](tmp_path, rows)
    else:
        url = f"sqlite:///{tmp_path}/a.db" if kind == "sqlite" else request.getfixturevalue(f"{kind}_url")
        told["query"] = "SELECT * FROM stays"

        def write(rows):
            return save_in_database(url, rows)

    stored = settled(write([NAMES, *rows_of_others()]), TAGGED, **told)
    expected, settled_again = others(read(stored, TAGGED), 0), 0
    assert len(expected) == 6
    for rows in tables(kind, count):
        location = write(rows)
        assert others(read(stored, TAGGED), 1) == expected
        # Settling may refuse, but not silently come to another reading.
        with contextlib.suppress(TableError):
            assert others(read(settled(location, TAGGED, **told), TAGGED), 1) == expected
            settled_again += 1
    assert settled_again


def test_an_export_that_never_quotes(tmp_path):
    def write(rows):
        return save(tmp_path, "".join(",".join(row) + "\n" for row in rows))

    plain = [[cell.replace("A, B", "None") for cell in row] for row in rows_of_others()]
    stored = settled(write([NAMES, *plain]), TAGGED, patient_id="id")
    expected, chance = others(read(stored, TAGGED), 0), random.Random(0)
    for _ in range(30):
        own = odd_rows(chance, ["male", "male", "male", "3,25", " "])
        rows = plain + [[chance.choice(['"', '"a', '5"', "x, y", '"x, y']), *row[1:]] for row in own]
        chance.shuffle(rows)
        write([NAMES, *rows])
        assert others(read(stored, TAGGED), 1) == expected


@pytest.mark.parametrize(
    "build",
    [
        lambda rows: pa.table(list(zip(*rows, strict=True)), names=NAMES),
        lambda rows: pd.DataFrame(rows, columns=NAMES),
        lambda rows: pl.DataFrame(rows, schema=NAMES, orient="row"),
    ],
    ids=["arrow", "pandas", "polars"],
)
def test_a_table_in_memory(build):
    expected = others(read(build(rows_of_others()), TAGGED), 0)
    for rows in tables(0, 8):
        assert others(read(build(rows[1:]), TAGGED), 4) == expected
