"""What has been spent, and which tables it counts against. No other module writes a spend.

Can a site overspend? Three modules answer that:

- `accounting` adds costs, without rounding, and compares the sum with a budget.
- `authorisation.commit_draw` is the daemon's only way to store a draw. It checks the study's cost against the
  table's budget and the site's cap, and has `pay_for` called, in one transaction that excludes every other
  writer. Only what has been stored can be sent.
- Here, `pay_for` records the spend and `spent` adds up those that count against a table. No spend is ever
  lowered or deleted. Recovery calls `pay_for` too, for draws that have left already.
"""

import json
from collections.abc import Collection, Iterable
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING

from aliquot_client import origins
from aliquot_client.accounting import NOTHING, Accounting, Budget, Cost
from aliquot_client.ledger import audit
from aliquot_client.ledger.database import Ledger

if TYPE_CHECKING:
    from aliquot_client.ledger.outbox import SampleFacts

EVERY_TABLE = ""

# Keys of the ledger's notes.
CAP_NOTE = "cap"
CAP_ACCOUNTING_NOTE = "cap_accounting"


@dataclass(frozen=True)
class Spend:
    study_digest: str
    table_name: str
    """The table that the study named."""
    cost: Cost
    sampler_version: int
    accounting: Accounting | None
    """That of the table when it paid; None where a receipt is all that is known."""
    assigned_to: str | None
    """Set if it was recovered under a name that the ledger did not know: EVERY_TABLE until it is assigned."""

    @property
    def payer(self) -> str:
        return self.table_name if self.assigned_to is None else self.assigned_to

    def counts_against(self, names: Collection[str]) -> bool:
        return self.payer == EVERY_TABLE or self.payer in names


def pay_for(ledger: Ledger, drawn: "SampleFacts") -> None:
    """One spend covers one sample of each round, so a round that was drawn twice is paid for twice."""
    owed = 1 + ledger.value("SELECT max(copy) FROM samples WHERE study_digest = ?", drawn.study_digest)
    # A removed table cannot draw, so its name must have been given to another since this ledger was copied.
    is_known = ledger.run("SELECT 1 FROM tables WHERE name = ? AND NOT removed", drawn.table_name)
    spend = {
        "study_digest": drawn.study_digest,
        "table": drawn.table_name,
        "epsilon": str(drawn.epsilon),
        "delta": str(drawn.delta),
        "sampler_version": drawn.sampler_version,
        "mu": drawn.mu,
        "accounting": drawn.accounting,
        "assigned_to": None if is_known else EVERY_TABLE,
    }
    for _ in range(owed - times_paid(ledger, drawn.study_digest)):
        ledger.run("INSERT INTO spends VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?)", *spend.values())
        audit.record(ledger, "spent", study=drawn.study_name, **spend)
        if limit := cap(ledger):
            ledger.set_note(CAP_ACCOUNTING_NOTE, limit.accounting)


def assign(ledger: Ledger, digest: str, name: str) -> None:
    """Count a spend that was recovered under an unknown name against one table, in place of all."""
    ledger.run(
        "UPDATE spends SET assigned_to = ? WHERE study_digest = ? AND assigned_to NOT NULL", name, digest
    )
    audit.record(ledger, "spend_assigned", study_digest=digest, table=name)


def every(ledger: Ledger) -> list[Spend]:
    return [
        Spend(
            *(row["study_digest"], row["table_name"], Cost.of(row["epsilon"], row["delta"], row["mu"])),
            *(row["sampler_version"], row["accounting"], row["assigned_to"]),
        )
        for row in ledger.run("SELECT * FROM spends ORDER BY id")
    ]


def of_study(ledger: Ledger, digest: str) -> list[Spend]:
    return [spend for spend in every(ledger) if spend.study_digest == digest]


def unassigned(ledger: Ledger) -> list[Spend]:
    return [spend for spend in every(ledger) if spend.assigned_to == EVERY_TABLE]


def times_paid(ledger: Ledger, digest: str) -> int:
    return int(ledger.value("SELECT count(*) FROM spends WHERE study_digest = ?", digest))


def against(ledger: Ledger, name: str) -> list[Spend]:
    """Those of the table, of all that share its budget, and those that await assigning."""
    names = sharing_budget(ledger, name)
    return [spend for spend in every(ledger) if spend.counts_against(names)]


def spent(ledger: Ledger, name: str) -> Cost:
    return sum((spend.cost for spend in against(ledger, name)), NOTHING)


def spent_by_site(ledger: Ledger) -> Cost:
    return sum((spend.cost for spend in every(ledger)), NOTHING)


def cap(ledger: Ledger) -> Budget | None:
    """The limit on all the site's spends together."""
    try:
        return Budget(**json.loads(note)) if (note := ledger.note(CAP_NOTE)) else None
    except (ValueError, TypeError):
        raise ledger.damaged("holds a cap that cannot be read") from None


def set_cap(ledger: Ledger, limit: Budget | None) -> None:
    ledger.set_note(CAP_NOTE, json.dumps(asdict(limit), sort_keys=True) if limit else "")
    audit.record(ledger, "cap_changed", cap=limit and asdict(limit))


def add_budget_keys(ledger: Ledger, name: str, marks: Iterable[str]) -> None:
    """The stored formats call a budget key a mark. A table never loses one."""
    for key in marks:
        ledger.run("INSERT OR IGNORE INTO marks VALUES (?, ?)", name, key)


def holders_of(ledger: Ledger, keys: Collection[str]) -> set[str]:
    return {row["table_name"] for row in ledger.run("SELECT * FROM marks") if row["mark"] in keys}


def sharing_budget(ledger: Ledger, name: str) -> list[str]:
    """The name, and every other whose spends count against it. Its own then count against them.

    Tables share if a chain of common keys joins them. A chain that needs a key of origin does not count for
    two that the steward has declared separate, or for two that were both added before there were such keys.
    """
    earlier = {row["name"] for row in ledger.run("SELECT name FROM tables WHERE first_format")}
    separate = {row["other"] for row in ledger.run("SELECT other FROM separate WHERE name = ?", name)}
    by_origin = joined_to(ledger, name) - separate - (earlier if name in earlier else set())
    return sorted(by_origin | joined_to(ledger, name, by_origin=False))


def joined_to(ledger: Ledger, name: str, *, by_origin: bool = True) -> set[str]:
    rows = ledger.run(
        """WITH RECURSIVE joined (name) AS (
            VALUES (?)
            UNION SELECT theirs.table_name FROM joined
            JOIN marks AS ours ON ours.table_name = joined.name AND (? OR ours.mark NOT GLOB ?)
            JOIN marks AS theirs ON theirs.mark = ours.mark
        ) SELECT name FROM joined""",
        *(name, by_origin, f"{origins.PREFIX}*"),
    )
    return {row["name"] for row in rows}


def declare_separate(ledger: Ledger, name: str, others: Iterable[str]) -> None:
    for other in others:
        ledger.run("INSERT OR IGNORE INTO separate VALUES (?, ?), (?, ?)", name, other, other, name)


def forget_separate(ledger: Ledger, name: str) -> None:
    ledger.run("DELETE FROM separate WHERE ? IN (name, other)", name)
