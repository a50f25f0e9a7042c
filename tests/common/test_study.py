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
