"""An export's Medication resources, which count as vocabulary."""

import marshal
import sqlite3
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from aliquot.cohorts.fhir.elements import Version
from aliquot.cohorts.fhir.records import Codings
from aliquot.errors import TableError


class Medications:
    """Some exports have one for every order, so they move to disk as they grow."""

    def __init__(self) -> None:
        # With no name, SQLite uses a temporary file that it unlinks at once.
        self._database = sqlite3.connect("", check_same_thread=False)
        self._run("CREATE TABLE medication (key INTEGER, entry BLOB, PRIMARY KEY (key, entry)) WITHOUT ROWID")
        self.codings = lru_cache(1 << 14)(self._codings)

    def add(self, key: int, version: Version, codings: Codings, parts: list[int]) -> None:
        self._run(
            "INSERT OR IGNORE INTO medication VALUES (?, ?)", key, marshal.dumps((version, codings, parts))
        )

    def close(self) -> None:
        self._database.close()

    def _codings(self, key: int) -> Codings | None:
        """With those of the Medications that it is mixed from. None if the export lacks it."""
        if not (entries := self._newest(key)):
            return None
        parts = {part for _, _, keys in entries for part in keys}
        entries += [entry for part in parts for entry in self._newest(part)]
        return tuple(coding for _, codings, _ in entries for coding in codings)

    def _newest(self, key: int) -> list[tuple[Version, Codings, list[int]]]:
        rows = self._run("SELECT entry FROM medication WHERE key = ?", key)
        entries = [marshal.loads(entry) for (entry,) in rows]
        newest = max((entry[0] for entry in entries), default=None)
        return [entry for entry in entries if entry[0] == newest]

    def _run(self, statement: str, *values: object) -> Sequence[Any]:
        try:
            return self._database.execute(statement, values).fetchall()
        except sqlite3.OperationalError:
            raise TableError(
                "Cannot keep the export's Medications in a temporary file. Free some space, or point TMPDIR "
                "at a larger disk."
            ) from None
