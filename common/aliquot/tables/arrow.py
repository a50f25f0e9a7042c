"""Codes as typed Arrow data."""

import numpy as np
import pyarrow as pa

from aliquot.rows import Floats, Rows
from aliquot.study import Column, Study

_TYPES = {
    "integer": pa.int64(),
    "real": pa.float64(),
    "boolean": pa.bool_(),
    "category": pa.string(),
    "date": pa.date32(),
}


def schema_of(study: Study) -> pa.Schema:
    return pa.schema(pa.field(column.name, _TYPES[column.type], column.nullable) for column in study.columns)


def to_batch(study: Study, values: Floats) -> pa.RecordBatch:
    arrays = [_to_array(column, cells) for column, cells in zip(study.columns, values.T, strict=True)]
    return pa.RecordBatch.from_arrays(arrays, schema=schema_of(study))


def to_table(study: Study, rows: Rows) -> pa.Table:
    return pa.Table.from_batches((to_batch(study, batch) for batch in rows.batches()), schema_of(study))


def _to_array(column: Column, cells: Floats) -> pa.Array:
    missing = np.isnan(cells)
    if column.type == "real":
        return pa.array(cells, mask=missing)
    whole = np.where(missing, 0, cells).astype(np.int32 if column.type == "date" else np.int64)
    array = pa.array(whole, mask=missing)
    if column.type == "category":
        return pa.array(column.levels, pa.string()).take(array)
    return array.cast(_TYPES[column.type])
