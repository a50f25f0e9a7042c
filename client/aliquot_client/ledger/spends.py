"""What has been spent, and which tables it counts against. No other module writes a spend.

A spend is recorded in the transaction that stores its sample (`outbox.add`), after `authorisation` has
compared it with `spent` in that same transaction. No spend is ever changed or deleted.
"""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from aliquot_client.accounting import Cost
from aliquot_client.ledger import audit
from aliquot_client.ledger.database import Ledger

if TYPE_CHECKING:
    from aliquot_client.ledger.outbox import SampleFacts

EVERY_TABLE = ""


def record(ledger: Ledger, drawn: "SampleFacts") -> None:
    spend = {
        "study_digest": drawn.study_digest,
        "table": drawn.table_name,
        "epsilon": str(drawn.epsilon),
        "delta": str(drawn.delta),
    }
    ledger.run("INSERT INTO spends VALUES (NULL, ?, ?, ?, ?)", *spend.values())
    audit.record(ledger, "spent", study=drawn.study_name, **spend)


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
