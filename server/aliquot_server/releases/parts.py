"""Each part's rows as CSV and Parquet, in one pass and bounded memory."""

import shutil
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from aliquot.release.datapackage import extra_names
from aliquot.release.manifest import CARRIERS, Part
from aliquot.release.writing import ArchiveWriter
from aliquot.report.summary import Thinning
from aliquot.rows import Floats, Rows, batch_rows
from aliquot.study import Study
from aliquot.tables.write import schema_of, to_batch, write_csv
from aliquot_server.releases.roster import PublishedSample

# At some 400 bytes a cell at the very most, fewer cells than this stay within a plain zip's 2 GiB.
_LARGE_CELLS = 5_000_000


@dataclass(frozen=True)
class PartWriter:
    archive: ArchiveWriter
    study: Study
    scratch: Path

    def write_rows(self, part: Part, rows: Rows, thinning: Thinning | None = None) -> None:
        def batches() -> Iterator[pa.RecordBatch]:
            for values in _regroup(rows.batches()):
                if thinning is not None:
                    thinning.add(values)
                yield to_batch(self.study, values)

        self._write(part, schema_of(self.study), batches(), rows.count)

    def write_contributed(self, roster: Sequence[PublishedSample]) -> None:
        weights = pa.array([each.line.rows_in / max(each.line.rows_out, 1) for each in roster], pa.float64())
        self._write(Part.CONTRIBUTED, *self._as_sent(roster, "weight", weights))

    def write_carriers(self, roster: Sequence[PublishedSample]) -> None:
        """For verification alone, so with no weight and no Parquet."""
        follow_ups = pa.array([each.follow_up for each in roster], pa.int64())
        schema, batches, count = self._as_sent(roster, "follow_up", follow_ups)
        with self.archive.member(CARRIERS, large=count * len(schema) > _LARGE_CELLS) as member:
            write_csv(batches, schema, member)

    def _as_sent(
        self, roster: Sequence[PublishedSample], last_name: str, last: pa.Array
    ) -> tuple[pa.Schema, Iterator[pa.RecordBatch], int]:
        """Each sample's rows with its site, its round, and its entry of `last`."""
        labels = pa.array([each.line.site for each in roster], pa.string())
        rounds = pa.array([each.line.round for each in roster], pa.int64())
        extras, schema = (labels, rounds, last), schema_of(self.study)
        for name, extra in zip(extra_names(self.study, ("site", "round", last_name)), extras, strict=True):
            schema = schema.append(pa.field(name, extra.type, nullable=False))

        def batches() -> Iterator[pa.RecordBatch]:
            numbered = (
                np.column_stack([values, np.full(len(values), place)])
                for place, each in enumerate(roster)
                for values in each.rows.batches()
            )
            for values in _regroup(numbered):
                places = pa.array(values[:, -1].astype(np.int64))
                arrays = [
                    *to_batch(self.study, values[:, :-1]).columns,
                    *(each.take(places) for each in extras),
                ]
                yield pa.RecordBatch.from_arrays(arrays, schema=schema)

        return schema, batches(), sum(each.rows.count for each in roster)

    def _write(self, part: Part, schema: pa.Schema, batches: Iterable[pa.RecordBatch], count: int) -> None:
        # An archive takes one member at a time, so the Parquet file waits outside.
        waiting, large = self.scratch / f"{part}.parquet", count * len(schema) > _LARGE_CELLS
        with parquet.ParquetWriter(waiting, schema) as writer:

            def copied() -> Iterator[pa.RecordBatch]:
                for batch in batches:
                    writer.write_batch(batch)
                    yield batch

            with self.archive.member(f"{part}.csv", large=large) as member:
                write_csv(copied(), schema, member)
        with waiting.open("rb") as file, self.archive.member(waiting.name, large=large) as member:
            shutil.copyfileobj(file, member)
        waiting.unlink()


def _regroup(batches: Iterable[Floats]) -> Iterator[Floats]:
    """Join small batches, since Arrow's cost is mostly by the batch."""
    held: list[Floats] = []
    rows = 0
    for batch in batches:
        held.append(batch)
        rows += len(batch)
        if rows >= batch_rows(batch.shape[1]):
            yield np.concatenate(held)
            held, rows = [], 0
    if rows:
        yield np.concatenate(held)
