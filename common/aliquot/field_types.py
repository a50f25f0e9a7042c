"""The kinds of text and number that a study's keys take."""

import unicodedata
from typing import Annotated

from pydantic import AfterValidator, Field

from aliquot import limits


def _is_hidden(character: str) -> bool:
    """Control characters and direction overrides, which could disguise a request in a terminal."""
    overrides = ("LRE", "RLE", "LRO", "RLO", "PDF", "LRI", "RLI", "FSI", "PDI")
    category = unicodedata.category(character)
    return category in ("Cc", "Cs", "Zl", "Zp") or unicodedata.bidirectional(character) in overrides


def check_name(text: str) -> str:
    if not text or text != text.strip():
        raise ValueError("must not be empty, or start or end with a space")
    if any(map(_is_hidden, text)):
        raise ValueError("must be one line without control characters")
    return text


def _check_prose(text: str) -> str:
    if any(_is_hidden(character) for character in text if character not in "\n\t"):
        raise ValueError("must not hold control characters")
    return text


Name = Annotated[str, Field(strict=True, max_length=limits.MAX_NAME_LENGTH), AfterValidator(check_name)]
Prose = Annotated[
    str, Field(strict=True, max_length=limits.MAX_DESCRIPTION_LENGTH), AfterValidator(_check_prose)
]
Number = Annotated[float, Field(strict=True)]
Whole = Annotated[int, Field(strict=True)]
