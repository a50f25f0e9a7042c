import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aliquot import limits
from aliquot.errors import SampleError
from aliquot.rows import legalise
from aliquot.wire.chunks import decode_chunk, encode_chunks
from aliquot.wire.receipts import parse_receipt
from aliquot.wire.v1 import sample_pb2
from support.studies import mixed_study, mixed_table, mutations

STUDY = mixed_study()
(CHUNK,) = encode_chunks(STUDY, mixed_table(12))


@given(st.lists(st.lists(st.floats(), min_size=5, max_size=5), min_size=1, max_size=20))
def test_any_legal_rows_survive_the_wire(rows):
    values = legalise(STUDY, np.array(rows))
    (chunk,) = encode_chunks(STUDY, values)
    np.testing.assert_array_equal(decode_chunk(STUDY, chunk), values)


def test_a_large_sample_is_cut_under_the_limit():
    values = mixed_table(100_000)
    chunks = list(encode_chunks(STUDY, values))
    assert len(chunks) == 3
    assert max(map(len, chunks)) <= limits.MAX_CHUNK_BYTES
    np.testing.assert_array_equal(np.concatenate([decode_chunk(STUDY, chunk) for chunk in chunks]), values)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        (0, 101, "outside"),
        (0, np.nan, "not nullable"),
        (1, np.inf, "outside"),
        (2, 3, "outside"),
        (4, 2, "outside"),
    ],
)
def test_a_cell_that_breaks_the_schema_is_refused_by_column(column, value, message):
    values = mixed_table(3)
    values[1, column] = value
    with pytest.raises(SampleError, match=f"'{STUDY.column_names[column]}'.*{message}"):
        decode_chunk(STUDY, next(encode_chunks(STUDY, values)))


def test_a_claim_of_billions_of_rows_allocates_nothing():
    chunk = sample_pb2.Chunk.FromString(CHUNK)
    chunk.rows = 2**32 - 1
    with pytest.raises(SampleError, match="does not hold"):
        decode_chunk(STUDY, chunk.SerializeToString())


@settings(max_examples=500)
@given(mutations(CHUNK) | st.binary(max_size=40))
def test_damaged_bytes_give_legal_rows_or_a_refusal(content):
    with contextlib.suppress(SampleError):
        parse_receipt(content)
    with contextlib.suppress(SampleError):
        values = decode_chunk(STUDY, content)
        for cells, column in zip(values.T, STUDY.columns, strict=True):
            assert (
                (np.isnan(cells) & column.nullable) | (cells >= column.lower) & (cells <= column.upper)
            ).all()
