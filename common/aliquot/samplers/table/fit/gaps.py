"""Taking gaps out of noisy measurements, so that a gap adds to no value. Only noisy numbers come in."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import erfcx

from aliquot.rows import Floats
from aliquot.samplers.table.fit.marginal import Marginal

# All free to tune, and chosen on simulated tables with gaps.
# Gaps are taken to be real from this many standard errors. Products are stretched only from the second, since
# at a small site with no gaps the stretch would add much noise to a strong association.
_CLEAR_ERRORS, _LIKELY_ERRORS = 3.0, 2.0
# Half of the gaps are made up for by stretching the other rows' figures where the share of rows with a value
# has this relative error. Hints allow a lower one, since the pool's shares can fill in for the rest.
_STRETCH_ERROR, _HINTED_STRETCH_ERROR = 0.4, 0.15
# A column is blank where its gaps are beyond doubt, and its values are few and about lost in the noise.
_BLANK_GAP_ERRORS, _BLANK_SHARE, _BLANK_VALUE_ERRORS = 5.0, 0.2, 6.0
# A product is stretched by this much if need be, and by more only while its error stays below the second.
_USUAL_STRETCH, _MAX_PRODUCT_ERROR = 4.0, 0.1


@dataclass(frozen=True, eq=False)
class Measured:
    """One column's noisy shares of all rows."""

    cells: Floats
    """For each cell that the column's rows can come out in."""
    gaps: float = 0.0
    """For a column that is not nullable; it makes the shares add up to one. It may be negative."""
    error: float = 0.0
    """Of `gaps`; zero for a nullable column."""

    @classmethod
    def with_gap_cell(cls, shares: Floats, cell_error: float) -> "Measured":
        """From shares that were centred to add up to one, with the gaps last."""
        return cls(shares[:-1], float(shares[-1]), cell_error * math.sqrt(1 - 1 / len(shares)))

    @property
    def is_blank(self) -> bool:
        few = min(_BLANK_SHARE, _BLANK_VALUE_ERRORS * self.error)
        return self.gaps > max(_BLANK_GAP_ERRORS * self.error, 1 - few)

    def stretch(self, half_at: float = _STRETCH_ERROR) -> float:
        """About one over the share m of rows with a value; nearer to one where m is too noisy to divide by.

        Mills's ratio estimates 1/m without bias, as one over the noisy m would not. Nothing is cut off at
        zero gaps: the bias, in one direction at every site, would not average out in the pool.
        """
        if not self.error:
            return 1.0
        ratio = math.sqrt(math.pi / 2) * erfcx(max(1 - self.gaps, 0) / self.error / math.sqrt(2))
        return float(1 + self._trust(half_at) * (ratio / self.error - 1))

    def shares(self, pooled: Floats | None) -> Floats:
        """Among the rows with a value. `pooled` is the same for the pool, where the hints give it."""
        if not self.error:
            return self.cells
        # The cells' differences from their mean have noise that is independent of the gaps'.
        even, differences = 1 / len(self.cells), self.cells - self.cells.mean()
        if pooled is None:
            return np.asarray(even + self.stretch() * differences)
        filled = (1 - self._trust(_HINTED_STRETCH_ERROR)) * self.gaps * (pooled - pooled.mean())
        return np.asarray(even + self.stretch(_HINTED_STRETCH_ERROR) * differences + filled)

    def _trust(self, half_at: float) -> float:
        room = half_at * (max(1 - self.gaps, 0) if self.gaps > _CLEAR_ERRORS * self.error else 1)
        return room**4 / (room**4 + self.error**4)


def pair_stretches(columns: Sequence[Measured], both_missing: Floats) -> Floats:
    """For each pair of columns, about one over the share of rows that have both values.

    `both_missing` has the noisy shares of rows that have neither. Tests that are ordered together are
    missing together, so the two columns' own shares of gaps are not enough.
    """
    likely = [column.gaps > _LIKELY_ERRORS * column.error for column in columns]
    stretches = np.where(likely, [column.stretch() for column in columns], 1)
    gaps = np.where(likely, [min(column.gaps, 1.0) for column in columns], 0)
    either = np.add.outer(gaps, gaps)
    neither = np.clip(both_missing, np.maximum(either - 1, 0), np.minimum.outer(gaps, gaps))
    if_unrelated, both = np.outer(1 - gaps, 1 - gaps), 1 - either + neither
    tiny = np.finfo(float).eps
    return np.asarray(np.outer(stretches, stretches) * (if_unrelated + tiny) / (np.maximum(both, 0) + tiny))


def stretched_products(products: Floats, stretches: Floats, errors: Floats) -> Floats:
    """Mean products over all rows, as means over the rows that have both values."""
    return np.asarray(
        products * np.minimum(stretches, np.maximum(_USUAL_STRETCH, _MAX_PRODUCT_ERROR / errors))
    )


def without_doubtful_gaps(marginal: Marginal, error: float) -> Marginal:
    """The same, but with no gaps if their share is within the noise. `error` is that of one cell's share."""
    pieces = marginal.pieces
    if pieces.count == pieces.bins or marginal.shares[-1] > _CLEAR_ERRORS * error:
        return marginal
    values = marginal.shares[:-1]
    return Marginal(pieces, np.append(values / values.sum(), 0.0))
