"""Keeping text as text when a spreadsheet opens a CSV."""

import re

# Text that begins with apostrophes gets one more, so that no two texts are written alike.
_FORMULA = re.compile(r"'*(?:[\t\r]|\s*[=+\-@＝＋－＠])")
_HARMLESS = re.compile(r"[+-]+(?:/[+-]+)?|[+-][0-9]+(?:\.[0-9]+)?")


def neutralise(text: str) -> str:
    """With an apostrophe in front, if a spreadsheet would run it. '++' and '-1' stay as they are."""
    return f"'{text}" if _FORMULA.match(text) and not _HARMLESS.fullmatch(text) else text
