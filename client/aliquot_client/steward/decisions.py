"""A steward's decisions on requests, and what the steward chooses to tell of a proposal."""

import getpass
import json
import os
from contextlib import suppress
from dataclasses import replace

from aliquot import limits
from aliquot.column import check_name
from aliquot.errors import AliquotError
from aliquot.system import nameless_user
from aliquot_client import proposals
from aliquot_client.authorisation import check_budget, check_permission
from aliquot_client.ledger import Ledger, audit, offered_tables, outbox, requests, spends
from aliquot_client.ledger.outbox import State
from aliquot_client.ledger.requests import Decision, Request

MAX_REFERENCE_LENGTH = 200
MAX_NOTE_LENGTH = 2_000


def steward_name() -> str:
    """For the audit log: the person, where sudo runs the command as the daemon's user."""
    with suppress(KeyError, OSError):
        return os.environ.get("SUDO_USER") or getpass.getuser()
    return nameless_user()


def named_requests(ledger: Ledger, study: str) -> list[Request]:
    found = requests.matching(study, requests.every(ledger), lambda request: (request.digest, request.name))
    if not found:
        raise AliquotError(
            f"This site has no request {study!r}. `aliquot site status` lists them; they arrive while "
            f"`aliquot site run` is running. A digest needs its first {requests.SHORT_DIGEST} characters."
        )
    return found


def request_to_decide(ledger: Ledger, study: str, decision: Decision) -> Request:
    """A name must leave no doubt: the coordinator could swap a study after the steward has read it."""
    found = named_requests(ledger, study)
    undecided = [r for r in found if r.decision == Decision.NONE and not _is_past(r, found, decision)]
    if decision == Decision.REJECTED:
        # Otherwise a namesake would take the rejection, and the study that is under way would go on.
        undecided += [request for request in found if _is_under_way(ledger, request)]
    return _only(study, undecided or [request for request in found if request.offered] or found)


def _is_past(request: Request, namesakes: list[Request], decision: Decision) -> bool:
    """Whether it has gone, and is not one that the steward may have read and still mean to decide."""
    if request.offered:
        return False
    is_dealt_with = any(each.decided_at > request.first_seen for each in namesakes)
    return bool(request.reply_note or (request.ended and (is_dealt_with or decision == Decision.REJECTED)))


def request_to_read(ledger: Ledger, study: str) -> Request:
    """For a steward who is about to be shown it, so a name means the one that is on offer now."""
    found = named_requests(ledger, study)
    offered = [request for request in found if request.offered]
    return _only(study, [r for r in offered if r.decision == Decision.NONE] or offered or found)


def _only(study: str, candidates: list[Request]) -> Request:
    if len(candidates) > 1:
        digests = ", ".join(
            r.short_digest + f" {r.ended or 'withdrawn'}" * (not r.offered) for r in candidates[-10:]
        )
        raise AliquotError(
            f"{len(candidates)} different studies go by {study!r} ({digests}). "
            "Read them with `aliquot site status --all`, then give the digest in place of the name."
        )
    return candidates[0]


def _is_under_way(ledger: Ledger, request: Request) -> bool:
    """Approved, with its last round yet to leave."""
    last = outbox.find(ledger, request.digest, request.rounds)
    is_to_come = last is None or last.state in (State.COUNTED, State.READY, State.HELD)
    return request.decision == Decision.APPROVED and is_to_come


def check_on_offer(request: Request) -> None:
    if request.ended == "superseded":
        raise AliquotError(
            f"The study {request.name!r} was superseded: the curator has amended it. Read and decide the "
            "amended request, which `aliquot site status` and the desk's first page list."
        )
    if request.ended or (request.content is None and not request.invalid):
        fate = f"was {request.ended}" if request.ended else "is no longer on offer"
        raise AliquotError(f"The study {request.name!r} {fate}. Ask the curator to open it.")


def check_approvable(ledger: Ledger, request: Request) -> None:
    check_on_offer(request)
    undecided = replace(request, decision=Decision.NONE)
    if barred := check_permission(ledger, undecided) or check_budget(ledger, undecided):
        raise AliquotError(
            f"The study {request.name or request.short_digest!r} cannot be approved. {barred.note} "
            "Ask the curator to change it, or see `aliquot site policy`."
        )
    if request.is_proposal and (missing := _missing_columns(ledger, request)):
        raise AliquotError(
            f"The proposal {request.name!r} cannot be approved. {proposals.lacks(missing)} Give "
            "`aliquot site refresh-table` a mapping or a newer export, or let the curator know with "
            f"`aliquot site tell {request.short_digest} --missing-columns`."
        )


