"""How often a site calls its coordinator, where a scheduled job runs it in place of a daemon."""

from aliquot.errors import AliquotError
from aliquot.wire.proposals import MAX_CALLS_EVERY_SECONDS
from aliquot_client.ledger import Ledger, audit

_NOTE = "calls_every_seconds"


def interval(ledger: Ledger) -> int:
    """In seconds, as the steward last said; 0 for a site that stays connected."""
    return int(ledger.note(_NOTE) or 0)


def set_interval(ledger: Ledger, seconds: int) -> None:
    if not 0 <= seconds <= MAX_CALLS_EVERY_SECONDS:
        raise AliquotError(
            f"A coordinator waits at most {MAX_CALLS_EVERY_SECONDS // 86_400} days for a site. "
            "Call more often, and give a shorter --calls-every."
        )
    if seconds != interval(ledger):
        with ledger.transaction():
            ledger.set_note(_NOTE, str(seconds or ""))
            audit.record(ledger, "calls_every_changed", seconds=seconds)
