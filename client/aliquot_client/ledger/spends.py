"""What has been spent, and which tables it counts against. No other module writes a spend.

Can a site overspend? Three modules answer that:

- `accounting` adds costs, without rounding, and compares the sum with a budget.
- `authorisation.commit_draw` is the daemon's only way to store a draw. It compares the study's cost with
  what is left and calls `pay_for`, in one transaction that excludes every other writer. Only what has been
  stored can be sent.
- Here, `pay_for` records the spend and `spent` adds up those that count against a table. No spend is ever
  lowered or deleted. Recovery calls `pay_for` too, for draws that have left already.
"""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from aliquot_client.accounting import Cost
from aliquot_client.ledger import audit
from aliquot_client.ledger.database import Ledger

if TYPE_CHECKING:
    from aliquot_client.ledger.outbox import SampleFacts

EVERY_TABLE = ""


def pay_for(ledger: Ledger, drawn: "SampleFacts") -> None:
    """One spend covers one sample of each round, so a round that was drawn twice is paid for twice."""
    owed = 1 + ledger.value("SELECT max(copy) FROM samples WHERE study_digest = ?", drawn.study_digest)
    spend = {
        "study_digest": drawn.study_digest,
        "table": drawn.table_name,
        "epsilon": str(drawn.epsilon),
        "delta": str(drawn.delta),
        "sampler_version": drawn.sampler_version,
    }
    for _ in range(owed - times_paid(ledger, drawn.study_digest)):
        ledger.run("INSERT INTO spends VALUES (NULL, ?, ?, ?, ?, ?)", *spend.values())
        audit.record(ledger, "spent", study=drawn.study_name, **spend)


def versions_paid(ledger: Ledger, digest: str) -> set[int]:
    """The sampler's versions under which the study was paid for. Only a recovery can find several."""
    return {row[0] for row in ledger.run("SELECT sampler_version FROM spends WHERE study_digest = ?", digest)}


def times_paid(ledger: Ledger, digest: str) -> int:
    return int(ledger.value("SELECT count(*) FROM spends WHERE study_digest = ?", digest))


def spent(ledger: Ledger, name: str) -> Cost:
    """By the table and by all that share its budget."""
    names = {EVERY_TABLE, *sharing_budget(ledger, name)}
    rows = [row for row in ledger.run("SELECT * FROM spends") if row["table_name"] in names]
    return sum((Cost.of(row["epsilon"], row["delta"]) for row in rows), Cost())


def add_budget_keys(ledger: Ledger, name: str, marks: Iterable[str]) -> None:
    """Tables that ever had a key in common share a budget. The stored formats call a key a mark."""
    for key in marks:
        ledger.run("INSERT OR IGNORE INTO marks VALUES (?, ?)", name, key)


def sharing_budget(ledger: Ledger, name: str) -> list[str]:
    """The name, and every other under which the same data was ever held."""
    rows = ledger.run(
        """WITH RECURSIVE sharing (name) AS (
            VALUES (?)
            UNION SELECT theirs.table_name FROM sharing
            JOIN marks AS ours ON ours.table_name = sharing.name
            JOIN marks AS theirs ON theirs.mark = ours.mark
        ) SELECT name FROM sharing ORDER BY name""",
        name,
    )
    return [row["name"] for row in rows]
