import datetime as dt
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from aliquot.expressions import Expression, ExpressionError, Texts, quote_name, quote_text

pytestmark = pytest.mark.filterwarnings("error")
NAN = np.nan
TYPES = {
    "age": "number",
    "sex": ("female", "male"),
    "grade": ("1", "2", "3"),
    "born": "date",
    "seen": "date",
    "died": "boolean",
    "Resting BP": "number",
}


def day(text):
    return (dt.date.fromisoformat(text) - dt.date(1970, 1, 1)).days


ROWS = np.array(
    [
        [30, 0, 0, day("1960-02-29"), day("2021-02-28"), 1, 120],
        [70, 1, 2, day("1950-06-15"), day("2020-06-15"), 0, 0],
        [NAN] * 7,
        [np.inf, 2, 0.5, 1e300, -np.inf, 7, -np.inf],
    ]
)


@pytest.mark.parametrize(
    ("text", "first", "second", "gaps"),
    [
        ("age / 10", 3, 7, NAN),
        ("sex == 'male'", 0, 1, NAN),
        ("12 <= age <= 55", 1, 0, NAN),
        ("grade in ('1', '2')", 1, 0, NAN),
        ("grade not in [1]", 0, 1, NAN),
        ("number(grade) + died", 2, 3, NAN),
        ("age in (70, -1, 200)", 0, 1, NAN),
        ("`Resting BP` ** 0", 1, 1, NAN),
        ("1 / `Resting BP` > 0", 1, NAN, NAN),
        ("log(`Resting BP` / 120)", 0, NAN, NAN),
        ("age ** 200 > 0", 1, NAN, NAN),
        ("years(born, seen)", 60, 70, NAN),
        ("years(seen, born)", -60, -70, NAN),
        ("seen - date('2020-06-14')", 259, 1, NAN),
        ("year(seen + 200)", 2021, 2021, NAN),
        ("seen + 1e9 > born", NAN, NAN, NAN),
        ("seen in (date('2020-06-15'))", 0, 1, NAN),
        ("round(age / 4)", 8, 18, NAN),
        ("round(-age / 240, 2)", -0.13, -0.29, NAN),
        ("min(age, 50, 60)", 30, 50, NAN),
        ("died or True", 1, 1, 1),
        ("died and false", 0, 0, 0),
        ("not (died and age > 50)", 1, 1, NAN),
        ("age if died else None", 30, NAN, NAN),
        ("0 if missing(age) else age", 30, 70, 0),
        ("missing(sex) + missing(died) + missing(born)", 0, 0, 3),
        ("startswith(sex, ('f', 'fe'))", 1, 0, NAN),
        ("(sex == 'male') * (age > 60)", 0, 1, NAN),
        ("age\n  > 50", 0, 1, NAN),
        ("2", 2, 2, 2),
    ],
)
def test_values(text, first, second, gaps):
    assert_array_equal(Expression(text, TYPES).evaluate_rows(ROWS), [first, second, gaps, gaps])
    assert Expression(text, TYPES).evaluate_rows(ROWS[:0]).shape == (0,)


def test_a_text_result_is_coded_by_the_wanted_levels():
    band = Expression("'old' if age > 65 else 'young'", TYPES, ("young", "middle", "old"))
    assert_array_equal(band.evaluate_rows(ROWS), [0, 2, NAN, NAN])
    with pytest.raises(ExpressionError, match="can give 'olde', which is not a level"):
        Expression("'olde' if age > 65 else None", TYPES, ("young", "old"))


def test_a_grid():
    rule = Expression("sex == 'female' and 12 <= age <= 55", TYPES, "boolean")
    assert rule.names == ("sex", "age")
    grid = dict(zip(rule.names, np.ix_([0, 1, NAN], [5, 30]), strict=True))
    assert_array_equal(rule.evaluate(grid), [[0, 1], [0, 0], [0, NAN]])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("agee > 1", "did you mean age?"),
        ("resting_bp > 1", "did you mean `Resting BP`?"),
        ("Resting BP > 1", "backticks"),
        ("sex == 'Male'", "not a level of sex; did you mean 'male'?"),
        ("sex in ('male', 'x')", "the levels are 'female', 'male'"),
        ("startswith(sex, 'x')", "no level of sex starts with"),
        ("sex == male", "needs quotes"),
        ("sex == grade", "no level in common"),
        ("sex > 'female'", "a category can only be tested"),
        ("grade > 1", "write number(grade)"),
        ("age = 3", "write =="),
        ("died & died", "write and"),
        ("died AND died", "write and in lower case"),
        ("age^2 > 1", "write **"),
        ("sex == ‘male’", "straight quote"),
        ("sex == 'male", "never closed"),
        ("(age > 1", "add a )"),
        ("age > 1)", "closes nothing"),
        ("age >", "ends with >"),
        ("age > 3,5", "decimal with a point"),
        ("age == None", "missing(age)"),
        ("age is None", "missing(x)"),
        ("age == '3'", "without quotes"),
        ("died == 'yes'", "write died alone"),
        ("seen > '2020-10-10'", "write date('2020-10-10')"),
        ("seen > 2020-10-10", "write date('2020-10-10')"),
        ("seen > date('2020-02-30')", "not a date"),
        ("seen > 5", "a date with a date"),
        ("age", "must give true or false"),
        ("age and died", "needs conditions"),
        ("age in (1, '2')", "mixes"),
        ("age in ()", "empty"),
        ("age in (born, 1)", "list of values"),
        ("sqr(age) > 1", "did you mean sqrt?"),
        ("log(age, 2) > 1", "takes 1 argument"),
        ("died if died", "x if condition else y"),
        ("", "is empty"),
        ("age.real > 0", "cannot hold '.'"),
        ("__import__('os')", "not a function"),
        ("`not`(died)", "not a function"),
        ("[x for x in age]", "cannot read"),
        ("age[0]", "cannot read"),
        ("(lambda: 1)()", "cannot hold ':'"),
        ("age > 0x10", "not a number"),
        ("age > 010", "starts with a zero"),
        ("age > 1e999", "too large"),
        ("ａge > 1", "not a column"),
        ("age > ١", "cannot hold"),
        ("died # or not", "cannot hold '#'"),
        ("died\u202e", r"cannot hold '\u202e'"),
        ("sex == '\x1b[2J'", "control character"),
        ("sex == '\ud800'", "control character"),
        pytest.param("age > " + "9" * 1_900, "too large", id="digits"),
        pytest.param("died " * 1_000, "limit is 2,000", id="length"),
        pytest.param("(" * 200 + "died" + ")" * 200, "brackets more than", id="brackets"),
        pytest.param("-" * 490 + "age", "nests more than", id="signs"),
        pytest.param("1+" * 900 + "1", "limit of 500", id="tokens"),
        pytest.param("1<" * 200 + "1", "limit of 150", id="operations"),
    ],
)
def test_errors_name_the_fix(text, words):
    with pytest.raises(ExpressionError) as error:
        Expression(text, TYPES, "boolean")
    assert words in str(error.value)
    assert str(error.value).isprintable()
    assert len(str(error.value)) < 400


