"""When a site speaks tells nothing of how long its sampling took, or whether it failed."""

import contextlib
import json
import select
import shutil
import socket
import socketserver
import threading
import time
from types import SimpleNamespace

import grpc
import pytest

from aliquot import structure
from aliquot.samplers.table import TableSampler
from aliquot.tables import ReadOptions, Source
from aliquot.wire.address import Address
from aliquot_client import sources
from aliquot_client.daemon import drawing, loop, reply_delay
from aliquot_client.daemon.signals_and_retries import Stop
from aliquot_client.ledger import outbox
from support.site import MARKER, eventually, small_study, write_ward


@pytest.fixture
def wire(site, fake):
    """A relay that notes anything from the site, even a new connection or a ping, and what is still open."""
    seen = SimpleNamespace(arrivals=[], open=set())

    class Relay(socketserver.BaseRequestHandler):
        def handle(self):
            seen.open.add(self)
            seen.arrivals.append("connection")
            with (
                socket.create_connection(("127.0.0.1", fake.address.port)) as onward,
                contextlib.suppress(OSError),
            ):
                other = {self.request: onward, onward: self.request}
                while content := (ready := select.select(list(other), [], [])[0][0]).recv(1 << 16):
                    if ready is self.request:
                        seen.arrivals.append("bytes")
                    other[ready].sendall(content)
            seen.open.discard(self)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Relay) as relay:
        relay.daemon_threads = True
        threading.Thread(target=relay.serve_forever, args=(0.02,)).start()
        fake.enrol(site.home, address=Address(host="localhost", port=relay.server_address[1]))
        yield seen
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


OUTCOMES = {
    "sample": [],
    "too few rows": ["--min-rows", 999],
    "free refusal": ["--min-rows", 999, "--exact-count"],
    "missing column": [],
    "failure": [],
    "failed draw": [],
}


@pytest.mark.parametrize("outcome", OUTCOMES)
def test_nothing_crosses_the_wire_from_reading_to_the_reply_time(site, fake, wire, monkeypatch, outcome):
    """By the order of events. The clock of the reply delay stands still, so nothing here is timed."""
    events = []

    def begin_reading():
        eventually(lambda: not wire.open, seconds=20)
        events.append(("reading", len(wire.arrivals)))
        if outcome == "failure":
            fail()

    real_channel = grpc.secure_channel
    monkeypatch.setattr(grpc, "secure_channel", lambda *given: events.append("dial") or real_channel(*given))
    monkeypatch.setattr(reply_delay, "time", SimpleNamespace(monotonic=lambda: 100.0, time=lambda: 0.0))
    monkeypatch.setattr(reply_delay, "sleep_until", lambda until: events.append((until, len(wire.arrivals))))
    before_reading(monkeypatch, begin_reading)
    if outcome == "failed draw":
        monkeypatch.setattr(TableSampler, "draw", fail)
    site.add(*OUTCOMES[outcome], reply_after=7)
    column = "absent" if outcome == "missing column" else "died"
    fake.offer(small_study(columns=[{"name": column, "type": "boolean"}]))
    site.once()
    arrived = events[1][1]
    assert events == ["dial", ("reading", arrived), (107, arrived), "dial"]
    assert len(wire.arrivals) > arrived


@pytest.mark.full
def test_the_delay_of_a_private_count_is_fixed_when_the_table_is_added(site, fake, monkeypatch):
    delays = []
    monkeypatch.setattr(reply_delay, "_SECONDS_PER_CELL", 0.01)
    monkeypatch.setattr(reply_delay, "time", SimpleNamespace(monotonic=lambda: 0.0, time=lambda: 0.0))
    monkeypatch.setattr(reply_delay, "sleep_until", lambda until: until and delays.append(until))
    site.add()
    site.ok("policy", "ward", "--unset", "reply-after")
    for rows in (120, 2, 20_000):
        site.ok("refresh-table", "ward", write_ward(site.file, rows=rows))
        fake.offer(small_study(f"of {rows}", rows=10))
        site.once()
    assert set(delays) == {reply_delay.default_delay(small_study(), 16_384)}
    assert len(fake.uploads) == 3
    site.add(
        "--patient-id", "mrn", name="large", file=shutil.copy(site.file, site.file.with_name("large.csv"))
    )
    site.ok("policy", "large", "--unset", "reply-after")
    site.answer(fake, table="large", rows=10, where="age > 99")
    assert delays[-1] == reply_delay.default_delay(small_study(where="age > 99"), 65_536)
    site.ok("policy", "large", "--exact-count")
    site.answer(fake, "exact", table="large", rows=10)
    assert (fake.uploaded[-1].rows_in, delays[-1]) == (
        10_000,
        reply_delay.default_delay(small_study(), 65_536),
    )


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


@pytest.mark.parametrize(
    ("settings", "width", "seconds"),
    [
        ({"format": "csv"}, 30, 5),
        ({"format": "csv", "patient_id": "mrn", "opt_outs": "ids.txt"}, 300, 8),
        ({"format": "workbook"}, 30, 39),
        ({"format": "sql"}, 30, 9),
        ({"format": "spss"}, 30, 6),
    ],
)
def test_the_default_delay_allows_for_the_whole_source_in_its_format(settings, width, seconds):
    source = Source(location="t", settings=ReadOptions(**settings), header=tuple(map(str, range(width))))
    assert reply_delay.default_delay(small_study(), 65_536, source) == seconds


@pytest.mark.full
def test_the_daemons_delay_allows_for_a_long_list_of_opt_outs(site, fake, monkeypatch, tmp_path):
    delays = []
    monkeypatch.setattr(reply_delay, "time", SimpleNamespace(monotonic=lambda: 0.0, time=lambda: 0.0))
    monkeypatch.setattr(reply_delay, "sleep_until", delays.append)
    (ids := tmp_path / "ids.txt").write_text("".join(f"{10**9 + each}\n" for each in range(50_000)))
    site.add("--patient-id", "mrn", "--opt-outs", ids)
    site.ok("policy", "ward", "--unset", "reply-after")
    site.answer(fake)
    assert delays == [17]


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


def test_a_studys_rules_are_checked_before_the_clock_starts(site, fake, monkeypatch):
    events, run_job, delay = [], loop.run_job, drawing.ReplyDelay

    def run_after_many_other_offers(*given):
        structure.structure_of.cache_clear()
        monkeypatch.setattr(structure, "_satisfiable", set())
        monkeypatch.setattr(structure, "legal_row", lambda _: events.append("search"))
        run_job(*given)

    monkeypatch.setattr(loop, "run_job", run_after_many_other_offers)
    monkeypatch.setattr(drawing, "ReplyDelay", lambda *a, **k: events.append("clock") or delay(*a, **k))
    site.add()
    site.answer(fake, rules=["age < 100 or died"])
    assert (events, len(fake.uploads)) == (["search", "clock"], 1)
