import contextlib
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import aliquot
from aliquot.errors import StudyError
from aliquot.rows import legalise
from aliquot.study import Study
from support.studies import MIXED_COLUMNS, mixed_study, mutations

TOML = (
    'name = "s"\nepsilon = 1\ndelta = 1e-6\n[[columns]]\nname = "âge"\ntype = "integer"\nmin = 0\nmax = 9\n'
)
JSON_VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=5), inner, max_size=3),
    max_leaves=5,
)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_study_loads_as_editors_save_it(tmp_path, encoding):
    (tmp_path / "s.toml").write_bytes(TOML.replace("\n", "\r\n").encode(encoding))
    study = aliquot.Study.load(tmp_path / "s.toml")
    assert (study.column_names, study.table_name, study.sampler) == (["âge"], "s", "table")


def test_the_digest_of_a_released_study_never_changes(tmp_path):
    (tmp_path / "s.toml").write_text(TOML)
    assert (
        Study.load(tmp_path / "s.toml").to_bytes()
        == (
            '{"columns":[{"max":9,"min":0,"name":"âge","type":"integer"}],"delta":1e-06,"epsilon":1.0,"name":"s"}'
        ).encode()
    )


def test_spelling_does_not_change_the_digest_but_meaning_does():
    study = mixed_study()
    respelt = [MIXED_COLUMNS[0] | {"min": 18.0, "nullable": False}, *MIXED_COLUMNS[1:]]
    assert mixed_study(epsilon=1, alpha=0.05, columns=respelt).digest == study.digest
    assert Study.from_bytes(study.to_bytes()) == study
    assert study.replace(epsilon=1.5).digest != study.digest


def column(**fields):
    return {"columns": [{"name": "x", "type": "integer"} | fields], "outcome": None}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"epsilon": float("nan")}, "epsilon: must be a finite number"),
        ({"epsilon": 1e9}, "epsilon: must be less than or equal to 50"),
        ({"epsilon": "1"}, "epsilon: must be a valid number"),
        ({"epsilon": True}, "epsilon: must be a valid number"),
        ({"delta": 0.5}, "delta: must be less than"),
        ({"epsilom": 1}, "did you mean epsilon"),
        ({"sampler": "magic"}, "sampler: must be 'table'"),
        ({"outcome": "lived"}, "'lived' is not a column"),
        ({"name": "a\x1b[2Jb"}, "control characters"),
        ({"name": "a\u202eb"}, "control characters"),
        ({"columns": []}, "at least one"),
        ({"columns": MIXED_COLUMNS * 2}, "two columns are named 'age'"),
        (column(min=5, max=5), "column 'x': min must be below max"),
        (column(min=0.5), "whole numbers"),
        (column(max=float("inf")), "finite"),
        (column(type="date", min=3), "must be dates"),
        (column(type="category"), "needs its levels"),
        (column(type="category", levels=["a", "a"]), "listed twice"),
        (column(type="category", levels=list(range(201))), "has 201 entries and the limit is 200"),
        (column(type="real", min=-1, scale="log"), "min of 0 or more"),
        (column(maximum=3), "did you mean max"),
    ],
)
def test_a_malformed_study_is_refused_with_its_cause(changes, message):
    with pytest.raises(StudyError, match=message):
        mixed_study(**changes)


def test_a_file_that_is_no_study_is_refused(tmp_path):
    for content, message in [
        (b"age,sex\n", "not valid TOML"),
        (b"\xe9", "not UTF-8"),
        (b"#" * 2**21, "limit"),
    ]:
        (tmp_path / "s.toml").write_bytes(content)
        with pytest.raises(StudyError, match=message):
            Study.load(tmp_path / "s.toml")
    with pytest.raises(StudyError, match="Check the path"):
        Study.load(tmp_path / "absent.toml")


@pytest.mark.parametrize("content", [b"[" * 100_000, b"[]", b"null", b'{"epsilon":' + b"9" * 5_000 + b"}"])
def test_hostile_json_is_refused(content):
    with pytest.raises(StudyError):
        Study.from_bytes(content)


def survives(content):
    with contextlib.suppress(StudyError):
        study = Study.from_bytes(content)
        assert Study.from_bytes(study.to_bytes()).digest == study.digest


