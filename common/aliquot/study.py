"""A study: the public request that every site answers."""

import hashlib
import json
from collections.abc import Mapping
from os import PathLike
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import Field, ValidationError, model_validator
from pydantic_core import ErrorDetails

from aliquot import limits
from aliquot.column import Column, Name, Number, Prose, Whole
from aliquot.errors import StudyError
from aliquot.frozen import Frozen, in_words, key_path
from aliquot.toml_file import read_toml

__all__ = ["SAMPLER_NAMES", "Column", "GaussianSettings", "SamplerName", "Study"]

SamplerName = Literal[
    "table",
    "gaussian-known",
    "gaussian-bounded",
    "gaussian-bounded-pairs",
    "gaussian-bounded-additive",
    "gaussian",
    "product",
]
SAMPLER_NAMES: tuple[str, ...] = get_args(SamplerName)
_PROBLEMS_SHOWN = 5


class GaussianSettings(Frozen):
    """What a study promises about a Gaussian population. Each sampler checks the keys that it needs."""

    covariance: tuple[tuple[Number, ...], ...] | None = None
    kappa: Annotated[Number, Field(ge=1, le=1e12)] | None = None
    centre: tuple[Number, ...] | None = None
    radius: Annotated[Number, Field(ge=0, le=1e12)] | None = None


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
        columns: The columns, in the order of the release.
        gaussian: What is promised about a Gaussian population.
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
    columns: Annotated[tuple[Column, ...], Field(min_length=1, max_length=limits.MAX_COLUMNS)]
    gaussian: GaussianSettings | None = None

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


def _explain(detail: ErrorDetails, fields: Mapping[str, Any]) -> str:
    """One of pydantic's findings, in the study's own terms."""
    location = list(detail["loc"])
    model: type[Frozen] = GaussianSettings if location[:1] == ["gaussian"] else Study
    parts = []
    if location[:1] == ["columns"] and len(location) > 1 and isinstance(index := location[1], int):
        columns = fields["columns"]
        column = columns[index] if isinstance(columns, list | tuple) else None
        name = column.get("name") if isinstance(column, Mapping) else None
        parts.append(f"column {name[:40]!r}" if isinstance(name, str) else f"column {index + 1}")
        location, model = location[2:], Column
    return ": ".join(filter(None, [*parts, key_path(location), in_words(detail, model)]))
