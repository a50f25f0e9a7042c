"""The affine map between a table's units and whitened coordinates."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from aliquot.rows import Floats, legalise
from aliquot.study import Study

# Free to tune. Rounding a cell moves its row by less than 10 to the minus this, in whitened units.
_DIGITS = 4


@dataclass(frozen=True, eq=False)
class Frame:
    """z = (x − centre)·whitening, and x = centre + z·colouring. Made from public or private outputs only."""

    centre: Floats
    whitening: Floats
    colouring: Floats

    @classmethod
    def scaled(cls, centre: Floats, spreads: Floats) -> Self:
        return cls(centre, np.diag(1 / spreads), np.diag(spreads))

    def whitened(self, axes: Floats, variances: Floats) -> "Frame":
        """The frame in which a covariance with these eigenvectors and eigenvalues here becomes I."""
        roots = np.sqrt(variances)
        return Frame(
            self.centre,
            self.whitening @ (axes / roots) @ axes.T,
            (axes * roots) @ axes.T @ self.colouring,
        )

    def moved(self, point: Floats) -> "Frame":
        """The frame whose origin is this point here."""
        with np.errstate(all="ignore"):
            step = point @ self.colouring
            # One refinement: a far point magnifies the error of `colouring` as an inverse.
            step += (point - step @ self.whitening) @ self.colouring
            return Frame(self.centre + step, self.whitening, self.colouring)

    def coordinates(self, batch: Floats) -> Floats:
        """Whitened rows, one a column. A cell that is not finite is read as the centre's.

        Whitening can overflow, so the result may hold infinities and NaN, each in its own row alone.
        """
        with np.errstate(all="ignore"):
            cells: Floats = np.subtract(batch.T, self.centre[:, None], order="C")
            np.copyto(cells, 0.0, where=~np.isfinite(cells))
            if self._is_diagonal:
                cells *= self.whitening.diagonal()[:, None]
                return cells
            # Not a matrix product: BLAS rounds a row differently at different places in a batch,
            # and neighbouring tables may hold their shared rows in another order.
            whitened, term = np.zeros_like(cells), np.empty_like(cells)
            for weights, column in zip(self.whitening, cells, strict=True):
                whitened += np.multiply(weights[:, None], column, out=term)
            return whitened

    @property
    def is_finite(self) -> bool:
        return all(np.isfinite(part).all() for part in (self.centre, self.whitening, self.colouring))

    @cached_property
    def _is_diagonal(self) -> bool:
        return np.array_equal(self.whitening, np.diag(self.whitening.diagonal()))

    def publish(self, study: Study, whitened: Floats) -> Floats:
        """Whitened rows as legal rows of the study, without digits that mean nothing."""
        with np.errstate(all="ignore"):
            values = whitened @ self.colouring
            values += self.centre
            places = np.ceil(np.log10(np.abs(self.whitening).sum(axis=1))) + _DIGITS
            for cells, column, decimals in zip(values.T, study.columns, places, strict=True):
                if not column.is_whole and column.decimals is None:
                    rounded = np.round(cells, int(np.clip(decimals, -300, 300)))
                    np.copyto(cells, rounded, where=np.isfinite(rounded))
        return legalise(study, values)
