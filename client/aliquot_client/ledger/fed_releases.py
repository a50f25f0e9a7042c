"""What the coordinator says of the releases that the site has fed, and of who may download them."""

import json
from collections.abc import Sequence
from dataclasses import dataclass

from aliquot_client.ledger import audit, outbox
from aliquot_client.ledger.database import Ledger
from aliquot_client.ledger.requests import ACCESSES

MAX_AUDITED = 100
"""Of one study's widenings, lest a coordinator fill the log. The first to a wider access always counts."""


@dataclass(frozen=True)
class Widening:
    number: int
    at: str
    before: str
    after: str


@dataclass(frozen=True)
class FedRelease:
    digest: str
    name: str
    access: str
    versions: list[int]
    """Those that the site may download."""
    widenings: list[Widening]
    """Those in the audit log, oldest first."""


def every(ledger: Ledger) -> list[FedRelease]:
    return _select(ledger, "1")


def find(ledger: Ledger, digest: str) -> FedRelease | None:
    return next(iter(_select(ledger, "digest = ?", digest)), None)


def _select(ledger: Ledger, condition: str, *values: object) -> list[FedRelease]:
    return [
        FedRelease(
            row["digest"],
            row["name"],
            row["access"],
            json.loads(row["versions"]),
            [Widening(*each) for each in json.loads(row["widenings"])],
        )
        for row in ledger.run(f"SELECT * FROM fed_releases WHERE {condition} ORDER BY rowid", *values)
    ]


def note(ledger: Ledger, digest: str, access: str, versions: list[int], told: Sequence[Widening]) -> None:
    """Nothing is kept of a study that the site has not drawn."""
    with ledger.transaction():
        if not (samples := outbox.of_study(ledger, digest)):
            return
        name, stored = samples[0].drawn.study_name, find(ledger, digest)
        known = stored.widenings if stored else []
        for new in told:
            is_widest = all(ACCESSES.index(new.after) > ACCESSES.index(each.after) for each in known)
            if new not in known and (len(known) < MAX_AUDITED or is_widest):
                known.append(new)
                change = {"at": new.at, "before": new.before, "after": new.after}
                audit.record(ledger, "access_widened", study=name, study_digest=digest, **change)
        ledger.run(
            "INSERT INTO fed_releases VALUES (?, ?, ?, ?, ?) "
            "ON CONFLICT (digest) DO UPDATE SET access = excluded.access, versions = excluded.versions, "
            "widenings = excluded.widenings",
            digest,
            name,
            access,
            json.dumps(versions),
            json.dumps([[each.number, each.at, each.before, each.after] for each in known]),
        )
