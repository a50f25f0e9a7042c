"""What a data dictionary says, whichever kind it is."""

import datetime as dt
import html
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from aliquot import limits, safe_text
from aliquot.column import ColumnType
from aliquot.tables.text_values import BOOLEAN_WORDS, fold, parse_date, parse_number, squeeze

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
    """Why it is no column unless it is asked for by name, such as "free text"."""
    labels: dict[str, str] = field(default_factory=dict)
    """How an export of labels spells levels, where the level's name would not read it."""
    codes_mislead: bool = False
    """Whether a code would be taken for another level without the mapping. The study then holds the codes."""
    aliases: Sequence[str] = ()
    reading: dict[str, str] = field(default_factory=dict)
    """Further keys of its entry in the mapping, such as `decimal`."""
    group: str | None = None
    """The field of which this is one choice."""
    todo: str | None = None
    """What the curator must settle, beside a type or bounds that are lacking."""
    only_if: str | None = None
    """The source's rule for when it has a value, as an expression."""
    equals: str | None = None
    """The source's formula for it, as an expression."""


@dataclass(frozen=True)
class Dictionary:
    origin: str
    fields: Sequence[Field]
    missing: Sequence[str] = ()
    patient_id: Field | None = None
    row_key: str | None = None
    """A field that identifies a row, and so perhaps a patient."""
    notes: Sequence[str] = ()


def one_line(text: str, longest: int = limits.MAX_NAME_LENGTH) -> str:
    """Text that is safe in a study's names, in a comment and in a terminal."""
    return safe_text.one_line(text, longest, replacement=" ")


def without_markup(text: str) -> str:
    return html.unescape(re.sub(r"</?[a-zA-Z][^<>]*>", " ", text))


def category(name: str, choices: Sequence[tuple[str, str]], description: str, *, nullable: bool) -> Field:
    """From (code, label) pairs. The labels become the levels, renamed if one is another's code."""
    plain = labelled(name, choices, description, nullable=nullable)
    levels = plain.codes
    if any(_is_anothers(levels, key) for key in (_spelling, squeeze)):
        levels = {code: one_line(f"{level[:70]} (code {code})") for code, level in levels.items()}
        misleading = True
    else:
        misleading = _is_anothers(levels, lambda text: BOOLEAN_WORDS.get(fold(text)))
    uses = Counter(label for _, label in choices)
    labels = {
        label: levels[code]
        for code, label in choices
        if label and uses[label] == 1 and levels.get(code, label) != label
    }
    names = list(levels.values()) or plain.levels
    return replace(plain, levels=names, codes=levels, labels=labels, codes_mislead=misleading)


def _spelling(text: str) -> str | float:
    number = parse_number(text, "point")
    return fold(text) if number is None else number


def _is_anothers(levels: dict[str, str], key: Callable[[str], object]) -> bool:
    """Whether some code is, by this key, the level of another code."""
    codes = set(map(key, levels)) - {None}
    return any(key(level) in codes - {key(own)} for own, level in levels.items())


def labelled(name: str, choices: Sequence[tuple[str, str]], description: str, *, nullable: bool) -> Field:
    """The same for a source whose reader can tell a label from a code."""
    if len(choices) > limits.MAX_LEVELS:
        return Field(name, None, description, left_out=f"a choice of more than {limits.MAX_LEVELS} levels")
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
