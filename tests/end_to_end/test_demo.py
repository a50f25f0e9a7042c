import math
import os
import signal
import subprocess
import zipfile

import httpx
import psutil
import pytest
import tomli_w
from pyarrow import csv

from aliquot.release.reading import read_release
from aliquot.rows import ArrayRows
from aliquot.study import Study
from aliquot.tables.write import to_table
from aliquot_server.simulation.demo_cohort import HAZARD_RATIO, cohort_study
from support.cli import COMMAND, aliquot, aliquot_process
from support.structure import every_key, every_key_table
from support.studies import mixed_study, mixed_table

MEAN_AGE = {"name": "age", "model": "mean", "outcome": "age"}


def start_demo(tmp_path, *arguments):
    (tmp_path / "tmp").mkdir()
    return subprocess.Popen(
        [*COMMAND, "demo", *arguments],
        cwd=tmp_path,
        env=os.environ | {"TMPDIR": str(tmp_path / "tmp"), "https_proxy": "http://127.0.0.1:9"},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    )


def read_until(process, text):
    seen = ""
    while text not in seen:
        line = process.stdout.readline()
        assert line, seen
        seen += line
    return seen


def stop_and_check_clean(process, tmp_path, stop):
    children = psutil.Process(process.pid).children()
    assert len(children) >= 3
    stop()
    assert "Traceback" not in process.communicate(timeout=60)[0]
    assert not [child for child in children if child.is_running()]
    assert not list((tmp_path / "tmp").iterdir())


@pytest.mark.full
@pytest.mark.timeout(600)
def test_the_demo_answers_a_survival_question_from_an_omop_and_a_fhir_site(tmp_path):
    result = aliquot_process("demo", "--cohort", "--json", cwd=tmp_path)
    shown, folder = result.json, tmp_path / "aliquot-demo"
    assert shown["sites"] == 2
    assert Study.load(folder / "study.toml") == cohort_study()
    answer = next(each for each in read_release(folder / "release.zip").answers if each.term == "celecoxib")
    assert answer.model == "cox"
    assert answer.standard_error < 0.2
    assert abs(answer.estimate - math.log(HAZARD_RATIO)) < 5 * answer.standard_error
    for source in ("north-omop", "south-fhir"):
        assert aliquot("check", folder / "study.toml", folder / source).code == 0


def test_only_the_table_sampler_runs_the_demos_cohort():
    assert "Leave out --sampler" in aliquot("demo", "--cohort", "--sampler", "gaussian").err


def test_the_demo_ends_in_a_verified_release_and_keeps_its_web_site_up_until_ctrl_c(tmp_path):
    with start_demo(tmp_path, "--sites", "2", "--keep") as demo:
        try:
            shown = read_until(demo, "Ctrl-C stops")
            assert "simulated patients" in shown
            assert "Synthetic (pooled)" in shown
            assert "odds ratio" in shown
            page = next(word for word in shown.split() if word.startswith("http://127.0.0.1"))
            assert "simulated patients" in httpx.get(page, trust_env=False).text
            link = next(word for word in shown.split() if "/login?key=" in word)
            with httpx.Client(trust_env=False, follow_redirects=True, timeout=60) as steward:
                waiting = steward.get(link).text.partition("Tables and budgets")[0]
            assert "demo-next-year" in waiting
            assert "Awaits your decision" in waiting
        finally:
            stop_and_check_clean(demo, tmp_path, lambda: os.killpg(demo.pid, signal.SIGINT))
    assert demo.returncode == 0
    folder = tmp_path / "aliquot-demo"
    assert aliquot("verify", folder / "release.zip").code == 0
    assert csv.read_csv(folder / "pooled.csv").column_names == Study.load(folder / "study.toml").column_names


@pytest.mark.parametrize(
    "number", [signal.SIGINT, pytest.param(signal.SIGTERM, marks=pytest.mark.full)], ids=["SIGINT", "SIGTERM"]
)
def test_an_interrupted_demo_leaves_no_process_and_no_key(tmp_path, number):
    with start_demo(tmp_path, "--sites", "2", "--sampler", "gaussian-known") as demo:
        read_until(demo, "sites have joined")
        stop_and_check_clean(demo, tmp_path, lambda: demo.send_signal(number))
    assert demo.returncode == 130


@pytest.fixture
def trial(tmp_path):
    study = mixed_study(name="--trial/1", rounds=1, epsilon=2.0, questions=[MEAN_AGE])
    (tmp_path / "study.toml").write_text(tomli_w.dumps(study.model_dump(exclude_defaults=True)))
    table = to_table(study, ArrayRows(mixed_table(4_000)))
    table = table.append_column("centre", [["curator", "=São Paulo"] * 2_000])
    csv.write_csv(table.append_column("id", [range(4_000)]), tmp_path / "trial.csv")
    return ["simulate", tmp_path / "study.toml", tmp_path / "trial.csv"]


@pytest.mark.full
def test_simulate_pools_a_table_by_its_site_column(tmp_path, trial):
    out, release = tmp_path / "pooled.csv", tmp_path / "release.zip"
    result = aliquot_process(
        *trial, "--site-column", "centre", "--out", out, "--release", release, "--json"
    ).json
    pooled = csv.read_csv(out).to_pandas()
    assert (result["sites"], result["rows"]) == (2, len(pooled))
    assert 0 < result["effective_rows"] < result["rows"]
    assert pooled.age.mean() == pytest.approx(65, abs=4)
    assert result["answers"][0]["estimate"] == pytest.approx(pooled.age.mean(), abs=1)
    assert pooled.age.corr(pooled.died) > 0.2
    assert aliquot("verify", release).code == 0


@pytest.mark.full
def test_a_federation_keeps_to_the_keys_that_tie_columns(tmp_path):
    study, out, release = every_key(), tmp_path / "pooled.csv", tmp_path / "release.zip"
    (tmp_path / "study.toml").write_text(tomli_w.dumps(study.model_dump(exclude_defaults=True)))
    table = to_table(study, ArrayRows(every_key_table(2_000))).drop_columns("stay")
    csv.write_csv(table.append_column("site", [["a", "b"] * 1_000]), tmp_path / "trial.csv")
    files = tmp_path / "study.toml", tmp_path / "trial.csv"
    result = aliquot_process("simulate", *files, "--site-column", "site", "--out", out, "--release", release)
    assert result.code == 0, result.err
    pooled = csv.read_csv(out).to_pandas()
    assert pooled.stay.mean() == pytest.approx(5, abs=0.3)
    assert pooled.packs[~pooled.smoker].isna().all()
    assert not (pooled.died & pooled.moved).any()
    assert aliquot("verify", release).code == 0
    with zipfile.ZipFile(release) as archive:
        assert b"packs has a value only if smoker." in archive.read("datapackage.json")


def test_simulate_refuses_before_it_starts_anything(tmp_path, trial):
    for column, out, message in [
        ("hospital", "pooled.csv", "hospital"),
        ("id", "pooled.csv", "at most 50"),
        ("centre", "pooled.txt", ".csv or .parquet"),
        ("centre", "trial.csv", "would destroy"),
    ]:
        result = aliquot(*trial, "--site-column", column, "--out", tmp_path / out)
        assert (result.code, message in result.err) == (1, True), result.err
