"""The checks that a ledger must pass before the site acts on it."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from sqlite3 import Row
from typing import Any

from aliquot.errors import AliquotError
from aliquot_client.home import check_owner
from aliquot_client.ledger import audit, outbox, witness
from aliquot_client.ledger.database import Ledger, LedgerError, has_ledger
from aliquot_client.ledger.spends import CAP_NOTE, EVERY_TABLE

_SPEND_KEYS = ("study_digest", "table", "epsilon", "delta", "sampler_version", "mu", "accounting")
# What an entry from the first format means by the keys that it lacks.
_FIRST_FORMAT_SPEND = {"sampler_version": 1, "accounting": "linear"}


def check_intact(ledger: Ledger, *, every_page: bool = False) -> None:
    """The file agrees with itself. Reading `every_page` takes as long as the stored samples are large."""
    with ledger.transaction(write=False):
        if every_page and ledger.value("PRAGMA integrity_check(1)") != "ok":
            raise ledger.damaged("is damaged")
        chain = audit.entries(ledger)
        try:
            audit.verify(chain)
        except audit.BrokenChainError as error:
            raise ledger.damaged(f"has an audit log that was altered at entry {error.number}") from None
        spends = ledger.run("SELECT * FROM spends ORDER BY id")
        if not _agrees_with_log(ledger, spends, chain):
            raise ledger.damaged("has spends that disagree with its audit log")
        paid = {row["study_digest"] for row in spends}
        drawn = {s.drawn.study_digest for s in outbox.every(ledger) if s.state != outbox.State.UNRECORDED}
        if paid != drawn:
            raise ledger.damaged("has spends that disagree with its samples")
    for sample in outbox.every(ledger) if every_page else ():
        if sample.has_rows:
            outbox.chunks_of(ledger, sample)


def _agrees_with_log(ledger: Ledger, spends: Sequence[Row], chain: Sequence[audit.Entry]) -> bool:
    """The spends and the cap are what the audit log says that they were last made."""
    logged: list[dict[str, Any]] = []
    cap = None
    for entry in chain:
        details = entry.details
        if entry.event == "spent":
            logged.append(_FIRST_FORMAT_SPEND | details)
        elif entry.event == "cap_changed":
            cap = details["cap"]
        elif entry.event == "spend_assigned":
            for spend in logged:
                if (
                    spend["study_digest"] == details["study_digest"]
                    and spend.get("assigned_to", "") is not None
                ):
                    spend["moved_to"] = details["table"]
    return (
        ledger.note(CAP_NOTE) == (json.dumps(cap, sort_keys=True) if cap else "")
        and len(logged) == len(spends)
        and all(map(_is_as_logged, spends, logged))
    )


def _is_as_logged(row: Row, logged: dict[str, Any]) -> bool:
    if "assigned_to" in logged:
        allowed = [logged.get("moved_to", logged["assigned_to"])]
    else:
        # The first format's log does not say whether the migration found the spend's table unknown.
        allowed = [None, logged.get("moved_to", EVERY_TABLE)]
    return tuple(row)[1:-1] == tuple(map(logged.get, _SPEND_KEYS)) and row["assigned_to"] in allowed


def check_complete(ledger: Ledger) -> None:
    """No draw is known that the ledger has not paid for."""
    # The witness is read first because it is written last.
    if witness.missing_from(ledger, witness.read(ledger.home)):
        raise ledger.damaged("is an older copy: it lacks samples that this site has drawn")
    if unrecorded := outbox.in_state(ledger, outbox.State.UNRECORDED):
        names = ", ".join(sorted({repr(sample.drawn.study_name) for sample in unrecorded})[:5])
        raise LedgerError(
            f"The coordinator holds a contribution signed with this site's key that the ledger lacks "
            f"({names}). The ledger is an older copy, or a copy of this home runs elsewhere. The site has "
            "stopped so as not to overspend. Stop any other copy, then run `aliquot site recover` to take "
            "those spends in."
        )


def check(ledger: Ledger, *, every_page: bool = False) -> None:
    check_intact(ledger, every_page=every_page)
    check_complete(ledger)


def require_ledger(home: Path) -> None:
    if not has_ledger(home):
        raise AliquotError(
            f"{home} has no tables yet. Give the right --home, or add one with `aliquot site add-table`."
        )


@contextmanager
def open_checked(home: Path, *, create: bool = False, every_page: bool = False) -> Iterator[Ledger]:
    check_owner(home)
    if not create:
        require_ledger(home)
    with Ledger.open_or_create(home) as ledger:
        check(ledger, every_page=every_page)
        if create:
            witness.update(ledger)
        yield ledger
