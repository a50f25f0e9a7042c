"""Follow-ups at the coordinator: asking, deciding, and the version that an answer makes."""

import html
import json
import re
import threading

import httpx
import pytest

from aliquot.question import follow_up
from aliquot.release.manifest import ReleaseError
from aliquot.release.verification import verify_release
from aliquot.wire.v1 import site_pb2
from aliquot_server import backup, releases
from aliquot_server.home import CoordinatorHome
from aliquot_server.simulation.processes import free_ports
from aliquot_server.store import follow_ups
from support import questions
from support.cli import aliquot
from support.coordinator import PlayedMember, refused, running_hub, served, wait_for
from support.follow_ups import ODDS, SHARE, STUDY, Trial, table_of
from support.releases import MARKUP, bearer, curate, members_of, pack, release_rows, resign
from support.studies import constant_rows

FORM = {"name": MARKUP, "model": "logistic", "outcome": "died", "terms": "treated\r\n", "epsilon": "0.25"}


@pytest.fixture(scope="module")
def answered(tmp_path_factory):
    """Follow-up 1 was declined, and follow-up 2 is answered in version 2."""
    with running_hub(tmp_path_factory.mktemp("follow-ups")) as hub:
        trial = Trial.released(hub, access="public")
        trial.bystander = hub.member("bystander")
        trial.ask(SHARE | {"description": "unvetted words"})
        trial.run("decline", "trial", 1, "--reason", MARKUP)
        name = trial.accepted(ODDS)
        assert not trial.bystander.offers()
        assert trial.answer(name).version == 2
        yield trial


@pytest.fixture
def web(answered):
    with httpx.Client(base_url=answered.hub.coordinator.config.public_web_url, trust_env=False) as client:
        yield client


def sign_in(web, hub, holder):
    """Gives the key that this browser's forms carry."""
    key = re.search(r'name="form_key" value="(\w+)"', web.get("/login").text)[1]
    web.post("/login", data={"form_key": key, "token": curate(hub, "token", holder)["token"]})
    return {"form_key": key}


def test_an_answer_joins_the_release_as_a_new_version(answered):
    before, after = answered.verified("--version", 1), answered.verified()
    (answer,) = after["answers"]
    assert (answer["follow_up"], answer["asked_after_release"], answer["sites"]) == (2, True, 2)
    assert answer["estimate"] == pytest.approx(-0.6, abs=4 * answer["standard_error"])
    assert [(each["state"], each["spent"]) for each in after["follow_ups"]] == [
        ("declined", False),
        ("answered", True),
    ]
    assert (before["answers"], before["total_epsilon"], after["total_epsilon"]) == ([], 1, 1.5)
    assert after["signed_receipts"] == before["signed_receipts"] + 4
    for key in (
        "study_digest",
        "rows",
        "effective_rows",
        "marginal_effective_rows",
        "contributed_rows",
        "sites",
    ):
        assert after[key] == before[key]
    old, new = (members_of(answered.archive("--version", version)) for version in (1, 2))
    assert [old[name] == new[name] for name in ("receipts.jsonl", "contributed.csv", "pooled.csv")] == [
        True,
        True,
        False,
    ]
    assert b"unvetted" not in new["followups.jsonl"]
    assert "epsilon 1.5 and delta 2e-06" in new["README.txt"].decode()


def test_the_page_marks_it_lists_every_question_and_counts_its_cost(answered):
    for version, is_shown in (("v1", False), ("v2", True)):
        page = answered.page(f"/studies/trial/{version}").text
        assert ("Asked after the release" in page) == is_shown
        # Φ(μ/2), where the two studies' μ of 0.2367 and 0.1241 add in squares.
        for expected in ("ε = 1.5", "at most 55.4%", "Declined", html.escape(MARKUP), "Answer in version 2"):
            assert expected in page
        assert MARKUP not in page
    for path in ("/curator", "/curator/trial", "/curator/trial-follow-up-2"):
        assert answered.page(path).status_code == 200


