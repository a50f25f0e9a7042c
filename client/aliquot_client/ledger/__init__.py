"""A site's durable record: its tables, the requests it has seen, what it spent and what it sent.

- `database`: the SQLite file, its transactions and its upgrade. `schema` has the format and the migrations.
- `offered_tables`, `requests`: what the steward offers, and what the coordinator has asked for.
- `outages`: failed tries to open a table's source.
- `spends`: what was spent, and against which tables. Start there to see whether a site can overspend.
- `outbox`: every draw, with the bytes to send.
- `fed_releases`: the releases that hold its rows, and who may download them.
- `audit`: the hash-chained log. `witness`: a second record, in a file of its own.
- `integrity`: the checks of each against the others. Open a ledger with `integrity.open_checked`.
"""

from aliquot_client.ledger.database import Ledger, LedgerError

__all__ = ["Ledger", "LedgerError"]
