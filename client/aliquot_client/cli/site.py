"""`aliquot site`: the daemon and its controls."""

import math
import os
from typing import Annotated

import typer

from aliquot.cli.notify import notify_commands
from aliquot.cli.options import DEFAULT_HOME, Home, parse_duration
from aliquot_client.cli import site_records, site_requests, site_tables
from aliquot_client.cli.join import join
from aliquot_client.cli.site_web import web

app = typer.Typer(
    no_args_is_help=True,
    help="Offer a hospital's tables, and stay in control of them (site).\n\n"
    "Example: aliquot site status --home north",
)


def run(
    once: Annotated[bool, typer.Option("--once", help="Answer what is on offer, then exit.")] = False,
    wait: Annotated[
        int,
        typer.Option(
            metavar="SECONDS", min=0, max=10**7, help="With --once: how long to await a next round."
        ),
    ] = 10,
    home: Home = DEFAULT_HOME,
    calls_every: Annotated[
        str | None,
        typer.Option(
            metavar="TIME",
            help="How often a scheduled job runs this, such as 1d, so that rounds wait for the site. "
            "It is remembered; 0 forgets it.",
        ),
    ] = None,
) -> None:
    """Run the daemon: take requests, sample approved ones, and send only the synthetic rows.

    It logs to standard error, reconnects by itself, and stops cleanly on SIGTERM or Ctrl-C.

    Example: aliquot site run --home north
    """
    # Several sites on one machine would otherwise spin against each other's threads.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from aliquot.logs import configure_logging
    from aliquot_client.daemon import loop

    seconds = None
    if calls_every is not None:
        seconds = (
            0
            if calls_every == "0"
            else math.ceil(parse_duration(calls_every, "--calls-every").total_seconds())
        )
    configure_logging()
    loop.run(home, once=once, wait=wait, calls_every=seconds)


app.command("join")(join)
app.command("add-table")(site_tables.add_table)
app.command("run")(run)
app.command("status")(site_requests.status)
app.command("web")(web)
app.command("check")(site_requests.check)
app.command("tell")(site_requests.tell)
app.command("approve")(site_requests.approve)
app.command("reject")(site_requests.reject)
app.command("send-held")(site_requests.send_held)
app.command("discard-held")(site_requests.discard_held)
app.command("sent")(site_records.sent)
app.command("policy")(site_tables.policy)
app.command("cap")(site_tables.cap)
app.command("refresh-table")(site_tables.refresh_table)
app.command("remove-table")(site_tables.remove_table)
app.command("audit")(site_records.audit)
app.command("recover")(site_records.recover)
app.command("assign")(site_records.assign)
app.add_typer(notify_commands("site", "aliquot_client.notifications:events_at"), name="notify")
