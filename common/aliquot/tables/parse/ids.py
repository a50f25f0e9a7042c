"""Patient ids as keys of 128 bits, the same for every spelling of an id."""

import hashlib
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from aliquot.tables.arrays import as_text, per_spelling, to_numpy
from aliquot.tables.parse.cell_rule import MAX_CELL_BYTES
from aliquot.tables.read_options import ReadOptions
from aliquot.tables.text_values import MISSING_WORDS, decode, fold

Keys = NDArray[np.uint64]
"""Two columns, and a row for each id."""

_WHOLE_NUMBER = re.compile(r"0*([0-9]{1,18})(?:[.,]0*)?")
_NO_ID, _NUMBER, _TEXT = 0, 1, 1 << 63


def has_id(keys: Keys) -> NDArray[np.bool_]:
    found: NDArray[np.bool_] = keys[:, 0] != _NO_ID
    return found


def packed(keys: Keys) -> NDArray[np.bytes_]:
    """One value for each key, to sort and search by."""
    return np.ascontiguousarray(keys).view("S16").ravel()


def _normal_id(text: str) -> str:
    """007, 7 and 7.0 are one patient, as are 'ab1' and 'AB1 '. To merge too many is the safe mistake."""
    text = fold(text)
    number = _WHOLE_NUMBER.fullmatch(text)
    return number[1] if number else text


class IdReader:
    def __init__(self, options: ReadOptions) -> None:
        self._absent = MISSING_WORDS | {
            _normal_id(code)
            for code in (*options.missing, *options.mapping_for(options.patient_id or "").missing)
        }

    def keys(self, ids: pa.Array) -> Keys:
        ids = as_text(ids)
        digits = pc.match_substring_regex(ids, r"^[0-9]{1,18}$").fill_null(False)
        is_number = to_numpy(digits)
        keys = np.full((len(ids), 2), _NUMBER, np.uint64)
        keys[is_number, 1] = to_numpy(ids.filter(digits).cast(pa.uint64()))
        absent_numbers = [int(code) for code in self._absent if _WHOLE_NUMBER.fullmatch(code)]
        keys[is_number & np.isin(keys[:, 1], np.array(absent_numbers, np.uint64)), 0] = _NO_ID
        keys[~is_number] = per_spelling(ids.filter(pc.invert(digits)), self._each_key, _NO_ID)
        return keys

    def _each_key(self, ids: pa.Array) -> Keys:
        return np.array([self._key(cell) for cell in ids.to_pylist()], np.uint64).reshape(-1, 2)

    def _key(self, cell: bytes) -> tuple[int, int]:
        text = _normal_id(decode(cell.strip()[:MAX_CELL_BYTES]))
        if text in self._absent:
            return _NO_ID, 0
        if _WHOLE_NUMBER.fullmatch(text):
            return _NUMBER, int(text)
        digest = hashlib.blake2b(text.encode(), digest_size=16).digest()
        return int.from_bytes(digest[:8]) | _TEXT, int.from_bytes(digest[8:])
