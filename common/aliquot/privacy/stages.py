"""A secret random split of a table into stages, in constant memory."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from aliquot.privacy.randomness import Randomness, keyed_generator
from aliquot.rows import Floats, Integers, Rows, StreamedRows


def label_batches(rows: Rows, sizes: Sequence[int], key: int) -> Iterator[tuple[Floats, Integers]]:
    """Each batch with its rows' stages, as a uniform permutation cut at `sizes` would assign them.

    The labels depend on `key` and the sizes alone, never on a cell.
    """
    if sum(sizes) != rows.count:
        raise ValueError("the stages must hold every row once")
    generator = keyed_generator(key)
    places_left = np.array(sizes, dtype=np.int64)
    for batch in rows.batches():
        taken = generator.multivariate_hypergeometric(places_left, len(batch))
        places_left -= taken
        yield batch, generator.permutation(np.repeat(np.arange(len(sizes)), taken))


def split(rows: Rows, sizes: Sequence[int], randomness: Randomness) -> list[Rows]:
    """Disjoint stages of exactly the given sizes. Within a stage, rows keep the table's order."""
    key = randomness.new_key()

    def read(stage: int) -> Iterator[Floats]:
        for batch, labels in label_batches(rows, sizes, key):
            chosen = labels == stage
            if chosen.any():
                yield batch[chosen]

    return [StreamedRows(size, partial(read, stage)) for stage, size in enumerate(sizes)]
