"""What a coordinator tells its curator. Events are read from the database, so any replica can tell them."""

import datetime as dt
import threading
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

import sqlalchemy as sa

from aliquot.clock import utc_now
from aliquot.notifications import dispatcher
from aliquot.notifications.dispatcher import Dispatcher, Sent
from aliquot.notifications.events import Event, Kind, is_near
from aliquot.release.links import release_path, slug_of
from aliquot.wire.v1 import site_pb2
from aliquot_server.home import CoordinatorHome
from aliquot_server.store import follow_ups
from aliquot_server.store.database import Connection, Row
from aliquot_server.store.rounds import deadline_of
from aliquot_server.store.schema import (
    AnswerState,
    Phase,
    answers,
    contributions,
    notifications,
    proposal_answers,
    releases,
    rounds,
    studies,
)
from aliquot_server.studies import progress

# A study that has ended is looked at for this long after its last deadline or sample. That bounds each look.
_RECENT = dt.timedelta(days=14)
_STOP_SECONDS = 5
_NO_REFUSAL = (site_pb2.REASON_UNSPECIFIED, site_pb2.REASON_AWAITING_APPROVAL)
_IS_WATCHED = studies.c.name.is_not(None) & studies.c.ended.is_(None)


class CoordinatorEvents:
    def __init__(self, coordinator: CoordinatorHome) -> None:
        self.home, self._database = coordinator.home, coordinator.database
        self._web_url = coordinator.config.public_web_url
        self.link = f"{self._web_url}/curator"
        self._flagged: dict[int, tuple[int, bool]] = {}

    def events(self) -> list[Event]:
        with self._database.read() as connection:
            return [*self._of_studies(connection), *self._releases(connection), *self._follow_ups(connection)]

    def _event(self, kind: Kind, name: str, *occasion: object, is_waiting: bool = False) -> Event:
        return Event(kind, name, f"{self.link}/{slug_of(name)}", ":".join(map(str, occasion)), is_waiting)

    def _of_studies(self, connection: Connection) -> Iterator[Event]:
        samples = sa.select(sa.func.count()).where(contributions.c.study_id == studies.c.id)
        began = sa.select(sa.func.max(rounds.c.opened_at)).where(rounds.c.study_id == studies.c.id)
        since = utc_now() - _RECENT
        is_under_way = studies.c.phase.not_in([Phase.DONE, Phase.FAILED]) & (studies.c.version == 0)
        has_new_sample = sa.exists().where(
            contributions.c.study_id == studies.c.id, contributions.c.received_at > since
        )
        is_current = is_under_way | has_new_sample | (studies.c.deadline > since)
        query = sa.select(
            *(column for column in studies.c if column is not studies.c.definition),
            samples.scalar_subquery().label("samples"),
            began.scalar_subquery().label("began"),
        ).where(_IS_WATCHED, is_current)
        for study in connection.execute(query).all():
            # The same study can be proposed again after it has ended, and then its events are new.
            same = (study.name, study.digest, study.opened_at.timestamp())
            for kind in _refusals(connection, study):
                yield self._event(kind, *same)
            if self._has_flag(connection, study):
                yield self._event(Kind.FLAG, *same)
            if study.approved_at:
                yield self._event(Kind.QUORUM, *same)
            if study.phase == Phase.REVIEW:
                yield self._event(Kind.REVIEW, *same, study.version, is_waiting=True)
            if study.phase == Phase.FAILED:
                yield self._event(Kind.FAILED, *same, study.deadline.timestamp())
            if study.phase in (Phase.APPROVING, Phase.COLLECTING):
                deadline = deadline_of(connection, study)
                if is_near(deadline, study.began or study.opened_at):
                    yield self._event(
                        Kind.DEADLINE, *same, study.round, deadline.timestamp(), is_waiting=True
                    )

    def _has_flag(self, connection: Connection, study: Row) -> bool:
        """Comparing sites is slow, so it is done again only when a sample has come."""
        samples, is_flagged = self._flagged.get(study.id, (0, False))
        if samples != study.samples and not is_flagged:
            is_flagged = bool(progress.status_of(connection, study.name).flags)
            self._flagged[study.id] = study.samples, is_flagged
        return is_flagged

    def _releases(self, connection: Connection) -> Iterator[Event]:
        query = sa.select(studies.c.name, studies.c.digest, studies.c.version).join(
            releases, (releases.c.study_id == studies.c.id) & (releases.c.version == studies.c.version)
        )
        for name, digest, version in connection.execute(query.where(releases.c.withdrawn_at.is_(None))):
            yield Event(
                Kind.RELEASE, name, self._web_url + release_path(name, version), f"{digest}:{version}"
            )

    def _follow_ups(self, connection: Connection) -> Iterator[Event]:
        for each in follow_ups.waiting(connection):
            yield self._event(Kind.FOLLOW_UP, each.study, each.digest, is_waiting=True)

    def sent(self) -> list[Sent]:
        with self._database.read() as connection:
            return [Sent(*row) for row in connection.execute(notifications.select())]

    def record(self, entries: Sequence[Sent]) -> bool:
        try:
            with self._database.write() as connection:
                # In one order, so that two replicas cannot wait for each other.
                for entry in sorted(entries):
                    connection.execute(notifications.insert().values(entry._asdict()))
        except sa.exc.IntegrityError:
            return False
        return True

    def forget(self, entries: Sequence[Sent]) -> None:
        with self._database.write() as connection:
            for entry in sorted(entries):
                connection.execute(
                    notifications.delete().filter_by(destination=entry.destination, key=entry.key)
                )


def _refusals(connection: Connection, study: Row) -> set[Kind]:
    """One event for a study, however many sites say the same."""
    refused = sa.select(answers.c.reason).distinct().filter_by(study_id=study.id, state=AnswerState.REFUSED)
    reasons = set(connection.scalars(refused))
    for content in connection.scalars(
        sa.select(proposal_answers.c.answer).distinct().filter_by(study_id=study.id)
    ):
        answer = site_pb2.ProposalAnswer.FromString(content)
        reasons.add(site_pb2.REASON_MISSING_COLUMNS if answer.missing_columns else answer.reason)
    return {
        Kind.LACKING_COLUMNS if reason == site_pb2.REASON_MISSING_COLUMNS else Kind.REFUSAL
        for reason in reasons.difference(_NO_REFUSAL)
    }


@contextmanager
def events_at(home: Path) -> Iterator[CoordinatorEvents]:
    coordinator = CoordinatorHome.open(home)
    with closing(coordinator.database):
        yield CoordinatorEvents(coordinator)


@contextmanager
def notifying(coordinator: CoordinatorHome) -> Iterator[None]:
    """Send notifications until the block ends, from a thread that nothing else waits for."""
    stop = threading.Event()

    def send() -> None:
        with Dispatcher(CoordinatorEvents(coordinator)) as sender:
            while not stop.wait(dispatcher.LOOK_SECONDS):
                sender.step()

    thread = threading.Thread(target=send, name="notifications", daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join(_STOP_SECONDS)
