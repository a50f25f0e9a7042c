"""What a site allows studies to do with one table."""

from collections.abc import Mapping
from typing import Annotated, Self

from pydantic import Field, ValidationError

from aliquot import limits
from aliquot.column import Name
from aliquot.errors import AliquotError
from aliquot.frozen import Frozen, in_words
from aliquot.study import SamplerName, Study
from aliquot_client.accounting import Cost

Epsilon = Annotated[float, Field(gt=0, le=1_000)]
Delta = Annotated[float, Field(ge=0, le=0.1)]


class Policy(Frozen):
    """Each field has a command-line option of the same name. None means no limit."""

    epsilon: Epsilon
    """With `delta`, the budget for the table's whole life."""
    delta: Delta
    max_study_epsilon: Epsilon | None = None
    max_study_delta: Delta | None = None
    allow_samplers: tuple[SamplerName, ...] | None = None
    allow_columns: tuple[Name, ...] | None = None
    min_rows: Annotated[int, Field(ge=0, le=limits.MAX_TABLE_ROWS)] = 0
    may_name: bool = False
    auto_approve: bool = False
    reply_after: Annotated[float, Field(ge=0.01, le=86_400)] | None = None
    """Seconds from the start of reading to the reply; None follows the table's size."""

    @classmethod
    def from_options(cls, options: Mapping[str, object]) -> Self:
        try:
            return cls.model_validate(options)
        except ValidationError as error:
            first = error.errors()[0]
            option = "--" + str(first["loc"][0]).replace("_", "-")
            problem = in_words(first, cls)
            raise AliquotError(f"{option} {problem}, not {first['input']!r}. Nothing was changed.") from None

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
            if barred := [name for name in study.column_names if name.casefold() not in allowed]:
                return f"The policy does not allow these columns: {', '.join(barred)}."
        return None
