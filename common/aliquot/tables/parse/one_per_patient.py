"""One row for each patient, chosen by a rule that sees that patient's rows alone."""

import hashlib
import re
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from aliquot.rows import Floats
from aliquot.tables.arrays import Hashes, as_text, mix, per_spelling, to_numpy
from aliquot.tables.parse.cell_rule import MAX_CELL_BYTES
from aliquot.tables.parse.spool import Scratch
from aliquot.tables.read_options import ReadOptions
from aliquot.tables.text_values import MISSING_WORDS, decode, fold

ROWS_A_PASS = 1_500_000

_ENTRY = np.dtype([("high", np.uint64), ("low", np.uint64), ("rank", np.uint64), ("row", np.int64)])
_WHOLE_NUMBER = re.compile(r"0*([0-9]{1,18})(?:[.,]0*)?")
_NO_ID, _NUMBER, _TEXT = 0, 1, 1 << 63


def _normal_id(text: str) -> str:
    """007, 7 and 7.0 are one patient, as are 'ab1' and 'AB1 '. To merge too many is the safe mistake."""
    text = fold(text)
    number = _WHOLE_NUMBER.fullmatch(text)
    return number[1] if number else text


class Patients:
    """Takes the rows in order, then says which to keep.

    A row without an id is never kept: it could be a second row of any patient.
    """

    def __init__(self, options: ReadOptions) -> None:
        self.rows = 0
        self._absent = MISSING_WORDS | {
            _normal_id(code)
            for code in (*options.missing, *options.mapping_for(options.patient_id or "").missing)
        }
        # A database may order one patient's rows by a plan that depends on other patients' rows.
        self._trust_order = options.format != "sql"
        self._entries = Scratch()

    def add(self, ids: pa.Array, codes: Sequence[Floats]) -> NDArray[np.bool_]:
        """Returns which of these rows have an id."""
        keys = per_spelling(as_text(ids), self._keys, _NO_ID)
        entries = np.zeros(len(ids), _ENTRY)
        entries["high"], entries["low"] = keys.T
        entries["row"] = np.arange(self.rows, self.rows + len(ids))
        if not self._trust_order:
            entries["rank"] = mix(entries["low"])
            for column in codes:
                entries["rank"] = mix(entries["rank"] + np.nan_to_num(column, nan=np.inf).view(np.uint64))
        self.rows += len(ids)
        has_id: NDArray[np.bool_] = entries["high"] != _NO_ID
        self._entries.append(_best_of_each(entries[has_id]))
        return has_id

    def kept(self) -> NDArray[np.bool_]:
        """For each row, whether it stands for its patient. Each pass sorts a share of the patients."""
        keep = np.zeros(self.rows, bool)
        passes = -(-self._entries.size // (_ENTRY.itemsize * ROWS_A_PASS))
        for share in range(passes):
            parts = [part[mix(part["low"]) % np.uint64(passes) == share] for part in self._stored()]
            entries = np.concatenate(parts)
            del parts
            keep[_best_of_each(entries)["row"]] = True
        return keep

    def close(self) -> None:
        self._entries.close()

    def _stored(self) -> Iterator[NDArray[np.void]]:
        count, step = self._entries.size // _ENTRY.itemsize, 1 << 17
        for start in range(0, count, step):
            part = np.empty(min(step, count - start), _ENTRY)
            self._entries.read_into(part, start * _ENTRY.itemsize)
            yield part

    def _keys(self, ids: pa.Array) -> Hashes:
        """128 bits for each id."""
        digits = pc.match_substring_regex(ids, r"^[0-9]{1,18}$")
        is_number = to_numpy(digits)
        keys = np.full((len(ids), 2), _NUMBER, np.uint64)
        keys[is_number, 1] = to_numpy(ids.filter(digits).cast(pa.uint64()))
        absent_numbers = [int(code) for code in self._absent if _WHOLE_NUMBER.fullmatch(code)]
        keys[is_number & np.isin(keys[:, 1], np.array(absent_numbers, np.uint64)), 0] = _NO_ID
        others = [self._key(cell) for cell in ids.filter(pc.invert(digits)).to_pylist()]
        keys[~is_number] = np.array(others, np.uint64).reshape(-1, 2)
        return keys

    def _key(self, cell: bytes) -> tuple[int, int]:
        text = _normal_id(decode(cell.strip()[:MAX_CELL_BYTES]))
        if text in self._absent:
            return _NO_ID, 0
        if _WHOLE_NUMBER.fullmatch(text):
            return _NUMBER, int(text)
        digest = hashlib.blake2b(text.encode(), digest_size=16).digest()
        return int.from_bytes(digest[:8]) | _TEXT, int.from_bytes(digest[8:])


def _best_of_each(entries: NDArray[np.void]) -> NDArray[np.void]:
    """Each patient's entry of least rank; of equals, the earliest."""
    entries = entries[np.lexsort((entries["rank"], entries["low"], entries["high"]))]
    is_first = np.ones(len(entries), bool)
    is_first[1:] = (entries["high"][1:] != entries["high"][:-1]) | (entries["low"][1:] != entries["low"][:-1])
    return entries[is_first]
