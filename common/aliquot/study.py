"""A study: the public request that every site answers."""

import hashlib
import json
from collections.abc import Mapping
from os import PathLike
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self, get_args

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, ValidationError, model_validator
from pydantic_core import ErrorDetails

from aliquot import limits
from aliquot.cohorts.checking import check_cohort, implied_pairs
from aliquot.cohorts.definition import CodeSet, CodeSets, Cohort, Requirement, Take
from aliquot.column import Column, Formula, Name, Number, Prose, Whole
from aliquot.errors import StudyError
from aliquot.expressions import Expression, ExpressionError, Type
from aliquot.frozen import Frozen, in_words, key_path
from aliquot.question import MAX_QUESTIONS, Question, check_questions
from aliquot.toml_file import read_toml

if TYPE_CHECKING:
    from aliquot.structure import Structure

__all__ = ["SAMPLER_NAMES", "Column", "GaussianSettings", "SamplerName", "Study", "Survival"]

_MISPLACED_KEYS = ("sampler", "epsilon", "delta", "alpha", "rows", "rounds", "outcome", "where", "rules")

SamplerName = Literal[
    "table",
    "gaussian-known",
    "gaussian-bounded",
    "gaussian-bounded-pairs",
    "gaussian-bounded-additive",
    "gaussian",
    "gaussian-moments",
    "product",
]
SAMPLER_NAMES: tuple[str, ...] = get_args(SamplerName)
_PROBLEMS_SHOWN = 5
# The keys that version 0.1 knows. It refuses a study with any other.
_FIRST_STUDY_KEYS = frozenset(
    {"name", "description", "table", "epsilon", "delta", "alpha", "sampler", "rows", "rounds", "outcome"}
    | {"columns", "gaussian"}
)
_LATER_SAMPLERS = frozenset({"gaussian-moments"})
_FIRST_COLUMN_KEYS = frozenset(
    {"name", "type", "description", "min", "max", "nullable", "levels", "unit", "decimals", "scale", "spread"}
)


class GaussianSettings(Frozen):
    """What a study promises about a Gaussian population. Each sampler checks the keys that it needs."""

    covariance: tuple[tuple[Number, ...], ...] | None = None
    kappa: Annotated[Number, Field(ge=1, le=1e12)] | None = None
    centre: tuple[Number, ...] | None = None
    radius: Annotated[Number, Field(ge=0, le=1e12)] | None = None


class Survival(Frozen):
    """A time to an event. Pairs that share a time are competing risks.

    Attributes:
        time: The column with the time at which follow-up ended.
        event: The boolean column that says whether it ended in the event.
    """

    time: Name
    event: Name


