"""The failed tries to open a table's source since it was last opened, refreshed or paused."""

import json
import time
from dataclasses import asdict, dataclass

from aliquot_client.ledger.database import Ledger
from aliquot_client.ledger.offered_tables import Table


@dataclass
class Outage:
    refreshes: int
    """The table's."""
    tries: int = 0
    refused_logins: int = 0
    pause: float = 0.0
    due: float = 0.0
    """In seconds since 1970."""
    cause: str = ""

    @property
    def seconds_left(self) -> float:
        left = self.due - time.time()
        # More than the pause is left only if the clock was set back.
        return max(0.0, left) if left <= self.pause else 0.0


def outage_of(ledger: Ledger, table: Table) -> Outage:
    stored = json.loads(ledger.note(f"outage:{table.name}") or "{}")
    return Outage(**stored) if stored.get("refreshes") == table.refreshes else Outage(table.refreshes)


def set_outage(ledger: Ledger, name: str, outage: Outage | None) -> None:
    ledger.set_note(f"outage:{name}", json.dumps(asdict(outage)) if outage else "")