@settings(max_examples=300)
@given(mutations(mixed_study().to_bytes()))
def test_damaged_bytes_give_a_study_or_a_refusal(content):
    survives(content)


@settings(max_examples=300)
@given(st.sampled_from([*Study.model_fields, *aliquot.Column.model_fields]), st.integers(-1, 4), JSON_VALUES)
def test_any_value_under_any_key_gives_a_study_or_a_refusal(key, place, value):
    fields = json.loads(mixed_study().to_bytes())
    (fields if place < 0 else fields["columns"][place])[key] = value
    survives(json.dumps(fields).encode())


def test_output_is_rounded_clamped_and_never_null_where_it_may_not_be():
    values = np.array([[17.6, 1.234, np.nan, np.inf, 0.7], [np.nan, -0.001, 7, 0, np.nan]])
    expected = [[18, 1.23, np.nan, 19_722, 1], [18, 0, 2, 18_262, 0]]
    np.testing.assert_array_equal(legalise(mixed_study(), values), expected)


DIAGNOSIS = {"name": "dx", "type": "category", "levels": ["MI", "stroke", "other"]}
AGE = {"name": "age", "type": "integer", "min": 0, "max": 110}


def cohort_study(column=None, **keys):
    columns = [DIAGNOSIS | (column or {}), AGE]
    return Study.from_dict({"name": "s", "epsilon": 1, "delta": 1e-6, "columns": columns} | keys)


def test_a_cohort_holds_the_rows_for_which_where_is_true():
    rows = np.array([[0, 50], [0, 17], [1, 50], [0, np.nan], [np.inf, 50]])
    assert cohort_study(where="dx == 'MI' and age >= 18").in_cohort(rows).tolist() == [True] + [False] * 4
    assert cohort_study().in_cohort(rows).all()


def test_codes_keep_their_meaning_through_the_wire_whatever_their_order():
    study = cohort_study(
        {"other": "other", "codes": {"stroke": ["I63*", 434], "MI": ["I21*"]}}, where="age > 1"
    )
    same = cohort_study(
        {"other": "other", "codes": {"MI": ["I21*"], "stroke": ["I63*", "434"]}}, where="age > 1"
    )
    assert {study, same, study.replace(), Study.from_bytes(study.to_bytes())} == {study}
    assert json.loads(study.to_bytes())["columns"][0]["codes"] == {"MI": ["I21*"], "stroke": ["I63*", "434"]}
    assert study.new_keys == ("codes", "other", "where")


def test_unused_new_keys_change_no_digest():
    study = cohort_study({"codes": {}, "other": None}, where=None)
    assert (study.digest, study.new_keys, mixed_study().new_keys) == (cohort_study().digest, (), ())
    assert b"codes" not in study.to_bytes()


@pytest.mark.parametrize(
    ("column", "keys", "words"),
    [
        ({}, {"where": "agee > 1"}, "where: agee is not a column; did you mean age?"),
        ({}, {"where": "dx == 'mi'"}, "did you mean 'MI'?"),
        ({}, {"where": "age"}, "must give true or false"),
        ({}, {"where": "1 < 2"}, "uses no column"),
        ({}, {"where": "age > 1", "sampler": "product"}, "exact row count"),
        ({"other": "rest"}, {}, "not a level; add it"),
        ({"codes": {"mi": ["I21"]}}, {}, "not a level"),
        ({"codes": {"MI": "I21"}}, {}, "a list of one spelling or more"),
        ({"codes": ["I21"]}, {}, "must be a table"),
        ({"codes": {"MI": ["I*1"]}}, {}, "can only end a prefix"),
        ({"codes": {"MI": ["*"]}}, {}, "use other"),
        ({"codes": {"MI": ["I2*"], "stroke": ["i2*"]}}, {}, "keep it for one level"),
        ({"codes": {"MI": ["Stroke"]}}, {}, "also spells 'stroke'"),
        ({"codes": {"MI": ["\x1b[2J"]}}, {}, "control characters"),
        ({"codes": {"MI": list(range(10_001))}}, {}, "limit of 10,000"),
        ({"type": "boolean", "levels": [], "other": "x"}, {}, "only a category"),
    ],
)
def test_cohorts_and_codes_that_cannot_apply_are_refused(column, keys, words):
    with pytest.raises(StudyError) as error:
        cohort_study(column, **keys)
    assert words in str(error.value)
