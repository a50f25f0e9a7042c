"""The audit log. Each entry's hash covers the one before, so a change shows in every later hash."""

import datetime as dt
import hashlib
import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

from aliquot.errors import AliquotError
from aliquot_client.ledger.database import Ledger

FORMAT = 1
_FIRST_PREVIOUS = "0" * 64


class BrokenChainError(AliquotError):
    def __init__(self, number: int) -> None:
        super().__init__(f"The audit log was altered at entry {number}. Compare it with an earlier export.")
        self.number = number


@dataclass(frozen=True)
class Entry:
    number: int
    time: str
    event: str
    details: dict[str, Any]
    hash: str

    def to_line(self) -> str:
        return _canonical({"format": FORMAT, **asdict(self)})

    @classmethod
    def from_line(cls, line: str) -> "Entry":
        """Raises ValueError unless `to_line` could have written it."""
        fields = json.loads(line)
        if not isinstance(fields, dict) or fields.pop("format", None) != FORMAT:
            raise ValueError("not an entry of this format")
        if fields.keys() != cls.__dataclass_fields__.keys():
            raise ValueError("not an entry's keys")
        if not isinstance(fields["details"], dict):
            raise ValueError("no details")
        return cls(**fields)


def record(ledger: Ledger, event: str, **details: object) -> None:
    """Append an entry, within the caller's transaction. Details must not hold anything from a cell."""
    with ledger.transaction():
        last = ledger.run("SELECT number, hash FROM audit ORDER BY number DESC LIMIT 1")
        number, previous = (last[0]["number"] + 1, last[0]["hash"]) if last else (1, _FIRST_PREVIOUS)
        time = dt.datetime.now(dt.UTC).isoformat(timespec="seconds")
        digest = _hash(previous, number, time, event, details)
        ledger.run(
            "INSERT INTO audit VALUES (?, ?, ?, ?, ?)", number, time, event, _canonical(details), digest
        )


def entries(ledger: Ledger, event: str | None = None) -> list[Entry]:
    rows = (
        ledger.run("SELECT * FROM audit WHERE event = ? ORDER BY number", event)
        if event
        else ledger.run("SELECT * FROM audit ORDER BY number")
    )
    try:
        return [Entry(**{**dict(row), "details": json.loads(row["details"])}) for row in rows]
    except (ValueError, TypeError):
        raise ledger.damaged("has an audit entry that cannot be read") from None


def verify(chain: Iterable[Entry]) -> str:
    """The last hash. Raises BrokenChainError at the first entry that was changed, dropped or moved."""
    previous = _FIRST_PREVIOUS
    for number, entry in enumerate(chain, 1):
        previous = _hash(previous, number, entry.time, entry.event, entry.details)
        if (entry.number, entry.hash) != (number, previous):
            raise BrokenChainError(number)
    return previous


def _hash(previous: str, number: int, time: str, event: str, details: object) -> str:
    return hashlib.sha256(_canonical([previous, number, time, event, details]).encode()).hexdigest()


def _canonical(value: object) -> str:
    return json.dumps(value, sort_keys=True, separators=(",", ":"))
