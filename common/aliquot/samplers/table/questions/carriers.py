"""A site's noisy mean as rows, and back. Post-processing only.

Each coordinate has an equal number of places. The larger its mean, the more of them its hinted row fills, and
the last hinted row fills the rest. The share follows asinh, so that it is finest near zero, where means lie,
and still reaches the furthest mean that any table can have.
"""

import math
from dataclasses import dataclass

import numpy as np

from aliquot.rows import Floats, Rows
from aliquot.samplers.table.questions.hints import MAX_CENTRE, Hints

# The protocol fixes these: where the share stops being in proportion, and the room for noise, in errors.
_BEND, _NOISE_ROOM = 0.05, 10.0


@dataclass(frozen=True, eq=False)
class Carriage:
    hints: Hints
    most_rows: int
    error: float
    """Of each coordinate's mean, leaving aside the count's noise."""

    @property
    def _places(self) -> int:
        return self.most_rows // len(self.hints.centre)

    @property
    def _bend(self) -> float:
        return _BEND + self.error

    @property
    def _step(self) -> float:
        """What one more row adds to the asinh."""
        return 2 * math.asinh((1 + MAX_CENTRE + _NOISE_ROOM * self.error) / self._bend) / self._places

    def rows(self, mean: Floats, generator: np.random.Generator) -> Floats:
        exact = np.arcsinh(mean / self._bend) / self._step + self._places / 2
        counts = np.floor(exact + generator.random(len(mean))).clip(0, self._places).astype(np.int64)
        picks = np.repeat(np.arange(len(mean) + 1), [*counts, self._places * len(mean) - counts.sum()])
        return np.asarray(self.hints.carriers[generator.permutation(picks)])

    def read(self, rows: Rows) -> tuple[Floats, Floats] | None:
        """The mean, and the variance that whole rows add to it. None for rows that no site would send."""
        places = {key: place for place, key in enumerate(keys_of(self.hints.carriers).tolist())}
        counts = np.zeros(len(self.hints.carriers))
        for batch in rows.batches():
            for key, count in zip(*np.unique(keys_of(batch), return_counts=True), strict=True):
                if (place := places.get(key.tobytes())) is None:
                    return None
                counts[place] += count
        if counts.sum() != self._places * len(self.hints.centre) or counts[:-1].max() > self._places:
            return None
        angles = (counts[:-1] - self._places / 2) * self._step
        return self._bend * np.sinh(angles), (self._bend * np.cosh(angles) * self._step) ** 2 / 6


def keys_of(rows: Floats) -> np.ndarray:
    """Each row as one value, equal for equal rows, gaps included."""
    plain = np.ascontiguousarray(np.where(np.isnan(rows), np.inf, rows + 0.0))
    return plain.view(f"V{8 * rows.shape[1]}")[:, 0]
