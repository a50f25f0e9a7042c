"""The daemon's one thread."""

import logging
import math
import time
from contextlib import suppress
from pathlib import Path

import grpc

from aliquot.errors import AliquotError, CoordinatorError
from aliquot.logs import log_event
from aliquot.notifications.dispatcher import Dispatcher
from aliquot.safe_text import one_line
from aliquot.wire.causes import why_shut_out
from aliquot.wire.channel import STARTUP_SECONDS, explain
from aliquot.wire.receipts import receipts_digest
from aliquot.wire.v1 import site_pb2
from aliquot_client import calling
from aliquot_client.connection import CoordinatorConnection, how_to_rejoin
from aliquot_client.daemon import proposals, sending
from aliquot_client.daemon.drawing import Job, run_job
from aliquot_client.daemon.fed_releases import FedReleases
from aliquot_client.daemon.offers import OfferHandler, well_formed
from aliquot_client.daemon.outages import Outages
from aliquot_client.daemon.reply_delay import finish_interrupted_delay
from aliquot_client.daemon.signals_and_retries import (
    Retries,
    Stop,
    backoff,
    heed_stop,
    sleep_until,
    stopping_on_signals,
)
from aliquot_client.home import EARLIER_KEYS_NOTE, TROUBLE_NOTE, sole_daemon
from aliquot_client.ledger import Ledger, audit, integrity, outbox, requests
from aliquot_client.notifications import SiteEvents
from aliquot_client.reconcile import Unknown, unknown_receipts

_POLL_SECONDS = 50
# A coordinator that answers every poll at once must not make the daemon spin.
_MIN_POLL_GAP = 0.2
_MAX_BACKOFF = 30
_TAKEN = (outbox.State.SENT, outbox.State.RECOVERED)


def run(home: Path, *, once: bool = False, wait: float = 0, calls_every: int | None = None) -> None:
    """Serve until SIGTERM; with `once`, until nothing is left to do but wait longer than `wait` seconds.

    `calls_every` is the seconds between runs, which the site remembers and tells the coordinator.
    """
    connection = CoordinatorConnection(home)
    with (
        suppress(Stop),
        stopping_on_signals(),
        sole_daemon(home),
        integrity.open_checked(home, create=True, every_page=True) as ledger,
    ):
        if calls_every is not None:
            calling.set_interval(ledger, calls_every)
        connection.calls_every = calling.interval(ledger)
        log_event("started", site=connection.identity.name, coordinator=str(connection.identity.address))
        try:
            Daemon(ledger, connection, wait if once else None).serve()
        finally:
            connection.hang_up()
    log_event("stopped")


