import datetime as dt
import json

import numpy as np
import pytest
import tomli_w

import aliquot_client
from aliquot.samplers.gaussian.known import KnownSampler
from aliquot.wire.v1 import curator_pb2, site_pb2
from aliquot_server.store import rounds
from support.cli import aliquot
from support.coordinator import refused, wait_for
from support.studies import constant_rows, mixed_study, mixed_table, simple_study

STUDY = simple_study()


def released_values(hub, tmp_path, *options):
    out = tmp_path / "pool.csv"
    result = aliquot("download", STUDY.name, "--out", out, "--home", hub.home, *options)
    assert result.code == 0, result.err
    return sorted(set(np.loadtxt(out, skiprows=1)))


def study_command(hub, *arguments):
    return aliquot("study", *arguments, "--home", hub.home, "--json")


def test_a_round_closes_when_every_site_has_answered(hub, tmp_path):
    a, b, c, d = map(hub.member, "abcd")
    cursor = a.site.Poll(site_pb2.PollRequest()).cursor
    waiting = a.site.Poll.future(site_pb2.PollRequest(cursor=cursor, wait_seconds=60))
    hub.open(STUDY)
    assert [offer.study_digest for offer in waiting.result(30).offers] == [STUDY.digest]
    a.upload(STUDY, constant_rows(1))
    b.upload(STUDY, constant_rows(0, rows=0))
    c.reply(STUDY, site_pb2.REASON_BUDGET)
    d.reply(STUDY, site_pb2.REASON_AWAITING_APPROVAL)
    status = study_command(hub, "status", STUDY.name).json
    assert status["state"] == "open"
    assert [answer["state"] for answer in status["answers"]] == [
        "contributed",
        "declined",
        "refused",
        "waiting",
    ]
    assert "budget" in status["answers"][2]["reason"]
    assert c.offers()[0].replied == site_pb2.REASON_BUDGET
    d.upload(STUDY, constant_rows(4))
    assert hub.ended(STUDY.name).state == "released"
    assert released_values(hub, tmp_path) == [1, 4]
    assert c.offers() == []


@pytest.mark.parametrize(("quorum", "state"), [(1, "released"), (2, "failed")])
def test_a_deadline_ends_a_round_by_its_quorum(hub, quorum, state):
    a, _ = hub.member("a"), hub.member("silent")
    hub.open(STUDY, quorum=quorum, deadline=dt.timedelta(seconds=2))
    a.upload(STUDY, constant_rows(1))
    assert hub.ended(STUDY.name).state == state


def test_a_quorum_waits_for_sites_that_have_yet_to_join(hub, tmp_path):
    hub.open(STUDY, quorum=3)
    for value, name in enumerate("ab"):
        hub.member(name).upload(STUDY, constant_rows(value))
    assert "Only 2 of the 3" in study_command(hub, "close", STUDY.name).err
    hub.member("c").upload(STUDY, constant_rows(2))
    assert hub.ended(STUDY.name).state == "released"
    assert released_values(hub, tmp_path) == [0, 1, 2]


def test_a_site_that_drops_out_or_joins_late_does_not_stall_the_rest(hub):
    study, table = mixed_study(), mixed_table(600)
    steady, leaver = hub.member("steady"), hub.member("leaver")
    hub.member("absent")
    hub.open(study, later_deadline=dt.timedelta(seconds=4))
    for site in (steady, leaver):
        site.answer(study, table)
    assert study_command(hub, "close", study.name).json["round"] == 2
    assert steady.fetch(study, 2).hints
    for site in (steady, hub.member("late")):
        site.answer(study, table, 2)
    status = hub.ended(study.name)
    assert status.state == "released"
    second = {answer.site: answer.state for answer in status.answers if answer.round == 2}
    assert second == {"steady": "contributed", "late": "contributed", "leaver": "waiting"}


def test_a_sample_that_just_missed_its_round_earns_a_place_in_the_next(hub):
    study, table, steady = mixed_study(), mixed_table(600), hub.member("steady")
    hub.open(study)
    slow = hub.member("slow")
    in_flight = slow.package(study, table)
    steady.answer(study, table)
    wait_for(lambda: hub.status(study.name).round == 2)
    slow.send(in_flight)
    steady.answer(study, table, 2)
    with hub.coordinator.database.read() as connection:
        assert rounds.ready_to_end(connection) == []
    slow.answer(study, table, 2)
    assert [each.contributed for each in hub.ended(study.name).progress] == [2, 2]


