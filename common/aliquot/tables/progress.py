"""Letting a command watch the reads that it causes. By default nobody does, so a daemon logs nothing."""

from collections.abc import Callable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from aliquot.tables.parse.tally import Tally

_Part = TypeVar("_Part", bound=Sized)


@dataclass
class Watcher:
    on_rows: Callable[[int], None]
    """Is given the rows read so far in each pass over a table."""
    tally: "Tally | None" = None
    """Of the latest read."""


WATCHER: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


@contextmanager
def watching(on_rows: Callable[[int], None]) -> Iterator[Watcher]:
    watcher = Watcher(on_rows)
    token = WATCHER.set(watcher)
    try:
        yield watcher
    finally:
        WATCHER.reset(token)


def counted(chunks: Iterator[_Part]) -> Iterator[_Part]:
    rows = 0
    for chunk in chunks:
        rows += len(chunk)
        if watcher := WATCHER.get():
            watcher.on_rows(rows)
        yield chunk
