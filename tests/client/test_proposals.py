"""What a site answers to a proposal, and how far an approval of one reaches."""

import datetime as dt
import json

import pytest

from aliquot.wire.compatibility import UNDERSTOOD
from aliquot.wire.v1 import site_pb2
from aliquot_client import proposals
from aliquot_client.daemon import offers
from support.site import COLUMNS, small_study

STUDY = small_study()
TYPO = small_study(columns=[COLUMNS[0], COLUMNS[1] | {"name": "sxe"}, COLUMNS[2]])


def guessing(name, *columns):
    return small_study(name, columns=[{"name": each, "type": "boolean"} for each in columns])


def said(fake, study=STUDY):
    """The standing answer: its code, and any missing columns."""
    answer = next(each.answer for each in fake.answers[::-1] if each.study_digest == study.digest)
    assert answer.approved != bool(answer.reason)
    return "approved" if answer.approved else offers.name_of(answer.reason), *answer.missing_columns


def rehearse(site, fake, study=STUDY, **terms):
    fake.propose(study, **terms)
    site.once()
    return said(fake, study)


def events(site, name):
    return [each["details"] for each in site("audit", "--json").json["entries"] if each["event"] == name]


@pytest.fixture
def approved(site, fake):
    site.add(auto=False)
    rehearse(site, fake, purpose="An audit", access="listed")
    site.ok("approve", "stroke")
    return site


def test_an_approval_reads_and_spends_nothing_and_carries_over(approved, fake):
    site = approved
    away = site.file.rename(site.file.with_suffix(".away"))
    site.once()
    site.once()
    assert (said(fake), len(fake.answers), site.spent(), site.table()["paused"]) == (
        ("approved",),
        2,
        0,
        None,
    )
    expires = site.request()["decision"]["expires"]
    assert fake.answers[-1].answer.approved_until.ToJsonString() == expires.replace("+00:00", "Z")
    away.rename(site.file)
    fake.offer(STUDY, purpose="An audit", access="listed")
    site.once()
    assert (fake.reasons, len(fake.uploads), site.spent()) == ([], 1, 1)


@pytest.mark.parametrize(
    ("study", "terms"),
    [
        (STUDY, {"purpose": "An audit", "access": "public"}),
        (STUDY, {"purpose": "Marketing", "access": "listed"}),
        (STUDY, {"purpose": "An audit", "access": "listed", "terms_of_use": "Sell it"}),
        (STUDY, {}),
        (small_study(epsilon=1.5), {"purpose": "An audit", "access": "listed"}),
    ],
)
def test_an_approval_carries_over_to_nothing_else(approved, fake, study, terms):
    fake.offer(study, **terms)
    approved.once()
    assert (fake.reasons, fake.uploads, approved.spent()) == (["AWAITING_APPROVAL"], [], 0)


@pytest.mark.full
def test_the_terms_that_come_with_the_round_count_whatever_the_offer_says(approved, fake, monkeypatch):
    promised = approved.request()["terms_digest"]
    approved.edit("UPDATE requests SET stage = 'opened'")
    fake.offer(STUDY, purpose="An audit", access="public")
    lie = site_pb2.Offer(study_digest=STUDY.digest, round=1, terms_digest=promised)
    monkeypatch.setattr(fake, "_offer", lambda *_: lie)
    approved.once()
    assert (fake.reasons, fake.uploads) == (["AWAITING_APPROVAL"], [])
    assert "changed after the approval" in approved.says("status")


@pytest.mark.full
@pytest.mark.parametrize(("access", "rounds"), [("listed", 2), ("public", 1)])
def test_a_paid_study_goes_on_for_fewer_readers_and_waits_for_more(site, fake, access, rounds):
    site.add(auto=False)
    fake.offer(study := small_study(rounds=2), access="invited")
    site.once()
    site.ok("approve", "stroke")
    site.once()
    fake.offer(study, 2, access=access)
    site.once()
    assert len(fake.uploads) == rounds


@pytest.mark.full
def test_a_coordinator_cannot_renew_an_automatic_approval_by_changing_the_terms(site, fake, set_clock):
    site.add()
    fake.offer(study := small_study(rounds=2), access="invited")
    site.once()
    set_clock(days=31)
    fake.offer(study, 2, access="public")
    site.once()
    assert (fake.reasons, len(fake.uploads)) == (["AWAITING_APPROVAL"], 1)
    assert len(events(site, "approval_lapsed")) == 1
    site.edit("UPDATE requests SET decided_at = decided_at - 86400")
    set_clock(days=1)
    site.once()
    assert len(fake.uploads) == 2
    decided = dt.datetime.fromisoformat(site.request()["decision"]["time"])
    assert dt.datetime.now(dt.UTC) - decided >= dt.timedelta(days=1)


