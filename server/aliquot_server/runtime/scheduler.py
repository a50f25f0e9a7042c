"""Counts approvals, ends the rounds that are due, starts their closing, and wakes long polls."""

import asyncio
import logging
import threading
import time
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path

from aliquot.errors import AliquotError
from aliquot.logs import log_event, log_failure
from aliquot_server import metrics
from aliquot_server.errors import StoreUnavailable
from aliquot_server.home import CoordinatorHome
from aliquot_server.runtime.local_address import LocalAddress
from aliquot_server.services.auth import Authenticator
from aliquot_server.services.poll_wakeup import PollWakeup
from aliquot_server.store import approvals, change_counter, members, rounds, uptime
from aliquot_server.studies import closing, previews

_TICK_SECONDS = 0.2
_CHORES_SECONDS = 2.0
# Counting approvals reads a row for each site, so a large federation's are counted less often.
_APPROVALS_SHARE = 0.05
_MAX_SECONDS_UNCOUNTED = 10.0


class Scheduler:
    def __init__(
        self, coordinator: CoordinatorHome, gate: Authenticator, bulletin: PollWakeup, scratch: Path
    ) -> None:
        self._coordinator, self._authenticator, self._wakeup, self._scratch = (
            coordinator,
            gate,
            bulletin,
            scratch,
        )
        self._closer: threading.Thread | None = None
        self._next_count = self._next_beat = 0.0

    async def watch_rounds(self, report_health: Callable[[bool], Awaitable[None]]) -> None:
        was_healthy = None
        while True:
            try:
                self._wakeup.observe(await asyncio.to_thread(self._tick))
                healthy = True
            except Exception as error:
                healthy = False
                if was_healthy is not False:
                    _log_trouble("database_lost", error)
            if healthy != was_healthy:
                if was_healthy is False:
                    log_event("database_back")
                metrics.DATABASE_UP.set(healthy)
                await report_health(healthy)
            was_healthy = healthy
            await asyncio.sleep(_TICK_SECONDS)

    async def do_chores(self) -> None:
        while True:
            await asyncio.sleep(_CHORES_SECONDS)
            # Written in batches, so that a poll costs no write.
            seen, self._authenticator.seen = self._authenticator.seen, set()
            try:
                await asyncio.to_thread(self._chores, seen)
            except StoreUnavailable:
                self._authenticator.seen |= seen
            except Exception as error:
                _log_trouble("chores_failed", error)
                await asyncio.sleep(60)

    def _beat(self) -> None:
        """Health follows this write, so a database that can only be read is not healthy."""
        if time.monotonic() >= self._next_beat:
            with self._coordinator.database.write() as connection:
                outage = uptime.beat(connection)
            self._next_beat = time.monotonic() + uptime.BEAT_SECONDS
            if outage:
                log_event("deadlines_extended", seconds=round(outage.total_seconds()))

    def _tick(self) -> int:
        database = self._coordinator.database
        self._beat()
        with database.read() as connection:
            due = rounds.ready_to_end(connection)
            if (started := time.monotonic()) >= self._next_count:
                due += approvals.ready_to_move(connection)
                pause = (time.monotonic() - started) / _APPROVALS_SHARE
                self._next_count = started + min(pause, _MAX_SECONDS_UNCOUNTED)
        for study_id in dict.fromkeys(due):
            with database.write() as connection:
                if not uptime.is_accounted_for(connection):
                    break
                # A round must not fail for want of a site that may yet approve, or has yet to be asked.
                moved = approvals.move(connection, study_id)
                phase = None if moved else rounds.end_round(connection, study_id)
            if moved:
                log_event("approvals_counted", study_id=study_id, phase=moved)
            if phase:
                metrics.ROUNDS_CLOSED.labels(phase).inc()
                log_event("round_ended", study_id=study_id, phase=phase)
        with database.read() as connection:
            waiting, generation = rounds.unclaimed(connection), change_counter.generation(connection)
            preview = None if waiting else previews.next_wanted(connection)
        # One at a time bounds memory. A daemon thread lets SIGTERM abandon the work to the next lease.
        if (waiting or preview) and not (self._closer and self._closer.is_alive()):
            work = (
                partial(previews.build, self._coordinator, preview)
                if preview
                else partial(closing.close, self._coordinator, waiting[0], self._scratch)
            )
            self._closer = threading.Thread(target=work, name="closing", daemon=True)
            self._closer.start()
        return generation

    def _chores(self, seen: set[int]) -> None:
        if seen:
            with self._coordinator.database.write() as connection:
                members.record_seen(connection, seen)
        self._coordinator.refresh_local_curator()
        LocalAddress(self._coordinator).offer()


def _log_trouble(event: str, error: Exception) -> None:
    if isinstance(error, AliquotError | OSError):
        log_event(event, logging.ERROR, cause=str(error))
    else:
        log_failure(event, error)
