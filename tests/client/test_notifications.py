"""What a steward is told, and when."""

import datetime as dt
import json
import time

import grpc
import psutil
import pytest

from aliquot.clock import utc_now
from aliquot.notifications import dispatcher
from aliquot.wire.enrolment import join
from support.coordinator import running_hub
from support.desk import at_the_desk
from support.mail import SECRET, deliver_in_this_process, mail_server, webhook
from support.releases import curate
from support.site import eventually, small_study, write_ward

STUDY = small_study(description="private words")


@pytest.fixture
def hook(site):
    with webhook() as hook:
        site.ok("notify", "add", hook.url)
        yield hook


@pytest.fixture
def quick(monkeypatch):
    deliver_in_this_process(monkeypatch)


def lines(hook):
    return [text.splitlines()[0] for text in hook.texts()]


def test_a_waiting_request_is_mailed_once_and_again_when_its_approval_expires(site, fake, quick, set_clock):
    site.add(auto=False)
    fake.offer(STUDY)
    site.once()
    with mail_server() as box:
        site.ok("notify", "add", box.url())
        site.once()
        site.once()
        site.ok("approve", "stroke")
        expected = [
            'A request awaits your decision: "stroke"',
            f"http://127.0.0.1:8460/requests/{STUDY.digest}",
        ]
        assert [text.splitlines() for text in box.texts()] == [expected]
        set_clock(days=31)
        site.once()
    assert [text.splitlines() for text in box.texts()] == [expected] * 2


@pytest.mark.full
def test_a_near_deadline_is_told_and_a_decided_request_is_not(site, fake, hook, quick):
    site.add(auto=False)
    fake.offer(STUDY)
    fake.rounds[STUDY.digest, 1].deadline.FromDatetime(utc_now() + dt.timedelta(hours=5))
    site.once()
    site.edit("UPDATE requests SET first_seen = first_seen - 500000")
    site.once()
    site.ok("reject", "stroke")
    site.once()
    assert lines(hook) == ['A request awaits your decision: "stroke"', 'A deadline is near: "stroke"']


def test_a_pause_is_told_after_the_reply_time_and_without_its_cause(site, fake, hook, quick):
    site.add(reply_after=1)
    site.file.write_text("")
    site.answer(fake)
    assert hook.texts() == ['A table is paused: "ward"\nhttp://127.0.0.1:8460/tables/ward']
    assert hook.times[0] >= fake.times_of("ListReceipts")[1] + 1
    site.ok("policy", "ward", "--min-rows", 5)
    site.once()
    assert len(hook.posts) == 1


def test_a_restart_during_the_silence_tells_nothing_early(site, hook, quick):
    site.add()
    began = time.monotonic()
    site.edit(
        f"UPDATE tables SET paused = 'x'; INSERT INTO notes VALUES ('silence', '{time.time() + 0.7} 5')"
    )
    site.once()
    assert hook.times[0] >= began + 0.7


@pytest.mark.full
def test_a_held_sample_is_told(site, fake, hook, quick):
    site.add()
    fake.failures["Upload"] = (grpc.StatusCode.INTERNAL, "later")
    fake.offer(STUDY)
    site("run", "--once", "--wait", 0)
    write_ward(site.file, seed=1)
    site.once()
    assert lines(hook) == ['A sample is held back: "stroke"']


def test_a_failed_notification_is_tried_again_and_its_url_is_in_no_record(site, fake, hook, quick, tmp_path):
    site.add(auto=False)
    hook.status = 500
    log = site.answer(fake)
    assert fake.reasons == ["AWAITING_APPROVAL"]
    assert "notification_failed" in [entry["event"] for entry in log]
    hook.status = 200
    log += site.once() + site.once()
    assert len(hook.posts) == 2
    site.ok("audit", "--out", tmp_path / "audit.jsonl")
    kept = (tmp_path / "audit.jsonl").read_bytes() + (site.home / "ledger.db").read_bytes()
    assert SECRET not in json.dumps([log, site.status]) + kept.decode("latin-1")


@pytest.mark.full
def test_damaged_settings_stop_no_study(site, fake):
    site.add()
    (site.home / "notifications.json").write_text(SECRET)
    log = json.dumps(site.answer(fake))
    assert len(fake.uploads) == 1
    assert "is damaged" in log
    assert SECRET not in log


@pytest.mark.full
def test_many_requests_share_one_message(site, fake, hook, quick):
    site.add(auto=False)
    for number in range(25):
        fake.offer(small_study(f"study {number}"))
    site.once()
    assert len(hook.posts) == 1


@pytest.mark.full
def test_a_single_run_waits_for_the_process_that_delivers(site, fake, hook):
    site.add(auto=False)
    site.answer(fake)
    assert lines(hook) == ['A request awaits your decision: "stroke"']


@pytest.mark.full
def test_a_webhook_that_hangs_holds_up_no_sample_and_stands_still_during_the_silence(site, fake, hook):
    site.add(auto=False, reply_after=3)
    hook.may_answer.clear()
    site.ok("notify", "remove", "json")
    site.ok("notify", "add", hook.url + f"?rto={dispatcher.DELIVERY_SECONDS}")
    fake.offer(STUDY)
    with site.running() as daemon:
        eventually(hook.texts)
        (sender,) = psutil.Process(daemon.pid).children()
        site.ok("approve", "stroke")
        eventually(lambda: sender.status() == psutil.STATUS_STOPPED)
        assert not fake.uploads
        eventually(lambda: fake.uploads)
        assert sender.status() != psutil.STATUS_STOPPED
        hook.may_answer.set()
        eventually(lambda: '"notified"' in site.log.read_text())
    assert len(hook.posts) == 1


@pytest.mark.full
def test_a_site_is_told_of_a_release_that_it_fed_and_of_wider_access(unjoined, tmp_path, quick):
    site = unjoined
    site.add()
    with running_hub(tmp_path) as hub, webhook() as hook:
        join(hub.invite("north"), site.home)
        site.ok("notify", "add", hook.url)
        hub.open(STUDY, access="listed")
        site.once()
        assert hub.ended(STUDY.name).state == "released"
        site.once()
        curate(hub, "access", STUDY.name, "public")
        site.once()
        site.once()
    assert lines(hook) == [
        'A study was released: "stroke"',
        'More people may now download a release: "stroke"',
    ]
    with at_the_desk(site.home) as steward:
        for page in ("", "/record"):
            assert "from listed to public" in steward.read(f"/requests/{STUDY.digest}{page}")