def test_a_follow_up_has_no_release_of_its_own_and_cannot_be_opened_as_a_study(answered):
    hub, name = answered.hub, "trial-follow-up-2"
    assert name not in answered.page("/").text
    assert answered.page(f"/studies/{name}").status_code == 404
    assert "is a follow-up" in aliquot("release", "access", name, "public", "--home", hub.home).err
    assert "has no rows in the release" in answered.run("admit", name, "bystander").err
    assert "answered already" in answered.run("accept", "trial", 2).err
    assert "cannot be declined" in answered.run("decline", "trial", 2).err
    assert "no follow-up 99" in answered.run("accept", "trial", 99).err
    assert "Only 2 of the release's sites" in answered.run("accept", "trial", 1, "--quorum", 3).err
    with refused("INVALID_ARGUMENT", "aliquot study ask"):
        hub.open(follow_up(STUDY, {"questions": [ODDS]}, name="direct", epsilon=0.5))


def test_a_bad_question_is_explained_and_not_kept(answered):
    before = answered.run("questions", "trial").json
    for result, reason in [
        (answered.ask(ODDS | {"terms": ["traeted"]}), "treated"),
        (answered.ask(ODDS | {"model": "cox"}), "[[survival]]"),
        (answered.ask(ODDS, epsilon="nan"), "epsilon"),
        (answered.ask(ODDS | {"description": "x" * 20_000}), "16 KiB"),
        (
            answered.run("ask", "trial", answered.file(ODDS, epsilon=9), "--epsilon", 1),
            "has the key 'epsilon'",
        ),
        (answered.run("ask", "trial", __file__, "--epsilon", 1), "TOML|16 KiB"),
        (answered.run("ask", "absent", answered.file(ODDS), "--epsilon", 1), "no study named"),
    ]:
        assert result.code == 1
        assert any(part in result.err for part in reason.split("|")), result.err
    assert answered.run("questions", "trial").json == before


def test_a_question_that_the_release_has_no_rows_for_is_not_opened(answered):
    number = answered.ask(SHARE | {"where": "age > 200"}).json["number"]
    assert "sites would pay and give no answer" in answered.run("accept", "trial", number).err


def test_the_form_needs_a_reader_and_this_sites_own_page(answered, web):
    key = {"form_key": re.search(r'name="form_key" value="(\w+)"', web.get("/login").text)[1]}
    assert "Sign in to ask" in web.get("/studies/trial").text
    assert web.post("/studies/trial/ask", data=FORM | key).status_code == 401
    sign_in(web, answered.hub, "guest")
    assert web.post("/studies/trial/ask", data=FORM).status_code == 403
    assert (
        web.post("/studies/trial/ask", data=FORM | key, headers={"Sec-Fetch-Site": "cross-site"}).status_code
        == 403
    )
    assert web.post("/studies/trial/ask", data=FORM, headers=bearer("x")).status_code == 401
    assert web.post("/studies/trial/ask", data=FORM | key | {"where": "x" * 60_000}).status_code == 413
    wrong = web.post("/studies/trial/ask", data=FORM | key | {"adjust": f"</textarea>{MARKUP}"})
    assert (wrong.status_code, 'role="alert"' in wrong.text, MARKUP in wrong.text) == (400, True, False)
    assert f'value="{html.escape(MARKUP)}"' in wrong.text
    first, again = (web.post("/studies/trial/ask", data=FORM | key) for _ in range(2))
    assert (first.status_code, first.headers["Location"]) == (303, again.headers["Location"])
    (asked,) = (each for each in answered.run("questions").json["follow_ups"] if each["asked_by"] == "guest")
    assert (asked["epsilon"], asked["questions"][0]["name"]) == (0.25, MARKUP)
    assert "guest" not in httpx.get(f"{web.base_url}/studies/trial", trust_env=False).text


def test_one_reader_cannot_flood_the_curator(answered, monkeypatch):
    token, file = curate(answered.hub, "token", "eager")["token"], answered.file(SHARE)
    results = [
        aliquot("study", "ask", "trial", file, "--epsilon", (count + 1) / 10, "--token", token)
        for count in range(follow_ups.MAX_WAITING_A_READER + 1)
    ]
    assert [each.code for each in results] == [0] * follow_ups.MAX_WAITING_A_READER + [1]
    assert "which is the limit" in results[-1].err
    monkeypatch.setattr(follow_ups, "MAX_OPENED", 1)
    assert "need a new study" in answered.run("accept", "trial", 1).err
    monkeypatch.setattr(follow_ups, "MAX_FOLLOW_UPS", 3)
    assert "at most 3 follow-ups" in answered.ask(SHARE, epsilon=3).err


