"""Legal rows from a fitted model."""

from collections.abc import Iterator, Sequence

import numpy as np

from aliquot.rows import Floats, legalise
from aliquot.samplers.table.marginal import Marginal
from aliquot.samplers.table.model import BLOCK_ROWS, Model
from aliquot.study import Study


def synthesise(
    study: Study, model: Model, marginals: Sequence[Marginal], count: int, generator: np.random.Generator
) -> Iterator[Floats]:
    """`count` rows in batches. The model picks the cells, and `marginals` the values within them."""
    batches = -(-count // BLOCK_ROWS)
    for batch in range(batches):
        cells = model.draw_cells((count + batch) // batches, generator)
        parts = zip(marginals, model.layout.binnings, cells, strict=True)
        codes = [marginal.draw_within(binning, own, generator) for marginal, binning, own in parts]
        yield legalise(study, np.array(codes).T)
