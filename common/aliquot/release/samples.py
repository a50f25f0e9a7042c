"""Whether the contributed rows, and those that carry answers, are those that the sites' receipts describe.

It reads the CSV, since a hostile Parquet file can claim memory out of all proportion to its size.
"""

import zipfile
from collections.abc import Iterator
from typing import IO

import numpy as np
import pyarrow as pa
from pyarrow import csv

from aliquot.release.datapackage import extra_names
from aliquot.release.manifest import CARRIER_RECEIPTS, CARRIERS, RECEIPTS, Part, ReleaseError
from aliquot.release.reading import codes_of
from aliquot.release.receipts import ReceiptLine
from aliquot.release.verification import VerifiedRelease
from aliquot.rows import Floats
from aliquot.study import Study
from aliquot.tables.text_values import neutralise
from aliquot.tables.write import schema_of
from aliquot.wire.chunks import SampleDigest, encode_chunks, rows_per_chunk

_BLOCK_BYTES = 1 << 20


def unmatched_samples(release: VerifiedRelease, archive: zipfile.ZipFile) -> int:
    """How many receipts' digests the rows do not reproduce.

    A digest is over chunks as sent, so a site that cuts them otherwise than Aliquot's daemon counts too.
    """
    files = {RECEIPTS: f"{Part.CONTRIBUTED}.csv", CARRIER_RECEIPTS: CARRIERS}
    return sum(
        _unmatched(release.study, archive, receipts, rows)
        for receipts, rows in files.items()
        if receipts in release.manifest.files
    )


def _unmatched(study: Study, archive: zipfile.ZipFile, receipts_name: str, rows_name: str) -> int:
    step, unmatched = rows_per_chunk(study), 0
    with archive.open(receipts_name) as receipts, archive.open(rows_name) as file:
        rows = _Cursor(_batches(study, file), len(study.columns))
        for line in map(ReceiptLine.model_validate_json, receipts):
            digest = SampleDigest()
            for start in range(0, line.rows_out, step):
                with np.errstate(invalid="ignore"):
                    digest.add(next(encode_chunks(study, rows.take(min(step, line.rows_out - start)))))
            unmatched += digest.hex() != line.sample_digest
        if not rows.has_ended():
            raise ReleaseError("There are contributed rows that no receipt covers. Do not use this release.")
    return unmatched


class _Cursor:
    def __init__(self, batches: Iterator[Floats], columns: int) -> None:
        self._batches, self._held = batches, np.empty((0, columns))

    def take(self, count: int) -> Floats:
        while len(self._held) < count:
            if (batch := next(self._batches, None)) is None:
                raise ReleaseError(
                    "There are fewer contributed rows than the receipts state. Do not use them."
                )
            self._held = np.concatenate([self._held, batch])
        taken, self._held = self._held[:count], self._held[count:]
        return taken

    def has_ended(self) -> bool:
        return not len(self._held) and next(self._batches, None) is None


def _batches(study: Study, file: IO[bytes]) -> Iterator[Floats]:
    reading = csv.ReadOptions(column_names=[*study.column_names, *extra_names(study)], use_threads=False)
    converting = csv.ConvertOptions(
        column_types={field.name: field.type for field in schema_of(study)},
        include_columns=study.column_names,
        null_values=[""],
        strings_can_be_null=True,
    )
    as_written = [
        column.model_copy(update={"levels": tuple(map(neutralise, column.levels))})
        for column in study.columns
    ]
    file.readline(_BLOCK_BYTES)
    # No name or level holds a line break, so a line is a row.
    while block := file.read(_BLOCK_BYTES) + file.readline(_BLOCK_BYTES):
        try:
            table = csv.read_csv(pa.BufferReader(block), reading, convert_options=converting)
            codes = [codes_of(column, table[column.name]) for column in as_written]
        except pa.ArrowException:
            raise ReleaseError(
                "The contributed rows do not fit the study. Do not use this release."
            ) from None
        yield np.stack(codes).T
