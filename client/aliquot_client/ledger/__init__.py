"""A site's durable record: its tables, the requests it has seen, what it spent and what it sent."""

from aliquot_client.ledger.database import Ledger, LedgerError

__all__ = ["Ledger", "LedgerError"]