def test_only_those_who_may_download_may_ask(answered):
    hub, ask = answered.hub, ("study", "ask", "trial", answered.file(ODDS), "--epsilon", 0.1)
    assert "needs the role" in aliquot(*ask, "--home", answered.sites["north"].home).err
    home = hub.member("analyst", "researcher").home
    curate(hub, "access", "trial", "listed")
    try:
        assert "not allowed to see" in aliquot(*ask, "--home", home).err
        curate(hub, "grant", "trial", "analyst")
        assert "aliquot study accept trial" in aliquot(*ask, "--home", home).out
    finally:
        curate(hub, "access", "trial", "public")
    release_rows(hub, {"gauss": constant_rows(1)})
    assert "only the table sampler" in answered.run("ask", "heights", *ask[3:]).err


def test_verify_checks_the_follow_ups_study_receipts_and_rows(answered, tmp_path):
    members, authority = members_of(answered.archive()), answered.hub.coordinator.authority
    key, certificate = authority.issue_server(["localhost"], answered.hub.coordinator.certificate_lifetime)

    def forged(name, change):
        assert change(members[name]) != members[name]
        changed = resign(members | {name: change(members[name])}, key, certificate, authority.certificate)
        return pack(tmp_path / "forged.zip", changed, key)

    for name, change, reason in [
        ("followups.jsonl", lambda text: text.replace(b'"epsilon":0.5', b'"epsilon":0.1'), "another study"),
        ("followups.jsonl", lambda text: text.replace(STUDY.digest.encode(), b"0" * 64), "follows another"),
        ("followups.jsonl", lambda text: text.partition(b"\n")[2], "is missing"),
        ("followups.jsonl", lambda text: text.replace(b'"spent":true', b'"spent":false'), "not those of"),
        ("followups.jsonl", lambda text: text[:-9], "malformed"),
        ("carriers.jsonl", lambda text: text.replace(b'"north"', b'"south"'), "not signed by it"),
    ]:
        with pytest.raises(ReleaseError, match=reason):
            verify_release(forged(name, change))
    altered = forged("carriers.csv", lambda text: text.replace(b"true", b"false", 1))
    assert aliquot("verify", altered, "--json").json["unmatched_samples"] == 1


@pytest.mark.full
def test_two_at_once_then_a_revision_that_answers_both_without_the_excluded_site(hub):
    trial = Trial.released(hub, names=("north", "south", "west"))
    names = [trial.accepted(ODDS), trial.accepted(SHARE, options=["--quorum", 3])]
    for number in (1, 2):
        for name in names:
            trial.send(name, number, may_name=name == names[0])
    assert sorted(hub.ended(name).version for name in names) == [2, 3]
    facts = trial.verified()
    assert ([each["sites"] for each in facts["answers"]], facts["total_epsilon"]) == ([3, 3], 2)
    # To name them in one study would name them in the other.
    assert facts["named_sites"] == []

    trial.run("revise", "trial", "--exclude", "west")
    assert hub.ended("trial").version == 4
    odds, share = (facts := trial.verified())["answers"]
    assert (odds["sites"], share["estimate"], "quorum" in share["note"], facts["receipts"]) == (
        2,
        None,
        True,
        10,
    )
    assert "no answer" in trial.page().text
    assert "has no rows in the release" in trial.run("revise", names[0], "--include", "west").err

    trial.run("revise", names[0], "--exclude", "south")
    assert hub.ended(names[0]).version == 5
    assert (trial.verified()["answers"][0]["sites"], trial.verified()["sites"]) == (1, 2)
    trial.run("revise", "trial", "--include", "west")
    hub.ended("trial")
    assert [each["sites"] for each in trial.verified()["answers"]] == [2, 3]


@pytest.mark.full
def test_a_failed_follow_up_counts_what_was_spent_and_can_be_opened_again(hub):
    trial = Trial.released(hub, quorum=2)
    refused_by_all, name = trial.accepted(SHARE), trial.accepted(ODDS)
    for site in trial.sites.values():
        site.reply(trial.study(refused_by_all), site_pb2.REASON_REJECTED)
    trial.send(name, 1, ["north"])
    trial.sites["south"].reply(trial.study(name), site_pb2.REASON_BUDGET)
    assert {hub.ended(each).state for each in (refused_by_all, name)} == {"failed"}
    assert ("ε = 1.5" in trial.page().text, hub.status("trial").version) == (True, 1)
    assert trial.run("accept", "trial", 2).json["state"] == "open"
    trial.send(name, 1, ["south"])
    trial.send(name, 2)
    assert hub.ended(name).version == 2
    assert [each["state"] for each in trial.verified()["follow_ups"]] == ["failed", "answered"]


