"""Flags on every round, leaving out one round, and the preview."""

import html
import io
import zipfile

import httpx
import numpy as np
import pytest
from google.protobuf.duration_pb2 import Duration

from aliquot.release.reading import read_release
from aliquot.samplers.table import hints
from aliquot.study import Study
from aliquot.wire.v1 import curator_pb2, review_pb2, review_pb2_grpc
from aliquot_server.studies import editions
from support.cli import aliquot
from support.coordinator import refused, running_hub, wait_for
from support.follow_ups import ODDS, Trial
from support.pressures import STUDY, in_kilopascals, patients
from support.releases import MARKUP, bearer, curate
from support.studies import constant_rows, simple_study

ON_BOTH_STORES = pytest.mark.parametrize(
    "database", ["sqlite", pytest.param("postgres", marks=pytest.mark.full)], indirect=True
)


def study_command(hub, *arguments):
    return aliquot("study", *arguments, "--home", hub.home)


def web_of(hub, holder=None):
    headers = bearer(curate(hub, "token", holder)["token"]) if holder else {}
    return httpx.Client(base_url=hub.coordinator.config.public_web_url, headers=headers, trust_env=False)


def downloaded(hub, folder, name=STUDY.name):
    assert aliquot("download", name, "--out", folder / "release.zip", "--home", hub.home).code == 0
    return folder / "release.zip"


def run_mended(hub, sizes, wrong, study=STUDY, **terms):
    """The site `wrong` has the wrong units in its first round, and withholds its name in that round."""
    sites = {name: hub.member(name) for name in sizes}
    hub.open(study, **terms)
    for number in (1, 2):
        for seed, (name, site) in enumerate(sites.items()):
            table, is_wrong = patients(sizes[name], seed), (name, number) == (wrong, 1)
            table = in_kilopascals(table) if is_wrong else table
            site.answer(study, table, number, seed=10 * number + seed, may_name=not is_wrong)
    return hub.ended(study.name)


def low_pressures(path):
    return np.mean(np.loadtxt(path, delimiter=",", skiprows=1, usecols=1) <= 70)


def test_a_mended_site_keeps_its_flag_until_its_bad_round_is_left_out(tmp_path):
    with running_hub(tmp_path) as hub:
        status = run_mended(hub, {"north": 3000, "south": 2000, "west": 1500}, "south", review=True)
        (flag,) = status.flags
        assert (flag.site, flag.column, flag.rounds) == ("south", "pressure", [1])
        assert "south, column pressure: in round 1," in study_command(hub, "status", STUDY.name).out
        out = tmp_path / "preview.csv"
        before = study_command(hub, "preview", STUDY.name, "--out", out, "--json").json
        assert (before["signed"], low_pressures(out) > 0.03) == (False, True)

        revised = study_command(hub, "revise", STUDY.name, "--exclude", "south", "--round", 1, "--json").json
        assert revised["flags"] == []
        assert [(each["site"], each["round"]) for each in revised["answers"] if each["excluded"]] == [
            ("south", 1)
        ]
        after = study_command(hub, "preview", STUDY.name, "--out", out, "--json").json
        assert low_pressures(out) < 0.005
        assert after["effective_rows"] < before["effective_rows"]

        study_command(hub, "close", STUDY.name)
        archive = downloaded(hub, tmp_path)
        facts = aliquot("verify", archive, "--json").json
        assert (facts["sites"], facts["excluded_sites"], facts["receipts"]) == (3, 0, 5)
        assert (facts["epsilon"], facts["effective_rows"]) == (1, after["effective_rows"])
        assert facts["named_sites"] == ["north", "west"]
        assert facts["about"]["excluded_rounds"] == [{"site": "unnamed site 1", "round": 1, "follow_up": 0}]
        with zipfile.ZipFile(archive) as members:
            assert low_pressures(io.BytesIO(members.read("pooled.csv"))) < 0.005
        with web_of(hub, "curator") as web:
            assert "round 1 left out" in web.get("/studies/stroke/v1").text


