"""Synthetic rows as chunks of typed columns. Decoding checks every cell against the study."""

import hashlib
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from google.protobuf.message import DecodeError
from numpy.typing import NDArray

from aliquot import limits
from aliquot.errors import SampleError
from aliquot.rows import Floats
from aliquot.study import Column, Study
from aliquot.wire.v1 import sample_pb2

_WIRE_TYPES: dict[str, np.dtype[Any]] = {
    "integer": np.dtype("<i8"),
    "real": np.dtype("<f8"),
    "boolean": np.dtype("u1"),
    "category": np.dtype("<u2"),
    "date": np.dtype("<i4"),
}
_FRAMING_BYTES = 16


def rows_per_chunk(study: Study) -> int:
    bits = sum(8 * _WIRE_TYPES[column.type].itemsize + 1 for column in study.columns)
    return 8 * (limits.MAX_CHUNK_BYTES - _FRAMING_BYTES * (len(study.columns) + 1)) // bits


def encode_chunks(study: Study, values: Floats) -> Iterator[bytes]:
    """Serialise legal codes."""
    step = rows_per_chunk(study)
    for start in range(0, len(values), step):
        part = values[start : start + step]
        chunk = sample_pb2.Chunk(rows=len(part))
        for column, cells in zip(study.columns, part.T, strict=True):
            missing = np.isnan(cells)
            chunk.columns.add(
                values=np.where(missing, 0, cells).astype(_WIRE_TYPES[column.type]).tobytes(),
                missing=np.packbits(missing).tobytes() if missing.any() else b"",
            )
        yield chunk.SerializeToString(deterministic=True)


def decode_chunk(study: Study, content: bytes) -> Floats:
    if len(content) > limits.MAX_CHUNK_BYTES:
        raise SampleError(f"A chunk is larger than the limit of {limits.MAX_CHUNK_BYTES:,} bytes. Split it.")
    try:
        chunk = sample_pb2.Chunk.FromString(content)
    except DecodeError:
        raise SampleError("A chunk cannot be decoded. Send it with `aliquot site run`.") from None
    if len(chunk.columns) != len(study.columns):
        raise SampleError(f"A chunk has {len(chunk.columns)} columns and the study has {len(study.columns)}.")
    if chunk.rows == 0:
        raise SampleError("A chunk has no rows. Leave it out.")
    with np.errstate(invalid="ignore"):
        decoded = [
            _decode_column(*each, chunk.rows) for each in zip(study.columns, chunk.columns, strict=True)
        ]
    codes = np.array([codes for codes, _ in decoded]).T
    legal = (codes >= [column.lower for column in study.columns]) & (
        codes <= [column.upper for column in study.columns]
    )
    for place, (_, missing) in enumerate(decoded):
        if missing is not None:
            legal[missing, place] = codes[missing, place] == 0
            codes[missing, place] = np.nan
    if not legal.all():
        raise _broken(
            study.columns[int(legal.all(axis=0).argmin())], "has a value outside its bounds or levels"
        )
    return codes


def _decode_column(
    column: Column, cells: sample_pb2.ColumnCells, rows: int
) -> tuple[Floats, NDArray[np.bool_] | None]:
    """The column's codes, and which of them are missing if any is."""
    wire_type, content, mask = _WIRE_TYPES[column.type], cells.values, cells.missing
    if len(content) != rows * wire_type.itemsize or len(mask) not in (0, (rows + 7) // 8):
        raise _broken(column, f"does not hold {rows:,} {column.type} cells")
    if mask and not column.nullable:
        raise _broken(column, "has a missing cell but is not nullable")
    missing = np.unpackbits(np.frombuffer(mask, np.uint8), count=rows).astype(bool) if mask else None
    return np.frombuffer(content, wire_type).astype(np.float64), missing


def _broken(column: Column, how: str) -> SampleError:
    return SampleError(f"The rows break the study's schema: column {column.name!r} {how}.")


class SampleDigest:
    """SHA-256 over chunks, each preceded by its length."""

    def __init__(self, chunks: Iterable[bytes] = ()) -> None:
        self._hash = hashlib.sha256()
        for chunk in chunks:
            self.add(chunk)

    def add(self, chunk: bytes) -> None:
        self._hash.update(len(chunk).to_bytes(4))
        self._hash.update(chunk)

    def hex(self) -> str:
        return self._hash.hexdigest()