@pytest.mark.full
def test_an_answer_neither_brings_back_withdrawn_rows_nor_takes_in_a_late_site(hub):
    trial = Trial.released(hub)
    name, waiting = trial.accepted(ODDS), trial.ask(SHARE).json["number"]
    late = hub.member("late")
    trial.run("admit", "trial", "late")
    late.answer(STUDY, table_of("late"))
    curate(hub, "withdraw", "trial", "--reason", "wrong units")
    assert "withdrawn" in trial.ask(ODDS, epsilon=1).err
    assert "withdrawn" in trial.run("accept", "trial", waiting).err
    assert trial.answer(name).version == 2
    assert (trial.page().status_code, "wrong units" in trial.page().text) == (410, True)
    curate(hub, "withdraw", "trial", "--undo")
    assert (
        "version 2 is still offered"
        in aliquot("release", "withdraw", "trial", "--version", 1, "--home", hub.home).err
    )
    facts = trial.verified()
    assert (facts["named_sites"], facts["excluded_sites"], len(facts["answers"])) == (
        ["north", "south"],
        0,
        1,
    )
    assert [each.site for each in hub.status("trial").answers if each.late] == ["late"]


@pytest.mark.full
def test_a_follow_up_goes_on_after_a_restore_into_either_store(tmp_path, database):
    with running_hub(tmp_path) as hub:
        trial = Trial.released(hub)
        name = trial.accepted(ODDS)
        trial.ask(SHARE)
        trial.send(name, 1, ["north"])
        backup.back_up(hub.coordinator, tmp_path / "hub.backup")
    with served(backup.restore(tmp_path / "hub.backup", tmp_path / "restored", database)) as hub:
        sites = {
            key: PlayedMember(it.home, it.identity, hub.connect(it.identity))
            for key, it in trial.sites.items()
        }
        trial = Trial(hub, sites)
        trial.send(name, 1, ["south"])
        trial.send(name, 2)
        assert hub.ended(name).version == 2
        assert [each["state"] for each in trial.verified()["follow_ups"]] == ["answered", "waiting"]
        assert trial.ask(ODDS).json["number"] == 3


@pytest.mark.full
def test_a_version_that_another_replica_makes_meanwhile_is_built_upon(tmp_path, postgres_url, monkeypatch):
    build, is_building, may_finish = releases.build_release, threading.Event(), threading.Event()

    def first_one_waits(*arguments):
        if not is_building.is_set():
            is_building.set()
            may_finish.wait(120)
        return build(*arguments)

    with running_hub(tmp_path, database=postgres_url) as hub:
        trial = Trial.released(hub)
        name = trial.accepted(ODDS)
        monkeypatch.setattr(releases, "build_release", first_one_waits)
        trial.send(name, 1), trial.send(name, 2)
        wait_for(is_building.is_set)
        with served(CoordinatorHome.open(hub.home).listening_on(None, free_ports(3))):
            trial.run("revise", "trial", "--exclude", "south")
            assert hub.ended("trial").version == 2
            may_finish.set()
            assert hub.ended(name).version == 3
        facts = trial.verified()
        assert (facts["named_sites"], facts["answers"][0]["sites"]) == (["north"], 1)
        assert json.loads(members_of(trial.archive("--version", 2))["followups.jsonl"])["state"] == "open"


@pytest.mark.full
def test_the_form_asks_a_cox_question_of_a_study_that_declared_no_survival(tmp_path, monkeypatch):
    monkeypatch.setattr("support.follow_ups.KEPT", [2, 4, 5])
    study = STUDY.replace(columns=[questions.COLUMNS[place] for place in (2, 4, 5)])
    with (
        running_hub(tmp_path) as hub,
        httpx.Client(base_url=hub.coordinator.config.public_web_url, trust_env=False) as web,
    ):
        trial = Trial.released(hub, study)
        form = FORM | sign_in(web, hub, "guest") | {"model": "cox", "epsilon": "1"}
        assert web.post("/studies/trial/ask", data=form).status_code == 400
        assert web.post("/studies/trial/ask", data=form | {"time": "months"}).status_code == 303
        trial.answer(trial.run("accept", "trial", 1).json["name"])
        (answer,) = trial.release().answers
        assert (answer.ratio_name, answer.estimate) == (
            "hazard ratio",
            pytest.approx(-0.5, abs=4 * answer.standard_error),
        )
