"""What a user is told when rows or sites are lacking, or a key is written wrongly."""

import numpy as np
import pyarrow as pa
import pytest

import aliquot
from aliquot import api
from aliquot.samplers import sampler_for
from aliquot.samplers.comparison import compare
from aliquot.tables import ReadOptions, settle
from aliquot.tables.check.run import check_table
from support import omop
from support.randomness import SeededRandomness

X = {"name": "x", "type": "real", "min": -6, "max": 6}
FLAG = {"name": "x", "type": "boolean"}


@pytest.fixture(autouse=True)
def seeded(monkeypatch):
    monkeypatch.setattr(api, "Randomness", lambda: SeededRandomness(0))


def study_of(sampler, column, **keys):
    fields = {"name": "s", "sampler": sampler, "epsilon": 1.0, "delta": 1e-6, "columns": [column]}
    return aliquot.Study.from_dict(fields | keys)


def test_a_decline_names_its_likely_causes():
    result = aliquot.sample(study_of("gaussian-moments", X), pa.table({"x": np.ones(2_000)}))
    assert result.declined
    assert ["constant" in warning for warning in result.warnings] == [True]


def test_check_names_a_constant_column_before_a_gaussian_sampler_declines_it(tmp_path):
    (table := tmp_path / "table.csv").write_text("x,y\n" + "".join(f"2,{n % 3}\n" for n in range(9)))
    study = study_of("gaussian-moments", X, columns=[X, X | {"name": "y"}])
    notes = check_table(study, settle(str(table), ReadOptions(), study)).notes
    assert [note.column for note in notes if note.kind == "constant"] == ["x"]


def test_a_trial_federation_says_how_many_sites_its_pool_lacks():
    study, values = study_of("gaussian-moments", X), np.random.default_rng(0).normal(size=6_100)
    values[4_000:6_000] = 1
    table = pa.table({"x": values, "site": ["a"] * 4_000 + ["b"] * 2_000 + ["c"] * 100})
    lacking, cause = aliquot.sample(study, table, site_column="site").warnings
    assert "2 of the 3 sites, with 2,100 of the 6,100 rows: 1 had too few rows, and 1 declined" in lacking
    assert "constant" in cause
    assert aliquot.sample(study, table[:4_000], site_column="site").warnings == ()


@pytest.mark.parametrize(("every", "warns"), [(2, False), (2_000, True)])
def test_an_answer_far_rarer_than_planned_is_reported(every, warns):
    study = study_of("product", FLAG | {"prevalence": 0.5}, delta=0.0)
    result = aliquot.sample(study, pa.table({"x": np.arange(2_000) % every == 0}))
    assert (result.table.num_rows < aliquot.plan(study, 2_000).rows_out) == warns
    assert ["far rarer" in warning for warning in result.warnings] == [True] * warns


def test_a_comparison_says_what_its_choice_leaves_out():
    study = study_of("gaussian-moments", {"name": "x", "type": "real"})
    assert "leaves out the patients of 1 of the 2 sites" in compare(study, [8_000, 100]).advice
    assert "leaves out" not in compare(study, [8_000]).advice
    assert "so that table can take it" in compare(study, [100]).advice


@pytest.mark.parametrize(
    ("key", "words"), [({"rules": ["x"]}, "move it to the top"), ({"prevalence": 12}, "0.12 for 12%")]
)
def test_a_misplaced_key_and_a_percentage_get_their_fix(key, words):
    with pytest.raises(aliquot.StudyError, match=words):
        study_of("product", FLAG | key)


@pytest.mark.parametrize(
    ("code", "warned"), [("ICD10CM:E10-E11", 1), ("ICD-10-CM:E11*", 1), ("ICD10CM:E11.9", 0)]
)
def test_a_plan_warns_of_a_code_that_would_match_nothing(code, warned):
    codes = omop.CODES | {"bleed": {"kind": "condition", "codes": [code]}}
    keys = {"name": "s", "epsilon": 1.0, "delta": 1e-6, "cohort": omop.COHORT, "columns": omop.COLUMNS}
    study = aliquot.Study.from_dict(keys | {"codes": codes})
    assert (
        sum("unlikely to match" in each for each in sampler_for(study).forecast(study, [9_000]).warnings)
        == warned
    )


@pytest.mark.parametrize("seed", [31, 34, 47])
def test_a_question_about_a_studys_only_flag_keeps_its_precision(seed, monkeypatch):
    monkeypatch.setattr(api, "Randomness", lambda: SeededRandomness(seed))
    question = {"name": "d", "model": "mean", "outcome": "x"}
    study = study_of("table", FLAG, epsilon=8.0, rounds=1, questions=[question])
    (answer,) = aliquot.sample(study, pa.table({"x": [True, False, False, False] * 500})).answers
    assert 0.22 < answer.low < 0.25 < answer.high < 0.28
