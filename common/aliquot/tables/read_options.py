"""What a steward may say about a table: how its file is laid out, and what its columns mean."""

import codecs
import datetime as dt
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

import tomli_w
from pydantic import (
    AfterValidator,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    field_validator,
    model_validator,
)

from aliquot.errors import TableError
from aliquot.frozen import Frozen, in_words, key_path
from aliquot.tables.date_format import compile_format
from aliquot.tables.text_values import DateOrder, DecimalMark, spell
from aliquot.toml_file import read_toml

Format = Literal["csv", "parquet", "workbook", "sql", "jsonl", "sas", "xpt", "stata", "spss", "omop", "fhir"]
LeadingZeros = Literal["keep", "restore", "ignore"]
Partial = Literal["start", "middle", "end", "missing"]
NamedOrigin = Literal["excel", "excel1904", "sas", "stata", "unix", "r", "spss", "none", "unknown"]
DATA_MODELS = {"omop": "OMOP CDM", "fhir": "FHIR R4"}
"""The formats that hold patients' records, from which a study takes a cohort."""
DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "pipe": "|"}
MAX_SKIPPED_ROWS = 1_000

# In these, one cell's bytes can switch how the cells after it decode.
_STATEFUL_ENCODINGS = ("iso2022", "hz", "utf-7", "unicode-escape", "raw-unicode-escape", "idna", "punycode")


def _as_text(value: object) -> object:
    return value if isinstance(value, list | dict) else (spell(value) or b"").decode(errors="replace")


