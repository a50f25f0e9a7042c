"""The rule that turns one cell into a value. It sees that cell, the study and the settings, no more."""

import datetime as dt
import math
import re
from collections.abc import Callable, Iterable

from aliquot.column import EPOCH, Column, code_of
from aliquot.tables import text_values
from aliquot.tables.read_options import ReadOptions
from aliquot.tables.text_values import (
    BOOLEAN_WORDS,
    MISSING_WORDS,
    fold,
    neutralise,
    parse_number,
    squeeze,
    tidy,
)

MISSING = math.nan
UNKNOWN = math.inf
"""A cell that holds something, but nothing that the column can take."""

MAX_CELL_BYTES = 1_000
CENSORED = re.compile(r"([<>]=?|[≤≥]) *(.+)", re.DOTALL)


def _key(text: str, decimal: text_values.DecimalMark = "point") -> str | float:
    """The same for 1, 1.0 and 01, and for any letter case."""
    number = parse_number(tidy(text), decimal)
    return fold(text) if number is None else number


def _index_by(key: Callable[[str], object], levels: Iterable[str]) -> dict[object, float]:
    """Levels by key. A key that two levels share stands for neither."""
    index: dict[object, float] = {}
    for code, level in enumerate(levels):
        index[key(level)] = UNKNOWN if key(level) in index else float(code)
    return index


class CellRule:
    """Gives a code before units are converted and bounds applied, or MISSING, or UNKNOWN."""

    def __init__(self, column: Column, options: ReadOptions) -> None:
        self.column = column
        self.mapping = mapping = options.mapping_for(column.name)
        self.decimal: text_values.DecimalMark = mapping.decimal or options.decimal or "unknown"
        self._date_order: text_values.DateOrder = mapping.date_order or options.date_order or "unknown"
        recodes = dict.fromkeys((*options.missing, *mapping.missing), "") | mapping.values
        self._exact_recodes = {tidy(local): meant for local, meant in recodes.items()}
        self.recodes = {_key(local, self.decimal): meant for local, meant in recodes.items()}
        self._written = _index_by(neutralise, column.levels)
        self._level_indexes = [(key, _index_by(key, column.levels)) for key in (tidy, fold, squeeze)]
        self._numbered = _index_by(_key, column.levels)
        self._answers = _index_by(lambda level: BOOLEAN_WORDS.get(fold(level)), column.levels)

    def read(self, cell: bytes) -> float:
        cell = cell.strip()
        if len(cell) > MAX_CELL_BYTES:
            return UNKNOWN
        value = self._read_text(text_values.decode(cell))
        if value == UNKNOWN and (self.column.levels or self.recodes):
            known = filter(self._is_listed, text_values.legacy_readings(cell))
            values = {self._read_text(text) for text in known}
            return values.pop() if len(values) == 1 else UNKNOWN
        return value

    def _is_listed(self, text: str) -> bool:
        return fold(text) in self.recodes or any(key(text) in index for key, index in self._level_indexes)

    def _read_text(self, text: str) -> float:
        if self.recodes:
            meant = self._exact_recodes.get(tidy(text), self.recodes.get(_key(text, self.decimal)))
            if meant is not None:
                text = meant
        if self.column.type == "category":
            value = self._level(text)
        elif self.column.type == "boolean":
            value = self._boolean(text)
        elif self.column.type == "date":
            value = self._date(tidy(text))
        else:
            value = self._number(tidy(text))
        if value is None:
            return MISSING if fold(text) in MISSING_WORDS else UNKNOWN
        return value

    def _level(self, text: str) -> float | None:
        if text in self._written:
            return self._written[text]
        if not tidy(text):
            return None
        for form in (text, text.removesuffix(".")):
            for key, index in self._level_indexes:
                if key(form) in index:
                    return index[key(form)]
        number = parse_number(tidy(text), self.decimal)
        if number is not None and number in self._numbered:
            return self._numbered[number]
        # Y is the level "yes" where there is also a "no". So is 1, unless it could be any level's number.
        if {0.0, 1.0} <= self._answers.keys() and (number is None or len(self.column.levels) == 2):
            answer = self._boolean(text)
            return None if answer is None else self._answers[answer]
        return None

    def _boolean(self, text: str) -> float | None:
        number = parse_number(tidy(text), self.decimal)
        return number if number in (0, 1) else BOOLEAN_WORDS.get(fold(text).removesuffix("."))

    def _date(self, text: str) -> float | None:
        first, last = (EPOCH + dt.timedelta(code) for code in (self.column.lower, self.column.upper))
        date = text_values.parse_date(text, self._date_order, first, last)
        return None if date is None else code_of(date)

    def _number(self, text: str) -> float | None:
        if self.column.unit and (self.mapping.factor, self.mapping.offset) == (1, 0):
            bare = text.lower().removesuffix(self.column.unit.lower()).rstrip()
            if parse_number(text, self.decimal) is None:
                text = bare
        censored = CENSORED.fullmatch(text) if self.mapping.censored else None
        if censored is None:
            number = parse_number(text, self.decimal)
            return {"true": 1.0, "false": 0.0}.get(text.lower()) if number is None else number
        limit = parse_number(censored[2], self.decimal)
        if limit is None:
            return None
        if self.mapping.censored == "missing":
            return MISSING
        return limit / 2 if self.mapping.censored == "half" and text[0] in "<≤" else limit
