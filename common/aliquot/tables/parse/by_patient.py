"""Bringing each patient's rows together in bounded memory, and choosing among them."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from aliquot.rows import Floats, Integers
from aliquot.tables.arrays import Hashes, mix, to_numpy
from aliquot.tables.parse.ids import Keys
from aliquot.tables.parse.spool import BatchStore

SHARE_BYTES = 32 << 20

_ODD = np.uint64(0x9E3779B97F4A7C15)


class ByPatient:
    """Takes rows in any order, and gives them back in shares that each hold whole patients."""

    def __init__(self) -> None:
        self._store = BatchStore()
        self.rows = 0

    def add(self, keys: Keys, columns: Mapping[str, pa.Array | NDArray[Any]]) -> None:
        if len(keys):
            self._store.append(pa.record_batch({"high": keys[:, 0], "low": keys[:, 1], **columns}))
            self.rows += len(keys)

    def shares(self, max_rows: int | None = None) -> Iterator[tuple[Keys, pa.RecordBatch]]:
        count = max(-(-self._store.size // SHARE_BYTES), -(-self.rows // max_rows) if max_rows else 0)
        if count == 1:
            yield _with_keys(list(self._store))
            return
        with closing(BatchStore()) as dealt:
            pieces: list[list[int]] = [[] for _ in range(count)]
            for batch in self._large_batches():
                shares = (mix(to_numpy(batch["low"])) % np.uint64(count)).astype(np.min_scalar_type(count))
                ends = np.cumsum(np.bincount(shares, minlength=count))
                for share, rows in enumerate(np.split(np.argsort(shares, kind="stable"), ends[:-1])):
                    if len(rows):
                        pieces[share].append(dealt.append(batch.take(rows)))
            self._store.close()
            for numbers in filter(None, pieces):
                yield _with_keys([dealt[number] for number in numbers])

    def close(self) -> None:
        self._store.close()

    def _large_batches(self) -> Iterator[pa.RecordBatch]:
        held: list[pa.RecordBatch] = []
        size = 0
        for batch in self._store:
            held.append(batch)
            size += batch.nbytes
            if size >= SHARE_BYTES // 4:
                yield pa.concat_batches(held)
                held, size = [], 0
        if held:
            yield pa.concat_batches(held)


def _with_keys(batches: Sequence[pa.RecordBatch]) -> tuple[Keys, pa.RecordBatch]:
    batch = pa.concat_batches(batches)
    return np.column_stack([to_numpy(batch["high"]), to_numpy(batch["low"])]), batch


def digest_rows(columns: Sequence[Floats]) -> Hashes:
    """A number for each row, from its values alone."""
    digests = np.zeros(len(columns[0]), np.uint64)
    for values in columns:
        # NaN and zero each have several bit patterns.
        digests = mix(digests + _ODD + np.fmax(values + 0.0, -np.inf).view(np.uint64))
    return digests


class Grouping:
    """The patients of one share. Its methods number the rows, and take their values, as `order` has them."""

    def __init__(self, keys: Keys, digests: Hashes) -> None:
        """`digests` must cover everything by which a patient's rows will be told apart."""
        self.order = _sorted_rows(keys, digests)
        """The share's rows, with each patient's together."""
        high, low, digests = keys[self.order, 0], keys[self.order, 1], digests[self.order]
        is_first = _changes(high) | _changes(low)
        self.rows: Integers = np.arange(len(keys))
        self.patients = np.cumsum(is_first) - 1
        """For each row, its patient's number."""
        self.count = int(is_first.sum())
        # Equal rows are numbered and draw a lot each, or a patient's rare values would win too often.
        copies = self.rows - np.maximum.accumulate(self.rows * (is_first | _changes(digests)))
        self._lots = mix(mix(mix(mix(high) + low) + digests) + _ODD * copies.astype(np.uint64))

    def firsts(self, rows: Integers) -> Integers:
        """One row of each patient who has any here."""
        return rows[_changes(self.patients[rows])]

    def least(self, rows: Integers, values: NDArray[Any]) -> Integers:
        """Of each patient's rows here, those with the least value. No value may be NaN."""
        values = values[rows]
        if (values == values[:1]).all():
            return rows
        starts = np.flatnonzero(_changes(self.patients[rows]))
        least = np.repeat(np.minimum.reduceat(values, starts), np.diff(starts, append=len(rows)))
        chosen: Integers = rows[values == least]
        return chosen

    def by_lot(self, rows: Integers) -> Integers:
        """One of each patient's rows here, by a hash of the id and the row: the same at every read."""
        return self.firsts(self.least(rows, self._lots))

    def differing(self, rows: Integers, values: NDArray[Any]) -> Integers:
        """The rows here whose patient has more than one value among them."""
        patients, differs = self.patients[rows], np.zeros(self.count, bool)
        differs[patients[_changes(values[rows]) & ~_changes(patients)]] = True
        chosen: Integers = rows[differs[patients]]
        return chosen


def _sorted_rows(keys: Keys, digests: Hashes) -> Integers:
    """With each patient's rows together, and among those the rows of equal digest."""
    rows = np.argsort(keys[:, 1])
    high, is_first, digests_by_id = keys[rows, 0], _changes(keys[rows, 1]), digests[rows]
    # Sorting by one number is three times as fast: the patient's, followed by as much of the digest as fits.
    bits = np.uint64(len(rows).bit_length())
    numbers = np.cumsum(is_first, dtype=np.uint64) << (np.uint64(64) - bits) | digests_by_id >> bits
    order = np.argsort(numbers, kind="stable")
    is_blurred = _changes(digests_by_id[order]) & ~_changes(numbers[order])
    if is_blurred.any() or (_changes(high) & ~is_first).any():
        return np.lexsort((digests, keys[:, 1], keys[:, 0]))
    return rows[order]


def _changes(values: NDArray[Any]) -> NDArray[np.bool_]:
    """True where a run of equal values starts."""
    starts = np.ones(len(values), bool)
    starts[1:] = values[1:] != values[:-1]
    return starts
