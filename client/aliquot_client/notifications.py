"""What a site tells its steward. Events are read from the ledger, and never from a table.

Only a pause can follow from a cell. The daemon keeps its `Dispatcher` silent until the reply time, when
the coordinator can see as much.
"""

import datetime as dt
import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from aliquot.notifications.dispatcher import Sent
from aliquot.notifications.events import Event, Kind, is_near
from aliquot.release.links import slug_of
from aliquot.wire.identity import has_joined
from aliquot.wire.v1 import site_pb2
from aliquot_client import proposals
from aliquot_client.authorisation import Outcome, authorise
from aliquot_client.connection import load_site_identity
from aliquot_client.desk import address
from aliquot_client.ledger import Ledger, fed_releases, integrity, offered_tables, outbox, requests
from aliquot_client.ledger.requests import Decision, Request


class SiteEvents:
    def __init__(self, ledger: Ledger) -> None:
        self.home, self._ledger = ledger.home, ledger

    @property
    def link(self) -> str:
        return address.desk_url(address.usual_port(self._ledger))

    def events(self) -> list[Event]:
        link = self.link
        return [*self._of_tables(link), *self._of_requests(link), *self._of_releases(link)]

    def _of_releases(self, link: str) -> Iterator[Event]:
        for release in fed_releases.every(self._ledger):
            page = f"{link}/requests/{release.digest}"
            for version in release.versions:
                yield Event(Kind.RELEASE, release.name, page, f"{release.digest}:{version}")
            if count := len(release.widenings):
                yield Event(Kind.WIDENED, release.name, page, f"{release.digest}:{count}")

    def _of_tables(self, link: str) -> Iterator[Event]:
        for table in offered_tables.every(self._ledger):
            if table.paused and not table.removed:
                page, occasion = f"{link}/tables/{slug_of(table.name)}", f"{table.refreshes}:{table.name}"
                yield Event(Kind.PAUSED, table.name, page, occasion, is_waiting=True)
        for sample in outbox.in_state(self._ledger, outbox.State.HELD):
            digest, number, _ = sample.drawn.key
            page, occasion = f"{link}/requests/{digest}", f"{digest}:{number}:{sample.stamp}"
            yield Event(Kind.HELD, sample.drawn.study_name, page, occasion, is_waiting=True)

    def _of_requests(self, link: str) -> Iterator[Event]:
        for (digest,) in self._ledger.run("SELECT digest FROM requests WHERE offered AND study NOT NULL"):
            if not ((request := requests.find(self._ledger, digest)) and self._is_waiting(request)):
                continue
            # New terms, or an approval that has ended, ask the steward again.
            page, occasion = (
                f"{link}/requests/{digest}",
                f"{digest}:{request.terms_digest}:{request.decided_at}",
            )
            yield Event(Kind.REQUEST, request.name, page, occasion, is_waiting=True)
            since = dt.datetime.fromtimestamp(request.first_seen, dt.UTC)
            if request.deadline and is_near(dt.datetime.fromisoformat(request.deadline), since):
                yield Event(
                    Kind.DEADLINE, request.name, page, f"{digest}:{request.deadline}", is_waiting=True
                )

    def _is_waiting(self, request: Request) -> bool:
        """Judging a study is slow, so what the daemon last answered stands unless there is a decision."""
        if request.is_proposal:
            was_waiting: bool = json.loads(request.answer or "{}").get("answer") == "awaiting_approval"
        else:
            was_waiting = request.reply == site_pb2.REASON_AWAITING_APPROVAL
        if not was_waiting or request.decision == Decision.NONE:
            return was_waiting
        if request.is_proposal:
            return proposals.answer_to(self._ledger, request).verdict.outcome == Outcome.PENDING
        return authorise(self._ledger, request).outcome == Outcome.PENDING

    def sent(self) -> list[Sent]:
        return [Sent(*row) for row in self._ledger.run("SELECT * FROM notifications")]

    def record(self, entries: Sequence[Sent]) -> bool:
        """A home has one daemon, so nothing competes for an event."""
        with self._ledger.transaction():
            for entry in entries:
                self._ledger.run("INSERT INTO notifications VALUES (?, ?, ?)", *entry)
        return True

    def forget(self, entries: Sequence[Sent]) -> None:
        with self._ledger.transaction():
            for entry in entries:
                self._ledger.run("DELETE FROM notifications WHERE destination = ? AND key = ?", *entry[:2])


@contextmanager
def events_at(home: Path) -> Iterator[SiteEvents]:
    # It refuses the home of a researcher or a coordinator, in which no ledger must be made.
    is_site = has_joined(home) and bool(load_site_identity(home))
    with integrity.open_checked(home, create=is_site) as ledger:
        yield SiteEvents(ledger)
