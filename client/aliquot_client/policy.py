"""What a site allows studies to do with one table."""

from collections.abc import Mapping
from typing import Annotated, Literal, Self

from pydantic import Field, ValidationError

from aliquot import limits
from aliquot.cohorts.checking import used_names, used_sets
from aliquot.cohorts.definition import DEATH, Kind
from aliquot.column import Name
from aliquot.errors import AliquotError
from aliquot.frozen import Frozen, in_words
from aliquot.study import SamplerName, Study
from aliquot_client import code_policy
from aliquot_client.accounting import Accounting, Budget, Cost

Epsilon = Annotated[float, Field(gt=0, le=1_000)]
Delta = Annotated[float, Field(ge=0, le=0.1)]


class Limit(Frozen):
    """A budget as the steward gives it, for a table's whole life or as the site's cap."""

    epsilon: Epsilon
    delta: Delta
    accounting: Accounting = "linear"

    @classmethod
    def from_options(cls, options: Mapping[str, object]) -> Self:
        try:
            chosen = cls.model_validate(options)
        except ValidationError as error:
            first = error.errors()[0]
            option = "--" + str(first["loc"][0]).replace("_", "-")
            problem = in_words(first, cls)
            raise AliquotError(f"{option} {problem}, not {first['input']!r}. Nothing was changed.") from None
        if conflict := chosen._conflict():
            raise AliquotError(f"{conflict} Nothing was changed.")
        return chosen

    def _conflict(self) -> str | None:
        # The range in which the margin of `largest_mu` is shown to cover its rounding.
        if self.accounting == "gaussian" and not (
            limits.MIN_EPSILON <= self.epsilon <= limits.MAX_EPSILON
            and limits.MIN_POSITIVE_DELTA <= self.delta <= limits.MAX_DELTA
        ):
            return (
                f"Gaussian accounting needs --epsilon from {limits.MIN_EPSILON:g} to {limits.MAX_EPSILON:g} "
                f"and --delta from {limits.MIN_POSITIVE_DELTA:g} to {limits.MAX_DELTA:g}."
            )
        return None

    @property
    def limit(self) -> Budget:
        return Budget(self.epsilon, self.delta, self.accounting)


class Policy(Limit):
    """Each field has a command-line option of the same name. None means no limit."""

    max_study_epsilon: Epsilon | None = None
    max_study_delta: Delta | None = None
    allow_samplers: tuple[SamplerName, ...] | None = None
    allow_columns: tuple[Name, ...] | None = None
    allow_kinds: tuple[Literal[Kind, "death"], ...] | None = None
    allow_codes: tuple[code_policy.AllowedCode, ...] | None = None
    deny_codes: tuple[code_policy.DeniedCode, ...] | None = None
    min_rows: Annotated[int, Field(ge=0, le=limits.MAX_TABLE_ROWS)] = 0
    may_name: bool = False
    auto_approve: bool = False
    reply_after: Annotated[float, Field(ge=0.01, le=86_400)] | None = None
    """Seconds from the start of reading to the reply; None follows the table's size."""
    exact_count: bool = False
    """Send the exact count of rows even where a private one could be sent."""
    private_count_only: bool = False
    approval_days: Annotated[float, Field(gt=0, le=3_650)] = 30

    def _conflict(self) -> str | None:
        if self.exact_count and self.private_count_only:
            return "A table cannot have both --exact-count and --private-count-only. Choose one of them."
        return super()._conflict()

    @property
    def budget(self) -> Cost:
        return Cost.of(self.epsilon, self.delta)

    def objection(self, study: Study) -> str | None:
        """Why the study is not allowed, the lifetime budget and the number of rows aside."""
        if self.max_study_epsilon is not None and study.epsilon > self.max_study_epsilon:
            return f"It asks for epsilon {study.epsilon:g}; one study may take {self.max_study_epsilon:g}."
        if self.max_study_delta is not None and study.delta > self.max_study_delta:
            return f"It asks for delta {study.delta:g}; one study may take {self.max_study_delta:g}."
        if self.allow_samplers is not None and study.sampler not in self.allow_samplers:
            return f"The policy does not allow the {study.sampler} sampler."
        if self.allow_columns is not None:
            allowed = {name.casefold() for name in self.allow_columns}
            if barred := [each.name for each in study.held_columns if each.name.casefold() not in allowed]:
                return f"The policy does not allow these columns: {', '.join(barred)}."
        if self.allow_kinds is not None:
            kinds = {each.kind for each in used_sets(study).values()} | (used_names(study) & {DEATH})
            if barred := sorted(kinds.difference(self.allow_kinds)):
                return f"The policy does not allow these kinds of record: {', '.join(barred)}."
        return code_policy.objection(study, self.allow_codes, self.deny_codes)