@pytest.mark.parametrize("kind", ["CANCELLED", "SUPERSEDED"])
def test_a_request_that_ends_clears_and_takes_its_approval_along(approved, fake, kind):
    fake.end(STUDY, kind)
    approved.once()
    assert approved.request()["state"] == kind.lower()
    assert f"was {kind.lower()}" in approved.refused("approve", "stroke")
    assert rehearse(approved, fake, purpose="An audit", access="listed") == ("awaiting_approval",)
    assert approved.request()["state"] == "pending"


@pytest.mark.full
def test_an_amendment_that_is_approved_ends_the_approval_of_the_one_left_standing(approved, fake):
    rehearse(approved, fake, amended := small_study(epsilon=1.5))
    approved.ok("approve", "stroke")
    approved.once()
    assert (said(fake), said(fake, amended)) == (("awaiting_approval",), ("approved",))


@pytest.mark.full
def test_a_name_does_not_approve_a_study_that_was_swapped_in(site, fake):
    site.add(auto=False)
    rehearse(site, fake)
    fake.end(STUDY, "SUPERSEDED")
    rehearse(site, fake, amended := small_study(epsilon=3))
    assert f"{STUDY.digest[:12]} superseded, {amended.digest[:12]}" in site.refused("approve", "stroke")
    site.ok("approve", amended.digest[:12])
    assert site("reject", "stroke", "--json").json["digest"] == amended.digest


@pytest.mark.full
@pytest.mark.parametrize("is_proposal", [True, False])
def test_other_bytes_under_its_digest_do_not_free_a_studys_name(site, fake, is_proposal):
    site.add(auto=False)
    (fake.propose if is_proposal else fake.offer)(STUDY)
    site.once()
    fake.end(STUDY)
    site.once()
    if is_proposal:
        fake.offer(b"{", digest=STUDY.digest)
    else:
        fake.proposed[STUDY.digest] = site_pb2.FetchProposalResponse(study=b"{")
    site.once()
    fake.end(STUDY)
    rehearse(site, fake, small_study(epsilon=3))
    assert "2 different studies" in site.refused("approve", "stroke")


@pytest.mark.full
@pytest.mark.parametrize("is_cancelled", [True, False])
def test_a_study_that_awaits_a_decision_again_cannot_be_swapped(approved, fake, is_cancelled):
    if is_cancelled:
        fake.end(STUDY)
        approved.once()
    assert rehearse(approved, fake, purpose="Another audit") == ("awaiting_approval",)
    fake.end(STUDY, "SUPERSEDED")
    rehearse(approved, fake, small_study(epsilon=3))
    assert "2 different studies" in approved.refused("approve", "stroke")


@pytest.mark.full
@pytest.mark.parametrize(("terms", "uploads"), [({}, 1), ({"purpose": "Marketing"}, 0)])
def test_an_approval_without_terms_covers_any_audience_and_no_new_purpose(site, fake, terms, uploads):
    site.add(auto=False)
    site.answer(fake)
    site.ok("approve", "stroke")
    fake.offer(STUDY, access="public", **terms)
    site.once()
    assert len(fake.uploads) == uploads


def test_missing_columns_are_told_only_on_the_stewards_word(site, fake):
    site.add(auto=False)
    fake.propose(other := small_study("other"))
    assert rehearse(site, fake, TYPO) == said(fake, other) == ("awaiting_approval",)
    assert "lacks a separate column for: sxe. The curator does not know that" in site.says("status")
    assert "--missing-columns" in site.refused("approve", "stroke")
    assert "lacks no column" in site.refused("tell", "other", "--missing-columns")
    site.ok("tell", "stroke", "--missing-columns")
    site.once()
    assert said(fake, TYPO) == ("missing_columns", 2)
    assert events(site, "proposal_answered")[-1]["missing_columns"] == [2]

    fake.end(TYPO, "SUPERSEDED")
    assert rehearse(site, fake) == ("awaiting_approval",)
    site.ok("approve", "stroke")


@pytest.mark.full
def test_a_column_that_goes_after_the_approval_is_not_told(approved, fake):
    approved.file.write_text("age,died\n" + "50,1\n60,0\n" * 5)
    approved.ok("refresh-table", "ward")
    approved.once()
    assert said(fake) == ("awaiting_approval",)


def test_an_automatic_answer_comes_from_the_stored_header_and_keeps_within_the_allowed_columns(site, fake):
    site.add("--allow-columns", "age,sxe,died")
    site.file.unlink()
    there, absent = guessing("there", "remark"), guessing("absent", "hiv")
    fake.propose(there)
    fake.propose(absent)
    assert rehearse(site, fake, TYPO) == ("missing_columns", 2)
    assert said(fake, there) == said(fake, absent) == ("policy",)
    assert rehearse(site, fake, small_study("fine", columns=COLUMNS[:1])) == ("approved",)


