"""Moving cells between Python, Arrow and NumPy, in ways that no cell's value can make fail."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from aliquot.rows import Floats
from aliquot.tables.text_values import spell

Hashes = NDArray[np.uint64]

_BYTES = (pa.binary(), pa.large_binary())
_TICKS_A_DAY = {"s": 86_400, "ms": 86_400 * 10**3, "us": 86_400 * 10**6, "ns": 86_400 * 10**9}
_FIRST_DAY, _LAST_DAY = np.datetime64("0001-01-01"), np.datetime64("9999-12-31")


def is_text(kind: pa.DataType) -> bool:
    return kind in (pa.binary(), pa.large_binary(), pa.string(), pa.large_string())


def from_values(values: Iterable[object]) -> pa.Array:
    """Python values of any mix of types, as text. No type is inferred from other rows."""
    return pa.array([spell(value) for value in values], pa.large_binary())


def to_numpy(array: pa.Array) -> NDArray[Any]:
    values: NDArray[Any] = array.to_numpy(zero_copy_only=False)
    return values


def to_floats(array: pa.Array) -> Floats:
    """A copy that may be written to, with NaN for null."""
    values: Floats = array.to_numpy(zero_copy_only=False, writable=True)
    return values


def offsets(cells: pa.Array) -> NDArray[Any]:
    """Where each cell of text starts in its buffer, and where the last one ends."""
    width = np.int32 if cells.type in (pa.binary(), pa.string()) else np.int64
    if not len(cells):
        return np.zeros(1, width)
    return np.frombuffer(cells.buffers()[1], width, cells.offset + len(cells) + 1)[cells.offset :]


def _is_one_byte_each(cells: pa.Array) -> bool:
    starts = offsets(cells)
    return bool(starts[-1] - starts[0] == len(cells) and np.diff(starts).all())


def lengths(cells: pa.Array) -> NDArray[Any]:
    """The bytes in each cell of text."""
    return np.diff(offsets(cells))


def filter_cells(cells: pa.Array, keep: NDArray[Any]) -> pa.Array:
    try:
        return cells.filter(keep)
    except pa.ArrowNotImplementedError:
        # Arrow cannot filter views of text.
        return as_text(cells).filter(keep)


def per_spelling(cells: pa.Array, read: Callable[[pa.Array], NDArray[Any]], if_null: object) -> NDArray[Any]:
    """Apply `read` to each distinct cell once."""
    if len(cells) and not cells.null_count and cells.type in _BYTES and _is_one_byte_each(cells):
        # Flags such as 0 and 1 are common, and need no hashing.
        content = np.frombuffer(cells.buffers()[2], np.uint8, len(cells), offsets(cells)[0]).astype(np.intp)
        is_present = np.bincount(content) > 0
        results = read(pa.array([bytes([byte]) for byte in np.flatnonzero(is_present)], cells.type))
        return results.take(np.cumsum(is_present) - 1, axis=0).take(content, axis=0)
    encoded = cells.dictionary_encode()
    results = read(encoded.dictionary)
    indices = encoded.indices
    if cells.null_count:
        results = np.concatenate([results, np.full((1, *results.shape[1:]), if_null, results.dtype)])
        indices = indices.fill_null(len(results) - 1)
    return results.take(to_numpy(indices), axis=0)


def as_text(cells: pa.Array) -> pa.Array:
    """Cells of any Arrow type as bytes, spelled so that no setting changes how typed values read."""
    kind, types = cells.type, pa.types
    if kind in _BYTES:
        return cells
    if types.is_dictionary(kind):
        return as_text(cells.dictionary).take(cells.indices)
    if isinstance(kind, pa.BaseExtensionType):
        return as_text(cells.storage)
    if is_text(kind) or kind in (pa.string_view(), pa.binary_view()) or types.is_fixed_size_binary(kind):
        return cells.cast(pa.large_binary())
    if types.is_integer(kind) or types.is_boolean(kind) or types.is_null(kind):
        return cells.cast(pa.large_string()).cast(pa.large_binary())
    if types.is_timestamp(kind) or types.is_date(kind):
        return _dates_as_text(cells)
    if types.is_floating(kind) or types.is_decimal(kind):
        if types.is_floating(kind) and not types.is_float64(kind):
            # By way of text, a 32-bit 0.1 stays 0.1.
            cells = cells.cast(pa.float32()).cast(pa.string()).cast(pa.float64())
        encoded = cells.dictionary_encode() if types.is_floating(kind) else None
        if encoded is None:
            return from_values(cells.to_pylist())
        return from_values(encoded.dictionary.to_pylist()).take(encoded.indices)
    return from_values(f"<{kind}>" if valid else None for valid in to_numpy(cells.is_valid()))


def _dates_as_text(cells: pa.Array) -> pa.Array:
    if pa.types.is_timestamp(cells.type):
        ticks_a_day = _TICKS_A_DAY[cells.type.unit]
        cells = pc.local_timestamp(cells) if cells.type.tz else cells
    else:
        ticks_a_day = 1 if pa.types.is_date32(cells.type) else _TICKS_A_DAY["ms"]
    ticks = to_numpy(cells.view(pa.int32() if ticks_a_day == 1 else pa.int64()).fill_null(0))
    days = np.clip(ticks.astype(np.int64) // ticks_a_day, _FIRST_DAY.astype(int), _LAST_DAY.astype(int))
    dates = pa.array(days.astype(np.int32), mask=to_numpy(cells.is_null())).cast(pa.date32())
    return dates.cast(pa.large_string()).cast(pa.large_binary())


def mix(values: Hashes) -> Hashes:
    """The SplitMix64 finaliser: scatters bits, and keeps 0 as 0."""
    values = (values ^ (values >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return values ^ (values >> np.uint64(31))
