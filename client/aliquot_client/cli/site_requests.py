"""The commands that show a site's requests and decide them."""

import sys
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from aliquot.cli.options import DEFAULT_HOME, Home, Json
from aliquot.cli.output import print_json, print_note
from aliquot.errors import AliquotError

if TYPE_CHECKING:
    from aliquot_client.ledger import Ledger
    from aliquot_client.ledger.requests import Request
    from aliquot_client.steward.request_check import RequestCheck

StudyOrDigest = Annotated[
    str, typer.Argument(metavar="STUDY", help="The study's name, or the first 12 characters of its digest.")
]
OneRound = Annotated[int | None, typer.Option("--round", min=1, help="One round only. Default: all held.")]
Reference = Annotated[
    str, typer.Option(metavar="TEXT", help="Such as the number of an ethics approval. It stays at the site.")
]
Note = Annotated[str, typer.Option(metavar="TEXT", help="Your reasons, for the audit log. Never sent.")]
_NOT_RUNNING = "The daemon is not running. It will answer when you start `aliquot site run`."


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


def check(study: StudyOrDigest, home: Home = DEFAULT_HOME, as_json: Json = False) -> None:
    """Show how your table reads for a request.

    This runs `aliquot check` on the very study that is on offer, with the table's stored settings.
    The figures are exact and not private, so keep them at the site. Nothing is spent or sent.

    Example: aliquot site check stroke --home north
    """
    from dataclasses import asdict

    from aliquot_client.ledger.integrity import open_checked
    from aliquot_client.steward import decisions, status_text
    from aliquot_client.steward.status import request_facts

    with open_checked(home) as ledger:
        request = decisions.request_to_read(ledger, study)
        checked = _check(ledger, request)
        facts = request_facts(ledger, request)
    if as_json:
        named = {key: facts[key] for key in ("study", "digest", "table", "definition")}
        report = asdict(checked.report) if checked.report else dict.fromkeys(("rows", "columns", "notes"))
        alarms = [asdict(alarm) for alarm in checked.alarms]
        print_json(named | report | {"alarms": alarms, "withheld": checked.withheld or None})
        return
    print(f"Study {request.name!r} ({request.short_digest}), from the table {request.table_name}")
    print(*status_text.definition_lines(facts), "", sep="\n")
    _print_check(checked)


def _check(ledger: "Ledger", request: "Request", *, approves: bool = False) -> "RequestCheck":
    from aliquot.cli import reading
    from aliquot_client.steward.decisions import steward_name
    from aliquot_client.steward.request_check import check_request

    with reading.progress(counts=False):
        return check_request(ledger, request, steward_name(), approves=approves)


def _print_check(checked: "RequestCheck") -> None:
    from aliquot.cli.check import print_report
    from aliquot_client.steward.status_text import check_paragraphs

    if checked.report:
        print_report(checked.source, checked.report)
        print()
    print(*check_paragraphs(checked), sep="\n\n")