@pytest.mark.full
def test_readers_are_warned_where_only_wrong_rows_set_the_cells(tmp_path):
    with running_hub(tmp_path) as hub:
        (flag,) = run_mended(hub, {"north": 5000}, "north").flags
        assert "in round 2; check its units" in flag.finding
        revised = study_command(hub, "revise", STUDY.name, "--exclude", "north", "--round", 1, "--json").json
        assert [(each["site"], each["column"]) for each in revised["flags"]] == [("", "pressure")]
        (warning,) = read_release(downloaded(hub, tmp_path)).about.warnings
        assert "only a new study" in warning


@pytest.mark.full
def test_a_round_left_out_early_shapes_no_hints_and_its_site_is_still_awaited(tmp_path):
    with running_hub(tmp_path) as hub:
        north, south = hub.member("north"), hub.member("south")
        hub.open(STUDY, later_deadline=Duration(seconds=600))
        south.answer(STUDY, in_kilopascals(patients(3000, 1)))
        study_command(hub, "revise", STUDY.name, "--exclude", "south", "--round", 1)
        north.answer(STUDY, patients(3000))
        north.answer(STUDY, patients(3000), 2)
        pressure = hints.decode(STUDY, south.fetch(STUDY, 2).hints).columns[1].marginal
        assert pressure.below(np.array([11]))[0] < 0.02
        assert hub.status(STUDY.name).progress[1].waiting == 1
        south.answer(STUDY, patients(3000, 1), 2)
        assert hub.ended(STUDY.name).state == "released"
        assert read_release(downloaded(hub, tmp_path)).manifest.sites == 2


@pytest.mark.full
@pytest.mark.parametrize("wrong_rounds", [(1,), (2, 3, 4)])
def test_answers_are_right_once_the_bad_rounds_are_left_out(tmp_path, wrong_rounds):
    question = {"name": "mean", "model": "mean", "outcome": "pressure"}
    study = Study.from_dict(STUDY.model_dump(exclude_defaults=True) | {"questions": [question]})
    tables = {"north": patients(4000), "south": patients(4000, 1), "west": patients(4000, 2)}
    with running_hub(tmp_path) as hub:
        sites = {name: hub.member(name) for name in tables}
        hub.open(study, review=True)
        for number in range(1, 5):
            for seed, (name, table) in enumerate(tables.items()):
                is_wrong = name == "south" and number in wrong_rounds
                sites[name].answer(
                    study, in_kilopascals(table) if is_wrong else table, number, 10 * number + seed
                )
        hub.ended(study.name)
        for place, number in enumerate(wrong_rounds, 1):
            revised = study_command(
                hub, "revise", study.name, "--exclude", "south", "--round", number, "--json"
            )
            left = list(wrong_rounds[place:])
            assert [flag["rounds"] for flag in revised.json["flags"]] == [left] * bool(left)
        study_command(hub, "close", study.name)
        (answer,) = read_release(downloaded(hub, tmp_path)).answers
        truth = np.mean([table[:, 1] for table in tables.values()])
        assert abs(answer.estimate - truth) < 4 * answer.standard_error < 25


def test_a_misspelt_level_is_flagged_and_holds_up_nothing(tmp_path):
    columns = [
        {"name": "ward", "type": "category", "levels": ["medical", "surgcal", "intensive"]},
        {"name": "kind", "type": "category", "levels": ["common", "less", "rare", "rarer"]},
    ]
    study = Study.from_dict({"name": "wards", "epsilon": 1.0, "delta": 1e-6, "columns": columns})
    generator = np.random.default_rng(0)
    wards = generator.choice([0, np.nan, 2], (2, 4000), p=[0.5, 0.2, 0.3])
    kinds = generator.choice(4, (2, 4000), p=[0.88, 0.1, 0.015, 0.005])
    with running_hub(tmp_path) as hub:
        status = hub.run_study(study, dict(zip("ab", np.stack([wards, kinds], axis=2), strict=True)))
        assert status.state == "released"
        assert [(flag.site, flag.column, flag.level) for flag in status.flags] == [("", "ward", "surgcal")]
        assert "column ward: no site seems to have the level" in study_command(hub, "status", "wards").out


