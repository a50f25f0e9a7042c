"""`aliquot plan` and `aliquot sample` on a study with questions."""

import numpy as np
import pytest
import tomli_w

from support.cli import aliquot
from support.questions import ALL, asking, trial
from support.randomness import SeededRandomness


def saved(study, folder):
    (path := folder / "study.toml").write_text(tomli_w.dumps(study.model_dump(exclude_defaults=True)))
    return path


@pytest.mark.parametrize("make", [trial, asking])
def test_plan_forecasts_each_answer_under_the_assumptions_given(tmp_path, make):
    command = ("plan", saved(make(*ALL), tmp_path), "--rows", "20000,30000")
    usual, rare = (
        aliquot(*command, "--json", *more).json["forecast"]["answers"]
        for more in ([], ["--outcome-share", 0.02])
    )
    assert [each["question"] for each in usual] == ["young", "slope", "odds", "hazard", "hazard"]
    assert usual[2]["detectable"] == pytest.approx(2.8 * usual[2]["standard_error"], rel=0.01)
    assert rare[2]["standard_error"] > 3 * usual[2]["standard_error"]
    words = " ".join(aliquot(*command).out.split())
    assert "which is an odds ratio of" in words
    assert "Assumed: 20% of the patients have the outcome" in words
    assert aliquot(*command, "--group-share", "nan").code


def test_sample_gives_answers_that_its_rows_agree_with(tmp_path, monkeypatch):
    monkeypatch.setattr("aliquot.api.Randomness", lambda: SeededRandomness(0))
    question = {"name": "deaths", "model": "mean", "outcome": "died"}
    study = trial(question, columns=[{"name": "died", "type": "boolean"}], survival=[], rounds=1, epsilon=8.0)
    (table := tmp_path / "real.csv").write_text("died\n" + "1\n0\n0\n0\n" * 500)
    command = ("sample", saved(study, tmp_path), table, "--out", out := tmp_path / "out.csv")
    (answer,) = aliquot(*command, "--json").json["answers"]
    assert (answer["question"], answer["term"]) == ("deaths", "mean")
    assert answer["low"] < 0.25 < answer["high"] < 0.28
    assert np.mean([line == "true" for line in out.read_text().split()[1:]]) == pytest.approx(
        answer["estimate"], abs=1e-3
    )
    out.unlink()
    assert "95% interval" in aliquot(*command).out
