"""A `date_format`, written as for strftime. `strptime` would fix the century and follow the locale."""

import re

from aliquot.tables.text_values import MONTH_NAME, DateOrder

MAX_FORMAT_LENGTH = 60

_TWO_DIGITS = "[0-9]{1,2}"
_PARTS = {
    "Y": "(?P<year>[0-9]{4})",
    "y": "(?P<year>[0-9]{2})",
    "m": f"(?P<month>{_TWO_DIGITS})",
    **dict.fromkeys("bB", rf"(?P<month>{MONTH_NAME})\.?"),
    **dict.fromkeys("de", f"(?P<day>{_TWO_DIGITS})"),
    "j": "(?P<ordinal>[0-9]{1,3})",
    **dict.fromkeys("aA", r"[^\W\d]{2,12}\.?"),
    **dict.fromkeys("HIMS", _TWO_DIGITS),
    "f": "[0-9]{1,9}",
    "p": "[ap]m",
    "z": "(?:z|[+-][0-9]{2}(?::?[0-9]{2})?)",
    "Z": "[a-z]{1,6}",
}
_TOKEN = re.compile(r"%[-#]?(.?)|(\s+)|(.)", re.DOTALL)


def compile_format(date_format: str) -> re.Pattern[str]:
    """A pattern for lower-case text, with the groups year, month, day and ordinal. Raises ValueError."""
    if len(date_format) > MAX_FORMAT_LENGTH:
        raise ValueError(f"is longer than {MAX_FORMAT_LENGTH} characters; shorten it")
    tokens = list(_TOKEN.finditer(date_format.strip()))
    letters = [token[1] for token in tokens if token[1] is not None]
    if unknown := [letter for letter in letters if letter not in _PARTS]:
        raise ValueError(f"has {'%' + unknown[0]!r}; use only {' '.join(f'%{letter}' for letter in _PARTS)}")
    years, months, days, ordinals = (sum(map(letters.count, group)) for group in ("Yy", "mbB", "de", "j"))
    if years != 1 or days > months or months + ordinals > 1 or len(set(letters)) < len(letters):
        raise ValueError('must name the year, the month and the day once each, as "%d/%m/%Y" does')
    parts = []
    for place, token in enumerate(tokens):
        part = _PARTS[token[1]] if token[1] else " {1,3}" if token[2] else re.escape(token[3].lower())
        # Without a separator, 2020111 could be January or November.
        if any(
            other[1] and other[1] in "YymdjHIMS"
            for other in tokens[max(place - 1, 0) : place + 2]
            if other is not token
        ):
            part = part.replace("{1,2}", "{2}") if token[1] else part
        parts.append(part)
    return re.compile("".join(parts))


def order_of(date_format: str) -> DateOrder:
    """The order to assume in a cell that departs from the format, as 3/4/20 does from %d.%m.%Y."""
    letters = "".join(re.findall(r"%[-#]?([Yymde])", date_format)).lower().replace("e", "d")
    orders: dict[str, DateOrder] = {"dmy": "dmy", "mdy": "mdy", "ymd": "ymd"}
    return orders.get(letters, "unknown")
