"""The count of rows is private, or stated once; either way the coordinator cannot watch it."""

import json
import os
import re
import shutil
import signal

import pytest

from aliquot.samplers.table import TableSampler
from aliquot.wire.compatibility import UNDERSTOOD
from aliquot_client import counts
from aliquot_client.daemon.signals_and_retries import Stop
from aliquot_client.ledger import Ledger, spends
from support.site import PRODUCT, write_ward


@pytest.fixture
def counted(monkeypatch):
    """Each private count that is drawn. They are 500, 501 and so on, whatever the table."""
    drawn = []
    monkeypatch.setattr(TableSampler, "private_count", lambda *_: drawn.append(500 + len(drawn)) or drawn[-1])
    return drawn


def before_drawing(monkeypatch, action):
    real = TableSampler.draw
    monkeypatch.setattr(TableSampler, "draw", lambda *arguments: (action(), real(*arguments))[1])


def die():
    raise Stop


@pytest.mark.full
def test_the_exact_count_is_nowhere_that_anyone_looks(site, fake):
    shown = [site.add(file=write_ward(site.file, rows=1_237)).out]
    # At this epsilon the noise is in the thousands.
    for round in (1, 2):
        shown.append(json.dumps(site.answer(fake, round=round, rounds=2, epsilon=0.001, delta=1e-15, rows=5)))
    shown += [json.dumps(site.status), site.says("status"), site.says("audit"), site.says("sent", "stroke")]
    if 1_237 not in (stated := [receipt.rows_in for receipt in fake.uploaded]):
        assert not re.search(r"(?<![\w.])1,?237\b", " ".join(shown))
    assert stated != [1_237] * 2
    assert "also hides whether a row is in the table" in site.says("status")


def test_each_round_has_its_own_count_which_sets_the_rows_out(site, fake, counted):
    site.add("--min-rows", 300)
    for round in (1, 2):
        site.answer(fake, round=round, rounds=2, epsilon=3.0)
    assert [(each.rows_in, each.rows_out) for each in fake.uploaded] == [(500, 500), (501, 501)]


@pytest.mark.full
def test_an_empty_table_draws_like_any_other(site, fake, counted):
    site.add()
    site.file.write_text(site.file.read_text().splitlines()[0] + "\n")
    site.answer(fake)
    assert ([each.rows_in for each in fake.uploaded], site.spent(), fake.reasons) == ([500], 1, [])


def test_too_few_rows_is_paid_for_and_final(site, fake, counted):
    site.add("--min-rows", 501, file=write_ward(site.file, rows=1_000))
    site.answer(fake, rounds=2)
    site.ok("policy", "ward", "--unset", "min-rows")
    for round in (1, 2):
        site.answer(fake, round=round, rounds=2)
    assert (fake.reasons, fake.uploads, site.spent(), counted) == (["TOO_FEW_ROWS"] * 3, [], 1, [500])
    assert "paid for, and final" in site.request()["note"]
    assert not site.table()["exact_count_told"]
    (site.home / "ledger.db").unlink()
    site.ok("recover")
    site.add()
    assert site.spent() == 1


@pytest.mark.full
def test_a_later_coordinator_gets_a_receipt_for_too_few_rows_which_recovery_finds(
    site, fake, counted, tmp_path
):
    fake.understood = UNDERSTOOD
    site.add("--min-rows", 501)
    shutil.copytree(site.home, tmp_path / "backup")
    site.answer(fake, rounds=2)
    site.ok("policy", "ward", "--unset", "min-rows")
    site.answer(fake, round=2, rounds=2)
    assert [(each.rows_in, each.rows_out) for each in fake.uploaded] == [(500, 0)]
    assert (fake.reasons, counted, site.request()["state"]) == (["TOO_FEW_ROWS"], [500], "refused")
    assert "unit row count_kind private" in site.says("sent", "stroke")
    shutil.rmtree(site.home)
    shutil.copytree(tmp_path / "backup", site.home)
    site.ok("recover")
    assert (site.spent(), site.table()["exact_count_told"]) == (1, False)


def test_the_spend_is_committed_before_the_draw_and_a_crash_keeps_the_count(site, fake, counted, monkeypatch):
    site.add()
    with monkeypatch.context() as dying:
        before_drawing(dying, die)
        site.answer(fake)
        site.once()
    with Ledger(site.home) as ledger:
        assert (spends.spent(ledger, "ward").epsilon, fake.uploads) == (1, [])
    assert "yet to be drawn" in site.says("status")
    shutil.copy(site.home / "ledger.db", copy := site.home.parent / "counted.db")
    site.once()
    assert ([each.rows_in for each in fake.uploaded], counted, site.spent()) == ([500], [500], 1)

    shutil.copy(copy, site.home / "ledger.db")
    assert "older copy" in site.refused("status")
    site.ok("recover")
    site.answer(fake)
    assert (len(fake.uploads), site.spent()) == (1, 1)


@pytest.mark.full
def test_a_count_is_not_joined_to_rows_from_another_export(site, fake, counted, monkeypatch):
    site.add()
    with monkeypatch.context() as dying:
        before_drawing(dying, die)
        site.answer(fake)
    write_ward(site.file, rows=130)
    site.once()
    assert (fake.uploads, fake.reasons, counted, site.spent()) == ([], ["POLICY"], [500], 1)
    assert "interrupted" in site.request()["note"]


