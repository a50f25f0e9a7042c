"""A tree to a typed term, or an error that names the cause and the fix."""

import datetime as dt
import difflib
import functools
import re
from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np

from aliquot.expressions.kinds import IN_WORDS, KINDS, Floats, Kind, Texts, Type, Values, day_of, fold
from aliquot.expressions.operations import CHAINED, COSTS, FORMS, Form, strict, text_equality
from aliquot.expressions.syntax import Call, Constant, Items, Name, Node
from aliquot.expressions.terms import Term
from aliquot.expressions.tokens import ExpressionError, excerpt, quote_name, quote_text

MAX_OPERATIONS = 150
_MAX_LISTED = 8
_DATE = re.compile("[0-9]{4}-[0-9]{2}-[0-9]{2}")
_NUMBER = re.compile(r"-?[0-9]+(?:\.[0-9]+)?")
_OPERATORS = ("not", "and", "or", "if")
FUNCTIONS = (
    *(name for name in FORMS if name.isidentifier() and name not in _OPERATORS),
    *("missing", "startswith", *KINDS),
)


class Checker:
    """Checks one expression. Without `types` the columns are a file's, and any name may be of any kind."""

    def __init__(self, types: Mapping[str, Type] | None) -> None:
        self._types = types
        # A file's text is as somebody typed it, but a study's levels may differ in letter case alone.
        self._key: Callable[[str], str] = fold if types is None else str
        self.operations = 0

    def check(self, node: Node) -> Term:
        match node:
            case Name():
                return self._column(node)
            case Constant():
                return _constant(node.written, node.value)
            case Call(function="==" | "!="):
                return self._equality(node)
            case Call(function="in" | "not in"):
                return self._membership(node)
            case Call(function="missing"):
                return self._missing(node)
            case Call(function="startswith"):
                return self._prefix(node)
            case Call(function="number" | "date" | "boolean" | "text" as kind):
                return self._as_kind(node, kind)
            case Call():
                return self._call(node)
        raise ExpressionError(
            f"{node.written} is a list, which can only follow `in`; join conditions with and, "
            "and write a decimal with a point"
        )

    def _column(self, node: Name) -> Term:
        if self._types is None:
            return Term(node.written, KINDS, node.name)
        if node.name not in self._types:
            owners = (
                name for name, type in self._types.items() if isinstance(type, tuple) and node.name in type
            )
            advice = _suggest(node.name, self._types, quote_name, "columns")
            if owner := next(owners, None):
                advice = f"a level of {excerpt(owner)} needs quotes, as in {excerpt(quote_text(node.name))}"
            raise ExpressionError(f"{node.written} is not a column; {advice}")
        type = self._types[node.name]
        if isinstance(type, tuple):
            return Term(node.written, ("text",), node.name, levels=type)
        return Term(node.written, (type,), node.name)

    def _apply(self, node: Call, forms: Sequence[Form], *arguments: Term) -> Term:
        self.operations += COSTS.get(node.function, 1)
        if self.operations > MAX_OPERATIONS:
            raise ExpressionError(f"has more than the limit of {MAX_OPERATIONS} operations; simplify it")
        fitting = tuple(form for form in forms if all(map(Term.taken_as, arguments, form.takes)))
        if not fitting:
            raise ExpressionError(_explain_mismatch(node, forms, arguments))
        kinds = tuple(kind for kind in KINDS if any(form.gives == kind for form in fitting))
        levels = None
        if node.function == "if" and arguments[0].levels is not None and arguments[2].levels is not None:
            levels = tuple(dict.fromkeys(arguments[0].levels + arguments[2].levels))
        return Term(node.written, kinds, forms=fitting, arguments=arguments, levels=levels)

    def _call(self, node: Call) -> Term:
        if node.function not in FORMS:
            advice = _suggest(node.function, FUNCTIONS, str, "functions", len(FUNCTIONS))
            if node.function.lower() in _OPERATORS:
                advice = "write and, or and not in lower case, and a choice as x if condition else y"
            raise ExpressionError(f"{excerpt(node.function)} is not a function; {advice}")
        forms = FORMS[node.function]
        arguments = [self.check(argument) for argument in node.arguments]
        if node.function in CHAINED and len(arguments) > 2:
            return self._chain(node, arguments)
        _check_count(node, {len(form.takes) for form in forms})
        forms = [form for form in forms if len(form.takes) == len(arguments)]
        if node.function == "if" and is_boolean(arguments[0], arguments[2]):
            forms = [form for form in forms if form.gives == "boolean"]
        return self._apply(node, forms, *arguments)

    def _chain(self, node: Call, terms: Sequence[Term]) -> Term:
        """By halves, so that a long chain is not a deep one."""
        if len(terms) == 1:
            return terms[0]
        halves = terms[: len(terms) // 2], terms[len(terms) // 2 :]
        return self._apply(node, FORMS[node.function], *(self._chain(node, half) for half in halves))

    def _beside(self, node: Node, other: Term) -> Term:
        """A term that is compared with `other`. A value must be one that `other` can take."""
        if not isinstance(node, Constant):
            return self.check(node)
        return _constant(node.written, self._value_beside(node, other))

    def _value_beside(self, node: Constant, other: Term) -> float | str | bool:
        value = node.value
        if value is None or (isinstance(value, str) and not value.strip()):
            raise ExpressionError(
                f"nothing equals a gap, such as {node.written}; write missing({other.written})"
            )
        if self._types is None or not other.levels:
            return value
        # A study may write its levels as numbers.
        level = node.written if type(value) is float else value
        if level not in other.levels:
            advice = _suggest(str(level), other.levels, quote_text, "levels")
            raise ExpressionError(f"{node.written} is not a level of {other.written}; {advice}")
        return level

    def _equality(self, node: Call) -> Term:
        first, second = sorted(node.arguments, key=lambda side: isinstance(side, Constant))
        left = self.check(first)
        right = self._beside(second, left)
        if (
            left.levels
            and right.levels
            and not {*map(self._key, left.levels)} & {*map(self._key, right.levels)}
        ):
            raise ExpressionError(
                f"{left.written} and {right.written} have no level in common; compare others"
            )
        forms = [*FORMS[node.function], text_equality(self._key, node.function == "==")]
        if is_boolean(left, right):
            forms = [forms[0]._replace(takes=("boolean", "boolean"))]
        return self._apply(node, forms, left, right)

    def _membership(self, node: Call) -> Term:
        subject = self.check(node.arguments[0])
        items = []
        for item in _items(node.arguments[1]):
            is_date = isinstance(item, Call) and item.function == "date"
            term = self._beside(item, subject) if is_date or isinstance(item, Constant) else None
            if term is None or term.column is not None or term.arguments:
                raise ExpressionError(f"`in` needs a list of values, as in ('a', 'b'), not {item.written}")
            items.append(term)
        if len({item.kinds for item in items}) > 1:
            raise ExpressionError(
                f"{node.arguments[1].written} mixes kinds of value; put all in quotes, or none"
            )
        kind, inverted = items[0].kinds[0], node.function == "not in"
        if subject.taken_as(kind) is None:
            raise ExpressionError(_explain_mismatch(node, FORMS["=="], (subject, items[0])))
        if kind == "text":
            keys = {self._key(text) for item in items for text in item.levels or ()}
            return self._test_text(node, subject, lambda text: (self._key(text) in keys) != inverted)
        listed = np.sort(np.array([item.forms[0].compute() for item in items]))

        def is_listed(values: Floats) -> object:
            return (listed[np.searchsorted(listed[:-1], values)] == values) != inverted

        return self._apply(node, [Form((kind,), "boolean", strict(is_listed))], subject)

    def _test_text(self, node: Call, subject: Term, test: Callable[[str], bool]) -> Term:
        return self._apply(node, [Form(("text",), "boolean", lambda texts: texts.apply(test))], subject)

    def _prefix(self, node: Call) -> Term:
        _check_count(node, {2})
        subject = self.check(node.arguments[0])
        prefixes = []
        for item in _items(node.arguments[1]):
            if not (isinstance(item, Constant) and isinstance(item.value, str) and item.value.strip()):
                raise ExpressionError(f"startswith needs a text in quotes, such as 'I21', not {item.written}")
            prefixes.append(self._key(item.value))
            if subject.levels and not any(
                self._key(level).startswith(prefixes[-1]) for level in subject.levels
            ):
                advice = _suggest(item.value, subject.levels, quote_text, "levels")
                raise ExpressionError(f"no level of {subject.written} starts with {item.written}; {advice}")
        starts = tuple(prefixes)
        return self._test_text(node, subject, lambda text: self._key(text).startswith(starts))

    def _missing(self, node: Call) -> Term:
        _check_count(node, {1})
        subject = self.check(node.arguments[0])
        if "text" in subject.kinds:
            form = Form(("text",), "boolean", lambda texts: np.asarray(texts.places < 0, dtype=np.float64))
            return self._apply(node, [form], subject)
        present = [Form((kind,), "boolean", strict(np.zeros_like)) for kind in subject.kinds]
        absent = Form(subject.kinds[:1], "boolean", np.ones_like)
        return self._apply(node, [*present, absent], subject)

    def _as_kind(self, node: Call, kind: Kind) -> Term:
        _check_count(node, {1})
        argument = node.arguments[0]
        if kind == "date" and isinstance(argument, Constant):
            return _date(node.written, argument)
        subject = self.check(argument)
        if kind == "number" and subject.levels and all(map(_NUMBER.fullmatch, subject.levels)):
            return self._apply(node, [Form(("text",), kind, lambda texts: texts.apply(float))], subject)
        levels = subject.levels if kind == "text" else None
        term = self._apply(node, [Form((kind,), kind, lambda values: values)], subject)
        return Term(term.written, term.kinds, None, term.forms, term.arguments, levels)


def is_boolean(*terms: Term) -> bool:
    """Whether one of them is true or false, and the others can be read so."""
    return all("boolean" in term.kinds for term in terms) and any(len(term.kinds) == 1 for term in terms)


def _fixed(written: str, values: Mapping[Kind, Values], levels: tuple[str, ...] | None = None) -> Term:
    forms = tuple(Form((), kind, functools.partial(values.__getitem__, kind)) for kind in values)
    return Term(written, tuple(values), forms=forms, levels=levels)


def _constant(written: str, value: float | str | bool | None) -> Term:
    if value is None:
        gaps: dict[Kind, Values] = dict.fromkeys(KINDS, np.array(np.nan))
        return _fixed(written, gaps | {"text": Texts((), np.array(-1))}, ())
    if isinstance(value, str):
        return _fixed(written, {"text": Texts((value,), np.array(0))}, (value,))
    return _fixed(written, {"boolean" if isinstance(value, bool) else "number": np.array(float(value))})


def _date(written: str, text: Constant) -> Term:
    try:
        if isinstance(text.value, str) and _DATE.fullmatch(text.value):
            return _fixed(written, {"date": np.array(day_of(dt.date.fromisoformat(text.value)))})
    except ValueError:
        pass
    raise ExpressionError(
        f"{text.written} is not a date; write year, month and day, as in date('2020-03-01')"
    )


def _items(node: Node) -> tuple[Node, ...]:
    if not isinstance(node, Items):
        return (node,)
    if not node.items:
        raise ExpressionError(f"the list {node.written} is empty; add a value")
    return node.items


def _check_count(node: Call, counts: Collection[int]) -> None:
    if len(node.arguments) not in counts:
        number = "2 or more" if node.function in CHAINED else " or ".join(map(str, sorted(counts)))
        raise ExpressionError(
            f"{node.function} takes {number} argument{'s' * (number != '1')}, "
            f"and {node.written} has {len(node.arguments)}"
        )


def _suggest(
    word: str, known: Collection[str], quote: Callable[[str], str], plural: str, most: int = _MAX_LISTED
) -> str:
    folded = {fold(name): name for name in known}
    if close := difflib.get_close_matches(fold(word)[:100], folded, n=1, cutoff=0.65):
        return f"did you mean {excerpt(quote(folded[close[0]]))}?"
    listed = [excerpt(quote(name)) for name in list(known)[:most]]
    return f"the {plural} are {', '.join(listed)}" + (f" and {len(known) - most} more" * (len(known) > most))


def describe(term: Term) -> str:
    if term.column is not None and term.levels:
        return "a category"
    return "a column" if len(term.kinds) == len(KINDS) else " or ".join(IN_WORDS[kind] for kind in term.kinds)


def _explain_mismatch(node: Call, forms: Sequence[Form], arguments: Sequence[Term]) -> str:
    found = " and ".join(f"{term.written} is {describe(term)}" for term in arguments if term.kinds != KINDS)
    return f"in {node.written}, {found}; {_advise(node, forms, arguments)}"


def _advise(node: Call, forms: Sequence[Form], arguments: Sequence[Term]) -> str:
    texts = [term for term in arguments if term.kinds == ("text",)]
    if node.function in ("and", "or", "not"):
        return f"{node.function} needs conditions, so compare it with something"
    if node.function == "if":
        return "x if condition else y needs a condition in the middle, and one kind of value on both sides"
    for term in texts:
        if term.column is None and term.levels and _DATE.fullmatch(term.levels[0]):
            return f"write date({term.written})"
        if term.levels and all(map(_NUMBER.fullmatch, term.levels)):
            return f"write number({term.written})" if term.column else "write a number without quotes"
    if texts and (answer := next((term for term in arguments if term.kinds == ("boolean",)), None)):
        return f"write {answer.written} alone, or not {answer.written}"
    if any(term.column for term in texts):
        return "a category can only be tested with ==, !=, in and startswith"
    ways = dict.fromkeys(" with ".join(IN_WORDS[kind] for kind in form.takes) for form in forms)
    return f"{node.function} takes {', or '.join(ways)}"