def test_closing_now_skips_later_rounds(hub):
    study, site, _ = mixed_study(), hub.member("a"), hub.member("silent")
    hub.open(study)
    site.answer(study, mixed_table(600))
    status = study_command(hub, "close", study.name, "--now").json
    assert (status["state"], status["rounds"]) == ("released", 1)


def test_revoking_the_last_silent_site_ends_the_round(hub):
    a, _ = hub.member("a"), hub.member("silent")
    hub.open(STUDY)
    a.upload(STUDY, constant_rows(1))
    hub.coordinator.revoke("silent")
    assert hub.ended(STUDY.name).state == "released"


def test_only_invited_sites_see_a_study(hub):
    invited, other = hub.member("invited"), hub.member("other")
    with refused("NOT_FOUND", "No site named 'nobody'"):
        hub.open(STUDY, sites=["nobody"])
    hub.open(STUDY, sites=["invited"])
    assert (len(invited.offers()), other.offers()) == (1, [])
    with refused("NOT_FOUND", "No such study"):
        other.fetch(STUDY)


def test_a_name_belongs_to_one_study_unless_that_failed(hub):
    site, cheaper = hub.member("a"), STUDY.replace(epsilon=0.5)
    assert hub.open(STUDY).deadline == hub.open(STUDY).deadline
    with refused("ALREADY_EXISTS", "A different study named 'heights' is already open"):
        hub.open(cheaper)
    for study in (STUDY, cheaper):
        hub.open(study)
        site.reply(study, site_pb2.REASON_BUDGET)
        assert "0 sites sent rows" in hub.ended(STUDY.name).problem
    assert hub.open(STUDY).answers[0].state == "waiting"
    site.upload(STUDY, constant_rows(1))
    assert hub.ended(STUDY.name).digest == STUDY.digest
    assert [study["state"] for study in study_command(hub, "list").json["studies"]] == ["released"]


def test_a_malformed_study_is_refused_by_the_coordinator_itself(hub):
    fields = json.loads(mixed_study().to_bytes())
    for definition, message in [
        (b"{", "not valid JSON"),
        (json.dumps(fields | {"epsilon": -1}).encode(), "epsilon"),
        (json.dumps(fields | {"sampler": "product"}).encode(), "age"),
        (json.dumps(fields | {"sampler": "gaussian"}).encode(), "gaussian"),
    ]:
        with refused("INVALID_ARGUMENT", message):
            hub.curator.OpenStudy(curator_pb2.OpenStudyRequest(study=definition))
    for terms in (
        {"access": "all"},
        {"deadline": dt.timedelta(-1)},
        {"deadline": dt.timedelta(10**6)},
        {"quorum": 2**32 - 1},
    ):
        with refused("INVALID_ARGUMENT", "must be"):
            hub.open(STUDY, **terms)
    assert "no study named" in study_command(hub, "status", "\0'; DROP TABLE studies").err


def test_new_versions_exclude_or_take_in_a_site_and_old_ones_do_not_change(hub, tmp_path):
    a, b = hub.member("a"), hub.member("b")
    hub.open(STUDY)
    a.upload(STUDY, constant_rows(1))
    b.upload(STUDY, constant_rows(2))
    hub.ended(STUDY.name)
    assert "nothing would change" in study_command(hub, "revise", STUDY.name).err
    assert (
        "leaves 0 sites" in study_command(hub, "revise", STUDY.name, "--exclude", "a", "--exclude", "b").err
    )
    assert study_command(hub, "revise", STUDY.name, "--exclude", "b").json["version"] == 2
    again = study_command(hub, "revise", STUDY.name, "--exclude", "b")
    assert (again.json["version"], "No new version" in again.err) == (2, True)
    assert released_values(hub, tmp_path) == [1]

    late = hub.member("late")
    assert late.offers() == []
    study_command(hub, "admit", STUDY.name, "late")
    assert len(late.offers()) == 1
    late.upload(STUDY, constant_rows(3))
    assert [answer.site for answer in hub.status(STUDY.name).answers if answer.late] == ["late"]
    assert study_command(hub, "revise", STUDY.name).json["version"] == 3
    assert released_values(hub, tmp_path) == [1, 3]
    assert released_values(hub, tmp_path, "--version", 1) == [1, 2]

    study_command(hub, "admit", STUDY.name, "b")
    assert study_command(hub, "revise", STUDY.name).json["version"] == 4
    assert released_values(hub, tmp_path) == [1, 2, 3]

    aliquot("release", "withdraw", STUDY.name, "--home", hub.home)
    for command in (["status", STUDY.name], ["list"]):
        assert "Version 4 was withdrawn" in aliquot("study", *command, "--home", hub.home).out


