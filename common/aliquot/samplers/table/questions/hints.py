"""A question round's hints as bytes, read as from a dishonest sender.

After the header come little-endian float64 arrays: each question's `Influence`, then the rest of `Hints`, in
the order of their fields. The study and the header's count of coordinates fix every shape.
"""

import math
import struct
from collections.abc import Sequence
from dataclasses import astuple, dataclass

import numpy as np

from aliquot import limits
from aliquot.errors import HintError
from aliquot.question import Formula, formulas_of
from aliquot.rows import Floats, legalise
from aliquot.study import Study

# The protocol fixes all of these.
KNOTS = 48
MAX_CENTRE = 0.97
_MAGIC, _VERSION = b"AQQH", 1
# Magic, version, the study's digest, the number of coordinates.
_HEADER = struct.Struct("<4sH32sH")


@dataclass(frozen=True, eq=False)
class Influence:
    """The numbers that turn a row into one question's figures. A model's last coefficient is its constant."""

    shift: Floats
    scale: Floats
    """With `shift`, standardises the terms."""
    coefficients: Floats
    contrasts: Floats
    """Each row combines the terms into the part of one that the others do not explain."""
    reach: Floats
    """Where each contrast is clipped."""
    units: Floats
    """Multiplies each figure."""
    curves: Floats
    """For a Cox model, a column for each knot: its time, the cumulative hazard, each contrast's mean among
    those at risk, and each such mean's integral over the hazard."""


@dataclass(frozen=True, eq=False)
class Hints:
    influences: Sequence[Influence]
    offset: Floats
    """Taken from the figures of all questions, end to end."""
    axes: Floats
    """Turns them into coordinates, one row for each."""
    centre: Floats
    """Of the ball of radius one to which a row's coordinates are clipped."""
    carriers: Floats
    """Distinct synthetic rows: one for each coordinate, and one that fills the places left."""


def without_tiny(values: Floats) -> Floats:
    """Some processors are far slower on subnormal products, and the time could tell on a row."""
    return np.where(np.abs(values) < 1e-120, 0, values)


def wanted_count(formula: Formula) -> int:
    return len(formula.terms) or 1


def coefficient_count(formula: Formula) -> int:
    return len(formula.terms) + len(formula.adjust) + 1


def figure_count(formula: Formula) -> int:
    """A score for each coefficient, information on each wanted one, the residual's size, and membership."""
    return coefficient_count(formula) + wanted_count(formula) + 2


def shapes_of(formula: Formula) -> list[tuple[int, ...]]:
    """Of the fields of its `Influence`."""
    size = coefficient_count(formula)
    curves = (2 + 2 * size, KNOTS if formula.time else 0)
    return [(size,), (size,), (size,), (size, size), (size,), (figure_count(formula),), curves]


def encode(study: Study, hints: Hints) -> bytes:
    arrays = [array for influence in hints.influences for array in astuple(influence)]
    arrays += [hints.offset, hints.axes, hints.centre, hints.carriers]
    header = _HEADER.pack(_MAGIC, _VERSION, bytes.fromhex(study.digest), len(hints.centre))
    return header + b"".join(array.astype("<f8").tobytes() for array in arrays)


def decode(study: Study, content: bytes) -> Hints:
    _require(len(content) <= limits.MAX_HINT_BYTES, "they are larger than the limit")
    _require(len(content) >= _HEADER.size and content.startswith(_MAGIC), "they are not for questions")
    _, version, digest, size = _HEADER.unpack_from(content)
    if version != _VERSION:
        raise HintError(
            f"The round's hints have version {version} and this Aliquot reads version {_VERSION}. "
            "Run the same version as the coordinator."
        )
    _require(digest.hex() == study.digest, "they were made for another study")
    formulas = formulas_of(study)
    figures = sum(map(figure_count, formulas))
    _require(1 <= size <= figures, "the number of coordinates is absurd")
    shapes = [shape for formula in formulas for shape in shapes_of(formula)]
    shapes += [(figures,), (size, figures), (size,), (size + 1, len(study.columns))]
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    _require(len(content) == _HEADER.size + 8 * ends[-1], "their length is wrong")
    parts = np.split(np.frombuffer(content, "<f8", offset=_HEADER.size).astype(np.float64), ends[:-1])
    *arrays, carriers = (part.reshape(shape) for part, shape in zip(parts, shapes, strict=True))
    _require(all(np.isfinite(array).all() for array in arrays), "a number is not finite")
    *arrays, offset, axes, centre = map(without_tiny, arrays)
    step = len(arrays) // len(formulas)
    influences = [Influence(*arrays[start : start + step]) for start in range(0, len(arrays), step)]
    rising = all(np.all(each.curves[0, :-1] <= each.curves[0, 1:]) for each in influences)
    _require(rising, "a curve's times do not rise")
    _require(math.hypot(*centre) <= MAX_CENTRE, "the centre is out of range")
    legal = legalise(study, carriers)
    _require(np.array_equal(legal, carriers, equal_nan=True), "a row is not one that the study allows")
    return Hints(influences, offset, axes, centre, np.ascontiguousarray(legal))


def _require(condition: bool | np.bool_, problem: str) -> None:
    if not condition:
        raise HintError(
            f"The round's hints are not valid: {problem}. Ask the curator to check the coordinator."
        )
