"""Waiting for a source that is away. A try only logs in or opens files, so no cell can make it fail.

The count of tries is in the ledger, so that neither a restart nor the coordinator can add to them.
"""

import logging
import math
import re
import time
from pathlib import Path
from typing import TYPE_CHECKING

from aliquot.errors import TableError
from aliquot.logs import log_event
from aliquot_client import calling, sources
from aliquot_client.daemon.drawing import pause_table
from aliquot_client.ledger import Ledger, offered_tables
from aliquot_client.ledger.offered_tables import Table
from aliquot_client.ledger.outages import outage_of, set_outage

if TYPE_CHECKING:
    from aliquot.tables import Source

MAX_TRIES = 16
# Many accounts lock at the third wrong password.
MAX_REFUSED_LOGINS = 2
_FIRST_PAUSE, _MAX_PAUSE, _LOGIN_PAUSE = 1.0, 900.0, 10.0
_MIN_PATIENCE = 20.0
# Drivers' words and codes for a failure before any password was judged. Any other counts as a refused login.
_NO_LOGIN_TRIED = re.compile(
    r"connection refused|actively refused|connection reset|timed out|timeout|no route to host|unreachable"
    r"|resolve host|translate host name|no such file|closed the connection|terminating connection"
    r"|database system is|not currently accepting|too many c|connection slots|not permitted to log in"
    r"|\((?:1040|1053|200[2356]|2013|20009),|\b(?:08001|08S01|HYT00)\b|ORA-(?:0103[34]|125\d\d)|DPY-600\d",
    re.IGNORECASE,
)
_LOGIN_TRIED = re.compile(r"passw|authenti|access denied|login failed", re.IGNORECASE)


class Outages:
    def __init__(self, ledger: Ledger, patience: float | None) -> None:
        """`patience` is that of a run with --once."""
        self._ledger = ledger
        self._patience = math.inf if patience is None else max(patience, _MIN_PATIENCE)
        self._give_up: dict[str, float] = {}
        self.awaited: dict[str, float] = {}
        """By table, when the next try is due on the monotonic clock. The caller clears it at each poll."""

    def is_due(self, name: str) -> bool:
        table = offered_tables.find(self._ledger, name)
        if table and (left := outage_of(self._ledger, table).seconds_left):
            self._await(name, left)
            return False
        return True

    def try_source(self, name: str) -> bool:
        """Whether the table can be read now. The last failure pauses it."""
        table = offered_tables.find(self._ledger, name)
        if table is None:
            return False
        source = sources.source_of(table)
        is_remote = source.is_database and not source.name.startswith("sqlite:")
        cause, is_refused_login = _file_trouble(source, is_remote=is_remote), False
        if is_remote and not cause:
            cause, is_refused_login = _login_trouble(source)
        if cause:
            self._note_failure(table, cause, is_refused_login=is_refused_login)
        else:
            self._forget(name)
        return not cause

    @property
    def seconds_to_next(self) -> float:
        """To the next try that this run stays for."""
        due = [moment for name, moment in self.awaited.items() if moment <= self._give_up[name]]
        return min(due, default=math.inf) - time.monotonic()

    def _note_failure(self, table: Table, cause: str, *, is_refused_login: bool) -> None:
        outage = outage_of(self._ledger, table)
        outage.pause = min(_MAX_PAUSE, _FIRST_PAUSE * 2**outage.tries)
        outage.pause = max(outage.pause, _LOGIN_PAUSE * is_refused_login)
        outage.due, outage.cause = time.time() + outage.pause, cause
        outage.tries += 1
        outage.refused_logins += is_refused_login
        will_return = self._await(table.name, outage.pause) or calling.interval(self._ledger)
        if will_return and outage.tries < MAX_TRIES and outage.refused_logins < MAX_REFUSED_LOGINS:
            set_outage(self._ledger, table.name, outage)
            log_event(
                "source_away", logging.WARNING, table=table.name, message=cause, retry_seconds=outage.pause
            )
            return
        with self._ledger.transaction():
            self._forget(table.name)
            pause_table(self._ledger, table, f"It could not be read, in {outage.tries} tries: {cause}")

    def _await(self, name: str, seconds: float) -> bool:
        """False if this run ends sooner."""
        now = time.monotonic()
        self.awaited[name] = now + seconds
        return now + seconds <= self._give_up.setdefault(name, now + self._patience)

    def _forget(self, name: str) -> None:
        set_outage(self._ledger, name, None)
        self.awaited.pop(name, None)
        self._give_up.pop(name, None)


def _file_trouble(source: "Source", *, is_remote: bool) -> str:
    """Why one of the source's files cannot be opened. No byte is read."""
    paths = [Path(source.settings.opt_outs)] if source.settings.opt_outs else []
    if source.data_model and not source.is_database:
        # A share that is not mounted is an empty folder.
        if not (records := sources.files_of(source)):
            return f"The folder {source.location} is missing, or has none of its files. Check the path."
        paths += records
    elif not is_remote:
        paths.append(Path(source.name.removeprefix("sqlite:///")))
    for path in paths:
        try:
            # A pipe would block, and reading refuses it by name.
            if path.is_file() or not path.exists():
                path.open("rb", buffering=0).close()
        except OSError as error:
            return f"Cannot open {path}: {error.strerror}. Check the path."
    return ""


def _login_trouble(source: "Source") -> tuple[str, bool]:
    """Why no session opens, and whether a password may have been refused."""
    from aliquot.tables.formats.database import try_login

    try:
        try_login(source.location)
    except TableError as error:
        # The driver's whole message, since it may have a line for each of the host's addresses.
        said = str(error.__context__ or "")
        return str(error), bool(_LOGIN_TRIED.search(said) or not _NO_LOGIN_TRIED.search(said))
    return "", False
