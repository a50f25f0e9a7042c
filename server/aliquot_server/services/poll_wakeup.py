"""Wakes long polls when the database has changed."""

import asyncio


class PollWakeup:
    def __init__(self) -> None:
        self.is_closed = False
        self._generation: int | None = None
        self._next = asyncio.Event()

    def next_news(self) -> asyncio.Event:
        """Take this before reading the database, so that a change in between is not missed."""
        return self._next

    def observe(self, generation: int) -> None:
        if generation != self._generation:
            self._generation = generation
            self._wake()

    def close(self) -> None:
        self.is_closed = True
        self._wake()

    def _wake(self) -> None:
        woken, self._next = self._next, asyncio.Event()
        woken.set()
