"""`aliquot site web`."""

import json
from typing import Annotated

import typer

from aliquot.cli.options import DEFAULT_HOME, Home, Json
from aliquot.cli.output import print_note


def web(
    port: Annotated[
        int | None,
        typer.Option(min=0, max=65_535, help="0 takes any free one. Default: the last one given, or 8460."),
    ] = None,
    home: Home = DEFAULT_HOME,
    as_json: Json = False,
) -> None:
    """Open the steward's desk, to read and decide requests in a browser.

    It listens on 127.0.0.1 alone, and prints a login link that works once.

    Example: aliquot site web --home north
    """
    from aliquot.logs import configure_logging
    from aliquot_client.desk import serving
    from aliquot_client.steward.decisions import steward_name

    def announce(link: str) -> None:
        print(json.dumps({"link": link}) if as_json else link, flush=True)
        print_note(f"The link works once. Ctrl-C closes the desk, as do {serving.OPEN_HOURS} hours.")

    configure_logging()
    serving.serve(home, port, steward_name(), announce)