def approve(
    ledger: Ledger, request: Request, by: str, reference: str = "", note: str = "", shown: str | None = None
) -> None:
    """`shown` is the digest of the terms that the steward read, by default those of `request`."""
    grounds = check_grounds(reference, note)
    with ledger.transaction():
        current = _current(ledger, request)
        check_approvable(ledger, current)
        if current.terms_digest != (request.terms_digest if shown is None else shown):
            raise AliquotError(
                f"The purpose, audience or other terms of {request.name!r} have changed since it was shown. "
                "Nothing was approved. Read it again."
            )
        requests.decide(ledger, current, Decision.APPROVED, by, *grounds)
        # A coordinator could leave an amended proposal standing, and then open both.
        for other in requests.every(ledger):
            is_namesake = other.name == current.name and other.digest != current.digest
            if is_namesake and other.stage and not spends.times_paid(ledger, other.digest):
                requests.end_approval(ledger, other, "Another study of this name was approved after it.")


def reject(ledger: Ledger, request: Request, by: str, reference: str = "", note: str = "") -> None:
    grounds = check_grounds(reference, note)
    with ledger.transaction():
        requests.decide(ledger, _current(ledger, request), Decision.REJECTED, by, *grounds)


def check_grounds(reference: str, note: str) -> tuple[str, str]:
    """Each on one line, as it is stored."""
    reference, note = " ".join(reference.split()), " ".join(note.split())
    for what, text, most in (("reference", reference, MAX_REFERENCE_LENGTH), ("note", note, MAX_NOTE_LENGTH)):
        if len(text) > most:
            raise AliquotError(
                f"The {what} is longer than {most:,} characters. Shorten it, and decide again."
            )
        try:
            check_name(text or what)
        except ValueError:
            raise AliquotError(
                f"The {what} holds a control character. Remove it, and decide again."
            ) from None
    return reference, note


def tell_missing_columns(ledger: Ledger, request: Request, by: str) -> list[str]:
    """Let the daemon say which of a proposal's columns the stored header lacks. Returns their names."""
    with ledger.transaction():
        request = _proposal(ledger, request)
        missing = _missing_columns(ledger, request)
        if missing is None:
            raise AliquotError(f"Nothing was told. {no_header(request.table_name)}")
        if not missing:
            raise AliquotError(f"The table {request.table_name} lacks no column of it. Nothing was told.")
        requests.update(ledger, request.digest, told_missing=json.dumps(missing))
        audit.record(ledger, "missing_columns_allowed", **request.names, columns=missing, by=by)
    return missing


def no_header(table: str) -> str:
    return (
        f"The table {table} was stored without its header, so the site cannot say which columns it lacks. "
        "`aliquot site refresh-table` stores the header."
    )


def tell_rough_size(ledger: Ledger, request: Request, size: int, by: str) -> None:
    """`size` is the steward's own figure, and is never compared with the table. 0 withdraws it."""
    # An exact count, copied from a report, would leave with no noise.
    if not 0 <= size <= limits.MAX_TABLE_ROWS or size % 10 or len(str(size).rstrip("0")) > 2:
        raise AliquotError(
            f"A rough size is a round number up to {limits.MAX_TABLE_ROWS:,}: it ends in 0, and only its "
            "first two digits may be other than 0. Nothing was told."
        )
    with ledger.transaction():
        request = _proposal(ledger, request)
        requests.update(ledger, request.digest, rough_size=size)
        audit.record(ledger, "rough_size_given", **request.names, rough_size=size, by=by)


def _current(ledger: Ledger, request: Request) -> Request:
    return requests.find(ledger, request.digest) or request


def _proposal(ledger: Ledger, request: Request) -> Request:
    request = _current(ledger, request)
    check_on_offer(request)
    if request.invalid:
        raise AliquotError(f"The study {request.short_digest} is not valid, so there is nothing to tell.")
    if not request.is_proposal:
        raise AliquotError(
            f"The study {request.name!r} is not a proposal, so its answer can carry nothing more. "
            "Write to the curator instead."
        )
    return request


def _missing_columns(ledger: Ledger, request: Request) -> list[str] | None:
    return proposals.missing_columns(offered_tables.get(ledger, request.table_name), request.study)
