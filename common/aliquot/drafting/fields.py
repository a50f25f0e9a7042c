"""What a data dictionary says, whichever kind it is."""

import datetime as dt
import html
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from aliquot import limits
from aliquot.column import ColumnType
from aliquot.tables.text_values import parse_date, parse_number

Bound = float | dt.date | None


@dataclass(frozen=True)
class Field:
    name: str
    type: ColumnType | None = None
    description: str = ""
    min: Bound = None
    max: Bound = None
    nullable: bool = True
    unit: str | None = None
    decimals: int | None = None
    levels: Sequence[str] = ()
    codes: dict[str, str] = field(default_factory=dict)
    """How the source's own exports spell levels, where that differs."""
    missing: Sequence[str] = ()
    left_out: str | None = None
    """Why it cannot be a column, such as "free text"."""


@dataclass(frozen=True)
class Dictionary:
    origin: str
    fields: Sequence[Field]
    missing: Sequence[str] = ()


def one_line(text: str, longest: int = limits.MAX_NAME_LENGTH) -> str:
    """Text that is safe in a study's names, in a comment and in a terminal."""
    printable = "".join(character if character.isprintable() else " " for character in text[: 10 * longest])
    return " ".join(printable.split())[:longest].strip()


def without_markup(text: str) -> str:
    return html.unescape(re.sub(r"</?[a-zA-Z][^<>]*>", " ", text))


def category(name: str, choices: Sequence[tuple[str, str]], description: str, *, nullable: bool) -> Field:
    """From (code, label) pairs. The labels become the levels."""
    if len(choices) > limits.MAX_LEVELS:
        return Field(name, left_out=f"a choice of more than {limits.MAX_LEVELS} levels")
    labels = {code: one_line(label) or one_line(code) for code, label in choices if one_line(label + code)}
    uses = Counter(labels.values())
    levels = {
        code: label if uses[label] == 1 else one_line(f"{label[:70]} ({code})")
        for code, label in labels.items()
    }
    # Once any code differs, all are listed, since a code may also be another choice's label.
    codes = levels if any(code != level for code, level in levels.items()) else {}
    return Field(name, "category", description, nullable=nullable, levels=list(levels.values()), codes=codes)


def bound(value: object, kind: ColumnType) -> Bound:
    """None for anything that is not one fixed value, such as "today" or "03/04/2020"."""
    text = str(value).strip()
    if kind == "date":
        return parse_date(text, "unknown", dt.date.min, dt.date.max)
    return parse_number(text, "unknown" if "," in text else "point")
