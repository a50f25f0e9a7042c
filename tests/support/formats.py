"""One table of text cells, written in each format that Aliquot reads."""

import json

import openpyxl
import pandas as pd
import pyarrow as pa
import pyreadstat
import sqlalchemy as sa
from pyarrow import parquet

from support.exports import as_csv, save


def execute(url, *statements):
    engine = sa.create_engine(url, poolclass=sa.NullPool)
    with engine.begin() as connection:
        return [
            result.fetchall() if result.returns_rows else None
            for result in (connection.exec_driver_sql(statement) for statement in statements)
        ]


def save_workbook(folder, rows, change=None):
    """`change` is given the sheet before it is saved."""
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    if change:
        change(book.active)
    book.save(folder / "table.xlsx")
    return folder / "table.xlsx"


def save_json_lines(folder, rows):
    lines = (
        json.dumps({key: cell for key, cell in zip(rows[0], row, strict=True) if cell}) for row in rows[1:]
    )
    return save(folder, "\n".join(lines), "table.jsonl")


def save_parquet(folder, rows):
    parquet.write_table(pa.table(list(zip(*rows[1:], strict=True)), names=rows[0]), folder / "table.parquet")
    return folder / "table.parquet"


def save_statistics(folder, suffix, columns, **options):
    write = {"xpt": pyreadstat.write_xport, "dta": pyreadstat.write_dta, "sav": pyreadstat.write_sav}[suffix]
    write(pd.DataFrame(columns), folder / f"table.{suffix}", **options)
    return folder / f"table.{suffix}"


def save_in_database(url, rows):
    table = sa.Table("stays", sa.MetaData(), *(sa.Column(name, sa.Text) for name in rows[0]))
    with sa.create_engine(url, poolclass=sa.NullPool).begin() as connection:
        table.create(connection, checkfirst=True)
        connection.execute(table.delete())
        connection.execute(table.insert(), [dict(zip(rows[0], row, strict=True)) for row in rows[1:]])
    return url


def _statistics(suffix):
    return lambda folder, rows: save_statistics(folder, suffix, pd.DataFrame(rows[1:], columns=rows[0]))


WRITERS = {
    "csv": lambda folder, rows: save(folder, as_csv(rows, lineterminator="\r\n")),
    "workbook": save_workbook,
    "parquet": save_parquet,
    "jsonl": save_json_lines,
    **{suffix: _statistics(suffix) for suffix in ("xpt", "dta", "sav")},
}