def test_exclusions_in_review_cannot_release_a_study_below_its_quorum(hub, tmp_path):
    sites = [hub.member("a"), hub.member("b")]
    hub.open(STUDY, quorum=2, review=True)
    for site in sites:
        site.upload(STUDY, constant_rows(1))
    hub.ended(STUDY.name)
    assert "review" in aliquot("download", STUDY.name, "--out", tmp_path / "p.csv", "--home", hub.home).err
    study_command(hub, "revise", STUDY.name, "--exclude", "a")
    assert "leave 1 of the 2" in study_command(hub, "close", STUDY.name).err
    study_command(hub, "revise", STUDY.name, "--exclude", "b")
    assert study_command(hub, "close", STUDY.name).json["problem"] == "Every site was excluded."


def test_a_round_waits_for_an_admitted_site_and_never_for_one_that_cannot_answer(hub):
    good, _, _ = map(hub.member, ["good", "excluded", "revoked"])
    hub.open(STUDY)
    hub.coordinator.revoke("revoked")
    assert "cannot answer" in study_command(hub, "admit", STUDY.name, "revoked").err
    study_command(hub, "revise", STUDY.name, "--exclude", "excluded")
    good.reply(STUDY, site_pb2.REASON_NO_SUCH_TABLE)
    assert hub.ended(STUDY.name).state == "failed"

    hub.open(STUDY)
    late = hub.member("late")
    late.reply(STUDY, site_pb2.REASON_AWAITING_APPROVAL)
    study_command(hub, "admit", STUDY.name, "late")
    good.upload(STUDY, constant_rows(1))
    with hub.coordinator.database.read() as connection:
        assert rounds.ready_to_end(connection) == []
    assert hub.status(STUDY.name).phase == "collecting"
    late.upload(STUDY, constant_rows(2))
    assert hub.ended(STUDY.name).state == "released"


def test_opening_a_study_again_says_that_new_options_were_not_applied(hub, tmp_path):
    file = tmp_path / "study.toml"
    file.write_text(tomli_w.dumps(STUDY.model_dump(exclude_defaults=True)))
    assert "not applied" not in study_command(hub, "open", file, "--access", "public").err
    assert "not applied" in study_command(hub, "open", file, "--access", "listed").err


def test_the_pool_does_not_tell_the_order_in_which_unnamed_sites_joined(hub):
    sites = [hub.member(f"site {number}") for number in range(8)]
    hub.open(STUDY)
    for number, site in enumerate(sites):
        site.upload(STUDY, constant_rows(number, rows=1), may_name=False)
    hub.ended(STUDY.name)
    pooled, contributed = (
        aliquot_client.download(STUDY.name, hub.home, part=part)["height"].to_pylist()
        for part in ("pooled", "contributed")
    )
    assert pooled == contributed


def test_a_site_in_the_wrong_units_is_flagged_before_release(hub):
    study = mixed_study(rounds=1)
    tables = {name: mixed_table(3_000, seed) for seed, name in enumerate(["a", "b", "c", "micromolar"])}
    tables["micromolar"][:, 1] = np.minimum(tables["micromolar"][:, 1] * 88.4, 20)
    status = hub.run_study(study, tables, review=True)
    assert (status.state, status.phase) == ("open", "review")
    assert [(flag.site, flag.column) for flag in status.flags] == [("micromolar", "creatinine")]
    assert "check its units" in aliquot("study", "status", study.name, "--home", hub.home).out
    assert study_command(hub, "revise", study.name, "--exclude", "micromolar").json["flags"] == []
    assert study_command(hub, "close", study.name).json["state"] == "released"


def test_a_study_whose_pooling_fails_ends_and_can_be_opened_again(hub, monkeypatch):
    site = hub.member("a")
    with monkeypatch.context() as patch:
        patch.setattr(KnownSampler, "pool", lambda *_: 1 / 0)
        hub.open(STUDY)
        site.upload(STUDY, constant_rows(1))
        assert "could not be pooled" in hub.ended(STUDY.name).problem
    hub.open(STUDY)
    wait_for(lambda: hub.status(STUDY.name).state == "released")
