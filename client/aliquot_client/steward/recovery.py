"""Bringing a ledger that is damaged, deleted or out of date back to what the site has really spent."""

import datetime as dt
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from aliquot.errors import AliquotError, CoordinatorError
from aliquot.files import replace, sync_folder
from aliquot.wire.channel import explained
from aliquot.wire.identity import has_joined
from aliquot_client.connection import CoordinatorConnection
from aliquot_client.home import EARLIER_KEYS_NOTE, sole_daemon
from aliquot_client.ledger import (
    Ledger,
    LedgerError,
    audit,
    integrity,
    offered_tables,
    outbox,
    spends,
    witness,
)
from aliquot_client.ledger.database import DamagedLedgerError, ledger_file, witness_file, write_empty_ledger
from aliquot_client.ledger.outbox import SampleFacts
from aliquot_client.ledger.witness import Witness
from aliquot_client.reconcile import unknown_receipts
from aliquot_client.steward.actions import restore_accounting
from aliquot_client.steward.exports import of_one_study, samples_named


@dataclass(frozen=True)
class Recovery:
    taken_in: list[SampleFacts]
    rebuilt: bool
    """The old ledger was unusable, so the tables must be added again."""
    kept_as: Path | None
    had_witness: bool
    unassigned: frozenset[str] = frozenset()
    """The digests of studies whose spends count against every table."""


def recover(home: Path, *, offline: bool = False, earlier_keys: bool = False) -> Recovery:
    """Pay for every draw that the witness or the coordinator knows of. It can only add to what is spent."""
    if not home.is_dir() or not (
        has_joined(home) or ledger_file(home).exists() or witness_file(home).exists()
    ):
        raise AliquotError(f"{home} is not a site's home. Give the right --home.")
    with sole_daemon(home):
        vouched = _readable_witness(home)
        is_intact, asks = _is_intact(home), has_joined(home) and not offline
        if not is_intact and vouched is None and not asks:
            raise LedgerError(
                "Both the ledger and its witness are lost, so only the coordinator can say what was spent. "
                "Join it if need be, then run this again without --offline."
            )
        told = _ask_coordinator(home, earlier_keys) if asks else []
        if is_intact:
            with Ledger(home) as ledger:
                taken_in = _take_in(ledger, vouched or Witness(), told, rebuilt=False)
                if asks and earlier_keys:
                    ledger.set_note(EARLIER_KEYS_NOTE, "")
                return Recovery(taken_in, False, None, vouched is not None, _unassigned(ledger))
        fresh = home / "ledger.rebuilt"
        write_empty_ledger(fresh)
        with Ledger(home, fresh) as ledger:
            taken_in = _take_in(ledger, vouched or Witness(), told, rebuilt=True)
            unassigned = _unassigned(ledger)
        return Recovery(taken_in, True, _swap_in(fresh, ledger_file(home)), vouched is not None, unassigned)


def assign(ledger: Ledger, study: str, name: str) -> SampleFacts:
    """Say whose patients a spend was for, which was recovered under a name that the ledger did not know."""
    with ledger.transaction():
        movable = {spend.study_digest for spend in spends.every(ledger) if spend.assigned_to is not None}
        samples = samples_named(ledger, study, None)
        drawn = of_one_study(samples, study, movable, "no recovered spend to assign")[0].drawn
        # Its own name will do for a table that is gone and whose patients are in no other.
        if not name or name not in (drawn.table_name, *(t.name for t in offered_tables.every(ledger))):
            raise AliquotError(f"This site has never had a table {name!r}. `aliquot site status` lists them.")
        spends.assign(ledger, drawn.study_digest, name)
    return drawn


def _unassigned(ledger: Ledger) -> frozenset[str]:
    return frozenset(spend.study_digest for spend in spends.unassigned(ledger))


def _readable_witness(home: Path) -> Witness | None:
    with suppress(LedgerError):
        return witness.read(home) if witness_file(home).exists() else None
    return None


def _is_intact(home: Path) -> bool:
    try:
        with Ledger(home) as ledger:
            integrity.check_intact(ledger, every_page=True)
    except DamagedLedgerError:
        return False
    return True


def _ask_coordinator(home: Path, earlier_keys: bool) -> list[SampleFacts]:
    connection = CoordinatorConnection(home)
    try:
        with explained(connection.identity.address):
            unknown = unknown_receipts(connection, ())
    except CoordinatorError as error:
        raise CoordinatorError(f"{error} Or recover from this home's own records, with --offline.") from None
    finally:
        connection.hang_up()
    return unknown.signed_here + (unknown.signed_by_another_key if earlier_keys else [])


def _take_in(
    ledger: Ledger, vouched: Witness, told: Sequence[SampleFacts], *, rebuilt: bool
) -> list[SampleFacts]:
    with ledger.transaction():
        audit.record(ledger, "recovery", rebuilt=rebuilt)
        is_older = bool(witness.missing_from(ledger, vouched))
        outbox.add_unrecorded(ledger, vouched.draws, told_by="witness")
        outbox.add_unrecorded(ledger, told, told_by="coordinator")
        for name, key in vouched.marks:
            spends.add_budget_keys(ledger, name, [key])
        cap = spends.cap(ledger)
        if vouched.cap not in (None, cap) and (is_older or cap is None):
            spends.set_cap(ledger, vouched.cap)
        taken_in = outbox.pay_for_unrecorded(ledger)
        restore_accounting(ledger)
    witness.write(ledger.home, witness.of(ledger))
    return taken_in


def _swap_in(fresh: Path, path: Path) -> Path | None:
    """The damaged file is kept, since its audit log may still be read."""
    kept = path.with_name(f"{path.name}.damaged-{dt.datetime.now(dt.UTC):%Y%m%dT%H%M%S%f}")
    for suffix in ("", "-journal"):
        with suppress(FileNotFoundError):
            replace(path.with_name(path.name + suffix), kept.with_name(kept.name + suffix))
    replace(fresh, path)
    sync_folder(path.parent)
    return kept if kept.exists() else None
