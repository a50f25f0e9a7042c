"""The tables that a site offers, and what each has spent."""

import sqlite3
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from aliquot.errors import AliquotError
from aliquot_client.budget import Cost
from aliquot_client.ledger.database import Ledger
from aliquot_client.policy import Policy

if TYPE_CHECKING:
    from aliquot.tables import ReadOptions, Source

EVERY_TABLE = ""


@dataclass(frozen=True)
class Table:
    name: str
    source: str
    """A `Source` as JSON. It may hold a password, which `description` never does."""
    options: str
    """The `ReadOptions` that the steward gave, as JSON, from which a refresh settles again."""
    description: str
    per_patient: bool
    policy: Policy
    removed: bool
    revision: int
    paused: str
    """Why nothing may be read until the steward says so; empty otherwise."""
    doublings: int
    """How often overruns have doubled the reply delay."""
    last_rows: int


def _parse(ledger: Ledger, row: sqlite3.Row) -> Table:
    try:
        policy = Policy.model_validate_json(row["policy"])
    except ValueError:
        raise ledger.damaged("holds a policy that cannot be read") from None
    flags = {"per_patient": bool(row["per_patient"]), "removed": bool(row["removed"])}
    return Table(**{**dict(row), **flags, "policy": policy})


def every(ledger: Ledger) -> list[Table]:
    """Removed tables too."""
    return [_parse(ledger, row) for row in ledger.run("SELECT * FROM tables ORDER BY name")]


def find(ledger: Ledger, name: str) -> Table | None:
    rows = ledger.run("SELECT * FROM tables WHERE name = ? AND NOT removed", name)
    return _parse(ledger, rows[0]) if rows else None


def get(ledger: Ledger, name: str) -> Table:
    table = next((table for table in every(ledger) if table.name == name and not table.removed), None)
    if table is None:
        names = ", ".join(table.name for table in every(ledger) if not table.removed) or "none"
        raise AliquotError(
            f"This site has no table {name!r} (it has: {names}). Add it with `aliquot site add-table`."
        )
    return table


def store(ledger: Ledger, name: str, source: "Source", options: "ReadOptions", policy: Policy) -> None:
    """Add a table or replace its source. Either ends a pause, and neither touches its spends."""
    ledger.run(
        """INSERT INTO tables (name, source, options, description, per_patient, policy)
        VALUES (?, ?, ?, ?, ?, ?)
        ON CONFLICT (name) DO UPDATE SET source = excluded.source, options = excluded.options,
            description = excluded.description, per_patient = excluded.per_patient, policy = excluded.policy,
            removed = 0, paused = '', revision = revision + 1""",
        *(name, source.model_dump_json(), options.model_dump_json(), source.describe()),
        *(source.patient_id is not None, policy.model_dump_json()),
    )
    add_marks(ledger, name, source.identities())


def update(ledger: Ledger, name: str, **fields: object) -> None:
    assignments = ", ".join(f"{field} = ?" for field in fields)
    ledger.run(f"UPDATE tables SET {assignments} WHERE name = ?", *fields.values(), name)


def add_marks(ledger: Ledger, name: str, marks: Iterable[str]) -> None:
    for mark in marks:
        ledger.run("INSERT OR IGNORE INTO marks VALUES (?, ?)", name, mark)


def kin(ledger: Ledger, name: str) -> list[str]:
    """The name, and every other under which the same data was ever held."""
    rows = ledger.run(
        """WITH RECURSIVE kin (name) AS (
            VALUES (?)
            UNION SELECT theirs.table_name FROM kin
            JOIN marks AS ours ON ours.table_name = kin.name JOIN marks AS theirs ON theirs.mark = ours.mark
        ) SELECT name FROM kin ORDER BY name""",
        name,
    )
    return [row["name"] for row in rows]


def spent(ledger: Ledger, name: str) -> Cost:
    names = {EVERY_TABLE, *kin(ledger, name)}
    rows = [row for row in ledger.run("SELECT * FROM spends") if row["table_name"] in names]
    return sum((Cost.of(row["epsilon"], row["delta"]) for row in rows), Cost())
