"""What a site answers to a proposal: from its ledger and the stored header, and never from the source."""

from contextlib import suppress
from dataclasses import dataclass

from aliquot.study import Study
from aliquot.wire.v1 import site_pb2
from aliquot_client import sources
from aliquot_client.authorisation import Authorisation, Outcome, approval_ends, authorise, refusal
from aliquot_client.ledger import Ledger, audit, offered_tables
from aliquot_client.ledger.offered_tables import Table
from aliquot_client.ledger.requests import Decision, Request

# Enough for a curator's typing mistakes, and too few to try out a list of names.
MAX_WRONG_GUESSES = 10
TOO_MANY_GUESSES = (
    f"Proposals have named over {MAX_WRONG_GUESSES} columns that the table lacks, which may be a way to "
    "learn its header. Each proposal now waits for you, until you refresh the table or change its policy."
)
_WRONG_GUESSES = "columns_not_found"


@dataclass(frozen=True)
class Answer:
    verdict: Authorisation
    missing: tuple[int, ...] = ()
    """The missing columns that the coordinator may be told of, by their places in the study, from 1."""
    until: float | None = None
    """When the steward's approval expires."""
    guesses: tuple[str, ...] = ()
    """The names to count with `record_guesses` before this is sent."""


def missing_columns(table: Table, study: Study) -> list[str] | None:
    """By the header that was stored with the table; None if it was stored without one."""
    from aliquot.tables.header import Header
    from aliquot.tables.parse import fields

    # A cohort's columns come from codes, and a vocabulary may hold only the codes that patients have.
    if study.cohort:
        return []
    source = sources.source_of(table)
    if not source.header:
        return None
    missing = study.column_names
    for encode in (str.encode, _in_code_page):
        header = Header(list(map(encode, source.header)))
        header.add_aliases(source.settings.aliases())
        found = fields.missing_columns(study, source.settings, header)
        missing = [name for name in missing if name in found]
    return missing


def _in_code_page(name: str) -> bytes:
    """A name that was not UTF-8 is stored as if it were Western, and a reading tries other code pages too."""
    with suppress(UnicodeEncodeError):
        return name.encode("cp1252")
    return name.encode()


def answer_to(ledger: Ledger, request: Request) -> Answer:
    verdict, table = authorise(ledger, request), offered_tables.find(ledger, request.table_name)
    if table is None or request.invalid:
        return Answer(verdict)
    # A pause can follow from a cell, so it changes no answer.
    if verdict.outcome not in (Outcome.ALLOWED, Outcome.PAUSED):
        return _with_stewards_word(verdict, request, table)
    by_steward = request.decision == Decision.APPROVED
    is_stopped = has_too_many_guesses(ledger, table)
    if is_stopped and not by_steward:
        return _with_stewards_word(_awaiting(TOO_MANY_GUESSES), request, table)
    missing = missing_columns(table, request.study)
    if not missing:
        return Answer(verdict, until=approval_ends(ledger, request, table) if by_steward else None)
    if is_stopped or not table.policy.auto_approve:
        note = f"It was approved, but the table has changed since. {lacks(missing)}"
        return _with_stewards_word(_awaiting(note), request, table)
    guessed = _guesses(ledger, table)
    guesses = tuple(name for name in missing if name not in guessed and table.policy.allow_columns is None)
    if guesses and len(guessed) + len(guesses) > MAX_WRONG_GUESSES:
        return Answer(_awaiting(TOO_MANY_GUESSES), guesses=guesses)
    told = refusal(site_pb2.REASON_MISSING_COLUMNS, lacks(missing))
    return Answer(told, places_of(missing, request.study), guesses=guesses)


def _with_stewards_word(verdict: Authorisation, request: Request, table: Table) -> Answer:
    """The header is consulted only for columns that the steward has chosen to tell of."""
    if not request.told_missing:
        return Answer(verdict)
    missing = [name for name in missing_columns(table, request.study) or () if name in request.told_missing]
    if missing and verdict.outcome == Outcome.PENDING:
        verdict = refusal(site_pb2.REASON_MISSING_COLUMNS, lacks(missing))
    return Answer(verdict, places_of(missing, request.study))


def _awaiting(note: str) -> Authorisation:
    return Authorisation(Outcome.PENDING, site_pb2.REASON_AWAITING_APPROVAL, note)


def lacks(missing: list[str]) -> str:
    return f"The table lacks a separate column for: {', '.join(missing)}."


def places_of(names: list[str], study: Study) -> tuple[int, ...]:
    return tuple(place for place, name in enumerate(study.column_names, 1) if name in names)


def has_too_many_guesses(ledger: Ledger, table: Table) -> bool:
    return len(_guesses(ledger, table)) > MAX_WRONG_GUESSES


def _guesses(ledger: Ledger, table: Table) -> set[str]:
    """Since the steward last refreshed the table or changed its policy."""
    return {
        name
        for entry in audit.entries(ledger, _WRONG_GUESSES)
        if (entry.details["table"], entry.details["revision"]) == (table.name, table.revision)
        for name in entry.details["columns"]
    }


def record_guesses(ledger: Ledger, request: Request, names: tuple[str, ...]) -> None:
    table = offered_tables.get(ledger, request.table_name)
    audit.record(
        ledger, _WRONG_GUESSES, **request.names, table=table.name, revision=table.revision, columns=names
    )
