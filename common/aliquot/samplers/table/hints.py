"""A layout as bytes, read as from a dishonest sender.

All numbers are little-endian. After the header come, for each column: its counts of bins, pieces and
scores (uint16); the edges of the bins and of the pieces (int64); the pieces' shares, the scores and their
weights (float32).
"""

import struct

import numpy as np

from aliquot import limits
from aliquot.errors import HintError
from aliquot.rows import Floats
from aliquot.samplers.table.cells import Binning, Lattice, lattice_of
from aliquot.samplers.table.design import (
    MAX_BINS,
    MAX_CATEGORY_SCORES,
    MAX_NUMBER_SCORES,
    MAX_SCORES,
    ColumnLayout,
    Layout,
)
from aliquot.samplers.table.fit.marginal import LEAST_SHARE, Marginal
from aliquot.study import Study

# The protocol fixes all of these. A released site refuses hints outside the ranges.
_MAGIC = b"AQTH"
_VERSION = 1
# Magic, version, the study's digest, clip.
_HEADER = struct.Struct("<4sH32sd")
_MAX_PIECES = 3 * MAX_BINS
_LEAST_CLIP, _MAX_CLIP = 1e-3, 1e6
_LEAST_WEIGHT, _MAX_WEIGHT, _MAX_SCORE = 1e-3, 1e3, 1e3
_SUM_TOLERANCE, _PRODUCT_TOLERANCE = 1e-3, 0.01


def encode(study: Study, layout: Layout) -> bytes:
    parts = [_HEADER.pack(_MAGIC, _VERSION, bytes.fromhex(study.digest), layout.clip)]
    for column in layout.columns:
        pieces = column.marginal.pieces
        parts += [
            np.array([column.binning.bins, pieces.bins, len(column.weights)], "<u2").tobytes(),
            np.r_[column.binning.edges, pieces.edges].astype("<i8").tobytes(),
            np.r_[column.marginal.shares, column.scores.ravel(), column.weights].astype("<f4").tobytes(),
        ]
    return b"".join(parts)


def decode(study: Study, hints: bytes) -> Layout:
    _require(len(hints) <= limits.MAX_HINT_BYTES, "they are larger than the limit")
    _require(len(hints) >= _HEADER.size and hints.startswith(_MAGIC), "they are not a table sampler's")
    _, version, digest, clip = _HEADER.unpack_from(hints)
    if version != _VERSION:
        raise HintError(
            f"The round's hints have version {version} and this Aliquot reads version {_VERSION}. "
            "Run the same version as the coordinator."
        )
    _require(digest.hex() == study.digest, "they were made for another study")
    reader = _Reader(hints, _HEADER.size)
    layout = Layout([_read_column(reader, lattice_of(column)) for column in study.columns], clip)
    _require(reader.offset == len(hints), "bytes are left over")
    _require(len(layout.weights) <= MAX_SCORES, "there are too many scores")
    _require(_LEAST_CLIP <= clip <= _MAX_CLIP, "the clipping norm is out of range")
    return layout


def _require(condition: bool | np.bool_, problem: str) -> None:
    if not condition:
        raise HintError(
            f"The round's hints are not valid: {problem}. Ask the curator to check the coordinator."
        )


class _Reader:
    def __init__(self, content: bytes, offset: int) -> None:
        self.content, self.offset = content, offset

    def take(self, dtype: str, count: int) -> np.ndarray:
        start, self.offset = self.offset, self.offset + count * np.dtype(dtype).itemsize
        _require(self.offset <= len(self.content), "they are cut short")
        return np.frombuffer(self.content, dtype, count, start)

    def floats(self, count: int, least: float, most: float, name: str) -> Floats:
        values = self.take("<f4", count)
        _require(
            np.isfinite(values).all() and np.all((least <= values) & (values <= most)), f"{name} is absurd"
        )
        return values.astype(np.float64)

    def binning(self, lattice: Lattice, bins: int, most: int) -> Binning:
        is_cut = lattice.is_numeric or lattice.endings > 1
        _require(1 <= bins <= most if is_cut else bins == lattice.size, "a count of cells is absurd")
        edges = self.take("<i8", bins + 1).astype(np.int64)
        spanning = edges[0] == 0 and edges[-1] == lattice.size and np.all(edges[:-1] < edges[1:])
        _require(spanning, "the edges of a column's cells do not rise from its min to its max")
        starts = np.arange(lattice.endings) * lattice.times.size
        _require(np.isin(starts, edges).all(), "a cell holds two ways for follow-up to end")
        return Binning(lattice, edges)


def _read_column(reader: _Reader, lattice: Lattice) -> ColumnLayout:
    bins, piece_count, score_count = reader.take("<u2", 3).tolist()
    binning = reader.binning(lattice, bins, MAX_BINS)
    pieces = reader.binning(lattice, piece_count, _MAX_PIECES)
    marginal = Marginal(pieces, reader.floats(pieces.count, LEAST_SHARE, 1, "a share"))
    _require(abs(marginal.shares.sum() - 1) < _SUM_TOLERANCE, "a column's shares do not add up to one")
    # No more than honest hints have, so that hints cannot slow a draw past its reply time.
    most_scores = MAX_NUMBER_SCORES if lattice.is_numeric else MAX_CATEGORY_SCORES
    most_scores = lattice.endings if lattice.endings > 1 else most_scores
    _require(score_count <= most_scores, "a column has too many scores")
    scores = reader.floats(score_count * binning.count, -_MAX_SCORE, _MAX_SCORE, "a score")
    scores = scores.reshape(-1, binning.count)
    basis = np.vstack([np.ones(binning.count), scores])
    products = basis * marginal.cell_shares(binning) @ basis.T
    _require(
        np.abs(products - np.eye(len(basis))).max() < _PRODUCT_TOLERANCE,
        "a column's scores are not standardised",
    )
    return ColumnLayout(
        binning, marginal, scores, reader.floats(score_count, _LEAST_WEIGHT, _MAX_WEIGHT, "a weight")
    )
