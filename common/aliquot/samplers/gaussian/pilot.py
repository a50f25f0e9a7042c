"""Pilots: rows set aside to choose the frame in which the other rows are sampled."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from aliquot.privacy.randomness import Randomness
from aliquot.rows import Floats, Rows
from aliquot.samplers.gaussian.frame import Frame
from aliquot.samplers.gaussian.tails import Population

# All free to tune.
# The share of alpha for a pilot that fails or misleads.
RISK_SHARE = 0.2
# A pilot is held in memory: 256 MiB at most, and past 32 MiB only if it is near the smallest that works.
MAX_CELLS = 1 << 25
_USUAL_CELLS = 1 << 22
_SIZES_PAST_USUAL = 4
# Each size that is tried is larger by one part in this many: near the smallest, and further on.
_FINE_STEP, _COARSE_STEP = 12, 3


@dataclass(frozen=True, kw_only=True)
class Pilot(ABC):
    rows: int
    population: Population
    """What holds in the frame that `run` returns, except with probability `risk`."""
    risk: float

    is_proved: ClassVar[bool] = True
    """False where `risk` rests on measurement. Privacy is proved for every pilot."""

    @abstractmethod
    def run(self, held: Floats, frame: Frame, randomness: Randomness) -> Frame | None:
        """Spend the study's whole budget on the held rows. None means that the sampler declines."""


@dataclass(frozen=True, kw_only=True)
class NoPilot(Pilot):
    """The study's own promise is used as it stands."""

    rows: int = 0
    risk: float = 0.0

    def run(self, held: Floats, frame: Frame, randomness: Randomness) -> Frame:
        return frame


def sizes(dimension: int, fewest: int | None) -> Iterator[int]:
    """The pilot sizes worth comparing."""
    if fewest is None:
        return
    size = fewest
    most = min(MAX_CELLS // dimension, max(_USUAL_CELLS // dimension, _SIZES_PAST_USUAL * fewest))
    while size <= most:
        yield size
        size += 1 + size // (_FINE_STEP if size < 2 * fewest else _COARSE_STEP)


def hold_shuffled(rows: Rows, columns: int, randomness: Randomness) -> Floats:
    """A stage's rows in memory and in random order, so that neighbours in a sorted file are not paired."""
    held = np.empty((rows.count, columns))
    places = randomness.generator.permutation(rows.count)
    for batch in rows.batches():
        held[places[: len(batch)]] = batch
        places = places[len(batch) :]
    return held
