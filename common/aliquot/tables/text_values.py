"""How values are spelled as text, and how text stays text in a spreadsheet. Each function sees one cell."""

import datetime as dt
import math
import re
import unicodedata
from collections.abc import Iterator
from decimal import Decimal
from numbers import Integral, Real
from typing import Literal

import numpy as np

# With "unknown", a cell that could be read both ways is read neither way.
DecimalMark = Literal["point", "comma", "unknown"]
DateOrder = Literal["dmy", "mdy", "ymd", "unknown"]

UNSPELLABLE = b"#NUM!"
MISSING_WORDS = frozenset(
    {"", ".", "-", "--", "?", "na", "n/a", "n.a.", "nan", "-nan", "nat", "<na>", "null", "(null)", "\\n"}
    | {"none", "nil", "missing", "#n/a", "#na", "#nv", "#null!"}
)
_YES = ("1", "y", "yes", "t", "true", "checked", "ja", "wahr", "oui", "vrai", "si", "sí", "verdadero")
_NO = ("0", "n", "no", "f", "false", "unchecked", "nein", "falsch", "non", "faux", "falso")
BOOLEAN_WORDS = dict.fromkeys(_YES, 1.0) | dict.fromkeys(_NO, 0.0)

CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("cp932", "gbk", "cp949", "cp950", "cp850", "mac-roman", "iso8859-2", "iso8859-15", "koi8-r"),
)
_STRAY_BYTES = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(0x80, 0x100)}
_PLAIN_FORMS = (
    {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}
    | dict.fromkeys(map(ord, "\0\u00a0\u2009\u202f\u3000"), 0x20)
    | dict.fromkeys(map(ord, "\u2010\u2011\u2013\u2014\u2212"), ord("-"))
    | dict.fromkeys(map(ord, "\u00ad\u200b\u200e\u200f\ufeff"))
    | {0x2019: ord("'")}
)
_BETWEEN_DIGITS = re.compile(r"(?<=\d)[\s_]+(?=\d)")
_SPACERS = re.compile(r"[\s_]+|(?<=[^\W\d])[-.](?=[^\W\d])")

# 1,234 is a thousand or about one, depending on who wrote it. Patterns in text also run in Arrow.
EITHER_MARK = r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}"
_EITHER_MARK = re.compile(EITHER_MARK)
_UNGROUPED = re.compile(r"[+-]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eE][+-]?[0-9]+)?")
_GROUPED = re.compile(r"([+-]?[1-9][0-9]{0,2}([., '])[0-9]{3}(?:\2[0-9]{3})*)(?:(?!\2)[.,]([0-9]*))?")

