"""A second record of every draw, beside the ledger: it shows a deleted or older ledger for what it is."""

from pathlib import Path
from typing import Literal

from aliquot.files import write_private
from aliquot.frozen import Frozen
from aliquot_client.accounting import Budget
from aliquot_client.ledger import outbox, spends
from aliquot_client.ledger.database import Ledger, LedgerError, witness_file


class Witness(Frozen):
    format: Literal[1, 2] = 2
    draws: tuple[outbox.SampleFacts, ...] = ()
    marks: tuple[tuple[str, str], ...] = ()
    """Pairs of a table's name and one of its budget keys."""
    cap: Budget | None = None


def read(home: Path) -> Witness:
    path = witness_file(home)
    try:
        return Witness.model_validate_json(path.read_bytes())
    except FileNotFoundError:
        return Witness()
    except ValueError:
        raise LedgerError(
            f"{path}, which vouches for the ledger, is damaged or from a newer Aliquot. "
            "Upgrade, or run `aliquot site recover`."
        ) from None


def of(ledger: Ledger) -> Witness:
    keys = ledger.run("SELECT table_name, mark FROM marks ORDER BY 1, 2")
    return Witness(
        draws=tuple(sample.drawn for sample in outbox.every(ledger)),
        marks=tuple((row["table_name"], row["mark"]) for row in keys),
        cap=spends.cap(ledger),
    )


def missing_from(ledger: Ledger, witness: Witness) -> list[outbox.SampleFacts]:
    held = {stage for sample in outbox.every(ledger) for stage in sample.drawn.stages}
    return [drawn for drawn in witness.draws if drawn.stages[-1] not in held]


def update(ledger: Ledger) -> None:
    """Call after a commit and before anything is sent. It never forgets a draw."""
    path = witness_file(ledger.home)
    # The ledger's write lock keeps two processes from putting an older witness over a newer one.
    with ledger.transaction():
        held, current = read(ledger.home), of(ledger)
        if missing_from(ledger, held):
            raise ledger.damaged("is an older copy: it lacks samples that this site has drawn")
        if held != current or not path.exists():
            write(ledger.home, current)


def write(home: Path, witness: Witness) -> None:
    try:
        write_private(witness_file(home), witness.model_dump_json().encode())
    except OSError as error:
        raise LedgerError(
            f"Cannot write {witness_file(home)}: {error.strerror}. If the disk is full, free some space, "
            "then start again. Nothing was sent that the ledger does not record."
        ) from None
