"""What every sampler offers: a public plan, a private draw, and pooling as post-processing."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from aliquot.errors import HintError
from aliquot.privacy.randomness import Randomness
from aliquot.rows import Floats, Rows, chain
from aliquot.study import Study

FIRST_VERSION = 1
"""What an offer or a receipt means where it names no version of its sampler."""


@dataclass(frozen=True, kw_only=True)
class Plan:
    """What one site would give, from public numbers alone."""

    sampler: str
    rows_in: int
    rows_out: int
    epsilon: float
    delta: float
    min_rows: int | None
    """The fewest rows in that give one row out; None where no table within the limits does."""
    paper_min_rows: int | None = None
    """The same with the paper's constants; None for a sampler that is not in the paper."""
    alpha: float | None = None
    """A bound on one row's total variation distance from the population, declining included."""
    batch_alpha: float | None = None
    """The same for all the rows together, against independent draws."""
    assumptions: tuple[str, ...] = ()
    advice: tuple[str, ...] = ()
    """What to change, where the answer is no rows."""
    details: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Forecast:
    """What the pool of several sites would be worth, from public numbers alone."""

    rows: int
    effective_rows: int
    proportion_error: float | None
    """The standard error of a proportion near one half; None where the pool cannot estimate one."""
    correlation_error: float | None
    """The standard error of a correlation near zero; None where the pool cannot estimate one."""
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Round:
    number: int = 1
    hints: bytes = b""
    """From the coordinator, so possibly dishonest. They may cost accuracy, never privacy."""
    version: int = FIRST_VERSION
    """Of the sampler. A site draws all of a study's rounds under one version."""


FIRST_ROUND = Round()


@dataclass(frozen=True)
class Draw:
    """A private sample: legal codes, one row a record. No rows means that the sampler declined."""

    values: Floats

    @classmethod
    def decline(cls, study: Study) -> "Draw":
        return cls(np.empty((0, len(study.columns))))

    @property
    def declined(self) -> bool:
        return len(self.values) == 0


@dataclass(frozen=True)
class Contribution:
    """One site's rows for one round, as the coordinator holds them. Never a declined draw."""

    site: int
    """The same number in each of a site's rounds."""
    round: Round
    rows_in: int
    rows: Rows


@dataclass(frozen=True)
class Pool:
    rows: Rows
    effective_rows: int
    """Standard errors computed on `rows` are to be multiplied by √(rows.count / effective_rows)."""
    effective: Rows
    """`effective_rows` rows, to be analysed with no correction."""


class Sampler(ABC):
    """Stateless. The defaults suit a sampler of one round whose rows are independent draws."""

    summary: ClassVar[str]
    """One plain sentence on what the rows keep and what they assume."""
    versions: ClassVar[tuple[int, ...]] = (FIRST_VERSION,)
    """Those that it can draw and pool, oldest first. A released one is never dropped or changed."""

    @abstractmethod
    def check(self, study: Study) -> None:
        """Raise StudyError if this sampler cannot take the study. Quick: nothing is calibrated."""

    @abstractmethod
    def plan(self, study: Study, rows_in: int) -> Plan: ...

    @abstractmethod
    def draw(self, study: Study, rows: Rows, randomness: Randomness, round: Round = FIRST_ROUND) -> Draw:
        """Sample privately. Whatever the cells hold, this neither raises, warns nor logs.

        One draw for each of the study's rounds is, all together, (study.epsilon, study.delta)-private.
        """

    def can_draw(self, study: Study, rows_in: int) -> bool:
        """False where no table of this size gives a row, so that a site can refuse without spending."""
        return self.plan(study, rows_in).rows_out > 0

    def most_rows(self, study: Study, rows_in: int) -> int:
        """A quick upper bound on a draw's size, for the coordinator to check."""
        return min(rows_in, study.row_cap)

    def rounds(self, study: Study) -> int:
        return 1

    def make_hints(
        self, study: Study, number: int, earlier: Sequence[Contribution], version: int = FIRST_VERSION
    ) -> bytes:
        """The hints for round `number` under `version`, from earlier rounds' rows of any version, or none."""
        return b""

    def check_round(self, study: Study, round: Round) -> None:
        """Raise HintError unless the study has this round and its hints are well formed."""
        if round != FIRST_ROUND:
            raise HintError(f"The {study.sampler} sampler has one round and takes no hints.")

    def pool(self, study: Study, contributions: Sequence[Contribution], randomness: Randomness) -> Pool:
        """Combine one or more contributions, in memory that does not grow with their rows."""
        rows = chain([contribution.rows for contribution in contributions])
        return Pool(rows, rows.count, rows)

    def forecast(self, study: Study, site_rows: Sequence[int]) -> Forecast:
        rows_out = {size: self.plan(study, size).rows_out for size in set(site_rows)}
        rows = sum(rows_out[size] for size in site_rows)
        return Forecast(
            rows=rows,
            effective_rows=rows,
            proportion_error=0.5 / rows**0.5 if rows else None,
            correlation_error=1 / (rows - 3) ** 0.5 if rows > 3 else None,
        )
