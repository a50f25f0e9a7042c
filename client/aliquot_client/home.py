"""Whether a home's daemon runs, and what it has to tell the steward."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from aliquot.errors import AliquotError
from aliquot.system import is_root

# Keys of the ledger's notes.
TROUBLE_NOTE = "trouble"
EARLIER_KEYS_NOTE = "receipts_under_another_key"
FLOOD_NOTE = "flood"

# Long enough to outlast another command's glance at the lock.
_LOCK_SECONDS = 0.5
_locked_here: set[Path] = set()


def check_owner(home: Path) -> None:
    """Files that root wrote would be closed to the daemon's own user."""
    if is_root() and home.exists() and (owner := home.stat().st_uid) != 0:
        raise AliquotError(f"{home} belongs to another user. Run this as its owner: sudo -u '#{owner}' ...")


def _lock(home: Path) -> FileLock:
    return FileLock(home / "daemon.lock", mode=0o600)


@contextmanager
def sole_daemon(home: Path) -> Iterator[None]:
    """The operating system frees the lock when the process dies, however it dies."""
    check_owner(home)
    try:
        held = _lock(home).acquire(_LOCK_SECONDS)
    except Timeout:
        raise AliquotError(
            f"A daemon is already running on {home}. Stop it first: a home has one daemon at a time."
        ) from None
    with held:
        _locked_here.add(home)
        try:
            yield
        finally:
            _locked_here.discard(home)


def is_running(home: Path) -> bool:
    try:
        with _lock(home).acquire(0):
            return False
    except Timeout:
        return True


def runs_elsewhere(home: Path) -> bool:
    """Whether the home has a daemon other than this process."""
    return home not in _locked_here and is_running(home)
