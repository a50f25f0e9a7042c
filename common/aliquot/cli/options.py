"""Arguments and options that several commands share."""

import datetime as dt
import os
import re
from pathlib import Path
from typing import Annotated

import typer

from aliquot.errors import AliquotError

DEFAULT_HOME = Path("~/.aliquot")
_SECONDS_IN = {"s": 1, "m": 60, "h": 3_600, "d": 86_400}
_MAX_DAYS = 3_650

Home = Annotated[
    Path,
    typer.Option(
        "--home",
        envvar="ALIQUOT_HOME",
        metavar="DIR",
        callback=lambda home: Path(os.path.expanduser(home)),  # noqa: PTH111 (Path's raises for an unknown user)
        help="The folder that holds keys and state.",
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON for programs.")]
StudyFile = Annotated[Path, typer.Argument(metavar="STUDY", help="The study's TOML file.")]
StudyName = Annotated[str, typer.Argument(metavar="STUDY", help="The study's name.")]


def parse_duration(text: str, option: str) -> dt.timedelta:
    """90s, 15m, 12h or 7d; a bare number is seconds."""
    match = re.fullmatch(r"(\d{1,9}(?:\.\d+)?)\s*([smhd]?)", text.strip())
    seconds = float(match[1]) * _SECONDS_IN[match[2] or "s"] if match else 0
    if not 0 < seconds <= _MAX_DAYS * _SECONDS_IN["d"]:
        raise AliquotError(
            f"{option} {text!r} is not a duration of up to {_MAX_DAYS}d. Write it as 90s, 15m, 12h or 7d."
        )
    return dt.timedelta(seconds=seconds)


def duration_text(span: dt.timedelta) -> str:
    """What `parse_duration` reads back, in the largest unit that fits."""
    seconds = span.total_seconds()
    unit = next((unit for unit, length in reversed(_SECONDS_IN.items()) if seconds % length == 0), "s")
    return f"{seconds / _SECONDS_IN[unit]:f}".rstrip("0").rstrip(".") + unit
