"""Orders of restores, removals, refusals and changes that must neither forget a spend nor waste one."""

import contextlib
import itertools
import shutil

import grpc
import pytest

from aliquot_client import sources
from aliquot_client.connection import CoordinatorConnection
from support.site import small_study, write_ward

pytestmark = pytest.mark.full


def restore(backup, home):
    shutil.rmtree(home)
    shutil.copytree(backup, home)


def test_a_spend_recovered_under_a_removed_name_counts_everywhere(site, fake, tmp_path):
    site.add()
    site.add(name="old", file=write_ward(tmp_path / "old.csv", seed=1))
    site.ok("remove-table", "old")
    shutil.copytree(site.home, tmp_path / "backup")
    site.add(name="old")
    site.answer(fake, table="old", epsilon=3.0)
    restore(tmp_path / "backup", site.home)
    site.ok("recover")
    assert site.spent() == 3


def test_a_name_used_again_for_separate_patients_leaves_its_spends_behind(site, fake, tmp_path):
    site.add()
    site.add(name="again")
    site.answer(fake, epsilon=3.0)
    site.ok("remove-table", "ward")
    site.add("--separate-patients", file=write_ward(tmp_path / "other.csv", seed=1))
    assert site.spent("again") == 3


def test_a_table_that_has_not_spent_can_be_added_again_as_separate(site, fake):
    site.add()
    site.add(name="again")
    site.answer(fake)
    site.ok("remove-table", "again")
    site.add("--separate-patients", name="again")
    assert site.spent("again") == 0


@pytest.mark.parametrize(("before", "after"), [("gaussian", "linear"), ("linear", "gaussian")])
def test_recovery_brings_back_the_accounting_and_the_cap_of_the_spends(site, fake, tmp_path, before, after):
    site.add("--accounting", before)
    site.add(name="again")
    site.ok("cap", "--epsilon", 9, "--delta", 1e-5, "--accounting", before)
    shutil.copy(site.home / "ledger.db", tmp_path / "backup.db")
    site.ok("policy", "ward", "--accounting", after)
    site.ok("cap", "--epsilon", 2, "--accounting", after)
    site.answer(fake)
    shutil.copy(tmp_path / "backup.db", site.home / "ledger.db")
    site.ok("recover")
    status = site.status
    assert [each["accounting"] for each in (*status["tables"], status["cap"])] == [after] * 3
    assert status["cap"]["epsilon"] == 2


def test_an_audit_export_names_the_spends_that_a_coordinator_hid(site, fake, tmp_path):
    site.add()
    shutil.copytree(site.home, tmp_path / "backup")
    site.answer(fake)
    site.ok("audit", "--out", export := tmp_path / "audit.jsonl")
    restore(tmp_path / "backup", site.home)
    hidden, fake.receipts = fake.receipts, []
    site.ok("recover")
    assert "lacks 1 of the export's spends: 'stroke' on 'ward', epsilon 1" in site.refused(
        "audit", "--against", export
    )
    fake.receipts = hidden
    site.ok("recover")
    assert "has every spend of the export" in site.refused("audit", "--against", export)


def test_removing_a_table_withdraws_an_approval_whichever_round_is_left(site, fake, tmp_path):
    site.add(auto=False)
    site.answer(fake, round=2, rounds=2)
    site.ok("approve", "stroke")
    site.once()
    site.ok("remove-table", "ward")
    site.add(auto=False, file=write_ward(tmp_path / "other.csv", seed=1))
    site.answer(fake, round=1, rounds=2)
    assert (len(fake.uploads), fake.reasons[-1]) == (1, "AWAITING_APPROVAL")


def test_a_sample_that_was_not_accepted_is_held_if_it_is_asked_for_after_a_change(site, fake):
    site.add()
    fake.failures["Upload"] = (grpc.StatusCode.FAILED_PRECONDITION, "The study is closed.")
    site.answer(fake)
    fake.failures.clear()
    fake.uploads.clear()
    write_ward(site.file, seed=1)
    site.answer(fake)
    assert (fake.uploads, site.request()["state"]) == ([], "held")
    site.ok("send-held", "stroke")
    site.once()
    assert len(fake.uploads) == 1


