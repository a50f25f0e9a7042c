"""What a curator is told, through a real mail server and a real webhook."""

import datetime as dt
import io
import stat
from concurrent.futures import ThreadPoolExecutor

import pytest

from aliquot.clock import utc_now
from aliquot.notifications import dispatcher
from aliquot.notifications.dispatcher import Dispatcher
from aliquot.wire.v1 import site_pb2
from aliquot_server.notifications import CoordinatorEvents, events_at
from aliquot_server.store.schema import rounds, studies
from support.cli import aliquot
from support.coordinator import new_coordinator, running_hub, wait_for
from support.follow_ups import ODDS, Trial
from support.mail import SECRET, deliver_in_this_process, mail_server, webhook
from support.releases import release_rows
from support.studies import constant_rows, mixed_study, mixed_table, simple_study


@pytest.fixture
def lone_hub(tmp_path, monkeypatch):
    deliver_in_this_process(monkeypatch)
    with running_hub(tmp_path) as hub:
        yield hub


def notify(home, *arguments):
    return aliquot("server", "notify", *arguments, "--home", home)


def kinds(hub):
    return {event.kind.name for event in CoordinatorEvents(hub.coordinator).events()}


@pytest.mark.full
def test_a_curator_is_told_of_refusals_a_flag_a_review_and_the_release(lone_hub):
    hub, study = lone_hub, mixed_study(rounds=1)
    release_rows(hub, {"earlier": constant_rows(1)})
    sites = {name: hub.member(name) for name in ("a", "b", "odd", "short", "poor")}
    with mail_server() as box:
        assert notify(hub.home, "add", box.url()).code == 0
        hub.open(study, sites=list(sites), quorum=2, review=True)
        sites["short"].reply(study, site_pb2.REASON_MISSING_COLUMNS)
        box.wait_for("A site lacks columns")
        sites["poor"].reply(study, site_pb2.REASON_BUDGET)
        text, web = box.wait_for("A site refused"), hub.coordinator.config.public_web_url
        assert text.splitlines() == [f'A site refused a study: "{study.name}"', f"{web}/curator/{study.name}"]
        for seed, name in enumerate(("a", "b", "odd")):
            table = mixed_table(100, seed)
            table[:, 2] = 2 if name == "odd" else 0
            sites[name].upload(study, table)
        box.wait_for("A study has a flag")
        box.wait_for("A study is held for review")
        assert aliquot("study", "close", study.name, "--home", hub.home).code == 0
        assert box.wait_for("A study was released").split()[-1] == f"{web}/studies/{study.name}/v1"
    assert len(box.messages) == 5
    assert not any("heights" in text for text in box.texts())


@pytest.mark.full
def test_a_near_deadline_and_a_failure_are_events(lone_hub):
    site, study = lone_hub.member("a"), simple_study()
    lone_hub.open(study)
    site.reply(study, site_pb2.REASON_AWAITING_APPROVAL)
    assert kinds(lone_hub) == set()
    with lone_hub.coordinator.database.write() as connection:
        connection.execute(rounds.update().values(opened_at=utc_now() - dt.timedelta(days=6)))
        connection.execute(studies.update().values(deadline=utc_now() + dt.timedelta(hours=20)))
    assert kinds(lone_hub) == {"DEADLINE"}
    site.reply(study, site_pb2.REASON_REJECTED)
    lone_hub.ended(study.name)
    assert kinds(lone_hub) == {"REFUSAL", "FAILED"}


@pytest.mark.full
def test_a_waiting_follow_up_is_delivered_by_the_running_coordinator(tmp_path):
    with running_hub(tmp_path) as hub, webhook() as hook:
        trial = Trial.released(hub)
        trial.ask(ODDS)
        notify(hub.home, "add", hook.url)
        (text,) = wait_for(hook.texts)
    assert text.startswith('A follow-up question awaits your decision: "trial"\n')


@pytest.mark.full
def test_replicas_and_restarts_send_an_event_once(tmp_path, database, monkeypatch):
    deliver_in_this_process(monkeypatch)
    monkeypatch.setattr(dispatcher, "LOOK_SECONDS", 600)

    def replica(_):
        with events_at(hub.home) as origin:
            Dispatcher(origin).finish()

    with running_hub(tmp_path, database=database) as hub, webhook() as hook:
        notify(hub.home, "add", hook.url)
        release_rows(hub, {"a": constant_rows(1)})
        hook.status = 503
        replica(0)
        hook.status = 200
        with ThreadPoolExecutor(4) as threads:
            list(threads.map(replica, range(6)))
        with events_at(hub.home) as origin:
            assert not origin.record(origin.sent()[:1])
    # The first was turned away.
    assert len(hook.posts) == 2


def test_destinations_are_managed_without_showing_a_url(tmp_path, monkeypatch):
    home, said = tmp_path / "hub", []

    def run(*arguments):
        result = notify(home, *arguments)
        said.append(result.out + result.err)
        return result

    assert "not a coordinator's home" in run("list").err
    new_coordinator(home).database.close()
    assert "has no destinations" in run("test").err
    for bad in (
        f"https://127.0.0.1/{SECRET}",
        f"mailto://me:{SECRET}@",
        SECRET,
        f"json://127.0.0.1/{SECRET}\nx",
    ):
        assert "not the URL of a mailbox or a webhook" in run("add", bad).err
    with webhook() as hook, mail_server() as box:
        monkeypatch.setattr("sys.stdin", io.StringIO(hook.url + "\n"))
        assert run("add").out.startswith("Added json.")
        assert "already" in run("add", hook.url).err
        assert "--name" in run("add", box.url(), "--name", "json").err
        run("add", box.url(), "--name", "office")
        assert run("list", "--json").json == [
            {"name": "json", "scheme": "json"},
            {"name": "office", "scheme": "mailto"},
        ]
        hook.status = 403
        result = run("test")
        assert (result.code, result.out) == (1, "Sent a test to office.\n")
        assert "Nothing was sent to json. The login was refused." in result.err
        assert box.texts()[0].startswith('This is a test of a destination: "office"')
    assert "This home has: json, office" in run("remove", hook.url).err
    assert stat.S_IMODE((home / "notifications.json").stat().st_mode) == 0o600
    run("remove", "office")
    assert run("list").out == "json  (json://...)\n"
    (home / "notifications.json").write_text(f'{{"destinations": ["{SECRET}"]}}')
    assert "is damaged" in run("list").err
    assert SECRET not in "".join(said)
