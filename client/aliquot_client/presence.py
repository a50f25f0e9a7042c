"""Whether a home's daemon runs, and what it has to tell the steward."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from aliquot.errors import AliquotError

# Keys of the ledger's notes.
TROUBLE_NOTE = "trouble"
EARLIER_KEYS_NOTE = "receipts_under_another_key"
FLOOD_NOTE = "flood"

# Long enough to outlast another command's glance at the lock.
_LOCK_SECONDS = 0.5


def _lock(home: Path) -> FileLock:
    return FileLock(home / "daemon.lock", mode=0o600)


@contextmanager
def sole_daemon(home: Path) -> Iterator[None]:
    """The operating system frees the lock when the process dies, however it dies."""
    try:
        held = _lock(home).acquire(_LOCK_SECONDS)
    except Timeout:
        raise AliquotError(
            f"A daemon is already running on {home}. Stop it first: a home has one daemon at a time."
        ) from None
    with held:
        yield


def is_running(home: Path) -> bool:
    try:
        with _lock(home).acquire(0):
            return False
    except Timeout:
        return True
