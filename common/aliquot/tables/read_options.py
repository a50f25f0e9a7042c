"""What a steward may say about a table: how its file is laid out, and what its columns mean."""

import codecs
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import tomli_w
from pydantic import BeforeValidator, ConfigDict, Field, ValidationError, field_validator

from aliquot.errors import TableError
from aliquot.frozen import Frozen, in_words, key_path
from aliquot.tables.text_values import DateOrder, DecimalMark, spell
from aliquot.toml_file import read_toml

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
    """How one of a study's columns is found and spelled in this table.

    Attributes:
        local_name: The table's name for the column; `from` in a mapping file.
        values: Local codes, each with the value that it stands for.
        missing: Local codes for a missing cell.
        factor: What a number is multiplied by, to give the study's unit.
        offset: What is added after that.
        censored: Whether a cell such as "<5" reads as its "limit", as "half" of it, or as "missing".
        decimal: This column's decimal mark, where it differs from the table's.
        date_order: This column's order of day, month and year, where it differs from the table's.
    """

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
    """The keys of a mapping file. Those left as None are settled by looking at the table.

    Attributes:
        version: The version of the mapping file's format.
        format: The kind of table; by default it is told from the file's content.
        query: The SELECT to run on a database.
        sheet: The sheet of a workbook.
        encoding: The encoding of a text file.
        delimiter: The character between cells.
        multiline: Whether a quoted cell may hold line breaks.
        header_row: The line that holds the columns' names, from 1.
        unnamed_column: Where rows have one cell more than the header, which one has no name.
        skip_rows: The rows under the header that are not records, such as units.
        footer_rows: The rows at the end that are not records, such as totals.
        empty_rows: Whether to "keep" or "skip" a row with nothing in it.
        decimal: The decimal mark: "point" or "comma".
        date_order: How to read 03/04/2020: "dmy", "mdy" or "ymd".
        missing: Local codes for a missing cell, in any column.
        patient_id: The column that identifies a patient. One row is then kept for each.
        columns: A `ColumnMapping` for each of the study's columns that needs one, by name.
    """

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
        """Read the mapping file at `path`."""
        return cls.from_dict(read_toml(path, "mapping", TableError), origin=f"The mapping {path}")

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any], origin: str = "A reading setting") -> Self:
        """Options from `fields`, the keys of a mapping file. A TableError calls them `origin`."""
        try:
            return cls.model_validate(fields)
        except ValidationError as error:
            detail = error.errors()[0]
        problem = in_words(detail, ColumnMapping if detail["loc"][1:] else cls)
        raise TableError(f"{origin} is not valid: {key_path(detail['loc'])} {problem}")

    def replace(self, **changes: object) -> Self:
        """A validated copy with the keys in `changes` changed."""
        return self.from_dict(self.model_dump() | changes)

    def with_defaults(self, **defaults: object) -> Self:
        """A copy in which the keys in `defaults` are filled in, unless they are set already."""
        return self.replace(**{key: value for key, value in defaults.items() if getattr(self, key) is None})

    def to_dict(self) -> dict[str, Any]:
        """The keys that are set, as `from_dict` takes them."""
        return self.model_dump(mode="json", by_alias=True, exclude_defaults=True)

    def to_toml(self) -> str:
        """The text of a mapping file."""
        return tomli_w.dumps({"version": self.version} | self.to_dict())

    def mapping_for(self, name: str) -> ColumnMapping:
        """The entry for the study's column `name`, letter case aside."""
        alike = (entry for key, entry in self.columns.items() if key.casefold() == name.casefold())
        return self.columns.get(name) or next(alike, ColumnMapping())

    def local_name(self, name: str) -> str:
        """What the table calls the study's column `name`."""
        return self.mapping_for(name).local_name or name
