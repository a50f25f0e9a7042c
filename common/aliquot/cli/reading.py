"""The options that say how a table is read, for every command that reads one.

The parameters of `read_options` are their one declaration. A command is decorated with `with_options`
and takes `*, told: ReadOptions`, which the command line shows as those options.
"""

import functools
import inspect
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from aliquot.errors import AliquotError

if TYPE_CHECKING:
    from aliquot.tables import ReadOptions
    from aliquot.tables.progress import Watcher

QUIET_SECONDS = 1.0
_SECONDS_A_FRAME = 0.2

Table = Annotated[
    str,
    typer.Argument(
        metavar="TABLE",
        help="A CSV, Parquet, Excel, SAS, Stata, SPSS or JSON Lines file, a database URL, or a folder of "
        "OMOP or FHIR files.",
    ),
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
KeepBy = Annotated[
    str | None,
    typer.Option("--keep-by", metavar="COLUMN", help="The numbers or dates that choose a patient's row."),
]
Keep = Annotated[
    str | None,
    typer.Option("--keep", metavar="lowest|highest", help="Which row --keep-by keeps. Default: lowest."),
]
OptOuts = Annotated[
    Path | None,
    typer.Option("--opt-outs", metavar="FILE", help="A list of the ids of patients to leave out."),
]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="Another key of a mapping file, such as where, join, missing, encoding, delimiter, header_row, "
        "footer_rows, hidden_rows, date_origin, date_format, vocabulary or cdm_schema. May be repeated.",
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
    keep_by: KeepBy = None,
    keep: Keep = None,
    opt_outs: OptOuts = None,
) -> "ReadOptions":
    """The mapping file's settings, overridden by --set, then by the flags that are named after a key."""
    flags = {key: value for key, value in locals().items() if key not in ("mapping", "settings")}
    from aliquot.tables import ReadOptions

    options = ReadOptions.load(mapping) if mapping else ReadOptions()
    changes: dict[str, object] = {}
    missing, systems = list(options.missing), dict(options.systems)
    for setting in settings or ():
        key, equals, value = setting.partition("=")
        if not equals:
            raise AliquotError(f"--set {setting!r} has no value. Write it as KEY=VALUE, as in header_row=3.")
        if key == "missing":
            missing.append(value)
        elif key.startswith("systems."):
            # A system's URI may itself hold an equals sign.
            local, _, system = setting.removeprefix("systems.").rpartition("=")
            systems[local] = system
        else:
            changes[key.strip().replace("-", "_")] = value
    changes |= {key: value for key, value in flags.items() if value is not None}
    return options.replace(
        **changes | {"missing": missing, "systems": changes.get("systems", systems)}
    ).beside()


def with_options(command: Callable[..., None]) -> Callable[..., None]:
    """Put the parameters of `read_options` in the place of the command's `told`, which gets their result.

    A command that also takes `mapping` is given the mapping file's path.
    """
    options, own_parameters = (inspect.signature(each).parameters for each in (read_options, command))
    parameters = [
        each.replace(kind=each.POSITIONAL_OR_KEYWORD)
        for own in own_parameters.values()
        if own.name not in options
        for each in (options.values() if own.name == "told" else [own])
    ]
    signature = inspect.Signature(parameters)

    @functools.wraps(command)
    def run(*by_place: Any, **by_name: Any) -> None:
        given = signature.bind(*by_place, **by_name).arguments
        told = read_options(**{name: given[name] for name in options if name in given})
        command(**{name: given[name] for name in own_parameters if name in given}, told=told)

    run.__signature__ = signature  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in parameters}
    return run


def _at_terminal() -> bool:
    return sys.stderr.isatty()


@contextmanager
def progress(*, counts: bool = True) -> Iterator["Watcher"]:
    """While a long read lasts, a terminal shows the rows read or, without `counts`, the time taken."""
    from aliquot.tables.progress import watching

    start = time.monotonic()
    due, width = start + QUIET_SECONDS, 0

    def show(rows: int) -> None:
        nonlocal due, width
        if time.monotonic() >= due and _at_terminal():
            text = "Reading the table: " + (
                f"{rows:,} rows" if counts else f"{time.monotonic() - start:.0f} s"
            )
            due, width = time.monotonic() + _SECONDS_A_FRAME, max(width, len(text))
            print(f"\r{text:{width}}", end="", file=sys.stderr, flush=True)

    try:
        with watching(show) as watcher:
            yield watcher
    finally:
        if width:
            print(f"\r{'':{width}}\r", end="", file=sys.stderr, flush=True)
