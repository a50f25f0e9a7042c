"""What must be kept until the whole export has been read. Both stores move to disk as they grow."""

import marshal
import sqlite3
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from itertools import groupby
from operator import itemgetter
from typing import Any

import numpy as np
import pyarrow as pa

from aliquot.cohorts.facts import keys_of
from aliquot.cohorts.fhir.elements import Version
from aliquot.cohorts.fhir.records import Codings, Person, Record
from aliquot.errors import TableError
from aliquot.tables.parse.by_patient import ByPatient

BATCH_RECORDS = 50_000


class Charts:
    """Takes records in any order, and gives each patient's together."""

    def __init__(self) -> None:
        self._stored = ByPatient()
        self._pending: defaultdict[str, list[tuple[Any, ...]]] = defaultdict(list)
        self._count = 0

    def add(self, patient: str, record: Person | Record) -> None:
        self._pending[patient].append(tuple(record))
        self._count += 1
        if self._count >= BATCH_RECORDS:
            self._store()

    def __iter__(self) -> Iterator[tuple[str, list[Person], list[Record]]]:
        self._store()
        for keys, share in self._stored.shares():
            order = np.lexsort(keys.T)
            parts = map(marshal.loads, share["part"].take(order).to_pylist())
            for patient, own in groupby(parts, itemgetter(0)):
                rows = [row for _, part in own for row in part]
                # A Record starts with its type, and a Person with its version.
                people = [Person._make(row) for row in rows if type(row[0]) is not str]
                yield patient, people, [row for row in rows if type(row[0]) is str]

    def close(self) -> None:
        self._stored.close()

    def _store(self) -> None:
        parts = pa.array(map(marshal.dumps, self._pending.items()), pa.large_binary())
        self._stored.add(keys_of(list(self._pending)), {"part": parts})
        self._pending, self._count = defaultdict(list), 0


class Medications:
    """The export's Medication resources, which count as vocabulary. Some exports have one for every order."""

    def __init__(self) -> None:
        # With no name, SQLite uses a temporary file that it unlinks at once.
        self._database = sqlite3.connect("", check_same_thread=False)
        self._database.execute("CREATE TABLE medication (id BLOB, entry BLOB)")
        self._database.execute("CREATE INDEX by_id ON medication (id)")
        self.codings = lru_cache(1 << 14)(self._codings)

    def add(self, medication: str, version: Version, codings: Codings, parts: list[str]) -> None:
        row = medication.encode(errors="surrogatepass"), marshal.dumps((version, codings, parts))
        with _disk_errors():
            self._database.execute("INSERT INTO medication VALUES (?, ?)", row)

    def close(self) -> None:
        self._database.close()

    def _codings(self, medication: str) -> Codings | None:
        """With those of the Medications that it is mixed from. None if the export lacks it."""
        if not (entries := self._newest(medication)):
            return None
        parts = {part for _, _, names in entries for part in names}
        entries += [entry for part in parts for entry in self._newest(part)]
        return tuple(coding for _, codings, _ in entries for coding in codings)

    def _newest(self, medication: str) -> list[tuple[Version, Codings, list[str]]]:
        key = medication.encode(errors="surrogatepass")
        with _disk_errors():
            rows = self._database.execute(
                "SELECT DISTINCT entry FROM medication WHERE id = ?", (key,)
            ).fetchall()
        entries = [marshal.loads(entry) for (entry,) in rows]
        newest = max((entry[0] for entry in entries), default=None)
        return [entry for entry in entries if entry[0] == newest]


@contextmanager
def _disk_errors() -> Iterator[None]:
    try:
        yield
    except sqlite3.OperationalError:
        raise TableError(
            "Cannot keep the export's Medications in a temporary file. Free some space, or point TMPDIR at a "
            "larger disk."
        ) from None
