"""REDCap's branching logic and calculations as expressions, where they can be stated exactly."""

import operator
import re
from collections.abc import Mapping

from aliquot.drafting.fields import Field
from aliquot.expressions import quote_name, quote_text
from aliquot.expressions.tokens import MAX_LENGTH

_NUMBER = r"-?[0-9]+(?:\.[0-9]+)?"
_FIELD = r"\[(?P<name>\w+)(?:\((?P<choice>[^()\[\]]+)\))?\]"
_VALUE = rf"""(?P<value>"[^"]*"|'[^']*'|{_NUMBER})"""
# A comparison with a value is taken whole, since its form depends on the field's type.
_TOKEN = re.compile(
    rf"""\s*(?:{_FIELD}(?:\s*(?P<sign><>|[<>!=]?=|[<>])\s*{_VALUE}(?=\s*(?:$|[),]|and\b|or\b)))?
    |(?P<word>[a-z]\w*|[0-9]*\.?[0-9]+|<=|>=|[-+*/^(),<>]|"[a-z]*"|'[a-z]*'))""",
    re.VERBOSE | re.IGNORECASE,
)
_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_WORDS = {"^": " ** ", '""': "None", "''": "None", "log": "log", "sqrt": "sqrt", "abs": "abs"}
_WORDS |= {word: f" {word} " for word in ("and", "or", "+", "-", "*", "/", *_ORDERS)}
_WORDS |= {"round": "round", "rounddown": "floor", "roundup": "ceil"}
_DAYS_IN = {"d": "", "y": " / 365.2425"}


class _NoTranslation(Exception):
    pass


def checkbox_name(name: str, code: str) -> str:
    """The column of one choice in a raw export."""
    return name + "___" + re.sub(r"\W", "_", code.lower())


def translate(logic: str, fields: Mapping[str, Field]) -> str | None:
    """None for logic that names events, or functions such as sum(), which skips gaps."""
    logic = logic.strip()
    if not 0 < len(logic) <= MAX_LENGTH:
        return None
    # For each open bracket, the word before it and the arguments so far.
    calls: list[tuple[str, list[str]]] = [("", [""])]
    place, function = 0, ""
    try:
        while place < len(logic):
            token = _TOKEN.match(logic, place)
            if token is None:
                return None
            place, word = token.end(), (token["word"] or "").lower()
            if word == "(":
                calls.append((function, [""]))
            elif word == ",":
                calls[-1][1].append("")
            elif word == ")" and len(calls) > 1:
                closed = _call(*calls.pop())
                calls[-1][1][-1] += closed
            elif word.isidentifier() and word not in ("and", "or"):
                if not logic[place:].lstrip().startswith("("):
                    return None
            else:
                calls[-1][1][-1] += _WORDS.get(word, word) if word else _reference(token, fields)
            function = word if word.isidentifier() and word not in ("and", "or") else ""
    except _NoTranslation:
        return None
    return calls[0][1][0].strip() if len(calls) == len(calls[0][1]) == 1 else None


def _call(function: str, arguments: list[str]) -> str:
    match function, [argument.strip() for argument in arguments]:
        case "", [inner]:
            return f"({inner})"
        case "if", [condition, chosen, otherwise]:
            return f"({chosen} if {condition} else {otherwise})"
        case "datediff", [start, end, unit] if unit[1:-1] in _DAYS_IN:
            return f"(abs({end} - {start}){_DAYS_IN[unit[1:-1]]})"
        case name, values if name in _WORDS:
            return f"{_WORDS[name]}({', '.join(values)})"
    raise _NoTranslation


def _reference(token: re.Match[str], fields: Mapping[str, Field]) -> str:
    field = fields.get(checkbox_name(token["name"], token["choice"]) if token["choice"] else token["name"])
    if field is None:
        raise _NoTranslation
    name = quote_name(field.name)
    if not token["sign"]:
        return name
    sign, value = {"=": "==", "<>": "!="}.get(token["sign"], token["sign"]), token["value"].strip("'\"")
    if not value and sign in ("==", "!="):
        return f"missing({name})" if sign == "==" else f"not missing({name})"
    test = _comparison(field, name, sign, value)
    # In REDCap a blank differs from every value. A checkbox is never blank.
    return f"(missing({name}) or {test})" if sign == "!=" and not field.group else test


def _comparison(field: Field, name: str, sign: str, value: str) -> str:
    is_number = re.fullmatch(_NUMBER, value)
    if field.type == "category":
        levels = field.codes or {level: level for level in field.levels}
        if sign not in _ORDERS and value in levels:
            return f"{name} {sign} {quote_text(levels[value])}"
        if sign in _ORDERS and is_number and all(re.fullmatch(_NUMBER, code) for code in levels):
            kept = (level for code, level in levels.items() if _ORDERS[sign](float(code), float(value)))
            return f"{name} in ({', '.join(map(quote_text, kept))})"
    elif field.type == "boolean" and sign not in _ORDERS and value in ("0", "1"):
        return name if (sign == "==") == (value == "1") else f"not {name}"
    elif field.type == "date":
        return f"{name} {sign} date({quote_text(value)})"
    elif is_number:
        return f"{name} {sign} {value}"
    raise _NoTranslation
