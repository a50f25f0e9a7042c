"""Rows parsed once and kept compactly, for samplers that make several passes."""

import tempfile
import threading
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from aliquot import limits
from aliquot.errors import TableError
from aliquot.rows import Floats, batch_rows
from aliquot.study import Column

MEMORY_BYTES = 48 << 20


class Scratch:
    """Bytes in memory while they are few, then in a nameless file that only its owner can read."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(MEMORY_BYTES)  # noqa: SIM115 (closed by `close`)
        self._lock = threading.Lock()
        self.size = 0

    def append(self, array: NDArray[Any]) -> None:
        try:
            self._file.seek(self.size)
            self.size += self._file.write(array.view(np.uint8).data)
            self._file.flush()
        except OSError as error:
            raise TableError(
                f"Cannot keep the table's rows in {tempfile.gettempdir()}: {error.strerror}. "
                "Free some space there, or point TMPDIR at a larger disk."
            ) from None

    def read_into(self, array: NDArray[Any], offset: int) -> None:
        with self._lock:
            self._file.seek(offset)
            self._file.readinto(array.view(np.uint8).data)

    def close(self) -> None:
        try:
            self._file.close()
        except OSError:
            # Closing flushes again what `append` has already failed to write, and reported.
            return


class BatchStore:
    """Arrow batches of one schema, kept in a `Scratch`."""

    def __init__(self) -> None:
        self._scratch = Scratch()
        self._offsets = [0]
        self._schema = pa.schema([])

    @property
    def size(self) -> int:
        return self._scratch.size

    def append(self, batch: pa.RecordBatch) -> int:
        """Returns the batch's number."""
        self._schema = batch.schema
        self._scratch.append(np.frombuffer(batch.serialize(), np.uint8))
        self._offsets.append(self.size)
        return len(self._offsets) - 2

    def __getitem__(self, number: int) -> pa.RecordBatch:
        content = np.empty(self._offsets[number + 1] - self._offsets[number], np.uint8)
        self._scratch.read_into(content, self._offsets[number])
        return pa.ipc.read_record_batch(pa.py_buffer(content), self._schema)

    def __iter__(self) -> Iterator[pa.RecordBatch]:
        return (self[number] for number in range(len(self._offsets) - 1))

    def close(self) -> None:
        self._scratch.close()


def _storage_type(column: Column) -> np.dtype[Any]:
    """The smallest type that holds the column's codes. An integer type's least value stands for NaN."""
    if column.is_whole:
        for kind in (np.int8, np.int16, np.int32):
            if np.iinfo(kind).min < column.lower and column.upper <= np.iinfo(kind).max:
                return np.dtype(kind)
    return np.dtype(np.float64)


class Spool:
    """`Rows`, once `finish` has been called. Batch sizes depend on the counts of rows and columns alone."""

    def __init__(self, columns: Sequence[Column], width: int = 0) -> None:
        """`width` counts a row's columns, where more are computed from each batch."""
        self.count = 0
        self._step = batch_rows(width or len(columns))
        self._pending = [np.empty(self._step, _storage_type(column)) for column in columns]
        self._scratch = Scratch()

    def append(self, columns: Sequence[Floats]) -> None:
        """Add rows of legal codes, given column by column."""
        done, total = 0, len(columns[0])
        if self.count + total > limits.MAX_TABLE_ROWS:
            raise TableError(
                f"The table has more than the limit of {limits.MAX_TABLE_ROWS:,} rows. Split it."
            )
        while done < total:
            held = self.count % self._step
            size = min(total - done, self._step - held)
            for pending, column in zip(self._pending, columns, strict=True):
                codes = column[done : done + size]
                is_float = pending.dtype.kind == "f"
                pending[held : held + size] = (
                    codes if is_float else np.fmax(codes, np.iinfo(pending.dtype).min)
                )
            done, self.count = done + size, self.count + size
            if self.count % self._step == 0:
                self._store(self._step)

    def finish(self) -> None:
        self._store(self.count % self._step)

    def batches(self) -> Iterator[Floats]:
        offset = 0
        for start in range(0, self.count, self._step):
            batch = np.empty((min(self._step, self.count - start), len(self._pending)), order="F")
            for codes, pending in zip(batch.T, self._pending, strict=True):
                stored: NDArray[Any] = (
                    codes if pending.dtype.kind == "f" else np.empty(len(codes), pending.dtype)
                )
                self._scratch.read_into(stored, offset)
                offset += stored.nbytes
                if stored is not codes:
                    codes[:] = stored
                    codes[stored == np.iinfo(stored.dtype).min] = np.nan
            batch.flags.writeable = False
            yield batch

    def close(self) -> None:
        self._scratch.close()

    def _store(self, size: int) -> None:
        for pending in self._pending:
            self._scratch.append(pending[:size])