def test_a_steward_is_shown_every_character_on_one_line():
    types = {"a\u200b": ("x\u202e", "y")}
    shown = Expression("`a\u200b`" + "\n" * 500 + "== \t'x\u202e' ", types).shown
    assert shown == r"`a\u200b` == 'x\u202e'"


@pytest.mark.parametrize("word", ["class", "in", "true", "a`b", 'it\'s "so"', "größe", "2nd", "back\\"])
def test_any_name_and_level_can_be_written(word):
    test = Expression(f"{quote_name(word)} == {quote_text(word)}", {word: ("x", word)})
    assert_array_equal(test.evaluate({word: [0, 1]}), [0, 1])


@pytest.mark.parametrize(
    ("text", "wanted", "kinds"),
    [
        ("years(a, b)", "number", {"a": ["date"], "b": ["date"]}),
        ("a == 'yes' and b > 5 and c", "boolean", {"a": ["text"], "b": ["number"], "c": ["boolean"]}),
        ("startswith(a, 'I21') or b == true", "boolean", {"a": ["text"], "b": ["boolean"]}),
        ("a + b", "number", {"a": ["number"], "b": ["number"]}),
        ("a - b", "date", {"a": ["date"], "b": ["number"]}),
        ("a - b", "number", {"a": ["number", "date"], "b": ["number", "date"]}),
        ("date(a) - b", "number", {"a": ["date"], "b": ["date"]}),
        ("boolean(a) + 1", "number", {"a": ["boolean"]}),
        ("b if missing(a) else 0", "number", {"a": ["text"], "b": ["number"]}),
    ],
)
def test_use_decides_how_a_files_column_is_read(text, wanted, kinds):
    reads = Expression(text, None, wanted).reads
    assert sorted(reads) == sorted((name, kind) for name in kinds for kind in kinds[name])


def test_each_row_settles_an_open_kind_for_itself():
    """Numbers, dates, dates written as 20200301, and a date beside a number."""
    cells = {
        ("a", "number"): [120, NAN, 20200301, NAN],
        ("b", "number"): [80, NAN, 20200228, 7],
        ("a", "date"): [NAN, 15, day("2020-03-01"), 15],
        ("b", "date"): [NAN, 10, day("2020-02-28"), NAN],
    }
    gap = Expression("a - b", None, "number")
    assert_array_equal(gap.evaluate_cells(lambda *key: np.array(cells[key]), 4), [40, 5, 2, NAN])


def test_a_files_text_is_compared_without_case_or_padding():
    def read(name, kind):
        return Texts.of([" YES", "no", None, "yes"])

    assert_array_equal(Expression("a == 'Yes'", None).evaluate_cells(read, 4), [1, 0, NAN, 1])
    texts = Expression("'in' if a in ('yes', 'y') else a", None).evaluate_cells(read, 4)
    assert [texts.values[place] if place >= 0 else None for place in texts.places] == ["in", "no", None, "in"]


def test_it_needs_numpy_alone():
    code = "import sys, aliquot.expressions; assert not {'pyarrow', 'aliquot.tables'} & sys.modules.keys()"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    "text", ["x ** y", "x ** 1.7", "round(x, y)", "exp(x) % y", "log(x) - log2(x) * log10(x)"]
)
def test_not_even_the_last_bit_depends_on_a_rows_place_or_on_the_size_of_its_batch(text):
    """NumPy has other code for short arrays, and for some exponents. The first rows tell those apart."""
    generator, expression = np.random.default_rng(0), Expression(text, {"x": "number", "y": "number"})
    others = np.c_[generator.uniform(0, 100, 97), generator.choice([-1, 0.5, 2, 1.7, NAN], 97)]
    rows = np.vstack([[[9.26, 0.5], [45.29, -1], [95.97, 2]], others])
    whole = expression.evaluate_rows(rows)
    assert_array_equal(expression.evaluate_rows(np.asfortranarray(rows)[::-1])[::-1], whole)
    for size in (1, 3, 17):
        parts = np.split(rows, range(size, len(rows), size))
        assert_array_equal(np.concatenate([expression.evaluate_rows(part) for part in parts]), whole)
