"""When a site speaks tells nothing of how long its sampling took, or whether it failed."""

import contextlib
import json
import select
import socket
import socketserver
import threading
import time

import pytest

from aliquot.samplers.table import TableSampler
from aliquot.wire.address import Address
from aliquot_client import sources
from aliquot_client.daemon import drawing, reply_delay
from aliquot_client.daemon.signals_and_retries import Stop
from aliquot_client.ledger import outbox
from support.site import MARKER, small_study


@pytest.fixture
def wire(site, fake):
    """The times at which anything from the site, even a new connection or a ping, reaches a relay."""
    times = []

    class Relay(socketserver.BaseRequestHandler):
        def handle(self):
            times.append(time.monotonic())
            with (
                socket.create_connection(("127.0.0.1", fake.address.port)) as onward,
                contextlib.suppress(OSError),
            ):
                other = {self.request: onward, onward: self.request}
                while content := (ready := select.select(list(other), [], [])[0][0]).recv(1 << 16):
                    if ready is self.request:
                        times.append(time.monotonic())
                    other[ready].sendall(content)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Relay) as relay:
        relay.daemon_threads = True
        threading.Thread(target=relay.serve_forever, args=(0.02,)).start()
        fake.enrol(site.home, address=Address(host="localhost", port=relay.server_address[1]))
        yield times
        relay.shutdown()


@pytest.fixture
def readings(monkeypatch):
    """When each reading began, by the reply delay's own clock, and the moment that it slept until."""
    found, sleep_until = [], reply_delay.sleep_until

    def keep(self):
        found.append({"start": self._started})
        real_keep(self)

    def sleep(moment):
        if found:
            found[-1].setdefault("delay", moment - found[-1]["start"])
        sleep_until(moment)

    real_keep = reply_delay.ReplyDelay.keep
    monkeypatch.setattr(reply_delay.ReplyDelay, "keep", keep)
    monkeypatch.setattr(reply_delay, "sleep_until", sleep)
    return found


def before_reading(monkeypatch, action):
    real = sources.read
    monkeypatch.setattr(sources, "read", lambda *arguments: action() or real(*arguments))


def fail(*_):
    raise ValueError(f"cannot convert {MARKER}")


@pytest.mark.parametrize("outcome", ["sample", "too few rows", "failure"])
def test_nothing_crosses_the_wire_from_reading_to_the_reply_time(
    site, fake, wire, readings, monkeypatch, outcome
):
    site.add("--min-rows", 999 if outcome == "too few rows" else 0, reply_after=0.6)
    if outcome == "failure":
        before_reading(monkeypatch, fail)
    fake.offer(small_study())
    site.once()
    (reading,) = readings
    since = [moment - reading["start"] for moment in wire]
    assert reading["delay"] >= 0.599
    assert max(since) >= reading["delay"]
    # The relay may be slow to see the last bytes from before the reading.
    assert not [moment for moment in since if 0.3 < moment < reading["delay"]]


def test_an_overrun_falls_to_a_doubled_slot_which_stays_and_is_told(site, fake, readings, monkeypatch):
    site.add(reply_after=0.1)
    with monkeypatch.context() as slow:
        before_reading(slow, lambda: time.sleep(0.25))
        fake.offer(small_study())
        assert "reply_overrun" in [entry["event"] for entry in site.once()]
    factor = site.table()["reply_delay_factor"]
    assert factor in (4, 8, 16, 32, 64, 128)
    assert readings[0]["delay"] == pytest.approx(0.1 * factor)
    assert "overran its reply time" in site.says("status")
    fake.offer(small_study("second"))
    site.once()
    assert readings[1]["delay"] >= readings[0]["delay"] - 1e-6
    assert site("policy", "ward", "--reply-after", 9, "--json").json["reply_delay_factor"] == 1


def test_a_restart_does_not_send_early(site, fake, monkeypatch):
    def stop(_):
        raise Stop

    site.add(reply_after=1)
    fake.offer(small_study())
    with monkeypatch.context() as interrupted:
        interrupted.setattr(reply_delay, "sleep_until", stop)
        site.once()
    assert (fake.uploads, site.spent(), site.request()["state"]) == ([], 1, "sending")
    calls = len(fake.calls)
    site.once()
    assert len(fake.uploads) == 1
    assert fake.calls[calls][0] - fake.calls[calls - 1][0] >= 0.99


def test_the_default_delay_follows_public_sizes():
    def study(columns, **changes):
        return small_study(columns=[{"name": f"c{n}", "type": "boolean"} for n in range(columns)], **changes)

    assert reply_delay.default_delay(study(15), 1_500) == 5
    assert reply_delay.default_delay(study(15), 10**7) == 305
    diagnoses = {"name": "diagnosis", "type": "category", "levels": list(range(200))}
    assert reply_delay.default_delay(small_study(columns=[diagnoses]), 10**6) == 47
    assert reply_delay.default_delay(study(100), 10**5) > reply_delay.default_delay(
        study(100, sampler="product"), 10**5
    )


def test_a_failed_reading_is_not_told_and_cannot_be_probed(site, fake, monkeypatch):
    site.add()
    tries = []
    for number in range(3):
        fake.offer(small_study(f"probe {number}"))
    with monkeypatch.context() as broken:
        before_reading(broken, lambda: tries.append(1) or fail())
        log = site.once() + site.once()
    assert (len(tries), fake.replies, fake.uploads, site.spent()) == (1, [], [], 0)
    assert MARKER not in json.dumps(log) + site.says("audit")
    assert "PAUSED It could not be read" in site.says("status")
    site.ok("refresh-table", "ward")
    site.once()
    assert len(fake.uploads) == 3


def test_a_file_that_is_gone_is_explained_to_the_steward_alone(site, fake):
    site.add()
    site.file.unlink()
    fake.offer(small_study())
    site.once()
    assert fake.replies == []
    assert "ward.csv" in site.table()["paused"]


def test_a_failed_draw_is_paid_for_and_never_made_again(site, fake, monkeypatch):
    site.add()
    fake.offer(small_study())
    with monkeypatch.context() as broken:
        broken.setattr(TableSampler, "draw", fail)
        assert MARKER not in json.dumps(site.once())
    site.ok("refresh-table", "ward")
    site.once()
    assert (fake.replies, fake.uploads, site.spent(), site.request()["state"]) == ([], [], 1, "failed")


def test_a_draw_lost_before_its_commit_is_redone_but_not_for_ever(site, fake, monkeypatch):
    def die(*_):
        raise Stop

    monkeypatch.setattr(drawing, "_MAX_ATTEMPTS", 2)
    site.add()
    fake.offer(small_study())
    with monkeypatch.context() as dying:
        dying.setattr(outbox, "add", die)
        for _ in range(3):
            site.once()
    assert (site.spent(), fake.uploads) == (0, [])
    assert "died 2 times" in site.table()["paused"]
    site.ok("refresh-table", "ward")
    site.once()
    assert (site.spent(), len(fake.uploads)) == (1, 1)


@pytest.mark.parametrize("command", [["reject", "stroke"], ["policy", "ward", "--epsilon", 0.5]])
def test_a_decision_during_the_draw_drops_it_unseen(site, fake, monkeypatch, command):
    site.add()
    before_reading(monkeypatch, lambda: site.ok(*command) and None)
    fake.offer(small_study())
    site.once()
    assert (fake.uploads, site.spent()) == ([], 0)