def _as_list(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


def _origin(value: object) -> object:
    text = str(value).lower()
    try:
        return text if text in get_args(NamedOrigin) else dt.date.fromisoformat(text)
    except ValueError:
        raise ValueError(
            f"must be {', '.join(get_args(NamedOrigin))}, or a date such as 1840-12-31"
        ) from None


def _date_format(text: str) -> str:
    compile_format(text)
    return text


DateOrigin = Annotated[NamedOrigin | dt.date, BeforeValidator(_origin)]
DateFormat = Annotated[str, AfterValidator(_date_format)]
Cell = Annotated[str, BeforeValidator(_as_text)]
Text = Annotated[str, Field(min_length=1)]
SkippedRows = Annotated[int, Field(ge=0, le=MAX_SKIPPED_ROWS)]


class ColumnMapping(Frozen):
    """How one of a study's columns is found and spelled in this table.

    Attributes:
        local_name: The table's name for the column; `from` in a mapping file.
        aliases: Other names, tried where the table has no column of that name.
        values: Local codes, each with the value that it stands for.
        label_values: Entries that are laid over `values` in an export of labels.
        codes: For a category's levels, local spellings and prefixes such as "I21*".
        other: The level for every cell that matches none.
        exact: Whether a category's cells must match to the letter.
        leading_zeros: This column's rule for codes such as 042, where it differs from the table's.
        missing: Local codes for a missing cell.
        factor: What a number is multiplied by, to give the study's unit.
        offset: What is added after that.
        censored: Whether a cell such as "<5" reads as its "limit", as "half" of it, or as "missing".
        decimal: This column's decimal mark, where it differs from the table's.
        thousands: The character that groups digits.
        date_format: This column's pattern of dates, such as "%d/%m/%Y".
        date_origin: The day from which this column's numbers count.
        date_unit: What those numbers count: "days", "seconds" or "milliseconds".
        partial: The day that stands for a year or a month in this column.
        first_year: The first of the hundred years in which a year of two digits falls.
        date_order: This column's order of day, month and year, where it differs from the table's.
        equals: An expression over the table's own columns, from which this column is computed.
        event: Where a patient's rows are joined, the event or events from which the value is taken.
        instance: Likewise the repeat of a form: its number, "first" or "last".
    """

    model_config = ConfigDict(populate_by_name=True)

    local_name: str | None = Field(default=None, alias="from")
    aliases: Annotated[tuple[Cell, ...], BeforeValidator(_as_list)] = ()
    values: dict[str, Cell] = Field(default_factory=dict)
    label_values: dict[str, Cell] = Field(default_factory=dict)
    codes: dict[str, Annotated[tuple[Cell, ...], BeforeValidator(_as_list)]] = Field(default_factory=dict)
    other: Cell | None = None
    exact: bool = False
    leading_zeros: LeadingZeros | None = None
    missing: tuple[Cell, ...] = ()
    factor: float = 1.0
    offset: float = 0.0
    censored: Literal["limit", "half", "missing"] | None = None
    decimal: DecimalMark | None = None
    thousands: Literal[".", ",", " ", "'", "_"] | None = None
    date_order: DateOrder | None = None
    date_format: DateFormat | None = None
    date_origin: DateOrigin | None = None
    date_unit: Literal["days", "seconds", "milliseconds"] | None = None
    partial: Partial | None = None
    first_year: Annotated[int, Field(ge=1900, le=2000)] | None = None
    equals: Text | None = None
    event: Annotated[tuple[Cell, ...], BeforeValidator(_as_list)] = ()
    instance: int | Literal["first", "last"] | None = None

    @field_validator("instance", mode="before")
    @classmethod
    def _counted_from_one(cls, instance: object) -> object:
        if instance in (None, "first", "last") or (type(instance) is int and instance >= 1):
            return instance
        raise ValueError('must be a number from 1, "first" or "last"')

    @field_validator("factor")
    @classmethod
    def _not_zero(cls, factor: float) -> float:
        if factor == 0:
            raise ValueError("must not be 0")
        return factor

    @model_validator(mode="after")
    def _marks_differ(self) -> Self:
        if (self.decimal, self.thousands) in (("point", "."), ("comma", ",")):
            raise ValueError("has the same mark for decimal and for thousands; change one")
        return self

    @property
    def decimal_mark(self) -> DecimalMark | None:
        """The decimal mark, as given or as `thousands` implies it."""
        implied: dict[str | None, DecimalMark] = {".": "comma", ",": "point"}
        return implied.get(self.thousands) or self.decimal

    def tells(self, setting: str) -> bool:
        """Whether `setting` is given or implied, so that no cell need show it."""
        implied = {"decimal": self.decimal_mark, "date_order": self.date_format}
        return bool(getattr(self, setting) or implied.get(setting))


class ReadOptions(Frozen):
    """The keys of a mapping file. Those left as None are settled by looking at the table.

    Attributes:
        version: The version of the mapping file's format.
        format: The kind of table; by default it is told from the file's content.
        query: The SELECT to run on a database.
        sheet: The sheet of a workbook.
        encoding: The encoding of a text file.
        delimiter: The character between cells.
        multiline: Whether a quoted cell may hold line breaks. With "unknown" it may, unless its lines
            look like whole rows.
        header_row: The line that holds the columns' names, from 1.
        unnamed_column: Where rows have one cell more than the header, which one has no name.
        skip_rows: The rows under the header that are not records, such as units.
        footer_rows: The rows at the end that are not records, such as totals.
        empty_rows: Whether to "keep" or "skip" a row with nothing in it.
        hidden_rows: Whether to "keep" or "skip" a sheet's hidden rows, or "refuse" to settle it.
        catalog: The file of a SAS table's value labels; empty for none.
        keys: The keys of a JSON Lines file that are its columns.
        decimal: The decimal mark: "point" or "comma".
        date_order: How to read 03/04/2020: "dmy", "mdy" or "ymd".
        date_format: The pattern of dates, such as "%d/%m/%Y".
        date_origin: The day from which a number in a date column counts: "excel", "sas", "unix" or a date.
        partial: The day that stands for a year or a month: "start", "middle", "end" or "missing".
        leading_zeros: With "keep", 042 and 42 are two codes; with "restore", 42 may be the level 042;
            with "ignore", codes match as numbers.
        labels: Whether the table is an export of labels, to which each column's `label_values` apply.
        missing: Local codes for a missing cell, in any column.
        patient_id: The column that identifies a patient. Each then gives one row.
        opt_outs: A file of the ids of patients to leave out. It is read afresh at every read.
        join: Whether a patient's rows are joined into one; by default, in a REDCap export.
        where: An expression over the table's own columns. Only the rows for which it is true are read.
        keep_by: The column of numbers or dates by which a patient's row is chosen.
        keep: Whether that is the row with the "lowest" value, the default, or the "highest".
        columns: A `ColumnMapping` for each of the study's columns that needs one, by name.
        cdm_schema: The schema of an OMOP database; by default the only one that has its tables.
        vocabulary_schema: The schema of its vocabulary, or the folder, where that is another.
        vocabulary: "complete" declares that the vocabulary was not cut down to the codes that patients have.
        systems: A source's own names or URIs for code systems, each with the name that studies use.
    """

    version: Literal[1] = 1
    format: Format | None = None
    query: str | None = Field(default=None, repr=False)
    sheet: Cell | None = None
    encoding: str | None = None
    delimiter: str | None = None
    multiline: bool | Literal["unknown"] | None = None
    header_row: Annotated[int, Field(ge=1, le=MAX_SKIPPED_ROWS)] | None = None
    unnamed_column: Literal["none", "first", "last"] | None = None
    skip_rows: SkippedRows | None = None
    footer_rows: SkippedRows | None = None
    empty_rows: Literal["keep", "skip"] | None = None
    hidden_rows: Literal["keep", "skip", "refuse"] | None = None
    catalog: str | None = None
    keys: tuple[str, ...] | None = None
    decimal: DecimalMark | None = None
    date_order: DateOrder | None = None
    date_format: DateFormat | None = None
    date_origin: DateOrigin | None = None
    partial: Partial | None = None
    leading_zeros: LeadingZeros | None = None
    labels: bool | None = None
    missing: tuple[Cell, ...] = ()
    patient_id: Text | None = None
    opt_outs: Text | None = None
    join: bool | None = None
    where: Text | None = None
    keep_by: Text | None = None
    keep: Literal["lowest", "highest"] | None = None
    columns: dict[str, ColumnMapping] = Field(default_factory=dict)
    cdm_schema: Text | None = None
    vocabulary_schema: Text | None = None
    vocabulary: Literal["complete", "partial"] | None = None
    systems: dict[str, Text] = Field(default_factory=dict)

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

    @field_validator("opt_outs", mode="before")
    @classmethod
    def _path_as_text(cls, path: object) -> object:
        if isinstance(path, str) and "\0" in path:
            raise ValueError("must be the path of a file")
        return os.fspath(path) if isinstance(path, os.PathLike) else path

    @field_validator("multiline", mode="wrap")
    @classmethod
    def _true_or_false(cls, value: object, validate: Callable[[object], object]) -> object:
        try:
            return validate(value)
        except ValidationError:
            raise ValueError("must be true, false or unknown") from None

    @field_validator("decimal", "date_order", "empty_rows", "hidden_rows", "format", "keep", mode="before")
    @classmethod
    def _keyword(cls, word: object) -> object:
        return {".": "point", ",": "comma"}.get(word, word.lower()) if isinstance(word, str) else word

    @classmethod
    def load(cls, path: Path) -> Self:
        """Read the mapping file at `path`."""
        fields = read_toml(path, "mapping", TableError)
        return cls.from_dict(fields, origin=f"The mapping {path}").beside(path)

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

    def beside(self, path: Path | None = None) -> Self:
        """A copy whose opt-out list has an absolute path, from the folder of `path` or the current one."""
        if not self.opt_outs:
            return self
        folder = Path(path).parent if path else Path()
        return self.replace(opt_outs=(folder / os.path.expanduser(self.opt_outs)).absolute())  # noqa: PTH111

    def require_patient_id(self) -> None:
        """Raise TableError for a key that cannot apply without a patient id."""
        for key, name in (("opt_outs", "--opt-outs"), ("keep_by", "--keep-by"), ("join", "join = true")):
            if getattr(self, key) and not self.patient_id:
                raise TableError(f"{name} needs a patient id. Add --patient-id COLUMN.")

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

    def aliases(self) -> dict[str, tuple[str, ...]]:
        """The other names that columns may have, as `Header.add_aliases` takes them."""
        entries = self.columns.items()
        return {(each.local_name or name).casefold(): each.aliases for name, each in entries if each.aliases}

    def tells(self, setting: str) -> bool:
        """Whether `setting` is given or implied, so that no cell need show it."""
        return getattr(self, setting) is not None or (setting == "date_order" and bool(self.date_format))


# A data frame's reader has often made numbers of codes, and so dropped their zeros.
IN_MEMORY = ReadOptions(decimal="point", date_origin="unknown", leading_zeros="restore")
