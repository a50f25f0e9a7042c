"""`aliquot.sample` with a private count."""

import pyarrow as pa
import pytest

import aliquot
from aliquot import api
from aliquot.errors import StudyError
from support.randomness import SeededRandomness
from support.studies import simple_study
from support.table import study_of

STUDY = study_of({"type": "boolean"}, epsilon=0.1)
TABLE = pa.table({"x0": [True] * 1_000})


@pytest.fixture(autouse=True)
def _seeded(monkeypatch):
    monkeypatch.setattr(api, "Randomness", lambda: SeededRandomness(0))


@pytest.mark.parametrize(("study", "asked"), [(STUDY, True), (STUDY.replace(where="x0"), False)])
def test_no_figure_in_the_result_is_the_exact_count(study, asked):
    result = aliquot.sample(study, TABLE, private_count=asked)
    assert result.private_count
    assert 0 < abs(result.rows_in - 1_000) < 300
    assert 0 < abs(result.table.num_rows - 1_000) < 600


def test_the_count_is_exact_unless_asked():
    result = aliquot.sample(STUDY, TABLE)
    assert (result.private_count, result.rows_in, result.table.num_rows) == (False, 1_000, 1_000)


def test_an_empty_table_is_sampled_like_any_other():
    result = aliquot.sample(STUDY, TABLE.slice(0, 0), private_count=True)
    assert not result.declined
    assert min(result.table.num_rows, result.rows_in) >= 1


def test_a_sampler_that_needs_the_count_is_refused_before_reading(tmp_path):
    with pytest.raises(StudyError, match="cannot keep the count private"):
        aliquot.sample(simple_study(), tmp_path / "absent.csv", private_count=True)
