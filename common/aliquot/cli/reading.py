"""The options that say how a table is read, for every command that reads one.

A command takes `mapping: Mapping = None, query: Query = None, ...` and hands them to `read_options`.
"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from aliquot.errors import AliquotError

if TYPE_CHECKING:
    from aliquot.tables import ReadOptions

Table = Annotated[
    str,
    typer.Argument(metavar="TABLE", help="A CSV, TSV, .gz, Parquet or Excel file, or a database URL."),
]
Mapping = Annotated[
    Path | None,
    typer.Option("--mapping", metavar="FILE", help="A TOML file of local names, codes, units and settings."),
]
Query = Annotated[str | None, typer.Option("--query", metavar="SQL", help="The SELECT to run on a database.")]
Sheet = Annotated[str | None, typer.Option("--sheet", metavar="NAME", help="The sheet of a workbook.")]
Decimal = Annotated[
    str | None,
    typer.Option("--decimal", metavar="point|comma", help="The decimal mark, which settles 1,234."),
]
DateOrder = Annotated[
    str | None, typer.Option("--date-order", metavar="dmy|mdy|ymd", help="How to read 03/04/2020.")
]
PatientId = Annotated[
    str | None, typer.Option("--patient-id", metavar="COLUMN", help="Keep one row for each patient.")
]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="Another setting: encoding, delimiter, header_row, skip_rows, footer_rows, empty_rows, "
        "multiline, unnamed_column or missing. May be repeated.",
    ),
]


def read_options(
    mapping: Path | None = None,
    query: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    patient_id: str | None = None,
    settings: list[str] | None = None,
) -> "ReadOptions":
    """The mapping file's settings, overridden by the flags."""
    from aliquot.tables import ReadOptions

    options = ReadOptions.load(mapping) if mapping else ReadOptions()
    changes: dict[str, object] = {}
    missing = list(options.missing)
    for setting in settings or ():
        key, equals, value = setting.partition("=")
        if not equals:
            raise AliquotError(f"--set {setting!r} has no value. Write it as KEY=VALUE, as in header_row=3.")
        if key == "missing":
            missing.append(value)
        else:
            changes[key.strip().replace("-", "_")] = value
    flags = {
        "query": query,
        "sheet": sheet,
        "decimal": decimal,
        "date_order": date_order,
        "patient_id": patient_id,
    }
    changes |= {key: value for key, value in flags.items() if value is not None}
    return ReadOptions.from_dict(options.model_dump() | changes | {"missing": missing})
