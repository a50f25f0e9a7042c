"""The commands that show a site's requests and decide them."""

import getpass
import os
import sys
from contextlib import nullcontext, suppress
from typing import TYPE_CHECKING, Annotated

import typer

from aliquot.cli.options import DEFAULT_HOME, Home, Json
from aliquot.cli.output import print_json, print_note
from aliquot.errors import AliquotError

if TYPE_CHECKING:
    from aliquot_client.ledger import Ledger
    from aliquot_client.ledger.requests import Request

StudyOrDigest = Annotated[
    str, typer.Argument(metavar="STUDY", help="The study's name, or the first 12 characters of its digest.")
]


def status(
    everything: Annotated[bool, typer.Option("--all", help="Show old requests too.")] = False,
    home: Home = DEFAULT_HOME,
    as_json: Json = False,
) -> None:
    """Show the site's tables, their budgets, and each request in plain words.

    Example: aliquot site status --home north
    """
    from aliquot.wire.identity import has_joined
    from aliquot_client.ledger.database import has_ledger
    from aliquot_client.ledger.soundness import open_sound
    from aliquot_client.status import site_facts
    from aliquot_client.wording import site_paragraphs

    with nullcontext() if has_joined(home) and not has_ledger(home) else open_sound(home) as ledger:
        facts = site_facts(home, ledger)
    if as_json:
        print_json(facts)
    else:
        print(*site_paragraphs(facts, everything=everything), sep="\n\n")


def approve(
    study: StudyOrDigest,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="At a terminal, do not ask again.")] = False,
    home: Home = DEFAULT_HOME,
    as_json: Json = False,
) -> None:
    """Show a request and approve it. One approval, and one spend, cover all its rounds.

    Example: aliquot site approve stroke --home north
    """
    from aliquot_client import presence, steward, wording
    from aliquot_client.ledger import requests, tables
    from aliquot_client.ledger.soundness import open_sound
    from aliquot_client.status import request_facts, table_facts

    with open_sound(home) as ledger:
        request = steward.request_to_decide(ledger, study, requests.Decision.APPROVED)
        steward.check_approvable(ledger, request)
        if not as_json:
            facts = request_facts(ledger, request)
            table = table_facts(ledger, tables.get(ledger, request.table_name))
            print(*wording.request_lines(facts, table, deciding=True), sep="\n")
            if sys.stdin.isatty() and not yes and not typer.confirm("Approve it?"):
                raise AliquotError("Nothing was approved.")
        steward.approve(ledger, request, _steward_name())
        _report(ledger, request, as_json, f"Approved {request.name!r}.")
    if not presence.is_running(home):
        print_note("The daemon is not running. It will answer when you start `aliquot site run`.")


def reject(study: StudyOrDigest, home: Home = DEFAULT_HOME, as_json: Json = False) -> None:
    """Refuse a request. If it is under way, nothing more is sent, and what was spent stays spent.

    Example: aliquot site reject stroke --home north
    """
    from aliquot_client import steward
    from aliquot_client.ledger import outbox, requests
    from aliquot_client.ledger.soundness import open_sound

    with open_sound(home) as ledger:
        request = steward.request_to_decide(ledger, study, requests.Decision.REJECTED)
        requests.decide(ledger, request, requests.Decision.REJECTED, _steward_name())
        effect = (
            "Nothing more will be sent; what was sent cannot be called back, and its cost stays spent."
            if outbox.times_paid(ledger, request.digest)
            else "Nothing was spent."
        )
        _report(ledger, request, as_json, f"Rejected {request.name or request.short_digest!r}. {effect}")


def _report(ledger: "Ledger", request: "Request", as_json: bool, words: str) -> None:
    from aliquot_client.ledger import requests
    from aliquot_client.status import request_facts

    if as_json:
        print_json(request_facts(ledger, requests.find(ledger, request.digest) or request))
    else:
        print(words)


def _steward_name() -> str:
    """For the audit log: the person, where sudo runs the command as the daemon's user."""
    with suppress(KeyError, OSError):
        return os.environ.get("SUDO_USER") or getpass.getuser()
    return f"uid {os.getuid()}"