TIME_OF_DAY = (
    r"[ Tt:][0-9]{1,2}:[0-9]{2}(?::[0-9]{2}(?:[.,][0-9]+)?)? ?(?:[AaPp][Mm])? ?"
    r"(?:[Zz]|UTC|utc|[+-][0-9]{2}(?::?[0-9]{2}){0,2})?$"
)
_TIME_OF_DAY = re.compile(TIME_OF_DAY)
_THREE_NUMBERS = re.compile(r"([0-9]{1,4})([-/.]) ?([0-9]{1,2})\2 ?([0-9]{1,4})\.?")
_MONTHS = (
    "january february march april may june july august september october november december",
    "januar februar märz april mai juni juli august september oktober november dezember",
    "jänner feber maerz april mai juni juli august september oktober november dezember",
    "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    "janeiro fevereiro março abril maio junho julho agosto setembro outubro novembro dezembro",
    "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre",
    "januari februari maart april mei juni juli augustus september oktober november december",
)
_UNACCENTED = str.maketrans("äéûç", "aeuc")
_MONTH_NUMBERS = {
    name[:length]: number
    for names in _MONTHS
    for number, name in enumerate(names.translate(_UNACCENTED).split(), 1)
    for length in (3, 4, 5, 9, 10)
    if name[:length] != "jui"
} | {"mrz": 3, "mrt": 3}
MONTH_NAME = r"[a-zäéûç]{3,10}"
_MONTH = rf"(?P<month>{MONTH_NAME})"
_DAY = r"(?P<day>[0-9]{1,2})(?:st|nd|rd|th|er)?"
_YEAR = r"(?P<year>[0-9]{4}|[0-9]{2})"
_WEEKDAY = re.compile(r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6}\.?,? |[^\W\d]{2,10}\.?, ")
_WITH_WORDS = [
    re.compile(rf"{_DAY}(?: de |[-/. ]{{0,2}}){_MONTH}(?: de |[-/., ]{{0,2}}){_YEAR}"),
    re.compile(rf"{_MONTH}[-/. ]{{1,2}}{_DAY}[-/, ]{{1,2}}{_YEAR}"),
    re.compile(rf"(?P<year>[0-9]{{4}})[-/ ]{_MONTH}[-/ ]{_DAY}"),
    re.compile(r"(?P<year>[0-9]{4})[年년] ?(?P<month>[0-9]{1,2})[月월] ?(?P<day>[0-9]{1,2})[日일]"),
    # HL7 and DICOM. Ten digits alone could as well be a count of seconds.
    re.compile(
        r"(?P<year>[0-9]{4})(?P<month>[0-9]{2})(?P<day>[0-9]{2})(?:[.,]0+|"
        r"(?:t?[0-9]{4}(?:[0-9]{2}(?:[.,][0-9]{1,9}|[0-9]{3})?)?|[0-9]{2}(?=[z+-]))?(?:z|[+-][0-9]{2}:?[0-9]{2})?)"
    ),
    # C's and Java's form has the time before the year.
    re.compile(
        rf"{_MONTH} {{1,2}}{_DAY} [0-9:.]{{4,18}} (?:[a-z]{{1,5}} |[+-][0-9]{{4}} )?(?P<year>[0-9]{{4}})"
    ),
]
_MAX_DATE_LENGTH = 100
# A date with something after it. Only a clock shows that two digits before it are a year and not an hour.
_WITH_A_TAIL = [
    re.compile(r"([0-9]{4}[-/.][0-9]{1,2}[-/.][0-9]{1,2}|[0-9]{8}|.{3,30}?[^0-9][0-9]{4})([ ,;:t_(z+-].*)"),
    re.compile(r"(.{3,30}?[^0-9:][0-9]{2})((?:,? {1,2}|[t_-])[0-9]{1,2}[:.h][0-9]{2}.*)"),
]
_ANOTHER_DATE = re.compile(
    r"[0-9][-/][0-9a-z]{1,9}[-/][0-9]|[ -](?:[0-9]{1,2}\.){2}[0-9]{4}|[a-z] ?[0-9]{4}$"
)
_SERIAL = re.compile(r"([0-9]{3,5})(?:[.,][0-9]*)?")
EXCEL_EPOCH = dt.date(1899, 12, 30)
# Text that begins with apostrophes gets one more, so that no two texts are written alike.
_FORMULA = re.compile(r"'*(?:[\t\r]|\s*[=+\-@＝＋－＠])")
_HARMLESS = re.compile(r"[+-]+(?:/[+-]+)?|[+-][0-9]+(?:\.[0-9]+)?")


def spell(value: object) -> bytes | None:
    """A typed value as text that reads the same under any settings."""
    if value is None or isinstance(value, bytes):
        return value
    if isinstance(value, str):
        return value.encode(errors="replace")
    if isinstance(value, bool | np.bool_):
        return b"true" if value else b"false"
    if value.is_nan() if isinstance(value, Decimal) else isinstance(value, float) and math.isnan(value):
        return None
    try:
        if isinstance(value, Integral) or (isinstance(value, Decimal) and value == int(value)):
            return b"%d" % int(value)
        if isinstance(value, Real | Decimal):
            text = repr(float(value)).removesuffix(".0")
            return (text + "0" if _EITHER_MARK.fullmatch(text) else text).encode()
        return (value.isoformat() if isinstance(value, dt.date) else str(value)).encode(errors="replace")
    except (ValueError, TypeError, ArithmeticError):
        return UNSPELLABLE


def decode(cell: bytes) -> str:
    """As UTF-8, with any byte that does not fit taken from Windows' Western code page."""
    try:
        return cell.decode()
    except UnicodeDecodeError:
        return cell.decode(errors="surrogateescape").translate(_STRAY_BYTES)


def legacy_readings(cell: bytes) -> Iterator[str]:
    """The cell in each common code page: which one is meant shows when it gives a name in the study."""
    if not cell.isascii():
        for code_page in CODE_PAGES:
            try:
                yield cell.decode(code_page)
            except UnicodeDecodeError:
                continue


def tidy(text: str) -> str:
    """Without padding, invisible characters and typographic forms."""
    return (text.replace("\0", " ") if text.isascii() else text.translate(_PLAIN_FORMS)).strip()


def fold(text: str) -> str:
    """The same for texts that differ only in letter case, padding or Unicode form."""
    return unicodedata.normalize("NFKC", tidy(text)).casefold()


