"""A study: the public request that every site answers."""

import difflib
import hashlib
import json
import tomllib
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import Field, ValidationError, model_validator
from pydantic_core import ErrorDetails

from aliquot import limits
from aliquot.column import Column, Name, Number, Prose, Whole
from aliquot.errors import StudyError
from aliquot.frozen import Frozen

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
        """Read a study's TOML file."""
        try:
            with Path(path).open("rb") as file:
                content = file.read(limits.MAX_STUDY_BYTES + 1)
        except OSError as error:
            raise StudyError(f"Cannot read the study {path}: {error.strerror}. Check the path.") from None
        _check_size(content)
        encoding = "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        try:
            fields = tomllib.loads(content.decode(encoding))
        except UnicodeDecodeError:
            raise StudyError(f"The study {path} is not UTF-8 text. Save it as UTF-8.") from None
        except (ValueError, RecursionError) as error:
            raise StudyError(
                f"The study {path} is not valid TOML: {error}. `aliquot study draft` writes an example."
            ) from None
        return cls.from_dict(fields, origin=f"The study {path}")

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any], origin: str = "The study") -> Self:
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
        """Read what `to_bytes` wrote, from a sender that may be dishonest."""
        _check_size(content)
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
        """A validated copy with some keys changed."""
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


def _check_size(content: bytes) -> None:
    if len(content) > limits.MAX_STUDY_BYTES:
        raise StudyError(
            f"The study is larger than the limit of {limits.MAX_STUDY_BYTES >> 20} MiB. "
            "Check that it is a study and not a table."
        )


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
    if keys := [ascii(key[:40])[1:-1] for key in location if isinstance(key, str)]:
        parts.append(".".join(keys))
    message = detail["msg"].removeprefix("Value error, ").replace("Input should", "must")
    if detail["type"] == "missing":
        message = "is missing; add it"
    elif detail["type"] == "extra_forbidden":
        close = difflib.get_close_matches(keys[-1], list(model.model_fields), n=1)
        message = "is not a known key; " + (f"did you mean {close[0]}?" if close else "remove it")
    elif detail["type"] == "too_long":
        context = detail["ctx"]
        message = (
            f"has {context['actual_length']} entries and the limit is {context['max_length']}; remove some"
        )
    elif detail["type"] == "too_short":
        message = "needs at least one entry"
    return ": ".join([*parts, message])
