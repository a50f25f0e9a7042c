"""A study with questions at the coordinator: its answers are signed, and its carriers are no patients."""

import json

import numpy as np
import pytest

import aliquot_client
from aliquot.release.analysis import ReleasedAnswer
from aliquot.wire.v1 import curator_pb2
from aliquot_server.store import contributions, studies
from aliquot_server.web import forest
from support.cli import aliquot
from support.coordinator import running_hub, wait_for
from support.follow_ups import ODDS, SHARE, STUDY, Trial, table_of
from support.releases import members_of

ASKING = STUDY.replace(questions=[ODDS, SHARE])


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    with running_hub(tmp_path_factory.mktemp("answers")) as hub:
        yield Trial.released(hub, ASKING)


def test_the_answers_reach_every_reader_and_come_first_on_the_page(trial, tmp_path):
    answers = trial.verified()["answers"]
    assert [(each["question"], each["term"], each["asked_after_release"]) for each in answers] == [
        ("odds", "treated", False),
        ("young", "mean", False),
    ]
    real = np.concatenate([table_of(site) for site in trial.sites])
    assert answers[1]["estimate"] == pytest.approx(
        real[real[:, 0] < 60, 2].mean(), abs=4 * answers[1]["standard_error"]
    )
    download = ("download", "trial", "--out", tmp_path / "rows.csv", "--home", trial.hub.home)
    assert aliquot(*download, "--json").json["answers"] == answers
    assert "odds ratio" in aliquot(*download).out
    assert json.loads(aliquot_client.download("trial", trial.hub.home).schema.metadata[b"answers"]) == answers
    assert [each.estimate for each in trial.release().answers] == [each["estimate"] for each in answers]
    page = trial.page().text
    assert page.index(f"<strong>{np.exp(answers[0]['estimate']):.2f}") < page.index("Effective rows")


def test_carriers_are_verified_and_never_offered_or_judged_as_patients(trial):
    contributed, members = trial.release("contributed"), members_of(trial.archive())
    assert set(contributed.table["aliquot_round"].to_pylist()) == {1}
    assert contributed.manifest.contributed_rows == contributed.table.num_rows <= 3_000
    assert [json.loads(line)["round"] for line in members["carriers.jsonl"].splitlines()] == [2, 3, 2, 3]
    assert trial.verified()["signed_receipts"] == 6
    assert [each.for_questions for each in trial.hub.status("trial").progress] == [False, True, True]
    with trial.hub.coordinator.database.read() as connection:
        kept = connection.execute(contributions.contributions.select()).all()
    assert {row.round for row in kept if row.summary} == {1}


@pytest.mark.full
def test_a_late_site_gives_rows_for_the_pool_and_then_answers(hub):
    trial = Trial.released(hub, ASKING)
    trial.sites["west"] = hub.member("west")
    assert trial.run("admit", "trial", "west").code == 0
    trial.answer("trial", ["west"])
    assert not trial.sites["west"].offers()
    assert trial.run("revise", "trial").code == 0
    hub.ended("trial")
    facts = trial.verified()
    assert (facts["version"], facts["sites"], facts["answers"][0]["sites"]) == (2, 3, 3)


@pytest.mark.full
def test_rows_that_carry_answers_count_for_no_quorum(hub):
    trial = Trial(hub, {name: hub.member(name) for name in ("north", "south")})
    hub.open(ASKING, quorum=2, review=True)
    trial.send("trial", 1)
    wait_for(lambda: hub.status("trial").round == 2)
    trial.sites["west"] = hub.member("west")
    trial.send("trial", 2, ["west", "north", "south"])
    trial.send("trial", 3)
    hub.ended("trial")
    hub.curator.ReviseStudy(curator_pb2.ReviseStudyRequest(name="trial", exclude=["south"]))
    assert "leave 1 of the 2 sites" in trial.run("close", "trial").err
    with hub.coordinator.database.read() as connection:
        assert studies.named(connection, "trial").version == 0


def answer(model, estimate, low, high):
    figures = {"estimate": estimate, "standard_error": 1.0, "low": low, "high": high}
    return ReleasedAnswer(question="q", term="x", model=model, **figures)


@pytest.mark.parametrize(
    ("given", "shown"),
    [
        (answer("logistic", -0.16, -0.3, -0.02), ["0.85", "0.74", "0.98"]),
        (answer("cox", 0.0301, 0.029, 0.0312), ["1.0306", "1.0294", "1.0317"]),
        (answer("cox", 0.0, -900.0, 900.0), ["1.00", "under 0.01", "over 1,000,000"]),
        (answer("linear", -1234.5, -1500.2, -968.8), ["−1,234", "−1,500", "−969"]),
        (answer("mean", 0.0, 0.0, 0.0), ["0.0", "0.0", "0.0"]),
        (answer("linear", None, None, None), []),
    ],
)
def test_figures_have_the_digits_that_their_interval_needs(given, shown):
    assert forest.figures(given) == shown
    (panel,) = forest.panels_of([given], {None: {"q": "words"}})
    if panel.axis:
        assert 0 < panel.axis.place(given.low) < panel.axis.place(given.high) < 100
        assert (panel.axis.place(given.low) < 50) == (given.low < 0)