def held(hub, **terms):
    study, sites = simple_study(), [hub.member(name) for name in ("north", "south")]
    hub.open(study, review=True, access="public", texts={"terms": MARKUP}, **terms)
    for number, site in enumerate(sites, 1):
        site.upload(study, constant_rows(number))
    assert hub.ended(study.name).phase == "review"
    return study.name, sites


@ON_BOTH_STORES
def test_only_a_curator_sees_a_preview_and_it_is_built_once_for_its_samples(hub, monkeypatch):
    name, (north, _) = held(hub)
    built, pool = [], editions.pooled_afresh
    monkeypatch.setattr(editions, "pooled_afresh", lambda *given: built.append(1) or pool(*given))
    page = f"/curator/{name}/preview"
    for holder, status in [(None, 401), ("guest", 403)]:
        with web_of(hub, holder) as web:
            assert [web.get(path).status_code for path in (page, f"{page}.csv")] == [status] * 2
    with refused("PERMISSION_DENIED", "needs the role curator"):
        list(review_pb2_grpc.ReviewServiceStub(north.channel).Preview(review_pb2.PreviewRequest(name=name)))
    with web_of(hub, "curator") as web:
        assert web.get(page).status_code == 202
        wait_for(lambda: web.get(page).status_code == 200)
        text, rows = web.get(page).text, web.get(f"{page}.csv")
        assert "This is not a release" in text
        assert html.escape(MARKUP) in text
        assert "release.zip" not in text
        assert "synthetic-unreleased-preview.csv" in rows.headers["Content-Disposition"]
        assert (len(rows.text.split()), len(built)) == (11, 1)
        assert web.get(f"/studies/{name}/latest/pooled.csv").status_code == 409
        study_command(hub, "revise", name, "--exclude", "north", "--round", 1)
        assert (study_command(hub, "preview", name, "--json").json["rows"], len(built)) == (5, 2)
    study_command(hub, "close", name)
    assert "not held for review" in study_command(hub, "preview", name).err


@ON_BOTH_STORES
def test_a_round_is_left_out_only_where_that_makes_sense(hub, tmp_path):
    name, _ = held(hub, quorum=2)
    hub.curator.CloseStudy(curator_pb2.CloseStudyRequest(name=name))
    hub.ended(name)
    for options, reason in [
        (["--round", 1], "Name the site"),
        (["--exclude", "north", "--round", 2], "no sample for round 2. Choose one of: 1."),
        (["--exclude", "north", "--round", 2**40], "no sample for round"),
        (["--exclude", "north", "--include", "north", "--round", 1], "both"),
        (["--exclude", "north", "--round", 1], "the quorum is 2"),
        (["--include", "north", "--note", "Why"], "no new version"),
    ]:
        assert reason in study_command(hub, "revise", name, *options).err
    assert not any(answer.excluded for answer in hub.status(name).answers)


@pytest.mark.full
def test_a_follow_up_is_previewed_and_released_without_one_round(tmp_path):
    with running_hub(tmp_path) as hub:
        trial = Trial.released(hub, texts={"terms": "For research."})
        name = trial.accepted(ODDS, options=["--review"])
        assert trial.answer(name).phase == "review"
        trial.run("revise", name, "--exclude", "south", "--round", 1, "--note", "One round is out.")
        assert trial.run("preview", name).json["answers"][-1]["follow_up"] == 1
        assert "round 1 of follow-up 1 left out" in trial.page(f"/curator/{name}/preview").text
        trial.run("close", name)
        hub.ended(name)
        about = trial.verified()["about"]
        assert (about["terms"], about["note"]) == ("For research.", "One round is out.")
        assert about["excluded_rounds"] == [{"site": "south", "round": 1, "follow_up": 1}]