def during_upload(monkeypatch, action):
    real = CoordinatorConnection.upload
    monkeypatch.setattr(CoordinatorConnection, "upload", lambda *arguments: (real(*arguments), action())[0])


def test_a_discard_that_comes_too_late_leaves_a_sound_ledger(site, fake, monkeypatch):
    site.add()
    during_upload(monkeypatch, lambda: (write_ward(site.file, seed=1), site.ok("discard-held", "stroke")))
    site.answer(fake)
    site.once()
    assert (site.request()["state"], len(fake.uploads)) == ("sent", 1)
    assert "The first 5 of" in site.says("sent", "stroke")


def test_a_change_during_one_upload_holds_the_next(site, fake, monkeypatch):
    site.add()
    fake.failures["Upload"] = (grpc.StatusCode.INTERNAL, "Later.")
    for name in ("first", "second"):
        fake.offer(small_study(name))
    assert "did not take a sample" in site.refused("run", "--once", "--wait", 0)
    fake.failures.clear()
    fake.uploads.clear()
    during_upload(monkeypatch, lambda: write_ward(site.file, seed=1))
    site.once()
    assert [site.request(name)["state"] for name in ("first", "second")] == ["sent", "held"]


@pytest.mark.parametrize("count", ["--exact-count", "--no-exact-count"])
def test_a_file_that_is_rewritten_while_it_is_read_costs_nothing(site, fake, monkeypatch, count):
    site.add(count, "--min-rows", 500, file=write_ward(site.file, rows=1_000))
    write_ward(site.file, rows=3)
    real, sizes = sources.read, [1_000]

    @contextlib.contextmanager
    def read(*arguments):
        with real(*arguments) as rows:
            while sizes:
                write_ward(site.file, rows=sizes.pop())
            yield rows

    monkeypatch.setattr(sources, "read", read)
    site.answer(fake)
    assert (fake.reasons, site.spent(), [each.rows_out > 500 for each in fake.uploaded]) == ([], 1, [True])


def test_a_file_that_never_rests_pauses_its_table(site, fake, monkeypatch):
    site.add()
    real, rows = sources.read, itertools.count(10)
    monkeypatch.setattr(sources, "read", lambda *each: (write_ward(site.file, next(rows)), real(*each))[1])
    site.answer(fake)
    assert (fake.uploads, fake.reasons, site.spent()) == ([], [], 0)
    assert "changed while it was read" in site.table()["paused"]


def test_a_study_whose_exact_count_has_left_may_finish_under_private_count_only(site, fake):
    site.add("--exact-count")
    site.answer(fake, rounds=2)
    site.ok("policy", "ward", "--private-count-only")
    write_ward(site.file, rows=121)
    site.answer(fake, round=2, rounds=2)
    assert ([each.rows_in for each in fake.uploaded], fake.reasons) == ([120, 120], [])


def test_an_exact_count_that_has_not_left_stays_under_private_count_only(site, fake):
    site.add("--exact-count")
    fake.failures["Upload"] = (grpc.StatusCode.FAILED_PRECONDITION, "The study is closed.")
    site.answer(fake, rounds=2)
    fake.failures.clear()
    fake.uploads.clear()
    site.ok("policy", "ward", "--private-count-only")
    for round in (1, 2):
        site.answer(fake, round=round, rounds=2)
    assert (fake.uploads, fake.reasons[-1]) == ([], "POLICY")


def test_a_private_count_recovered_from_a_released_coordinator_does_not_end_its_study(site, fake, tmp_path):
    site.add("--private-count-only")
    shutil.copytree(site.home, tmp_path / "backup")
    site.answer(fake, rounds=2, where="age > 60")
    restore(tmp_path / "backup", site.home)
    site.ok("recover")
    site.answer(fake, round=2, rounds=2, where="age > 60")
    first, second = fake.uploaded
    assert (second.rows_in, site.spent()) == (first.rows_in, 1)
