"""Waiting, retrying and stopping."""

import random
import signal
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager

_MAX_RETRY_SECONDS = 300
_stop_asked = _stop_deferred = False

RoundKey = tuple[str, int]


class Stop(BaseException):
    """SIGTERM or Ctrl-C. Open transactions roll back, and a draw that was not committed is forgotten."""


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    global _stop_asked

    def stop(*_: object) -> None:
        global _stop_asked
        is_first, _stop_asked = not _stop_asked, True
        if not (is_first and _stop_deferred):
            raise Stop

    before = {number: signal.signal(number, stop) for number in (signal.SIGTERM, signal.SIGINT)}
    try:
        yield
    finally:
        _stop_asked = False
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def deferring_stop() -> Iterator[None]:
    """A first signal waits for the next `heed_stop`. A second one stops at once."""
    global _stop_deferred
    _stop_deferred = True
    try:
        yield
    finally:
        _stop_deferred = False


def heed_stop() -> None:
    """The handler's own exception is lost if it lands in a destructor or a C callback."""
    if _stop_asked:
        raise Stop


def sleep_until(moment: float) -> None:
    """On the monotonic clock."""
    heed_stop()
    time.sleep(max(0.0, moment - time.monotonic()))


def backoff(failures: int, *, first: float, longest: float) -> float:
    """Doubling, with jitter so that sites do not all return at once."""
    return min(longest, first * 2.0 ** min(failures, 20)) * random.uniform(0.5, 1)


class Retries:
    """Rounds that are left alone for a while, longer each time."""

    def __init__(self) -> None:
        self._failures: dict[RoundKey, int] = {}
        self._due: dict[RoundKey, float] = {}

    def postpone(self, key: RoundKey) -> None:
        failures = self._failures[key] = self._failures.get(key, 0) + 1
        self._due[key] = time.monotonic() + backoff(failures, first=0.5, longest=_MAX_RETRY_SECONDS)

    def take_if_due(self, key: RoundKey) -> bool:
        if self._due.get(key, 0.0) > time.monotonic():
            return False
        self._due.pop(key, None)
        return True

    def keep_only(self, keys: Collection[RoundKey]) -> None:
        self._failures = {key: count for key, count in self._failures.items() if key in keys}
        self._due = {key: due for key, due in self._due.items() if key in keys}

    @property
    def seconds_to_next(self) -> float:
        return min(self._due.values(), default=float("inf")) - time.monotonic()
