"""An expression's text as tokens. The text may be hostile, so every limit on it is checked here, first."""

import re
from typing import Literal, NamedTuple

from aliquot import limits
from aliquot.errors import AliquotError

MAX_LENGTH = 2_000
MAX_TOKENS = 500
MAX_BRACKET_DEPTH = 12
MAX_QUOTED = 60

_WORDS = {word: word for word in ("and", "or", "not", "in", "if", "else", "True", "False", "None")}
_WORDS |= {"true": "True", "false": "False"}
_TOKEN = re.compile(
    r"""(?P<space>[ \t\r\n]+)
    |(?P<date>[0-9]{4}-[0-9]{2}-[0-9]{2})
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?(?P<tail>[\w.]*))
    |(?P<text>'(?:[^']|'')*+'|"(?:[^"]|"")*+")
    |(?P<quoted>`(?:[^`]|``)*+`)
    |(?P<name>[^\W\d]\w*)
    |(?P<sign>\*\*|//|[<>=!]=(?!=)|<(?!>)|[-+*/%>(),\[\]])""",
    re.VERBOSE,
)
_ADVICE = {
    "===": "write == to compare",
    "=>": "write >=",
    "=<": "write <=",
    "=": "write == to compare",
    "<>": "write !=",
    "&": "write and",
    "|": "write or",
    "!": "write not",
    "~": "write not",
    "^": "write ** for a power",
    "≥": "write >=",
    "≤": "write <=",
    "≠": "write !=",
}
_ADVICE |= dict.fromkeys("‘’“”", "write a straight quote, '")
_ADVICE |= dict.fromkeys("−–", "write a plain minus sign, -")
_NAME_ADVICE = "if it is part of a column's name, put the name in backticks, as in `Resting BP`"


class ExpressionError(AliquotError, ValueError):
    """An expression is malformed or does not fit its columns. The message is worded to follow a key."""


class Token(NamedTuple):
    role: Literal["number", "text", "name", "sign"]
    value: str
    written: str


def printable(text: str) -> str:
    """With every invisible character spelled out, so that a reader sees all that the text holds."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def excerpt(text: str) -> str:
    """A part of an expression for a message."""
    return printable(text if len(text) <= MAX_QUOTED else text[:MAX_QUOTED] + "...")


def quote_name(name: str) -> str:
    """A column's name as an expression writes it."""
    if re.fullmatch(r"[^\W\d]\w*", name) and name not in _WORDS:
        return name
    return "`" + name.replace("`", "``") + "`"


def quote_text(text: str) -> str:
    """A text or a level as an expression writes it."""
    return "'" + text.replace("'", "''") + "'"


def tokenise(text: str) -> list[Token]:
    """Each token's `written` ends with a space where white space followed it."""
    if len(text) > MAX_LENGTH:
        raise ExpressionError(f"has {len(text):,} characters and the limit is {MAX_LENGTH:,}; shorten it")
    tokens: list[Token] = []
    place = 0
    while place < len(text):
        found = _TOKEN.match(text, place)
        if found is None:
            raise ExpressionError(_explain_sign(text[place:]))
        if not found["space"]:
            tokens.append(_token(found))
        elif tokens:
            tokens[-1] = tokens[-1]._replace(written=tokens[-1].written + " ")
        place = found.end()
    if not tokens:
        raise ExpressionError("is empty; write an expression such as age >= 18, or remove the key")
    if len(tokens) > MAX_TOKENS:
        raise ExpressionError(f"has more than the limit of {MAX_TOKENS} names, values and signs; shorten it")
    _check_brackets(tokens)
    return tokens


def _token(found: re.Match[str]) -> Token:
    written = found[0]
    if found["date"]:
        raise ExpressionError(f"{written} would be a subtraction; write date('{written}')")
    if found["number"]:
        if found["tail"]:
            raise ExpressionError(
                f"{excerpt(written)} is not a number; put a text in quotes, or a column's name in backticks"
            )
        if re.match("0[0-9]", written):
            raise ExpressionError(f"{excerpt(written)} starts with a zero; put a code in quotes, or drop it")
        if float(written) > limits.MAX_REAL_BOUND:
            raise ExpressionError(f"{excerpt(written)} is too large; the limit is {limits.MAX_REAL_BOUND:g}")
        return Token("number", written, written)
    if found["text"] or found["quoted"]:
        inside = written[1:-1].replace(written[0] * 2, written[0])
        # A lone surrogate cannot be stored or sent as UTF-8.
        if re.search("[\0-\x1f\x7f-\x9f\ud800-\udfff]", inside):
            raise ExpressionError(f"{excerpt(written)} holds a line break or a control character; remove it")
        if found["quoted"] and not inside.strip():
            raise ExpressionError("has backticks with nothing between them; put a column's name there")
        return Token("text" if found["text"] else "name", inside, written)
    if found["name"] and written not in _WORDS:
        return Token("name", written, written)
    return Token("sign", _WORDS.get(written, written), written)


def _explain_sign(rest: str) -> str:
    if rest[0] in "'\"`":
        return f"the quote in {excerpt(rest)} is never closed; close it, and write a quote inside it twice"
    sign = next((sign for sign in _ADVICE if rest.startswith(sign)), rest[0])
    return f"cannot hold '{excerpt(sign)}'; {_ADVICE.get(sign, _NAME_ADVICE)}"


def _check_brackets(tokens: list[Token]) -> None:
    awaited: list[str] = []
    for sign in (token.value for token in tokens if token.role == "sign"):
        if sign in ("(", "["):
            awaited.append(")" if sign == "(" else "]")
            if len(awaited) > MAX_BRACKET_DEPTH:
                raise ExpressionError(f"nests brackets more than {MAX_BRACKET_DEPTH} deep; simplify it")
        elif sign in (")", "]") and (not awaited or awaited.pop() != sign):
            raise ExpressionError(f"has a {sign} that closes nothing; remove it, or add the opening bracket")
    if awaited:
        raise ExpressionError(f"has a bracket that is never closed; add a {awaited[-1]}")
