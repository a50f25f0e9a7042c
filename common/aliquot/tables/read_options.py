"""What a steward may say about a table: how its file is laid out, and what its columns mean."""

import codecs
import difflib
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import tomli_w
from pydantic import BeforeValidator, ConfigDict, Field, ValidationError, field_validator

from aliquot import limits
from aliquot.errors import TableError
from aliquot.frozen import Frozen
from aliquot.tables.text_values import DateOrder, DecimalMark, spell

Format = Literal["csv", "parquet", "workbook", "sql"]
DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "pipe": "|"}
MAX_SKIPPED_ROWS = 1_000

# In these, one cell's bytes can switch how the cells after it decode.
_STATEFUL_ENCODINGS = ("iso2022", "hz", "utf-7", "unicode-escape", "raw-unicode-escape", "idna", "punycode")


def _as_text(value: object) -> object:
    return value if isinstance(value, list | dict) else (spell(value) or b"").decode(errors="replace")


Cell = Annotated[str, BeforeValidator(_as_text)]
SkippedRows = Annotated[int, Field(ge=0, le=MAX_SKIPPED_ROWS)]


class ColumnMapping(Frozen):
    """How one of a study's columns is found and spelled in this table."""

    model_config = ConfigDict(populate_by_name=True)

    local_name: str | None = Field(default=None, alias="from")
    values: dict[str, Cell] = Field(default_factory=dict)
    missing: tuple[Cell, ...] = ()
    factor: float = 1.0
    offset: float = 0.0
    censored: Literal["limit", "half", "missing"] | None = None
    decimal: DecimalMark | None = None
    date_order: DateOrder | None = None

    @field_validator("factor")
    @classmethod
    def _not_zero(cls, factor: float) -> float:
        if factor == 0:
            raise ValueError("must not be 0")
        return factor


class ReadOptions(Frozen):
    """The keys of a mapping file. Those left as None are settled by looking at the table."""

    version: Literal[1] = 1
    format: Format | None = None
    query: str | None = Field(default=None, repr=False)
    sheet: Cell | None = None
    encoding: str | None = None
    delimiter: str | None = None
    multiline: bool | None = None
    header_row: Annotated[int, Field(ge=1, le=MAX_SKIPPED_ROWS)] | None = None
    unnamed_column: Literal["none", "first", "last"] | None = None
    skip_rows: SkippedRows | None = None
    footer_rows: SkippedRows | None = None
    empty_rows: Literal["keep", "skip"] | None = None
    decimal: DecimalMark | None = None
    date_order: DateOrder | None = None
    missing: tuple[Cell, ...] = ()
    patient_id: Annotated[str, Field(min_length=1)] | None = None
    columns: dict[str, ColumnMapping] = Field(default_factory=dict)

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        if name is None:
            return None
        try:
            "a".encode(name)
        except (LookupError, ValueError):
            raise ValueError("is not a known encoding; try utf-8, utf-16 or cp1252") from None
        name = codecs.lookup(name).name.removesuffix("-sig")
        if name.startswith(_STATEFUL_ENCODINGS):
            raise ValueError("lets one cell change how others are read; save the table as UTF-8")
        return name

    @field_validator("delimiter")
    @classmethod
    def _one_character(cls, name: str | None) -> str | None:
        if name is None:
            return None
        character = (DELIMITERS | {"\\t": "\t"}).get(name.lower(), name)
        if len(character) != 1 or not character.isascii() or character.isalnum() or character in '"\r\n\0':
            raise ValueError("must be comma, semicolon, tab, pipe or one ASCII punctuation mark")
        return character

    @field_validator("decimal", "date_order", "empty_rows", "format", mode="before")
    @classmethod
    def _keyword(cls, word: object) -> object:
        return {".": "point", ",": "comma"}.get(word, word.lower()) if isinstance(word, str) else word

    @classmethod
    def load(cls, path: Path) -> Self:
        """Read a mapping file."""
        try:
            with path.open("rb") as file:
                content = file.read(limits.MAX_STUDY_BYTES + 1)
        except OSError as error:
            raise TableError(f"Cannot read the mapping {path}: {error.strerror}. Check the path.") from None
        if len(content) > limits.MAX_STUDY_BYTES:
            raise TableError(f"The mapping {path} is larger than 1 MiB. Check that it is not a table.")
        encoding = "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        try:
            fields = tomllib.loads(content.decode(encoding))
        except (ValueError, RecursionError) as error:
            raise TableError(f"The mapping {path} is not valid TOML in UTF-8: {error}. Mend it.") from None
        return cls.from_dict(fields, origin=f"The mapping {path}")

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any], origin: str = "A reading setting") -> Self:
        try:
            return cls.model_validate(fields)
        except ValidationError as error:
            detail = error.errors()[0]
        keys = [ascii(key)[1:-1] for key in detail["loc"] if isinstance(key, str)]
        message = detail["msg"].removeprefix("Value error, ").replace("Input should", "must")
        if detail["type"] == "extra_forbidden":
            known = ["from", *list(ColumnMapping.model_fields)[1:]] if keys[1:] else list(cls.model_fields)
            close = difflib.get_close_matches(keys[-1], known, n=1)
            hint = f"did you mean {close[0]}?" if close else f"the keys are {', '.join(known)}"
            message = f"is not a known key; {hint}"
        raise TableError(f"{origin} is not valid: {'.'.join(keys)} {message}")

    def replace(self, **changes: object) -> Self:
        """A validated copy with some keys changed."""
        return self.from_dict(self.model_dump() | changes)

    def with_defaults(self, **defaults: object) -> Self:
        """A copy in which these keys are filled in, unless they are set already."""
        return self.replace(**{key: value for key, value in defaults.items() if getattr(self, key) is None})

    def to_dict(self) -> dict[str, Any]:
        return self.model_dump(mode="json", by_alias=True, exclude_defaults=True)

    def to_toml(self) -> str:
        return tomli_w.dumps({"version": self.version} | self.to_dict())

    def mapping_for(self, name: str) -> ColumnMapping:
        """The entry for a study's column, letter case aside."""
        alike = (entry for key, entry in self.columns.items() if key.casefold() == name.casefold())
        return self.columns.get(name) or next(alike, ColumnMapping())

    def local_name(self, name: str) -> str:
        return self.mapping_for(name).local_name or name
