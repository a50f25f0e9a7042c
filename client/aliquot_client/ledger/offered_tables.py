"""The tables that a site offers."""

import sqlite3
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from aliquot.errors import AliquotError
from aliquot_client import origins
from aliquot_client.ledger import spends
from aliquot_client.ledger.database import Ledger
from aliquot_client.policy import Policy

if TYPE_CHECKING:
    from aliquot.tables import ReadOptions, Source

# Few and wide, since the reply delay shows a table's class. All small tables are in the first.
_MIN_SIZE_CLASS, _SIZE_CLASS_RATIO = 16_384, 4
_BYTES_PER_LISTED_ID = 8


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
    """The exact count that a study was last given. A private count never sets it."""
    first_format: bool = False
    """Whether it was added under the ledger's first format, whose rules for sharing a budget it keeps."""
    size_class: int = 0
    """The whole source's rows when it was added, rounded far up; 0 if that is not known."""
    refreshes: int = 0


def size_class_of(rows: int) -> int:
    size = _MIN_SIZE_CLASS
    while size < rows:
        size *= _SIZE_CLASS_RATIO
    return size


def rows_to_read(source: "Source") -> int:
    """A national list of opt-outs can be far longer than the table, and is read with it."""
    listed = Path(source.settings.opt_outs).stat().st_size if source.settings.opt_outs else 0
    return max(source.rows or 0, listed // _BYTES_PER_LISTED_ID)


def _parse(ledger: Ledger, row: sqlite3.Row) -> Table:
    try:
        policy = Policy.model_validate_json(row["policy"])
    except ValueError:
        raise ledger.damaged("holds a policy that cannot be read") from None
    flags = {key: bool(row[key]) for key in ("per_patient", "removed", "first_format")}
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
        """INSERT INTO tables (name, source, options, description, per_patient, policy, size_class)
        VALUES (?, ?, ?, ?, ?, ?, ?)
        ON CONFLICT (name) DO UPDATE SET source = excluded.source, options = excluded.options,
            description = excluded.description, per_patient = excluded.per_patient, policy = excluded.policy,
            size_class = CASE WHEN removed OR NOT size_class THEN excluded.size_class ELSE size_class END,
            first_format = first_format AND NOT removed,
            removed = 0, paused = '', revision = revision + 1, refreshes = refreshes + 1""",
        *(name, source.model_dump_json(), options.model_dump_json(), source.describe()),
        *(source.patient_id is not None, policy.model_dump_json(), size_class_of(rows_to_read(source))),
    )
    spends.add_budget_keys(ledger, name, origins.keys_of(source))


def update(ledger: Ledger, name: str, **fields: object) -> None:
    assignments = ", ".join(f"{field} = ?" for field in fields)
    ledger.run(f"UPDATE tables SET {assignments} WHERE name = ?", *fields.values(), name)
