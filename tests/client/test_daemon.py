"""The daemon as a real process, and against the real coordinator."""

import datetime as dt
import json
import signal
import textwrap
import time

import grpc

from aliquot.wire.certificates import Role
from aliquot.wire.identity import Identity
from aliquot_client.daemon.signals_and_retries import backoff
from support.cli import aliquot, aliquot_process
from support.coordinator import running_hub
from support.fake_coordinator import FakeCoordinator
from support.site import eventually, small_study


def events(site):
    return [json.loads(line)["event"] for line in site.log.read_text().splitlines() if line.endswith("}")]


def test_a_sites_life_with_the_real_coordinator(unjoined, tmp_path):
    site = unjoined
    with running_hub(tmp_path) as hub:
        wrapped = textwrap.fill(hub.invite("north").encode())
        joined = aliquot_process("site", "join", "--home", site.home, "--json", input=wrapped).json
        assert (joined["name"], joined["role"]) == ("north", "site")
        with site.running() as daemon:
            hub.open(small_study(rounds=2), quorum=1)
            eventually(lambda: hub.status("stroke").state == "failed")
            site.add(auto=False)
            hub.open(small_study("second", rounds=2))
            eventually(lambda: site.request("second"))
            assert site.status["daemon_running"]
            assert "already running" in site.refused("run")
            assert "already running" in site.refused("recover")
            site.ok("approve", "second")
            status = hub.ended("second")
            assert (status.state, [each.contributed for each in status.progress]) == ("released", [1, 1])
            assert site.spent() == 1

            hub.coordinator.revoke("north")
            assert daemon.wait() == 1
        last_words = site.log.read_text().splitlines()[-1]
        assert "revoked" in last_words
        assert "keeps its ledger" in last_words
        assert "revoked" in site.status["notices"][0]
        assert json.loads(aliquot("diagnose", "--home", site.home, "--json").out)["cause"] == "revoked"

        site.ok("join", hub.invite("north").encode())
        hub.open(small_study("third"))
        site.once()
        site.ok("approve", "third")
        site.once()
        assert (hub.ended("third").state, site.spent(), site.status["notices"]) == ("released", 2, [])

        researcher = ["--home", tmp_path / "researcher"]
        assert "aliquot download" in aliquot("join", hub.invite("r", "researcher").encode(), *researcher).out
        assert "not to a site" in aliquot("site", "run", *researcher).err


def test_the_daemon_waits_cheaply_reconnects_and_stops_cleanly(unjoined):
    site, fake = unjoined, FakeCoordinator()
    with fake.serving():
        fake.enrol(site.home)
    site.add(auto=False, reply_after=600)
    fake.offer(small_study())
    with site.running() as daemon:
        eventually(lambda: "disconnected" in events(site))
        assert "Cannot reach" in site.status["notices"][0]
        with fake.serving():
            eventually(lambda: len(fake.times_of("Poll")) == 3)
            time.sleep(1)
            assert (len(fake.times_of("Poll")), fake.reasons) == (3, ["AWAITING_APPROVAL"])
            site.ok("approve", "stroke")
            # Far sooner than the long poll would end.
            eventually(lambda: "sampling" in events(site), seconds=20)
            eventually(lambda: site.spent() == 1)
            daemon.send_signal(signal.SIGTERM)
            assert daemon.wait(20) == 0
    assert (events(site)[-1], fake.uploads, site.request()["state"]) == ("stopped", [], "sending")
    assert not site.status["daemon_running"]


def test_backoff_doubles_up_to_its_limit():
    for failures, most in [(0, 0.25), (3, 2), (10_000, 30)]:
        assert most / 2 <= backoff(failures, first=0.25, longest=30) <= most


def aged(monkeypatch, days):
    """Certificates issued in this block were issued that long ago."""
    then = dt.datetime.now(dt.UTC) - dt.timedelta(days=days)
    monkeypatch.setattr("aliquot_server.authority.utc_now", lambda: then)


def test_a_certificate_is_renewed_when_due_and_a_failure_stops_no_study(site, fake, monkeypatch):
    with monkeypatch.context() as past:
        aged(past, 200)
        old = fake.enrol(site.home)
    site.add()
    fake.offer(small_study())
    fake.failures["Renew"] = (grpc.StatusCode.INTERNAL, "Not now.")
    site.once()
    assert (len(fake.times_of("Renew")), len(fake.uploads)) == (1, 1)
    fake.failures.clear()
    site.once()
    site.once()
    assert len(fake.times_of("Renew")) == 2
    assert Identity.load(site.home).certificate.not_valid_after_utc > old.certificate.not_valid_after_utc


def test_a_site_that_was_off_past_its_expiry_is_told_how_to_rejoin(site, fake, monkeypatch):
    site.add()
    fake.offer(small_study())
    site.once()
    with monkeypatch.context() as past:
        aged(past, 400)
        fake.enrol(site.home, role=Role.SITE)
    for words in (site.refused("run"), site.says("status")):
        assert "expired" in words
        assert "new invite" in words
        assert "keeps its ledger" in words
    fake.enrol(site.home)
    site.once()
    assert site.spent() == 1


def test_once_gives_up_on_a_coordinator_that_stays_away(site, fake, monkeypatch):
    monkeypatch.setattr("aliquot_client.daemon.loop.STARTUP_SECONDS", 0.2)
    fake.failures["ListReceipts"] = (grpc.StatusCode.UNAVAILABLE, "socket closed")
    site.add()
    fake.offer(small_study())
    assert "aliquot diagnose" in site.refused("run", "--once")
    assert site.spent() == 0
