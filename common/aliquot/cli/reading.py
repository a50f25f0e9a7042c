"""The options that say how a table is read, for every command that reads one.

The parameters of `read_options` are their one declaration. A command is decorated with `with_options`
and takes `*, told: ReadOptions`, which the command line shows as those options.
"""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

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
    mapping: Mapping = None,
    query: Query = None,
    sheet: Sheet = None,
    decimal: Decimal = None,
    date_order: DateOrder = None,
    patient_id: PatientId = None,
    settings: Settings = None,
) -> "ReadOptions":
    """The mapping file's settings, overridden by --set, then by the flags that are named after a key."""
    flags = {key: value for key, value in locals().items() if key not in ("mapping", "settings")}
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
    changes |= {key: value for key, value in flags.items() if value is not None}
    return options.replace(**changes | {"missing": missing})


def with_options(command: Callable[..., None]) -> Callable[..., None]:
    """Put the parameters of `read_options` in the place of the command's `told`, which gets their result."""
    options = inspect.signature(read_options).parameters
    parameters = [
        each.replace(kind=each.POSITIONAL_OR_KEYWORD)
        for own in inspect.signature(command).parameters.values()
        for each in (options.values() if own.name == "told" else [own])
    ]
    signature = inspect.Signature(parameters)

    @functools.wraps(command)
    def run(*by_place: Any, **by_name: Any) -> None:
        given = signature.bind(*by_place, **by_name).arguments
        told = read_options(**{name: given.pop(name) for name in options if name in given})
        command(**given, told=told)

    run.__signature__ = signature  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in parameters}
    return run
