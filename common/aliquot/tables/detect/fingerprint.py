"""A digest of a table's rows that survives re-saving, renaming columns, and re-ordering rows or columns."""

import datetime as dt
import hashlib
import re
import zlib
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from aliquot.rows import Floats
from aliquot.tables.arrays import Hashes, as_text, mix, per_spelling, to_floats, to_numpy
from aliquot.tables.text_values import BOOLEAN_WORDS, MISSING_WORDS, decode, fold, parse_number

_MIDNIGHT = re.compile(rf"[t ]{dt.time.min}$")
_ROW_NUMBERS = re.compile(r"|unnamed: \d+|__index_level_\d+__")


class Fingerprint:
    """Guards against mistakes, not against a steward who sets out to get round it."""

    def __init__(self, names: Sequence[str]) -> None:
        self._places = [place for place, name in enumerate(names) if not _ROW_NUMBERS.fullmatch(fold(name))]
        self._total = self._rows = 0

    def add(self, columns: Sequence[pa.Array]) -> None:
        rows = np.zeros(len(columns[0]), np.uint64)
        for place in self._places:
            cells = columns[place]
            if pa.types.is_float64(cells.type):
                rows += _hash_numbers(to_floats(cells))
            else:
                rows += per_spelling(as_text(cells), _hash_spellings, 0)
        self._total = (self._total + int(mix(rows).sum())) % 2**64
        self._rows += int(np.count_nonzero(rows))

    def digest(self) -> str | None:
        return hashlib.sha256(f"{self._rows}:{self._total}".encode()).hexdigest() if self._rows else None


def _hash_numbers(numbers: Floats) -> Hashes:
    # Single precision forgives the last digits, which programs round differently.
    with np.errstate(all="ignore"):
        bits = (numbers.astype(np.float32) + np.float32(0)).view(np.uint32)
    return np.where(np.isnan(numbers), np.uint64(0), mix(bits + np.uint64(1 << 32)))


def _hash_spellings(spellings: pa.Array) -> Hashes:
    plain = pc.match_substring_regex(spellings, r"^-?[0-9]{1,30}(?:[.,][0-9]{1,30})?$")
    numbers = pc.replace_substring(spellings.filter(plain), ",", ".").cast(pa.float64())
    is_plain = to_numpy(plain)
    values, checksums = np.full(len(spellings), np.nan), np.zeros(len(spellings), np.uint64)
    values[is_plain] = to_floats(numbers)
    others = spellings.filter(pc.invert(plain)).to_pylist()
    for place, cell in zip(np.flatnonzero(~is_plain).tolist(), others, strict=True):
        text = fold(decode(cell[:1_000]))
        number = BOOLEAN_WORDS.get(text, parse_number(text, "point"))
        if number is not None:
            values[place] = number
        elif text not in MISSING_WORDS:
            checksums[place] = zlib.crc32(_MIDNIGHT.sub("", text).encode())
    return _hash_numbers(values) + mix(checksums)
