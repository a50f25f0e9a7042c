"""What is sent when. An event is recorded as sent first, and taken off the record if its delivery fails."""

import json
import logging
import secrets
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Protocol, Self

from aliquot import system
from aliquot.errors import AliquotError
from aliquot.logs import log_event, log_failure
from aliquot.notifications.events import Event, compose
from aliquot.notifications.settings import Destination, Settings

# In a day, to one destination, failed ones included. After that there is one an hour.
MAX_PROMPT_MESSAGES = 20
# More events than this at one time share a message.
MAX_SEPARATE_MESSAGES = 3
LOOK_SECONDS = 2.0
DELIVERY_SECONDS = 60.0
_STOP_SECONDS = 2.0
_MINUTE, _HOUR, _DAY = 60, 3_600, 86_400
_KEPT_SECONDS = 30 * _DAY
_MESSAGE = "message:"
_NO_ANSWER = "The sending did not finish in time."


class Sent(NamedTuple):
    destination: str
    key: str
    """An event's key, or one that stands for a message, so that messages can be counted."""
    sent_at: float


class Origin(Protocol):
    """A site or a coordinator: what there is to tell, and its record of what it has told."""

    @property
    def home(self) -> Path: ...

    @property
    def link(self) -> str:
        """The page from which its keeper starts."""

    def events(self) -> Sequence[Event]:
        """All that hold now, told or not."""

    def sent(self) -> Sequence[Sent]: ...

    def record(self, entries: Sequence[Sent]) -> bool:
        """All of them; or none, if another process has recorded one."""

    def forget(self, entries: Sequence[Sent]) -> None: ...


@dataclass(frozen=True)
class Message:
    destination: Destination
    events: Sequence[Event]

    def entries(self) -> list[Sent]:
        return [Sent(self.destination.id, event.key, time.time()) for event in self.events]


def skip_the_past(origin: Origin, destination: Destination) -> None:
    origin.record(Message(destination, [each for each in _events(origin) if not each.is_waiting]).entries())


def _events(origin: Origin) -> list[Event]:
    return list({event.key: event for event in origin.events()}.values())


def messages_due(
    destination: Destination, events: Sequence[Event], sent: Sequence[Sent], now: float
) -> list[Message]:
    own = {each.key: each.sent_at for each in sent if each.destination == destination.id}
    untold = [event for event in events if event.key not in own]
    # A message from the future was sent while the clock was wrong.
    ages = [abs(now - moment) for key, moment in own.items() if key.startswith(_MESSAGE)]
    room = MAX_PROMPT_MESSAGES - sum(age < _DAY for age in ages)
    if len(untold) <= min(room, MAX_SEPARATE_MESSAGES):
        return [Message(destination, [event]) for event in untold]
    return [Message(destination, untold)] if untold and (room > 0 or min(ages) >= _HOUR) else []


class _Delivery:
    """A process that sends messages. It talks through unnamed files, so neither side waits for the other."""

    def __init__(self, home: Path, messages: Sequence[Message]) -> None:
        self.give_up = time.monotonic() + DELIVERY_SECONDS
        self._outcomes = tempfile.TemporaryFile("w+", dir=home)  # noqa: SIM115 (`end` closes it)
        with tempfile.TemporaryFile("w+", dir=home) as orders:
            json.dump([[each.destination.url, *compose(each.events)] for each in messages], orders)
            orders.seek(0)
            # In a group of its own, the system ends it if it is left stopped and without a parent.
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", "aliquot.notifications.delivery"],
                stdin=orders,
                stdout=self._outcomes,
                stderr=subprocess.DEVNULL,
                process_group=0,
            )

    def end(self, patience: float) -> list[str]:
        """The outcome of each message that it got to."""
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(max(0, patience))
        self.process.kill()
        self.process.wait()
        with self._outcomes:
            self._outcomes.seek(0)
            return self._outcomes.read().splitlines()


class Dispatcher:
    """For one thread at a time. Whatever goes wrong is logged, and never raised."""

    def __init__(self, origin: Origin) -> None:
        self._origin = origin
        self._delivery: _Delivery | None = None
        self._under_way: list[Message] = []
        self._next_look = 0.0
        self._failures: dict[str, int] = {}
        self._retry_at: dict[str, float] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._logged():
            self._collect(_STOP_SECONDS)

    def step(self) -> None:
        """Call it often. It waits for nothing."""
        if (now := time.monotonic()) < self._next_look:
            return
        self._next_look = now + LOOK_SECONDS
        with self._logged():
            if self._delivery and self._delivery.process.poll() is None and now < self._delivery.give_up:
                return
            self._collect(0)
            self._start()

    def finish(self) -> None:
        """Deliver what is due, and wait for it."""
        with self._logged():
            self._collect()
            self._start()
            self._collect()

    @contextmanager
    def silenced(self) -> Iterator[None]:
        """A delivery stands still meanwhile, as its pace would show how busy the machine is."""
        began = time.monotonic()
        if self._delivery:
            system.suspend(self._delivery.process)
        # After an exception it stays stopped, since the silence has not run its length.
        yield
        if self._delivery:
            system.resume(self._delivery.process)
            self._delivery.give_up += time.monotonic() - began
        # The reply goes first, so that its time does not depend on what there is to tell.
        self._next_look = time.monotonic() + LOOK_SECONDS

    def _start(self) -> None:
        if not (destinations := Settings.load(self._origin.home).destinations):
            return
        events, sent, now = _events(self._origin), self._origin.sent(), time.time()
        current = {event.key for event in events}
        if old := [each for each in sent if each.sent_at < now - _KEPT_SECONDS and each.key not in current]:
            self._origin.forget(old)
        # One that hangs must not keep the others waiting every time.
        for destination in sorted(destinations, key=lambda each: self._failures.get(each.id, 0)):
            if self._retry_at.get(destination.id, 0) > time.monotonic():
                continue
            for message in messages_due(destination, events, sent, now):
                counted = Sent(destination.id, _MESSAGE + secrets.token_hex(8), now)
                if self._origin.record([*message.entries(), counted]):
                    self._under_way.append(message)
        if self._under_way:
            self._delivery = _Delivery(self._origin.home, self._under_way)

    def _collect(self, patience: float | None = None) -> None:
        delivery, self._delivery, outcomes = self._delivery, None, []
        if delivery:
            outcomes = delivery.end(delivery.give_up - time.monotonic() if patience is None else patience)
        messages, self._under_way = self._under_way, []
        causes = [*outcomes, _NO_ANSWER]
        for destination, cause in {m.destination: c for m, c in zip(messages, causes, strict=False)}.items():
            self._note(destination, cause)
        for number, message in enumerate(messages):
            if number >= len(outcomes) or outcomes[number]:
                self._origin.forget(message.entries())

    def _note(self, destination: Destination, cause: str) -> None:
        failures = self._failures.pop(destination.id, 0)
        if not cause:
            log_event("notified", destination=destination.name)
            return
        self._failures[destination.id] = failures + 1
        self._retry_at[destination.id] = time.monotonic() + min(_MINUTE * 2**failures, _HOUR)
        log_event("notification_failed", logging.WARNING, destination=destination.name, cause=cause)

    @contextmanager
    def _logged(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._next_look = time.monotonic() + _MINUTE
            if isinstance(error, AliquotError):
                log_event("notification_failed", logging.WARNING, cause=str(error))
            else:
                log_failure("notification_failed", error)
