"""Loading a study that ties its columns together, and reading a table for it."""

import numpy as np
import pytest

from aliquot.errors import StudyError
from aliquot.rows import gather
from aliquot.samplers import sampler_for
from aliquot.structure import in_words, loose_dates
from aliquot.study import Study
from aliquot.tables import read_rows
from support.cli import aliquot
from support.structure import DATES, FLAG, every_key, pairs, tied, whole

AGE, GAPPED = whole(0, 100), whole(0, 100, nullable=True)
REAL = {"type": "real", "min": 0, "max": 1_000, "decimals": 2}


def test_the_keys_are_new_and_survive_the_wire():
    study = every_key()
    assert study.new_keys == ("after", "equals", "max_gap", "only_if", "rules", "survival")
    assert Study.from_bytes(study.to_bytes()) == study
    assert tied({"a": AGE}, rules=[], survival=[]).digest == tied({"a": AGE}).digest


@pytest.mark.parametrize(
    ("columns", "keys", "words"),
    [
        ({"a": AGE}, {"rules": ["a > 100"]}, "no row within"),
        ({"a": AGE, "b": AGE, "c": AGE}, {"rules": ["a < b", "b < c", "c < a"]}, "no row within"),
        ({"a": AGE, "b": whole(0, 50, equals="2 * a")}, {"rules": ["b > 60"]}, "no row within"),
        ({"a": whole(60, 70), "b": whole(0, 50, after="a")}, {}, "after for 'b'"),
        ({"t": AGE, "a": FLAG, "b": FLAG}, {"rules": ["a and b"], "survival": pairs(a="t", b="t")}, "no row"),
        ({"a": AGE}, {"rules": ["a + 1"]}, "rule 1: must give true or false"),
        ({"a": AGE}, {"rules": ["1 < 2"]}, "uses no column"),
        ({"a": AGE}, {"rules": "a < 5"}, "must be a list"),
        ({"a": AGE}, {"rules": ["a < 5"] * 101}, "limit is 100"),
        ({"a": AGE}, {"rules": [" + ".join("a" * 20) + " > 0"] * 60}, "1,000 operations"),
        ({"a": AGE | {"equals": "b"}, "b": AGE | {"after": "a"}}, {}, "circle"),
        ({"a": GAPPED | {"only_if": "a > 1"}}, {}, "circle"),
        ({"a": FLAG, "b": AGE | {"only_if": "a"}}, {}, "nullable = true"),
        ({"a": GAPPED, "b": AGE | {"equals": "a + 1"}}, {}, "nullable = true"),
        ({"a": GAPPED, "b": AGE | {"after": "a"}}, {}, "nullable = true"),
        ({"a": AGE, "b": DATES | {"after": "a"}}, {}, "not a date"),
        ({"a": AGE | {"after": "z"}}, {}, "not a column"),
        ({"a": AGE | {"max_gap": 3}}, {}, "max_gap needs"),
        ({"t": AGE, "a": AGE}, {"survival": pairs(a="t")}, "must be boolean"),
        ({"t": DATES, "a": FLAG}, {"survival": pairs(a="t")}, "must be integer or real"),
        ({"t": AGE, "a": FLAG}, {"survival": pairs(a="t") * 2}, "two pairs"),
        ({"t": AGE, "a": FLAG}, {"survival": [{"time": "t", "evnt": "a"}]}, "did you mean event"),
        ({"a": AGE}, {"rules": ["a < 5"], "sampler": "gaussian"}, 'set sampler = "table"'),
    ],
)
def test_misuse_is_refused_at_loading(columns, keys, words):
    with pytest.raises(StudyError, match=words):
        tied(columns, **keys)


@pytest.mark.parametrize(
    "rules",
    [["a == 123.45"], ["a == b", "b == c", "c > 999"], ["a < b", "b < c", "c < 0.03"], ["a + b + c == 100"]],
)
def test_rules_that_leave_little_room_are_accepted(rules):
    assert tied(dict.fromkeys("abc", REAL), rules=rules).rules == tuple(rules)


@pytest.mark.parametrize("sign", ["<", "<=", ">"])
def test_a_long_chain_is_accepted(sign):
    rules = [f"c{place} {sign} c{place + 1}" for place in range(40)]
    assert len(tied({f"c{place}": REAL for place in range(41)}, rules=rules).rules) == 40


def test_each_tie_is_put_in_words():
    assert in_words(every_key()) == [
        "days is the time to died or moved, or to censoring.",
        "discharged is never before admitted, and at most 60 days after it.",
        "stay is not read: it is computed as discharged - admitted.",
        "packs has a value only if smoker.",
        "No pooled row breaks the rule stay <= days + 30.",
    ]


def test_a_plan_warns_of_dates_that_nothing_ties():
    loose = tied({"a": DATES, "b": DATES})
    assert "after = 'a'" in sampler_for(loose).forecast(loose, [50_000]).warnings[0]
    assert not sampler_for(loose).plan(loose, 50_000).advice
    assert not loose_dates(tied({"a": DATES, "b": DATES | {"after": "a"}, "c": DATES | {"after": "a"}}))


@pytest.mark.parametrize("content", ["a\n10\n30\n", "b,a\nx,10\n7,30\n"])
def test_a_computed_column_is_never_read_and_can_choose_the_cohort(tmp_path, content):
    study = tied({"b": AGE | {"equals": "2 * a"}, "a": AGE}, where="b > 50")
    (path := tmp_path / "t.csv").write_text(content)
    with read_rows(study, path) as rows:
        np.testing.assert_array_equal(gather(rows, 2), [[60, 30]])


def test_check_counts_the_rows_that_break_a_rule(tmp_path):
    column = '[[columns]]\nname = "{}"\ntype = "date"\nmin = 2020-01-01\nmax = 2021-01-01\n'
    head = 'name = "s"\nepsilon = 1\ndelta = 1e-6\n' + column.format("a") + column.format("b")
    (table := tmp_path / "t.csv").write_text("a,b\n2020-02-01,2020-02-03\n2020-02-05,2020-02-03\n")
    (study := tmp_path / "s.toml").write_text(head)
    assert "Nothing ties the dates" in aliquot("check", study, table).out
    study.write_text(head + 'after = "a"\n')
    shown = aliquot("check", study, table).out
    assert "At odds with after for 'b'" in shown
    assert "line 3" in shown
    assert "Nothing ties" not in shown
