"""The commands that show a site's requests and decide them."""

import getpass
import os
import sys
from contextlib import nullcontext, suppress
from pathlib import Path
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
OneRound = Annotated[int | None, typer.Option("--round", min=1, help="One round only. Default: all held.")]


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
    from aliquot_client.ledger.integrity import open_checked
    from aliquot_client.steward.status import site_facts
    from aliquot_client.steward.status_text import site_paragraphs

    with nullcontext() if has_joined(home) and not has_ledger(home) else open_checked(home) as ledger:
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
    from aliquot_client.home import is_running
    from aliquot_client.ledger import offered_tables, requests
    from aliquot_client.ledger.integrity import open_checked
    from aliquot_client.steward import actions, status_text
    from aliquot_client.steward.status import request_facts, table_facts

    with open_checked(home) as ledger:
        request = actions.request_to_decide(ledger, study, requests.Decision.APPROVED)
        actions.check_approvable(ledger, request)
        if not as_json:
            facts = request_facts(ledger, request)
            table = table_facts(ledger, offered_tables.get(ledger, request.table_name))
            print(*status_text.request_lines(facts, table, deciding=True), sep="\n")
            if sys.stdin.isatty() and not yes and not typer.confirm("Approve it?"):
                raise AliquotError("Nothing was approved.")
        actions.approve(ledger, request, _steward_name())
        _report(ledger, request, as_json, f"Approved {request.name!r}.")
    if not is_running(home):
        print_note("The daemon is not running. It will answer when you start `aliquot site run`.")


def reject(study: StudyOrDigest, home: Home = DEFAULT_HOME, as_json: Json = False) -> None:
    """Refuse a request. If it is under way, nothing more is sent, and what was spent stays spent.

    Example: aliquot site reject stroke --home north
    """
    from aliquot_client.ledger import requests, spends
    from aliquot_client.ledger.integrity import open_checked
    from aliquot_client.steward import actions

    with open_checked(home) as ledger:
        request = actions.request_to_decide(ledger, study, requests.Decision.REJECTED)
        requests.decide(ledger, request, requests.Decision.REJECTED, _steward_name())
        effect = (
            "Nothing more will be sent; what was sent cannot be called back, and its cost stays spent."
            if spends.times_paid(ledger, request.digest)
            else "Nothing was spent."
        )
        _report(ledger, request, as_json, f"Rejected {request.name or request.short_digest!r}. {effect}")


def send_held(
    study: StudyOrDigest, round: OneRound = None, home: Home = DEFAULT_HOME, as_json: Json = False
) -> None:
    """Send a sample that was held back.

    It was drawn before its table or the list of opted-out ids changed, and still reflects the rows of then.

    Example: aliquot site send-held stroke --home north
    """
    _decide_held(study, round, home, as_json, send=True)


def discard_held(
    study: StudyOrDigest, round: OneRound = None, home: Home = DEFAULT_HOME, as_json: Json = False
) -> None:
    """Erase a sample that was held back.

    Its cost stays spent, and its round is never drawn again.

    Example: aliquot site discard-held stroke --home north
    """
    _decide_held(study, round, home, as_json, send=False)


def _decide_held(study: str, round: int | None, home: Path, as_json: bool, *, send: bool) -> None:
    from aliquot_client.ledger.integrity import open_checked
    from aliquot_client.steward import actions

    with open_checked(home) as ledger:
        decided = actions.decide_held(ledger, study, round, _steward_name(), send=send)
    if as_json:
        print_json({"to_send" if send else "discarded": [drawn.names for drawn in decided]})
        return
    for drawn in decided:
        fate = "goes out when the daemon next connects" if send else "is erased. Its cost stays spent"
        print(f"Round {drawn.round} of {drawn.study_name!r} {fate}.")


def _report(ledger: "Ledger", request: "Request", as_json: bool, words: str) -> None:
    from aliquot_client.ledger import requests
    from aliquot_client.steward.status import request_facts

    if as_json:
        print_json(request_facts(ledger, requests.find(ledger, request.digest) or request))
    else:
        print(words)


def _steward_name() -> str:
    """For the audit log: the person, where sudo runs the command as the daemon's user."""
    with suppress(KeyError, OSError):
        return os.environ.get("SUDO_USER") or getpass.getuser()
    return f"uid {os.getuid()}"