def squeeze(text: str) -> str:
    """The same for 'Resting BP', 'resting_bp' and 'resting.bp', but not for 'q1_1' and 'q11'."""
    return "_".join([_SPACERS.sub("", part) for part in _BETWEEN_DIGITS.split(fold(text))])


def shown(cell: bytes | str) -> str:
    """A cell for a message: short, quoted, and with nothing that a terminal would act on."""
    text = decode(cell[:400]) if isinstance(cell, bytes) else cell
    return repr(text if len(text) <= 40 else text[:40] + "...")


def parse_number(text: str, decimal: DecimalMark) -> float | None:
    """The finite number that tidy text spells. `decimal` matters only where both readings are possible."""
    if _EITHER_MARK.fullmatch(text):
        if decimal == "unknown":
            return None
        text = text.replace("," if decimal == "point" else ".", "")
    elif not _UNGROUPED.fullmatch(text):
        grouped = _GROUPED.fullmatch(text)
        if not grouped:
            return None
        text = f"{grouped[1].replace(grouped[2], '')}.{grouped[3] or ''}"
    number = float(text.replace(",", "."))
    return number if math.isfinite(number) else None


def parse_date(text: str, order: DateOrder, first: dt.date, last: dt.date) -> dt.date | None:
    """The date that tidy text spells, in writing or as Excel's day number."""
    text = without_time(text)
    return written_date(text, order, first, last) or excel_date(text, first, last)


def without_time(text: str) -> str:
    """In lower case, and without a time of day in one of the commonest forms."""
    return _TIME_OF_DAY.sub("", text).lower()


def written_date(text: str, order: DateOrder, first: dt.date, last: dt.date) -> dt.date | None:
    """The date in text from `without_time`. The public range `first` to `last` places a two-digit year."""
    if len(text) > _MAX_DATE_LENGTH:
        return None
    if weekday := _WEEKDAY.match(text):
        text = text[weekday.end() :]
    text = text.removesuffix(" at").rstrip(", ")
    if date := _whole_date(text, order, first, last):
        return date
    for pattern in _WITH_A_TAIL:
        parts = pattern.fullmatch(text)
        if (
            parts
            and not _ANOTHER_DATE.search(parts[2])
            and (date := _whole_date(parts[1], order, first, last))
        ):
            return date
    return None


def _whole_date(text: str, order: DateOrder, first: dt.date, last: dt.date) -> dt.date | None:
    if numbers := _THREE_NUMBERS.fullmatch(text):
        a, _, b, c = numbers.groups()
        readings = {"ymd": (a, b, c), "dmy": (c, b, a), "mdy": (c, a, b)}
        orders = ["ymd"] if len(a) == 4 else ["dmy", "mdy"] if order == "unknown" else [order]
        dates = {build_date(*readings[name], first, last) for name in orders} - {None}
        return dates.pop() if len(dates) == 1 else None
    for pattern in _WITH_WORDS:
        if parts := pattern.fullmatch(text):
            return build_date(parts["year"], parts["month"], parts["day"], first, last)
    return None


def excel_date(text: str, first: dt.date, last: dt.date) -> dt.date | None:
    if serial := _SERIAL.fullmatch(text):
        days = int(serial[1])
        date = EXCEL_EPOCH + dt.timedelta(days)
        # A small number is more likely a year or a code than a day before 1927.
        if days >= 10_000 or (first <= date <= last and not 1800 <= days <= 2100):
            return date
    return None


def build_date(year: str, month: str, day: str, first: dt.date, last: dt.date) -> dt.date | None:
    """`month` is a number, or a name in lower case."""
    if len(year) not in (2, 4):
        return None
    try:
        years = [int(year)] if len(year) == 4 else [2000 + int(year), 1900 + int(year)]
        if len(years) == 2:
            distances = [max(first.year - full, full - last.year, 0) for full in years]
            years = [full for full, far in zip(years, distances, strict=True) if far == min(distances)]
        number = int(month) if month.isdigit() else _MONTH_NUMBERS.get(month.translate(_UNACCENTED), 0)
        return dt.date(years[0], number, int(day)) if len(years) == 1 else None
    except ValueError:
        return None


def neutralise(text: str) -> str:
    """With an apostrophe in front, if a spreadsheet would run it. '++' and '-1' stay as they are."""
    return f"'{text}" if _FORMULA.match(text) and not _HARMLESS.fullmatch(text) else text