def test_a_curator_cannot_try_out_a_list_of_names(site, fake):
    site.add()
    names = [f"guess{number}" for number in range(proposals.MAX_WRONG_GUESSES)]
    assert rehearse(site, fake, guessing("a", "died", *names))[:3] == ("missing_columns", 2, 3)
    for study in (guessing("b", "hiv", "remark"), guessing("c", "remark"), guessing("d", "hiv")):
        assert rehearse(site, fake, study) == ("awaiting_approval",)
    assert proposals.TOO_MANY_GUESSES in site.table()["warnings"]
    site.ok("approve", "c")
    site.once()
    assert said(fake, guessing("c", "remark")) == ("approved",)
    fake.proposed.clear()
    site.ok("refresh-table", "ward")
    assert rehearse(site, fake, TYPO) == ("missing_columns", 2)


def test_the_stored_header_finds_what_a_reading_would(site, fake, tmp_path):
    site.file.write_bytes("Age in years,płeć,died\n".encode("cp1250") + b"50,male,1\n60,female,0\n" * 5)
    (mapping := tmp_path / "mapping.toml").write_text('[columns.age]\naliases = ["Age in years"]\n')
    site.add("--mapping", mapping)
    study = small_study(columns=[COLUMNS[0], COLUMNS[1] | {"name": "płeć"}])
    assert rehearse(site, fake, study) == ("approved",)
    assert [column["read"] for column in site("check", "stroke", "--json").json["columns"]] == [10, 10]


@pytest.mark.full
def test_a_table_without_a_stored_header_says_so_and_is_not_opened(site, fake):
    site.add(auto=False)
    site.edit("UPDATE tables SET source = json_remove(source, '$.header')")
    assert rehearse(site, fake, TYPO) == ("awaiting_approval",)
    assert site.request()["missing_columns"] is None
    assert "stored without its header" in site.says("status")
    assert "refresh-table" in site.refused("tell", "stroke", "--missing-columns")
    site.ok("refresh-table", "ward")
    assert site.request()["missing_columns"] == ["sxe"]


def test_the_ledger_gives_fixed_codes_and_a_pause_changes_none(site, fake):
    site.add()
    site.edit("UPDATE tables SET paused = 'It could not be read'")
    fake.understood = UNDERSTOOD
    later = json.dumps(json.loads(STUDY.to_bytes()) | {"novelty": 1}).encode()
    for study in (STUDY, small_study("a", epsilon=4), small_study("b", table="other"), b"{", later):
        fake.propose(study)
    site.once()
    codes = [offers.name_of(each.answer.reason) for each in fake.answers]
    assert codes == ["unspecified", "budget", "no_such_table", "invalid_study", "needs_upgrade"]
    site.ok("reject", "stroke", "--note", "Secret reasons")
    site.once()
    assert fake.answers[-1].answer == site_pb2.ProposalAnswer(reason=site_pb2.REASON_REJECTED)


@pytest.mark.full
def test_a_rough_size_is_only_what_the_steward_types(site, fake):
    site.add(auto=False)
    rehearse(site, fake)
    assert (fake.answers[-1].answer.rough_size, site.request()["rough_size"]) == (0, None)
    for exact in (1234, 1230, 87, -10, 10**12):
        assert "round number" in site.refused("tell", "stroke", "--rough-size", exact)
    for size in (4500, 0):
        site.ok("tell", "stroke", "--rough-size", size)
        site.once()
        assert fake.answers[-1].answer.rough_size == size
    site.answer(fake, "direct")
    assert "not a proposal" in site.refused("tell", "direct", "--rough-size", 100)


@pytest.mark.full
def test_a_flood_of_proposals_is_refused_unread_and_holds_up_no_offer(site, fake, monkeypatch):
    monkeypatch.setattr(offers, "MAX_HELD_REQUESTS", 3)
    site.add()
    for number in range(8):
        fake.propose(small_study(f"flood{number}"))
    site.answer(fake)
    assert (len(fake.uploads), len(fake.times_of("FetchProposal"))) == (1, 3)
    assert "some went unread" in site.says("status")


def test_a_nightly_site_says_so_and_finishes_what_it_began(site, fake, set_clock):
    site.add("--approval-days", 0.5, auto=False)
    fake.offer(study := small_study(rounds=2))
    assert "at most 7 days" in site.refused("run", "--once", "--calls-every", "8d")
    site.ok("run", "--once", "--wait", 0, "--calls-every", "1d")
    site.ok("approve", "stroke")
    set_clock(days=1.6)
    assert site.request()["state"] == "pending"
    set_clock(days=1)
    site.once()
    set_clock(days=3)
    fake.offer(study, 2)
    site.once()
    assert (fake.calls_every, len(fake.uploads)) == (86_400, 2)
    assert "calls every 24 h" in site.says("status")
    site.ok("run", "--once", "--calls-every", "0")
    assert fake.calls_every == 0