class Daemon:
    def __init__(self, ledger: Ledger, link: CoordinatorConnection, patience: float | None) -> None:
        self._ledger, self._connection, self._patience = ledger, link, patience
        self._retries = Retries()
        self._outages = Outages(ledger, patience)
        self._offers = OfferHandler(ledger, link, self._retries, self._outages)
        self._proposals = proposals.ProposalHandler(ledger, link, self._retries)
        self._notifier = Dispatcher(SiteEvents(ledger))
        self._fed = FedReleases(ledger, link)
        self._changes = ledger.outside_changes
        self._failures = 0
        self._last_contact = self._last_work = time.monotonic()
        self._unfinished: set[str] = set()

    def serve(self) -> None:
        finish_interrupted_delay(self._ledger)
        with self._notifier:
            try:
                self._stay_in_touch()
            except CoordinatorError:
                self._notifier.finish()
                raise
            self._notifier.finish()

    def _stay_in_touch(self) -> None:
        while True:
            try:
                return self._converse()
            except grpc.RpcError as error:
                self._connection.hang_up()
                self._recover_from(error)

    def _converse(self) -> None:
        cursor, wait = "", 0
        is_compared = bool(sending.waiting(self._ledger))
        if is_compared:
            self._compare_receipts()
        while True:
            self._renew()
            self._send_waiting()
            next_poll = time.monotonic() + _MIN_POLL_GAP
            response = self._connection.poll(
                cursor, wait and self._seconds_to_wait(), self._steward_has_acted
            )
            if self._steward_has_acted():
                self._changes = self._ledger.outside_changes
                self._retries.keep_only(())
                self._send_waiting()
            if response is None:
                wait = 0
                continue
            # An answer that waited, and has no news, is as old as the wait.
            digest = b"" if wait and response.cursor == cursor else response.receipts_digest
            if not is_compared:
                self._compare_receipts(digest)
                is_compared = True
            cursor, job = response.cursor[:1_000], self._answer(response)
            if job:
                self._compare_receipts(digest)
                self._draw(job)
            self._note_contact()
            if not job and self._is_done():
                # The last poll may have announced a new CA.
                return self._renew()
            wait = 0 if job else _POLL_SECONDS
            if not job:
                sleep_until(next_poll)

    def _answer(self, response: site_pb2.PollResponse) -> Job | None:
        self._fed.catch_up(response.fed_changes)
        offers = well_formed(response.offers)
        proposed = proposals.well_formed(response, {offer.study_digest for offer in offers})
        unsent = [sample.drawn.key[:2] for sample in sending.waiting(self._ledger)]
        rounds = [(offer.study_digest, offer.round) for offer in offers]
        self._retries.keep_only({*unsent, *rounds, *map(proposals.key_of, proposed)})
        job = self._offers.answer(offers, [each.study_digest for each in proposed])
        endings = proposals.endings_of(response)
        requests.note_endings(self._ledger, endings)
        self._unfinished -= endings.keys()
        # An approval may complete the quorum, and the first round then follows at once.
        if approved := self._proposals.answer(proposed) - self._unfinished:
            self._unfinished |= approved
            self._last_work = time.monotonic()
        return job

    def _draw(self, job: Job) -> None:
        integrity.check(self._ledger)
        self._connection.hang_up()
        log_event("sampling", study=job.request.name, study_digest=job.request.digest, round=job.round.number)
        with self._notifier.silenced():
            run_job(self._ledger, job)
        self._last_work = time.monotonic()
        self._unfinished.discard(job.request.digest)
        sample = outbox.find(self._ledger, job.request.digest, job.round.number)
        if job.round.number < job.request.rounds and sample and sample.state != outbox.State.TOO_FEW_ROWS:
            self._unfinished.add(job.request.digest)

    def _send_waiting(self) -> None:
        for sample in sending.waiting(self._ledger):
            key = sample.drawn.key[:2]
            # Judged again, since the upload before it may have taken long.
            if not (self._retries.take_if_due(key) and sending.may_send(self._ledger, sample)):
                continue
            try:
                sending.send(self._ledger, self._connection, sample)
            except grpc.RpcError as error:
                if sending.ends_connection(error):
                    raise
                self._retries.postpone(key)
                log_event("upload_failed", logging.WARNING, **sample.drawn.names, code=error.code().name)

    def _compare_receipts(self, digest: bytes = b"") -> None:
        """Stop if the coordinator proves that this site drew something that its ledger lacks.

        The receipts are not fetched where a poll's `digest` shows them to be those that were sent.
        """
        samples, unknown = outbox.every(self._ledger), Unknown()
        if digest != receipts_digest(each.receipt for each in samples if each.state in _TAKEN):
            unknown = unknown_receipts(self._connection, {each.drawn.receipt for each in samples})
        outbox.add_unrecorded(self._ledger, unknown.signed_here, told_by="coordinator")
        integrity.check_complete(self._ledger)
        count = str(len(unknown.signed_by_another_key) or "")
        if count and count != self._ledger.note(EARLIER_KEYS_NOTE):
            log_event("receipts_under_another_key", logging.WARNING, advice="See `aliquot site status`.")
        self._ledger.set_note(EARLIER_KEYS_NOTE, count)

    def _renew(self) -> None:
        try:
            if self._connection.renew_if_due():
                audit.record(self._ledger, "certificate_renewed")
        except grpc.RpcError as error:
            if sending.ends_connection(error):
                raise
            log_event("renewal_failed", logging.WARNING, code=error.code().name)
        except CoordinatorError as error:
            if self._connection.identity.has_expired:
                raise
            log_event("renewal_failed", logging.WARNING, message=str(error))

    def _steward_has_acted(self) -> bool:
        """Asked several times a second during a poll, which notifications make use of."""
        heed_stop()
        self._notifier.step()
        return self._ledger.outside_changes != self._changes

    def _seconds_to_wait(self) -> int:
        limits = [_POLL_SECONDS, self._retries.seconds_to_next, self._connection.seconds_to_renewal]
        if (next_try := self._outages.seconds_to_next) < math.inf:
            limits.append(next_try)
        elif self._patience is not None:
            limits.append(self._last_work + self._patience - time.monotonic())
        return max(0, math.ceil(min(limits)))

    def _is_done(self) -> bool:
        if self._patience is None or self._outages.seconds_to_next < math.inf:
            return False
        unsent = sending.waiting(self._ledger)
        if (self._unfinished or unsent) and time.monotonic() < self._last_work + self._patience:
            return False
        if unsent:
            raise CoordinatorError("The coordinator did not take a sample. It is kept: run this again later.")
        if away := ", ".join(self._outages.awaited):
            raise AliquotError(
                f"The source of {away} is away, so a round is waiting. The next run tries again."
            )
        for digest in self._unfinished:
            log_event("later_round_to_come", study_digest=digest, advice="Run this again to answer it.")
        return True

    def _note_contact(self) -> None:
        if self._failures:
            log_event("connected")
        self._failures, self._last_contact = 0, time.monotonic()
        self._ledger.set_note(TROUBLE_NOTE, "")

    def _recover_from(self, error: grpc.RpcError) -> None:
        """Wait to try again, or raise where trying again cannot help."""
        identity = self._connection.identity
        message = one_line(explain(error, identity.address))
        if error.code() in (grpc.StatusCode.UNAUTHENTICATED, grpc.StatusCode.PERMISSION_DENIED):
            cause = why_shut_out(error)
            message = f'The coordinator no longer accepts this site: "{cause}" {how_to_rejoin(identity)}'
            self._ledger.set_note(TROUBLE_NOTE, message)
            raise AliquotError(message) from None
        if self._patience is not None and time.monotonic() > self._last_contact + STARTUP_SECONDS:
            raise CoordinatorError(message) from None
        self._ledger.set_note(TROUBLE_NOTE, message)
        pause = backoff(self._failures, first=0.25, longest=_MAX_BACKOFF if self._patience is None else 2)
        self._failures += 1
        self._notifier.step()
        log_event("disconnected", logging.WARNING, message=message, retry_seconds=round(pause, 1))
        sleep_until(time.monotonic() + pause)
