"""What every sampler offers: a public plan, a private draw, and pooling as post-processing."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Literal

import numpy as np

from aliquot.errors import HintError, StudyError
from aliquot.privacy.randomness import Randomness
from aliquot.question import Answer, AnswerForecast
from aliquot.rows import Floats, Rows, chain
from aliquot.study import Column, Study

FIRST_VERSION = 1
"""What an offer or a receipt means where it names no version of its sampler."""


@dataclass(frozen=True, kw_only=True)
class Plan:
    """What one site would give, from public numbers alone.

    Attributes:
        sampler: The sampler's name.
        rows_in: The rows in the site's table.
        rows_out: The rows that it would send.
        epsilon: The study's epsilon.
        delta: The study's delta.
        min_rows: The fewest rows in that give one row out; None where no table within the limits does.
        paper_min_rows: The same with the paper's constants; None for a sampler that is not in the paper.
        alpha: A bound on one row's total variation distance from the population, declining included.
        batch_alpha: The same for all the rows together, against independent draws.
        alpha_is_simulated: Whether the two rest on simulation, in whole or in part, in place of a proof.
        assumptions: What the accuracy rests on, in sentences.
        advice: What to change, where the answer is no rows.
        details: Further figures, by name.
    """

    sampler: str
    rows_in: int
    rows_out: int
    epsilon: float
    delta: float
    min_rows: int | None
    paper_min_rows: int | None = None
    alpha: float | None = None
    batch_alpha: float | None = None
    alpha_is_simulated: bool = False
    assumptions: tuple[str, ...] = ()
    advice: tuple[str, ...] = ()
    details: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Forecast:
    """What the pool of several sites would be worth, from public numbers alone.

    Attributes:
        rows: The rows in the pool.
        effective_rows: The number of real rows that they are worth.
        proportion_error: The standard error of a proportion near one half; None where there is no estimate.
        correlation_error: The standard error of a correlation near zero; None where there is no estimate.
        warnings: Sentences for whoever plans the study.
        marginal_effective_rows: What the rows are worth for one column's figures; by default the same.
        answers: How precise each answer to the study's questions would be.
    """

    rows: int
    effective_rows: int
    proportion_error: float | None
    correlation_error: float | None
    warnings: tuple[str, ...] = ()
    marginal_effective_rows: int = 0
    answers: tuple[AnswerForecast, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "marginal_effective_rows", self.marginal_effective_rows or self.effective_rows
        )


@dataclass(frozen=True)
class Round:
    """One request for rows.

    Attributes:
        number: Counted from 1.
        hints: From the coordinator, so possibly dishonest. They may cost accuracy, never privacy.
        version: Of the sampler. A site draws all of a study's rounds under one version.
    """

    number: int = 1
    hints: bytes = b""
    version: int = FIRST_VERSION


FIRST_ROUND = Round()


@dataclass(frozen=True)
class Draw:
    """A private sample.

    Attributes:
        values: Legal codes, one row a record. No rows means that the sampler declined.
    """

    values: Floats

    @classmethod
    def decline(cls, study: Study) -> "Draw":
        """No rows, in the columns of `study`."""
        return cls(np.empty((0, len(study.columns))))

    @property
    def declined(self) -> bool:
        """Whether there are no rows."""
        return len(self.values) == 0


@dataclass(frozen=True)
class Contribution:
    """One site's rows for one round, as the coordinator holds them. Never a declined draw.

    Attributes:
        site: The same number in each of a site's rounds.
        round: The round that the site answered.
        rows_in: The count of rows that the site stated in that round.
        rows: The rows that it sent.
    """

    site: int
    round: Round
    rows_in: int
    rows: Rows


@dataclass(frozen=True)
class Pool:
    """The synthetic rows of all sites together.

    Attributes:
        rows: The pooled rows.
        effective_rows: Multiply standard errors computed on `rows` by √(rows.count / effective_rows).
        effective: `effective_rows` rows, to be analysed with no correction.
        marginal_effective_rows: Takes the place of `effective_rows` for a figure of one column over all rows,
            such as a proportion or a mean. By default the same.
        answers: One for each term of each of the study's questions, in their order.
    """

    rows: Rows
    effective_rows: int
    effective: Rows
    marginal_effective_rows: int = 0
    answers: tuple[Answer, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "marginal_effective_rows", self.marginal_effective_rows or self.effective_rows
        )


@dataclass(frozen=True)
class Start:
    """The release that a follow-up starts from.

    Attributes:
        pool: Its rows and their worth.
        asked: Each study that has answers in it, with those answers: the first study, then its follow-ups.
    """

    pool: Pool
    asked: Sequence[tuple[Study, Sequence[Answer]]] = ()


@dataclass(frozen=True)
class Fitness:
    """What a release tells researchers about a sampler's rows.

    Attributes:
        good_for: The analyses that the rows suit, a sentence each.
        not_for: Those that they do not.
    """

    good_for: tuple[str, ...] = ()
    not_for: tuple[str, ...] = ()


UNEQUAL_SHARES = "Totals over all patients without the contributed rows’ weights: sites give unequal shares."


@dataclass(frozen=True)
class Example:
    """The simulated patients on which `aliquot demo` shows a sampler.

    Attributes:
        columns: Columns of every type with bounds and gaps, yes/no flags, or Gaussian measurements.
        rows: A typical site's rows.
        max_columns: Take only the first few columns.
        promise: The key under `[gaussian]` that the study states besides a centre, if any.
        question: Whether the study of mixed columns also asks a question.
    """

    columns: Literal["mixed", "flags", "measurements"] = "mixed"
    rows: int = 4_000
    max_columns: int | None = None
    promise: Literal["covariance", "kappa"] | None = None
    question: bool = False


class Sampler(ABC):
    """A way to sample a table privately. Stateless.

    A subclass gives `summary`, `check`, `plan` and `draw`. The other defaults suit a sampler of one round
    whose rows are independent draws, and claim nothing further for it.

    Attributes:
        summary: One plain sentence on what the rows keep and what they assume.
        fitness: What the release page lists.
        example: What the demo runs it on.
        versions: Those that it can draw and pool, oldest first. A released one is never dropped or changed.
        hides_count: Whether it can work from a private count of rows in place of the exact one.
        seconds_per_pair: Several times what a draw takes for each pair of columns, for a site's reply delay.
    """

    summary: ClassVar[str]
    fitness: ClassVar[Fitness] = Fitness()
    example: ClassVar[Example] = Example()
    versions: ClassVar[tuple[int, ...]] = (FIRST_VERSION,)
    hides_count: ClassVar[bool] = False
    seconds_per_pair: ClassVar[float] = 5e-4

    @abstractmethod
    def check(self, study: Study) -> None:
        """Raise StudyError if this sampler cannot take `study`. Quick: nothing is calibrated."""

    @abstractmethod
    def plan(self, study: Study, rows_in: int) -> Plan:
        """What a site with `rows_in` rows would give for `study`."""

    @abstractmethod
    def draw(
        self,
        study: Study,
        rows: Rows,
        randomness: Randomness,
        round: Round = FIRST_ROUND,
        stated_count: int | None = None,
    ) -> Draw:
        """Sample privately. Whatever the cells hold, this neither raises, warns nor logs.

        One draw for each of the study's rounds is, all together, (study.epsilon, study.delta)-private.

        Args:
            study: One that `check` accepts.
            rows: The site's table. A cell may be any float.
            randomness: The only source of entropy that a draw may use.
            round: The round to answer. One that `check_round` refuses raises HintError, and nothing is read.
            stated_count: The count that the site states in this round, to be used wherever `rows.count` would
                be. Only a sampler with `hides_count` takes one that differs from it.
        """

    def private_count(
        self, study: Study, rows: Rows, randomness: Randomness, round: Round = FIRST_ROUND
    ) -> int:
        """The number of `rows` with noise from `randomness`, from 1 to the most rows of a table.

        Call it once for each `round` of `study`, and pass the result to `draw` as `stated_count`, with the
        same rows. The study's epsilon and delta then cover adding or removing a row as well as replacing one.
        """
        self.check_hides_count(study)
        raise NotImplementedError("a sampler with hides_count must give private_count")

    def check_hides_count(self, study: Study) -> None:
        """Raise StudyError unless the sampler of `study` can work from a private count."""
        if not self.hides_count:
            raise StudyError(
                f"The {study.sampler} sampler needs the exact number of rows, so it cannot keep the count "
                'private. Set sampler = "table".'
            )

    def gaussian_mu(self, study: Study) -> float | None:
        """μ if all the rounds of `study` together are μ-Gaussian private for replacing a row; else None."""
        return None

    def gap_becomes(self, study: Study, column: Column) -> str | None:
        """What a gap in `column` of `study` counts as, in words; None where it adds to no value."""
        return None if column.nullable else "a value that the sampler chooses"

    def explain_shortfall(self, study: Study, rows_in: int, rows_out: int) -> str | None:
        """The likely cause and its fix, where a draw gave no rows or too few. From these numbers alone."""
        return None

    def grid_step(self, study: Study, column: Column) -> float | None:
        """The step to which a real `column` of `study` is rounded, where public numbers set one."""
        return None if column.decimals is None else 10.0**-column.decimals

    def can_draw(self, study: Study, rows_in: int) -> bool:
        """False where no table of `rows_in` rows gives a row for `study`, so that nothing need be spent."""
        return self.plan(study, rows_in).rows_out > 0

    def at_version(self, version: int) -> "Sampler":
        """This sampler with the `plan` and `can_draw` of `version`. Its own are those of the newest."""
        return self

    def seconds_for_passes(self, study: Study, rows_in: int) -> float:
        """What a site's reply delay adds, where a draw for `study` may read `rows_in` rows many times."""
        return 0.0

    def carries_answers(self, study: Study, number: int) -> bool:
        """Whether the rows of round `number` of `study` only carry answers, and stand for no patients."""
        return False

    def starting_from(self, start: Start) -> "Sampler":
        """This sampler, able to give a follow-up's hints and pool from the release in `start`."""
        return self

    def most_rows_in_round(self, study: Study, rows_in: int, number: int) -> int:
        """`most_rows` for `study` and `rows_in`, in round `number`. Answers may take more than `rows_in`."""
        return self.most_rows(study, rows_in)

    def most_rows(self, study: Study, rows_in: int) -> int:
        """A quick upper bound on a draw for `study` from `rows_in` rows, for the coordinator to check."""
        return min(rows_in, study.row_cap)

    def rounds(self, study: Study) -> int:
        """How many rounds `study` has."""
        return 1

    def make_hints(
        self, study: Study, number: int, earlier: Sequence[Contribution], version: int = FIRST_VERSION
    ) -> bytes:
        """The hints for round `number` of `study` under `version`, from `earlier` rows of any version."""
        return b""

    def check_round(self, study: Study, round: Round) -> None:
        """Raise HintError unless `study` has this `round`, of a known version and with well-formed hints."""
        self.check_version(study, round.version)
        if round.number != 1 or round.hints:
            raise HintError(f"The {study.sampler} sampler has one round and takes no hints.")

    def check_version(self, study: Study, version: int) -> None:
        """Raise HintError unless the sampler of `study` has this `version`."""
        if version not in self.versions:
            raise HintError(
                f"This Aliquot does not have version {version} of the {study.sampler} sampler. "
                "Run the same version of Aliquot as the coordinator."
            )

    def pool(self, study: Study, contributions: Sequence[Contribution], randomness: Randomness) -> Pool:
        """Combine one or more `contributions` to `study`, in memory that does not grow with their rows.

        Each is read by its own round's version. Any rows that are drawn come from `randomness`.
        """
        rows = chain([contribution.rows for contribution in contributions])
        return Pool(rows, rows.count, rows)

    def forecast(self, study: Study, site_rows: Sequence[int]) -> Forecast:
        """What the pool of `study` would be worth, given each site's rows in `site_rows`."""
        rows_out = {size: self.plan(study, size).rows_out for size in set(site_rows)}
        rows = sum(rows_out[size] for size in site_rows)
        return Forecast(
            rows=rows,
            effective_rows=rows,
            proportion_error=0.5 / rows**0.5 if rows else None,
            correlation_error=1 / (rows - 3) ** 0.5 if rows > 3 else None,
        )
