"""What each step spends and where it clips, from public numbers alone.

All of it is free to tune, and bears on the simulated alpha: run benchmarks/distance.py after a change.
"""

import math
from dataclasses import dataclass
from functools import cached_property

from scipy.special import chdtri, ndtri

from aliquot.samplers.gaussian.pilot import MAX_CELLS

# A site's reply delay allows for every pass: one to hold rows for the first frame, the centre, the
# steps that whiten and refine, the estimate and the count.
MAX_STEPS = 18
MAX_PASSES = MAX_STEPS + 4
COUNT_SLICES = 10
# Whitening leaves at least this much for the refinement and the estimate.
KEPT_SLICES = 150
_LEAST_SLICES, _MAX_WHITENING_SLICES = 10, 80
_USUAL_HELD_ROWS = 20_000


@dataclass(frozen=True)
class Schedule:
    dimension: int
    rows: int
    mu: float
    mode_delta: float
    """What each of the two stable modes costs; 0 where the study gives the first frame."""

    @property
    def held_rows(self) -> int:
        """The rows in which stable modes are sought: enough to make them cheap, if memory allows."""
        ample = max(_USUAL_HELD_ROWS, math.ceil(10 * self._mode_needs[0] / self.mu))
        return min(self.rows, ample, MAX_CELLS // self.dimension)

    @property
    def mode_slices(self) -> tuple[int, int]:
        """For the scales, and for a centre."""
        if not self.mode_delta:
            return 0, 0
        for_scales, for_centre = self._mode_needs
        return self._slices(for_scales, self.held_rows), self._slices(for_centre, self.held_rows)

    @property
    def _mode_needs(self) -> tuple[float, float]:
        """A mode's threshold lies further out for a smaller delta."""
        histograms = 2 * self.dimension
        unit = math.sqrt(histograms) * (3 - float(ndtri(self.mode_delta / histograms)))
        return 7.5 * unit, 3 * unit

    @property
    def centring_reach(self) -> float:
        """In the first frame this holds every row that keeps to the columns' bounds."""
        return 3 * math.sqrt(self.dimension)

    @property
    def centring_slices(self) -> int:
        return self._slices(20 * math.sqrt(self.dimension), self.rows)

    @property
    def whitening_cut(self) -> float:
        return max(self.dimension, 4)

    @property
    def whitening_slices(self) -> int:
        need = 20 / 3 * math.sqrt(self.dimension) * (self.whitening_cut + 1)
        return min(_MAX_WHITENING_SLICES, self._slices(need, self.rows))

    @cached_property
    def refining_cut(self) -> float:
        return max(6.0, float(chdtri(self.dimension, 0.3)))

    def refining_slices(self, left: int) -> int:
        return math.ceil(left * min(0.3, 2.5 * self.dimension**0.75 / math.sqrt(self.rows)))

    @property
    def clipped_share(self) -> float:
        """The share of Gaussian rows that the last estimate may clip."""
        return min(0.05, 200 / self.rows)

    @cached_property
    def last_cut(self) -> float:
        return max(10.0, float(chdtri(self.dimension, self.clipped_share)))

    def _slices(self, need: float, rows: int) -> int:
        """Those for which μ_j·rows reaches `need`. They can be more than a budget has."""
        return max(_LEAST_SLICES, math.ceil(1_000 * (need / (self.mu * rows)) ** 2))
