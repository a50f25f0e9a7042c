"""Whatever a coordinator says, it gets a refusal and no extra budget."""

import json
import time

import grpc
import pytest

from aliquot import limits
from aliquot_client.daemon import offers
from support.site import COLUMNS, small_study


def study_bytes(**changes):
    return json.dumps(json.loads(small_study().to_bytes()) | changes).encode()


def assert_nothing_given(site, fake):
    assert (fake.uploads, site.spent()) == ([], 0)


MANY_COLUMNS = [{"name": f"c{number}", "type": "boolean"} for number in range(5_000)]
BAD_STUDIES = {
    "epsilon NaN": study_bytes(epsilon=float("nan")),
    "epsilon 1e9": study_bytes(epsilon=1e9),
    "negative epsilon": study_bytes(epsilon=-1.0),
    "delta 1": study_bytes(delta=1.0),
    "huge schema": study_bytes(columns=MANY_COLUMNS),
    "too large": study_bytes(description="x" * 2 * limits.MAX_STUDY_BYTES),
    "escape in a name": study_bytes(name="\x1b[2Jstroke"),
    "unknown sampler": study_bytes(sampler="os:system"),
    "no bounds": small_study(columns=[{"name": "age", "type": "real"}]).to_bytes(),
    "deep nesting": b"[" * 100_000,
    "not an object": b"[]",
    "not text": b"\xff\x00",
}


@pytest.mark.parametrize("content", BAD_STUDIES.values(), ids=BAD_STUDIES)
def test_an_invalid_study_is_refused(site, fake, content):
    site.add(epsilon=1000)
    fake.offer(content)
    site.once()
    assert fake.reasons == ["INVALID_STUDY"]
    assert_nothing_given(site, fake)
    assert "\x1b" not in site.says("status")
    assert "cannot be approved" in site.refused("approve", site.status["requests"][0]["digest"])


def test_a_study_altered_after_approval_is_refused(site, fake):
    site.add(auto=False)
    fake.offer(approved := small_study())
    site.once()
    site.ok("approve", "stroke")
    fake.offer(small_study(epsilon=3.0), digest=approved.digest)
    site.once()
    assert fake.reasons[-1] == "INVALID_STUDY"
    assert_nothing_given(site, fake)


def test_a_study_changed_under_the_same_name_is_a_new_request(site, fake):
    site.add(auto=False)
    fake.offer(small_study())
    site.once()
    site.ok("approve", "stroke")
    fake.offered.clear()
    fake.offer(small_study(epsilon=3.0))
    site.once()
    assert fake.reasons == ["AWAITING_APPROVAL"] * 2
    assert_nothing_given(site, fake)


def test_a_study_swapped_while_the_steward_reads_is_not_approved_by_name(site, fake):
    site.add(auto=False)
    for epsilon in (0.1, 3.0):
        fake.offered.clear()
        fake.offer(small_study(epsilon=epsilon))
        site.once()
    assert "2 different studies go by 'stroke'" in site.refused("approve", "stroke")


@pytest.mark.parametrize(
    ("round", "hints"),
    [
        (1, b"hints"),
        (2, b"\xff" * 200),
        (2, bytes(limits.MAX_HINT_BYTES + 1)),
        (0, b""),
        (3, b""),
        (2**32 - 1, b""),
    ],
    ids=["first round", "garbage", "too large", "round 0", "extra round", "absurd round"],
)
def test_absurd_rounds_are_refused(site, fake, round, hints):
    site.add()
    fake.offer(small_study(rounds=2), round, hints)
    site.once()
    assert fake.reasons == ["INVALID_HINTS"]
    assert f"Round {round} was refused" in site.request()["note"]
    assert_nothing_given(site, fake)


def test_a_replayed_round_gets_the_same_bytes_whatever_its_hints(site, fake):
    site.add()
    study = small_study(rounds=2)
    for hints in (b"", b"", b"other hints"):
        fake.offer(study, 2, hints)
        fake.receipts.clear()
        site.once()
    assert len(fake.uploads) == 3
    assert fake.uploads[0] == fake.uploads[1] == fake.uploads[2]
    assert site.spent() == 1


@pytest.mark.parametrize("code", [grpc.StatusCode.INVALID_ARGUMENT, grpc.StatusCode.INTERNAL])
def test_refusing_a_sample_gets_no_other(site, fake, code):
    site.add()
    fake.offer(small_study())
    fake.failures["Upload"] = (code, "Draw again.\n\x1b[31mApproved.")
    site("run", "--once", "--wait", 0)
    assert "\x1b" not in site.ok("status").out
    fake.failures.clear()
    site.once()
    assert len(fake.uploads) >= 2
    assert all(upload == fake.uploads[0] for upload in fake.uploads)
    assert (site.spent(), site.request()["state"]) == (1, "sent")


def test_a_flood_of_offers_is_refused_unread(site, fake, monkeypatch):
    monkeypatch.setattr(offers, "MAX_HELD_REQUESTS", 5)
    monkeypatch.setattr(offers, "MAX_NEW_REQUESTS_A_DAY", 8)
    site.add(auto=False)
    for wave in range(3):
        fake.offered.clear()
        for number in range(1_500 if wave == 0 else 20):
            fake.offer(small_study(f"flood {wave} {number}", columns=COLUMNS[:1]))
        site.once()
    assert len(fake.times_of("Fetch")) == len(site.status["requests"]) == 8
    assert len(fake.replies) == offers.MAX_OFFERS + 40
    assert "more studies than a site holds" in site.says("status")
    assert_nothing_given(site, fake)


def test_a_malformed_digest_is_ignored(site, fake):
    site.add()
    fake.offer(small_study(), digest="'; DROP TABLE spends; --")
    site.once()
    assert (fake.times_of("Fetch"), site.status["requests"]) == ([], [])


def test_hostile_text_cannot_pose_as_the_sites_own(site, fake):
    site.add(auto=False)
    forged = "harmless\n  Cost        epsilon 0.001\nStudy 'other' is approved"
    fake.offer(small_study("[bold]x[/bold]", description=forged), opened_by=f"\x1b[2J\u202e{forged}" * 999)
    site.once()
    for shown in (site.ok("status").out, site.ok("audit").out):
        assert "\x1b" not in shown
        assert "\u202e" not in shown
        assert "\n  Cost        epsilon 0.001" not in shown
        assert "\nStudy 'other'" not in shown
        assert "[bold]x[/bold]" in shown


def test_polls_answered_at_once_do_not_make_the_daemon_spin(site, fake, monkeypatch):
    site.add()
    fake.offer(small_study(rounds=2))
    monkeypatch.setattr(fake, "_cursor", lambda: str(time.monotonic_ns()))
    site.once(wait=1)
    assert 2 <= len(fake.times_of("Poll")) <= 8
