"""The checks that a ledger must pass before the site acts on it."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from aliquot.errors import AliquotError
from aliquot_client.home import check_owner
from aliquot_client.ledger import audit, outbox, witness
from aliquot_client.ledger.database import Ledger, LedgerError, has_ledger

_SPEND_KEYS = ("study_digest", "table", "epsilon", "delta", "sampler_version")
# What an entry from the first format means by the keys that it lacks.
_FIRST_FORMAT_SPEND = {"sampler_version": 1}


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
        logged = [_FIRST_FORMAT_SPEND | entry.details for entry in chain if entry.event == "spent"]
        spends = ledger.run("SELECT * FROM spends ORDER BY id")
        if [tuple(map(each.get, _SPEND_KEYS)) for each in logged] != [tuple(row)[1:] for row in spends]:
            raise ledger.damaged("has spends that disagree with its audit log")
        paid = {row["study_digest"] for row in spends}
        drawn = {s.drawn.study_digest for s in outbox.every(ledger) if s.state != outbox.State.UNRECORDED}
        if paid != drawn:
            raise ledger.damaged("has spends that disagree with its samples")
    for sample in outbox.every(ledger) if every_page else ():
        if sample.has_rows:
            outbox.chunks_of(ledger, sample)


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
