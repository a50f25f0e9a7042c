"""The part of the cell rule that finds a category's level."""

import math
import re
from collections.abc import Callable, Iterable, Mapping

from aliquot.column import Column
from aliquot.tables.read_options import LeadingZeros, ReadOptions
from aliquot.tables.text_values import BOOLEAN_WORDS, fold, neutralise, parse_number, squeeze, tidy

UNKNOWN = math.inf
"""A cell that holds something, but nothing that the column can take."""

_LEADING_ZERO = re.compile(r"[+-]?0[0-9]")
# In ICD-9, 250.10 is not 250.1.
_DOTTED_CODE = re.compile(r"[0-9]{3}\.[0-9]{1,2}")
_ENDS_IN_ZERO = re.compile(r"[0-9]{3}\.[0-9]0")

Spellings = list[tuple[str, float]]


def has_leading_zero(text: str) -> bool:
    return bool(_LEADING_ZERO.match(tidy(text)))


def has_dotted_codes(listed: Iterable[str]) -> bool:
    return any(_DOTTED_CODE.fullmatch(tidy(text)) for text in listed)


def has_own_zero(text: str, *, among_dotted_codes: bool) -> bool:
    """Whether the text has a zero that is part of a code, and that the same number would lack."""
    return has_leading_zero(text) or (among_dotted_codes and bool(_ENDS_IN_ZERO.fullmatch(tidy(text))))


def is_codebook(column: Column, values: Mapping[str, str]) -> bool:
    """Whether `values` gives every level one code, and some level's code is another level."""
    levels = [level for level in values.values() if level]
    is_shifted = any(code in column.levels and level not in (code, "") for code, level in values.items())
    return is_shifted and sorted(levels) == sorted(column.levels)


def zeros_rule(name: str, options: ReadOptions, listed: Iterable[str]) -> LeadingZeros:
    """A source stored without the setting matches by number, unless a listed code shows that zeros count."""
    told = options.mapping_for(name).leading_zeros or options.leading_zeros
    return told or ("restore" if any(map(has_leading_zero, listed)) else "ignore")


def _index_by(key: Callable[[str], object], spellings: Spellings) -> dict[object, float]:
    """Levels by key. A key that two levels share stands for neither."""
    index: dict[object, float] = {}
    for text, code in spellings:
        if (found := key(text)) is not None:
            index[found] = code if index.get(found, code) == code else UNKNOWN
    return index


class LevelRule:
    def __init__(self, column: Column, options: ReadOptions) -> None:
        mapping = options.mapping_for(column.name)
        levels = [(level, float(code)) for code, level in enumerate(column.levels)]
        code_of = dict(levels)
        # The site's own codes come last, so they win over the study's.
        codes = {
            fold(text): (text, code_of[level])
            for listed in (column.codes, mapping.codes)
            for level, texts in dict(listed).items()
            for text in texts
            if level in code_of
        }
        spellings = [entry for key, entry in codes.items() if not key.endswith("*")]
        self._prefixes = {key[:-1]: code for key, (_, code) in codes.items() if key.endswith("*")}
        self._prefix_lengths = sorted(set(map(len, self._prefixes)), reverse=True)
        self.other = code_of.get(mapping.other or "", code_of.get(column.other or "", UNKNOWN))

        self._is_exact = mapping.exact
        self._written = _index_by(neutralise, levels)
        self._indexes = [
            (key, _index_by(key, spellings) | _index_by(key, levels))
            for key in ((tidy,) if mapping.exact else (tidy, fold, squeeze))
        ]
        self.listed = listed = [text for text, _ in levels + spellings]
        self._is_dotted = has_dotted_codes(listed)
        self._zeros = zeros_rule(column.name, options, listed)
        self._numbered: dict[object, float] = {}
        if self._zeros != "keep" or not any(map(has_leading_zero, listed)):
            self._numbered = _index_by(_as_number, spellings) | _index_by(_as_number, levels)
        self._answers = _index_by(lambda level: BOOLEAN_WORDS.get(fold(level)), levels)
        self._has_two_levels = len(levels) == 2

    def is_named(self, text: str) -> bool:
        """Whether the text is a level or one of its codes, to the letter."""
        return text in self._written or tidy(text) in self._indexes[0][1]

    def is_listed(self, text: str) -> bool:
        return any(key(text) in index for key, index in self._indexes)

    def spelled(self, text: str, number: float | None) -> float | None:
        """The level that the whole text stands for. `number` is what the text spells, if any."""
        if text in self._written:
            return self._written[text]
        if not tidy(text):
            return None
        if self._is_exact:
            return self._indexes[0][1].get(tidy(text))
        for form in dict.fromkeys((text, text.removesuffix("."))):
            for key, index in self._indexes:
                if key(form) in index:
                    return index[key(form)]
        if number in self._numbered and (
            self._zeros == "ignore" or not has_own_zero(text, among_dotted_codes=self._is_dotted)
        ):
            return self._numbered[number]
        # Y is the level "yes" where there is also a "no". So is 1, unless it could be any level's number.
        if {0.0, 1.0} <= self._answers.keys() and (number is None or self._has_two_levels):
            return self._answers.get(answer_of(text, number))
        return None

    def by_prefix(self, text: str) -> float | None:
        folded = fold(text)
        for length in self._prefix_lengths:
            if (code := self._prefixes.get(folded[:length])) is not None:
                return code
        return None


def answer_of(text: str, number: float | None) -> float | None:
    """1 for yes and 0 for no."""
    return number if number in (0, 1) else BOOLEAN_WORDS.get(fold(text).removesuffix("."))


def _as_number(text: str) -> float | None:
    return parse_number(tidy(text), "point")