class Study(Frozen):
    """The public request that every site answers. docs/studies.md describes each key in full.

    Attributes:
        name: What the study and its release are called.
        description: Its purpose, for the stewards who approve it.
        table: The name of the table asked of each site; by default the study's name.
        epsilon: The privacy loss that each site spends, over all rounds.
        delta: The same for delta.
        alpha: The total variation distance that the Gaussian and product samplers aim for.
        sampler: The sampler's name.
        rows: The most rows that a site sends in a round.
        rounds: The number of rounds; by default the sampler chooses.
        outcome: The column whose associations matter most.
        where: An expression over the columns. Only rows for which it is true are sampled.
        columns: The columns, in the order of the release.
        rules: Expressions over the columns. No pooled row makes one false.
        survival: The pairs of a time and an event.
        gaussian: What is promised about a Gaussian population.
        questions: The estimates that the study exists for.
        question_share: The part of the budget that goes to them; the pool has the rest.
        follows: For a follow-up, the digest of the study whose release it asks about.
        cohort: Which patients of an OMOP or FHIR source are sampled. Each column then has `from`.
        codes: The code sets that the cohort and the columns name, given as a dictionary.
    """

    name: Name
    description: Prose = ""
    table: Name | None = None
    epsilon: Annotated[Number, Field(ge=limits.MIN_EPSILON, le=limits.MAX_EPSILON)]
    delta: Annotated[Number, Field(ge=0, le=limits.MAX_DELTA)]
    alpha: Annotated[Number, Field(ge=1e-6, le=0.5)] = 0.05
    sampler: SamplerName = "table"
    rows: Annotated[Whole, Field(ge=1, le=limits.MAX_TABLE_ROWS)] | None = None
    rounds: Annotated[Whole, Field(ge=1, le=limits.MAX_ROUNDS)] | None = None
    outcome: Name | None = None
    where: Annotated[str, Field(strict=True)] | None = None
    columns: Annotated[tuple[Column, ...], Field(min_length=1, max_length=limits.MAX_COLUMNS)]
    rules: Annotated[tuple[Formula, ...], Field(max_length=limits.MAX_RULES)] = ()
    survival: Annotated[tuple[Survival, ...], Field(max_length=limits.MAX_COLUMNS)] = ()
    gaussian: GaussianSettings | None = None
    questions: Annotated[tuple[Question, ...], Field(max_length=MAX_QUESTIONS)] = ()
    question_share: Annotated[Number, Field(ge=0.05, le=0.95)] | None = None
    follows: Annotated[str, Field(strict=True, pattern="^[0-9a-f]{64}$")] | None = None
    cohort: Cohort | None = None
    codes: CodeSets = ()

    @model_validator(mode="after")
    def _parts_agree(self) -> Self:
        seen: set[str] = set()
        for name in self.column_names:
            if name.casefold() in seen:
                raise ValueError(f"two columns are named {name!r} (letter case aside); rename one")
            seen.add(name.casefold())
        if self.outcome is not None and self.outcome not in self.column_names:
            raise ValueError(f"the outcome {self.outcome!r} is not a column; name one or remove the key")
        if 0 < self.delta < limits.MIN_POSITIVE_DELTA:
            raise ValueError(f"delta must be 0, or at least {limits.MIN_POSITIVE_DELTA:g}")
        levels = sum(len(column.levels) for column in self.columns)
        if levels > limits.MAX_TOTAL_LEVELS:
            raise ValueError(
                f"its columns have {levels:,} levels in all and the limit is {limits.MAX_TOTAL_LEVELS:,}; "
                "merge rare levels or drop columns"
            )
        codes = sum(len(spellings) for column in self.columns for _, spellings in column.codes)
        if codes > limits.MAX_TOTAL_CODES:
            raise ValueError(
                f"its columns have {codes:,} codes in all and the limit is {limits.MAX_TOTAL_CODES:,}; "
                'use prefixes, such as "I21*"'
            )
        return self

    @model_validator(mode="after")
    def _where_fits(self) -> Self:
        if self.where is None:
            return self
        try:
            names = self.expression(self.where, "boolean").names
        except ExpressionError as error:
            raise ValueError(f"where: {error}") from None
        if not names:
            raise ValueError(
                "where: uses no column, so it keeps every row or none; name a column, or remove it"
            )
        if self.sampler != "table":
            raise ValueError(
                f"where: the {self.sampler} sampler states its exact row count, which would reveal who is "
                'in the cohort; set sampler = "table", or remove the key'
            )
        return self

    @model_validator(mode="after")
    def _cohort_fits(self) -> Self:
        check_cohort(self)
        # Stored as if they had been written out, so that either spelling gives one digest.
        pairs = tuple(Survival(time=time, event=event) for time, event in implied_pairs(self))
        object.__setattr__(self, "survival", self.survival + pairs)
        return self

    @model_validator(mode="after")
    def _structure_fits(self) -> Self:
        if keys := self.structure_keys:
            if self.sampler != "table":
                raise ValueError(
                    f'{keys[0]}: the {self.sampler} sampler cannot keep to it; set sampler = "table", '
                    "or remove the key"
                )
            # Building it checks it.
            _ = self.structure
        return self

    @model_validator(mode="after")
    def _questions_fit(self) -> Self:
        check_questions(self)
        return self

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        """Read the study's TOML file at `path`."""
        fields = read_toml(path, "study", StudyError, "`aliquot study draft` writes an example.")
        return cls.from_dict(fields, origin=f"The study {path}")

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any], origin: str = "The study") -> Self:
        """A study from `fields`, the keys of its file. A StudyError calls it `origin`."""
        try:
            return cls.model_validate(fields)
        except ValidationError as error:
            details = error.errors()
            # A list whose only items are invalid is also reported as too short.
            details = [detail for detail in details if detail["type"] != "too_short"] or details
            problems = [f"- {_explain(detail, fields)}" for detail in details[:_PROBLEMS_SHOWN]]
            if len(details) > _PROBLEMS_SHOWN:
                problems.append(f"- and {len(details) - _PROBLEMS_SHOWN} more")
            raise StudyError("\n".join([f"{origin} is not valid:", *problems])) from None

    @classmethod
    def from_bytes(cls, content: bytes) -> Self:
        """Read the `content` that `to_bytes` wrote, from a sender that may be dishonest."""
        if len(content) > limits.MAX_STUDY_BYTES:
            raise StudyError(
                f"The study is larger than the limit of {limits.MAX_STUDY_BYTES >> 20} MiB. "
                "Check that it is a study and not a table."
            )
        try:
            fields = json.loads(content)
        except (ValueError, RecursionError):
            raise StudyError("The study is not valid JSON. Open it with `aliquot study open`.") from None
        return cls.from_dict(fields)

    def to_bytes(self) -> bytes:
        """Canonical JSON. Defaults are left out, so that a later optional key changes no digest."""
        fields = self.model_dump(mode="json", exclude_defaults=True)
        return json.dumps(fields, sort_keys=True, separators=(",", ":"), ensure_ascii=False).encode()

    def replace(self, **changes: object) -> Self:
        """A validated copy with the keys in `changes` changed."""
        return self.from_dict(self.model_dump() | changes)

    def expression(self, text: str, wanted: Type | None = None) -> Expression:
        """The expression in `text`, checked against the columns and against the type `wanted`."""
        return Expression(text, {column.name: column.expression_type for column in self.columns}, wanted)

    def in_cohort(self, codes: NDArray[np.float64]) -> NDArray[np.bool_]:
        """For each row of `codes`, whether `where` is true of it. That depends on no other row."""
        if self.where is None:
            return np.ones(len(codes), dtype=np.bool_)
        return np.equal(self.expression(self.where, "boolean").evaluate_rows(codes), 1)

    @property
    def selects_patients(self) -> bool:
        """Whether the study itself decides who is sampled, so that the number of rows must stay private."""
        return self.where is not None or self.cohort is not None

    @property
    def held_columns(self) -> tuple[Column, ...]:
        """Those that a site's table must hold: all but the ones that `equals` computes."""
        return tuple(column for column in self.columns if column.equals is None)

    def with_computed(self, codes: NDArray[np.float64]) -> NDArray[np.float64]:
        """Rows of all the columns, from `codes` of the `held_columns`. No row has a say in another."""
        if len(held := self.held_columns) == len(self.columns):
            return codes
        return self.structure.as_rows({column.name: own for column, own in zip(held, codes.T, strict=True)})

    @property
    def structure_keys(self) -> tuple[str, ...]:
        """The keys in use that tie columns together."""
        of_columns = (
            key
            for key in ("equals", "only_if", "after")
            if any(getattr(column, key) is not None for column in self.columns)
        )
        return (*(key for key in ("rules", "survival") if getattr(self, key)), *of_columns)

    @property
    def structure(self) -> "Structure":
        """What those keys say, checked and ready to evaluate."""
        # Imported here because it builds on this module.
        from aliquot.structure import structure_of

        return structure_of(self.columns, self.rules, self.survival)

    @property
    def new_keys(self) -> tuple[str, ...]:
        """The keys and the sampler that version 0.1 lacks. A site that runs it needs an upgrade for them."""
        fields = json.loads(self.to_bytes())
        of_columns = {key for column in fields["columns"] for key in column}
        keys = sorted((fields.keys() - _FIRST_STUDY_KEYS) | (of_columns - _FIRST_COLUMN_KEYS))
        return (*keys, *[f'sampler = "{self.sampler}"'] * (self.sampler in _LATER_SAMPLERS))

    @property
    def digest(self) -> str:
        """The study's identity, in hexadecimal: any change makes it another request."""
        return hashlib.sha256(self.to_bytes()).hexdigest()

    @property
    def table_name(self) -> str:
        return self.table or self.name

    @property
    def column_names(self) -> list[str]:
        return [column.name for column in self.columns]

    @property
    def row_cap(self) -> int:
        """The most rows that one site sends in one round."""
        limit = min(limits.MAX_SAMPLE_ROWS, limits.MAX_SAMPLE_CELLS // len(self.columns))
        return min(self.rows or limit, limit)


def _name_or_number(entries: object, index: int) -> str:
    entry = entries[index] if isinstance(entries, list | tuple) else None
    name = entry.get("name") if isinstance(entry, Mapping) else None
    return repr(name[:40]) if isinstance(name, str) else str(index + 1)


def _explain(detail: ErrorDetails, fields: Mapping[str, Any]) -> str:
    """One of pydantic's findings, in the study's own terms."""
    location = list(detail["loc"])
    nested: dict[object, type[Frozen]] = {
        "gaussian": GaussianSettings,
        "survival": Survival,
        "cohort": Cohort,
    }
    model = nested.get(location[0], Study) if len(location) > 1 else Study
    parts = []
    if location[:1] == ["columns"] and len(location) > 1 and isinstance(index := location[1], int):
        parts.append(f"column {_name_or_number(fields['columns'], index)}")
        location, model = location[2:], Take if location[2:3] == ["from"] and location[3:] else Column
    elif location[:2] == ["cohort", "require"] and len(location) > 2 and isinstance(location[2], int):
        parts.append(f"cohort: requirement {location[2] + 1}")
        location, model = location[3:], Requirement
    elif location[:1] == ["codes"] and len(location) > 1 and isinstance(index := location[1], int):
        names = sorted(map(str, dict(fields["codes"])))
        parts.append(f"code set {names[index][:40]!r}")
        location, model = location[2:], CodeSet
    if detail["type"] == "tuple_type" and location in (["rules"], ["survival"]):
        example = 'rules = ["dbp < sbp"]' if location == ["rules"] else "[[survival]], with double brackets"
        return f"{location[0]}: must be a list; write {example}"
    if location[:1] == ["questions"] and len(location) > 1 and isinstance(index := location[1], int):
        parts.append(f"question {_name_or_number(fields['questions'], index)}")
        location, model = location[2:], Question
    words = in_words(detail, model)
    # In TOML a key belongs to the heading above it, so one added at the end of the file lands in a table.
    if detail["type"] == "extra_forbidden" and location[-1] in _MISPLACED_KEYS and model is not Study:
        words = "is a key of the study; move it to the top of the file, above every [heading]"
    elif location == ["prevalence"] and model is Column:
        words += "; write a share, such as 0.12 for 12%"
    return ": ".join(filter(None, [*parts, key_path(location), words]))
