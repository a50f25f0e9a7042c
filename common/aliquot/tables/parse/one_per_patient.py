"""One row for each patient, chosen from that patient's rows alone, whatever their order."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from aliquot.rows import Floats
from aliquot.tables.arrays import to_numpy
from aliquot.tables.parse.by_patient import ByPatient, Grouping, digest_rows
from aliquot.tables.parse.ids import IdReader, Keys, has_id
from aliquot.tables.read_options import ReadOptions

ROWS_A_PASS = 1_500_000


class Patients:
    """Takes the rows, then says which to keep: each patient's of least rank, and of equals one by lot.

    The lot sees the id and the study's values. The file's other columns stay out of it, since one may
    number the rows, and so change with other patients' rows.
    """

    def __init__(self, options: ReadOptions) -> None:
        self.rows = 0
        self.tied = 0
        """After `kept`, the patients whose row was chosen by lot."""
        self._ids = IdReader(options)
        self._entries = ByPatient()

    def add(self, ids: pa.Array, codes: Sequence[Floats]) -> NDArray[np.bool_]:
        """Returns which of these rows have an id."""
        keys = self._ids.keys(ids)
        self.add_ranked(keys, codes, np.zeros(len(keys)))
        return has_id(keys)

    def add_ranked(self, keys: Keys, values: Sequence[Floats], ranks: Floats) -> None:
        rows = np.flatnonzero(has_id(keys))
        entries = {
            "rank": ranks[rows],
            "digest": digest_rows([ranks, *values])[rows],
            "row": self.rows + rows,
        }
        self._entries.add(keys if len(rows) == len(keys) else keys[rows], entries)
        self.rows += len(keys)

    def kept(self) -> NDArray[np.bool_]:
        """For each row, whether it stands for its patient. Call it once, after the last row."""
        keep = np.zeros(self.rows, bool)
        for keys, entries in self._entries.shares(ROWS_A_PASS):
            grouping = Grouping(keys, to_numpy(entries["digest"]))
            ranks, places = (to_numpy(entries[name])[grouping.order] for name in ("rank", "row"))
            best = grouping.least(grouping.rows, ranks)
            self.tied += int(np.count_nonzero(np.bincount(grouping.patients[best]) > 1))
            keep[places[grouping.by_lot(best)]] = True
        return keep

    def close(self) -> None:
        self._entries.close()