@pytest.mark.full
def test_a_stop_waits_for_a_draw_that_is_paid_for(site, fake, monkeypatch):
    site.add()
    with monkeypatch.context() as stopping:
        before_drawing(stopping, lambda: os.kill(os.getpid(), signal.SIGTERM))
        site.answer(fake)
    assert (fake.uploads, site.request()["state"]) == ([], "sending")


@pytest.mark.full
def test_a_rejection_after_the_count_keeps_the_spend_and_the_one_sample(site, fake, counted, monkeypatch):
    site.add()
    with monkeypatch.context() as meanwhile:
        before_drawing(meanwhile, lambda: site.ok("reject", "stroke"))
        site.answer(fake)
    assert (fake.uploads, fake.reasons, site.spent()) == ([], ["REJECTED"], 1)
    site.ok("approve", "stroke")
    site.once()
    assert ([each.rows_in for each in fake.uploaded], counted) == ([500], [500])


def test_all_rounds_state_the_first_exact_count(site, fake):
    site.add("--exact-count", "--min-rows", 100)
    for round, rows in enumerate((120, 121, 0), 1):
        write_ward(site.file, rows=rows)
        site.answer(fake, round=round, rounds=3)
    assert [each.rows_in for each in fake.uploaded] == [120] * 3
    assert max(each.rows_out for each in fake.uploaded) == 120


@pytest.mark.full
def test_a_study_keeps_its_private_count_when_the_policy_changes(site, fake, counted):
    site.add()
    site.answer(fake, rounds=2)
    site.ok("policy", "ward", "--exact-count")
    site.answer(fake, round=2, rounds=2)
    assert [each.rows_in for each in fake.uploaded] == [500, 501]


@pytest.mark.full
def test_an_exact_count_ends_the_cover_for_all_that_share_the_budget(site, fake):
    site.add(auto=False, file=write_ward(site.file, rows=2_000))
    site.add(name="again")
    site.answer(fake, **PRODUCT)
    assert "ends, for good, the guarantee that hides whether a row is in ward, again" in site.says(
        "approve", "stroke"
    )
    site.once()
    assert fake.uploaded[0].rows_in == 2_000
    assert site.says("status").count("no longer hides that a row was added") == 2


@pytest.mark.parametrize("table", ["ward", "again"])
@pytest.mark.full
def test_private_count_only_refuses_before_reading(site, fake, table):
    site.add("--private-count-only")
    site.add(name="again")
    site.file.unlink()
    site.answer(fake, table=table, **PRODUCT)
    assert (fake.reasons, site.table(table)["paused"]) == (["POLICY"], None)
    assert "'ward' has --private-count-only" in site.request()["note"]


@pytest.mark.full
def test_free_refusals_are_limited_and_end_the_cover(site, fake):
    site.add(file=write_ward(site.file, rows=2))
    for number in range(counts.MAX_FREE_REFUSALS + 2):
        site.answer(fake, f"probe {number}", **PRODUCT)
    assert fake.reasons == ["TOO_FEW_ROWS"] * counts.MAX_FREE_REFUSALS + ["POLICY"] * 2
    assert (site.spent(), site.table()["exact_count_told"]) == (0, True)
    assert "a way to learn its size" in site.says("status")
    assert "2 rows" not in site.says("status") + site.says("audit")


@pytest.mark.full
def test_a_study_with_a_condition_is_shown_and_needs_the_private_count(site, fake, counted):
    site.add("--exact-count", auto=False)
    site.answer(fake, where="age >= 65")
    assert fake.reasons == ["POLICY"]
    assert "--no-exact-count" in site.request()["note"]
    site.ok("policy", "ward", "--no-exact-count")
    assert "Only where age >= 65" in site.says("approve", "stroke")
    site.once()
    assert fake.uploaded[0].rows_in == 500


@pytest.mark.parametrize("auto", [False, True])
@pytest.mark.full
def test_an_approval_expires_by_the_sites_own_clock(site, fake, set_clock, auto):
    site.add(auto=auto)
    site.answer(fake, rounds=3)
    if not auto:
        site.ok("approve", "stroke")
    set_clock(days=29)
    site.answer(fake, round=2, rounds=3)
    for days in (31, -2):
        set_clock(days=days)
        site.answer(fake, round=3, rounds=3)
        assert (len(fake.uploads), fake.reasons[-1]) == (2, "AWAITING_APPROVAL")
    assert "approval has expired" in site.says("status")
    set_clock(days=31)
    site.ok("policy", "ward", "--approval-days", 60)
    site.once()
    assert (len(fake.uploads), site.spent()) == (3, 1)


def test_approving_again_renews_an_expired_approval(site, fake):
    site.add(auto=False)
    site.answer(fake)
    site.ok("approve", "stroke")
    site.edit("UPDATE requests SET decided_at = decided_at - 31 * 86400")
    site.once()
    assert (fake.uploads, site.request()["state"]) == ([], "pending")
    site.ok("approve", "stroke")
    site.once()
    assert len(fake.uploads) == 1


@pytest.mark.full
def test_the_steward_sees_a_studys_rules(site, fake):
    site.add(auto=False)
    site.answer(fake, rules=["age >= 20"])
    assert "States No pooled row breaks the rule age >= 20." in site.says("approve", "stroke")
