"""SQLite has one writer at a time, so the calls that wait for it share a transaction and a sync."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import sqlalchemy as sa

from aliquot_server.store.database import Connection, Database, explained
from aliquot_server.store.statement import execute_on_sqlite

Result = TypeVar("Result")
_Job = tuple[Callable[[Connection], Any], asyncio.Future[Any]]
_Outcome = tuple[Any, Exception | None]
MAX_GROUP = 64
_GATHER_SECONDS = 0.02


class GroupCommit:
    def __init__(self, database: Database) -> None:
        self._database, self._thread = database, ThreadPoolExecutor(1)
        self._waiting: list[_Job] = []
        self._writing: asyncio.Task[None] | None = None

    async def write(self, work: Callable[[Connection], Result]) -> Result:
        """Returns once the work is durable. Work that raises leaves nothing, and spoils no other's."""
        done: asyncio.Future[Result] = asyncio.get_running_loop().create_future()
        self._waiting.append((work, done))
        if self._writing is None or self._writing.done():
            self._writing = asyncio.create_task(self._write_all())
        return await done

    async def _write_all(self) -> None:
        while self._waiting:
            group, self._waiting = self._waiting[:MAX_GROUP], self._waiting[MAX_GROUP:]
            try:
                outcomes = await asyncio.get_running_loop().run_in_executor(self._thread, self._commit, group)
            except Exception as error:
                outcomes = [(None, error)] * len(group)
            for (_, done), (result, failure) in zip(group, outcomes, strict=True):
                if done.cancelled():
                    continue
                if failure is None:
                    done.set_result(result)
                else:
                    done.set_exception(failure)
            if 1 < len(group) < MAX_GROUP:
                # Others are writing too, and a pause makes the next group larger.
                await asyncio.sleep(_GATHER_SECONDS)

    def _commit(self, group: list[_Job]) -> list[_Outcome]:
        with self._database.write() as connection:
            return [(None, None) if done.cancelled() else _try(work, connection) for work, done in group]


def _try(work: Callable[[Connection], Any], connection: Connection) -> _Outcome:
    execute_on_sqlite(connection, "SAVEPOINT job")
    try:
        outcome: _Outcome = work(connection), None
    except (sa.exc.OperationalError, sa.exc.InternalError):
        # A full or failing disk may have ended the whole transaction.
        raise
    except Exception as error:
        execute_on_sqlite(connection, "ROLLBACK TO job")
        outcome = None, explained(error)
    execute_on_sqlite(connection, "RELEASE job")
    return outcome