def approve(
    study: StudyOrDigest,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="At a terminal, do not ask again.")] = False,
    home: Home = DEFAULT_HOME,
    as_json: Json = False,
    check: Annotated[
        bool, typer.Option("--check", help="First read the table, as `aliquot site check` does.")
    ] = False,
    reference: Reference = "",
    note: Note = "",
) -> None:
    """Show a request and approve it.

    One approval, and one spend, cover all its rounds. The table is not read unless you give --check.

    Example: aliquot site approve stroke --reference IG-2031 --home north
    """
    from aliquot_client.home import is_running
    from aliquot_client.ledger import offered_tables, requests
    from aliquot_client.ledger.integrity import open_checked
    from aliquot_client.steward import decisions, status_text
    from aliquot_client.steward.status import request_facts, table_facts

    decisions.check_grounds(reference, note)
    if check and as_json:
        raise AliquotError("Run `aliquot site check STUDY --json` first, then approve without --check.")
    asks = sys.stdin.isatty() and not yes and not as_json
    with open_checked(home) as ledger:
        request = (
            decisions.request_to_read(ledger, study)
            if asks
            else decisions.request_to_decide(ledger, study, requests.Decision.APPROVED)
        )
        decisions.check_approvable(ledger, request)
        if not as_json:
            facts = request_facts(ledger, request)
            table = table_facts(ledger, offered_tables.get(ledger, request.table_name))
            print(*status_text.request_lines(facts, table, deciding=True), sep="\n")
            print("" if check else status_text.check_line(facts))
        if check:
            _print_check(_check(ledger, request, approves=yes))
            # What the check finds must never decide by itself: the coordinator could then query the table.
            if not (asks or yes):
                raise AliquotError(
                    "Nothing was approved, as there is no terminal at which to ask. Read the check, then "
                    f"run `aliquot site approve {request.short_digest}`."
                )
        if asks and not typer.confirm("Approve it?"):
            raise AliquotError("Nothing was approved.")
        decisions.approve(ledger, request, decisions.steward_name(), reference, note)
        later = " It is drawn once it is open and enough sites have approved." * request.is_proposal
        _report(ledger, request, as_json, f"Approved {request.name!r}.{later}")
    if not is_running(home):
        print_note(_NOT_RUNNING)


def reject(
    study: StudyOrDigest,
    home: Home = DEFAULT_HOME,
    as_json: Json = False,
    reference: Reference = "",
    note: Note = "",
) -> None:
    """Refuse a request.

    If it is under way, nothing more is sent, and what was spent stays spent.

    Example: aliquot site reject stroke --note "No ethics approval" --home north
    """
    from aliquot_client.ledger import requests, spends
    from aliquot_client.ledger.integrity import open_checked
    from aliquot_client.steward import decisions

    with open_checked(home) as ledger:
        request = decisions.request_to_decide(ledger, study, requests.Decision.REJECTED)
        decisions.reject(ledger, request, decisions.steward_name(), reference, note)
        effect = (
            "Nothing more will be sent; what was sent cannot be called back, and its cost stays spent."
            if spends.times_paid(ledger, request.digest)
            else "Nothing was spent."
        )
        _report(ledger, request, as_json, f"Rejected {request.name or request.short_digest!r}. {effect}")


def tell(
    study: StudyOrDigest,
    missing_columns: Annotated[
        bool, typer.Option("--missing-columns", help="Say which of its columns your table lacks.")
    ] = False,
    rough_size: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            help="Say about how many patients you have, as a round number. It leaves with no noise, so take "
            "it from a figure that is public already. 0 withdraws it.",
        ),
    ] = None,
    home: Home = DEFAULT_HOME,
    as_json: Json = False,
) -> None:
    """Tell the curator more about a proposal.

    Neither option approves it, reads the table or spends.

    Example: aliquot site tell stroke --missing-columns --home north
    """
    from aliquot_client.home import is_running
    from aliquot_client.ledger import requests
    from aliquot_client.ledger.integrity import open_checked
    from aliquot_client.steward import decisions

    if not missing_columns and rough_size is None:
        raise AliquotError("There is nothing to tell. Give --missing-columns, or --rough-size N.")
    with open_checked(home) as ledger:
        request, said = decisions.request_to_decide(ledger, study, requests.Decision.NONE), []
        with ledger.transaction():
            if missing_columns:
                names = decisions.tell_missing_columns(ledger, request, decisions.steward_name())
                said.append(f"The curator is told that the table lacks: {', '.join(names)}.")
            if rough_size is not None:
                decisions.tell_rough_size(ledger, request, rough_size, decisions.steward_name())
                size = f"The curator is told a rough size of {rough_size:,}."
                said.append(size if rough_size else "The rough size is withdrawn.")
        _report(ledger, request, as_json, " ".join(said))
    if not is_running(home):
        print_note(_NOT_RUNNING)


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
    from aliquot_client.steward.decisions import steward_name

    with open_checked(home) as ledger:
        decided = actions.decide_held(ledger, study, round, steward_name(), send=send)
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
