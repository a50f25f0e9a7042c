"""Random expressions against a scalar reference, and random text against the parser.

FUZZ_EXAMPLES=20000 makes a longer run.
"""

import datetime as dt
import math
import operator
import os
from decimal import ROUND_HALF_UP, Decimal

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from aliquot.expressions import Expression, ExpressionError, Texts

pytestmark = pytest.mark.filterwarnings("error")
fuzz = settings(max_examples=int(os.environ.get("FUZZ_EXAMPLES", 80)))

EPOCH = dt.date(1970, 1, 1)
LEVELS = ("I21", "I22", "J45")
TYPES = {"x": "number", "y": "number", "d": "date", "e": "date", "b": "boolean", "c": LEVELS}
CELLS = {
    "number": [None, 0.0, 1.0, -1.0, 2.5, -0.5, 7.0, 365.0, 1e300, 5e-324],
    "date": [None, dt.date.min, dt.date.max, EPOCH, dt.date(2000, 2, 29), dt.date(2021, 2, 28)],
    "boolean": [None, False, True],
    LEVELS: [None, *LEVELS],
}
_pick = np.random.default_rng(0).integers
ROWS = [{name: CELLS[type][_pick(len(CELLS[type]))] for name, type in TYPES.items()} for _ in range(40)]


def code(value):
    if isinstance(value, dt.date):
        return (value - EPOCH).days
    return math.nan if value is None else LEVELS.index(value) if isinstance(value, str) else float(value)


CODES = np.array([[code(value) for value in row.values()] for row in ROWS], dtype=float)


def strict(function):
    def apply(*values):
        try:
            result = None if None in values else function(*values)
        except (ArithmeticError, ValueError):
            return None
        return None if isinstance(result, float) and not math.isfinite(result) else result

    return apply


def both(a, b):
    return False if False in (a, b) else None if None in (a, b) else True


def either(a, b):
    return True if True in (a, b) else None if None in (a, b) else False


def choose(a, condition, b):
    return None if condition is None else a if condition else b


def years(start, end):
    if end < start:
        return -years(end, start)
    return float(end.year - start.year - ((end.month, end.day) < (start.month, start.day)))


COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, "==": operator.eq, "!=": operator.ne}
# Only operations that are exactly rounded, so that the two must agree to the last bit.
RULES = {
    "number": [
        ("({} + {})", "number number", strict(operator.add)),
        ("({} - {})", "number number", strict(operator.sub)),
        ("({} * {})", "number boolean", strict(operator.mul)),
        ("({} / {})", "number number", strict(operator.truediv)),
        ("({} - {})", "date date", strict(lambda a, b: float((a - b).days))),
        ("-{}", "number", strict(operator.neg)),
        ("sqrt({})", "number", strict(math.sqrt)),
        ("floor({})", "number", strict(lambda a: float(math.floor(a)))),
        ("round({})", "number", strict(lambda a: float(Decimal(a).to_integral_value(ROUND_HALF_UP)))),
        ("max({}, {}, {})", "number number number", strict(max)),
        ("years({}, {})", "date date", strict(years)),
        ("({} if {} else {})", "number boolean number", choose),
    ],
    "date": [
        ("({} + floor({}))", "date number", strict(lambda a, b: a + dt.timedelta(math.floor(b)))),
        ("min({}, {})", "date date", strict(min)),
        ("({} if {} else {})", "date boolean date", choose),
    ],
    "boolean": [
        *((f"({{}} {sign} {{}})", "number number", strict(test)) for sign, test in COMPARISONS.items()),
        ("({} >= {})", "date date", strict(operator.ge)),
        ("({} == {})", "boolean boolean", strict(operator.eq)),
        ("({} != {})", "text text", strict(operator.ne)),
        ("(0 < {} <= 7)", "number", strict(lambda a: 0 < a <= 7)),
        ("({} not in (7, -1, 0))", "number", strict(lambda a: a not in (7, -1, 0))),
        ("({} and {})", "boolean boolean", both),
        ("({} or {})", "boolean boolean", either),
        ("(not {})", "boolean", strict(operator.not_)),
        *(("missing({})", kind, lambda a: a is None) for kind in ("number", "date", "boolean", "text")),
        ("({} in ('I22', 'J45'))", "text", strict(lambda a: a in ("I22", "J45"))),
        ("startswith({}, 'I2')", "text", strict(lambda a: a.startswith("I2"))),
    ],
    "text": [("({} if {} else {})", "text boolean text", choose)],
}
LEAVES = {
    "number": {"x": None, "y": None, "0": 0.0, "2.5": 2.5, "1e100": 1e100},
    "date": {"d": None, "e": None, "date('2020-02-29')": dt.date(2020, 2, 29)},
    "boolean": {"b": None, "True": True},
    "text": {"c": None},
}


def grow(random, kind, depth):
    """An expression's text, and its value in each row."""
    if depth == 0 or random.random() < 0.15:
        text, value = random.choice(list(LEAVES[kind].items()))
        return text, [row.get(text, value) for row in ROWS]
    pattern, kinds, function = random.choice(RULES[kind])
    texts, values = zip(*(grow(random, kind, depth - 1) for kind in kinds.split()), strict=True)
    return pattern.format(*texts), list(map(function, *values))


@fuzz
@given(st.randoms(use_true_random=True), st.sampled_from(list(RULES)), st.integers(1, 3))
def test_arrays_agree_with_a_scalar_reference(random, kind, depth):
    text, values = grow(random, kind, depth)
    expression = Expression(text, TYPES, LEVELS if kind == "text" else kind)
    expected = list(map(code, values))
    assert_array_equal(expression.evaluate_rows(CODES), expected, text)
    assert_array_equal(expression.evaluate_rows(CODES[7:8]), expected[7:8], text)


SIGNS = "x d b c 0 1e100 9 'I21' '' None True ( ) [ ] , + - * / // % ** < == != and or not in if else"
FUNCTIONS = "log exp min round years year missing startswith date number text boolean"
WORDS = [*SIGNS.split(), *FUNCTIONS.split(), *"`'\\.=:\0\n\u202e\ud800"]


def read(name, kind):
    return Texts.of(["a", None, "1"]) if kind == "text" else np.array([1, np.nan, -np.inf])


@fuzz
@given(
    st.randoms(use_true_random=True), st.lists(st.integers(0, 127) | st.integers(0, 0x10FFFF), max_size=20)
)
def test_any_text_is_refused_in_words_or_evaluates(random, junk):
    # Hypothesis takes seconds to index Unicode for its own texts.
    texts = ["".join(map(chr, junk))]
    for kind in list(RULES) * 3:
        words = grow(random, kind, 2)[0].replace("(", "( ").replace(")", " )").replace(",", " ,").split()
        for _ in range(random.randint(1, 2)):
            place = random.randrange(len(words))
            words[place : place + random.randint(0, 1)] = random.choices(WORDS, k=random.randint(1, 2))
        texts.append(" ".join(words))
    for text in texts:
        for types in (TYPES, None):
            try:
                expression = Expression(text, types, random.choice([None, None, *RULES]))
            except ExpressionError as error:
                shown = str(error)
            else:
                shown = expression.shown
                result = expression.evaluate_rows(CODES) if types else expression.evaluate_cells(read, 3)
                assert isinstance(result, Texts) or not np.isinf(result).any()
            assert shown.isprintable()
