"""A ledger that is damaged, deleted or out of date stops the site, and never starts from zero."""

import json
import resource
import shutil
import signal

import pytest

from aliquot.samplers.base import FIRST_ROUND
from aliquot.wire import certificates
from aliquot.wire.receipts import make_receipt, sign_receipt
from aliquot.wire.v1 import site_pb2
from aliquot_client.ledger import Ledger, LedgerError, outbox
from support.cli import aliquot
from support.site import small_study, write_ward


@pytest.fixture
def spent(site, fake, tmp_path):
    """A site that has spent 1 of 1.5, with a second study on offer. tmp_path/before is its home before."""
    site.add(epsilon=1.5)
    shutil.copytree(site.home, tmp_path / "before")
    fake.offer(small_study())
    site.once()
    fake.offer(small_study("second"))
    return site


def overwrite(path, offset):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(b"\xaa" * 30_000)


DAMAGE = {
    "deleted": lambda site, path: path.unlink(),
    "emptied": lambda site, path: path.write_bytes(b""),
    "cut short": lambda site, path: path.write_bytes(path.read_bytes()[:20_000]),
    "header overwritten": lambda site, path: overwrite(path, 0),
    "pages overwritten": lambda site, path: overwrite(path, 8_192),
    "spends deleted": lambda site, path: site.edit("DELETE FROM spends"),
    "spend lowered": lambda site, path: site.edit("UPDATE spends SET epsilon = '0.1'"),
    "samples deleted": lambda site, path: site.edit("DELETE FROM samples"),
    "audit altered": lambda site, path: site.edit("UPDATE audit SET event = 'x' WHERE number = 2"),
    "history erased": lambda site, path: site.edit(
        "DELETE FROM spends; DELETE FROM samples; DELETE FROM audit"
    ),
    "older copy": lambda site, path: shutil.copy(site.home.parent / "before" / "ledger.db", path),
}


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_damage_stops_the_site_and_recovery_keeps_the_spend(spent, fake, tmp_path, damage):
    site = spent
    fake.receipts.clear()
    damage(site, site.home / "ledger.db")
    for command in (["run", "--once"], ["status"], ["add-table", "x", site.file, "--epsilon=9", "--delta=0"]):
        assert "aliquot site recover" in site.refused(*command)
    if site("recover", "--offline", "--json").json["rebuilt"]:
        site.add(name="renamed", epsilon=1.5)
        assert site.spent("renamed") == 1
        site.add(epsilon=1.5)
    fake.offer(small_study())
    site.once()
    assert (site.spent(), len(fake.uploads), fake.reasons) == (1, 1, ["BUDGET", "POLICY"])


def test_rows_that_rotted_in_the_outbox_are_not_sent(spent, fake):
    spent.edit("UPDATE chunks SET content = x'00'")
    fake.offer(small_study())
    assert "do not match their receipt" in spent.refused("run", "--once")
    assert len(fake.uploads) == 1
    assert spent("recover", "--json").json["rebuilt"]


def test_a_ledger_deleted_under_a_running_daemon_stops_it(spent):
    with Ledger(spent.home) as ledger:
        ledger.path.unlink()
        with pytest.raises(LedgerError, match="is missing"):
            assert ledger.outside_changes


def test_a_newer_format_is_left_alone(spent):
    spent.edit("PRAGMA user_version = 99")
    for command in ("status", "recover"):
        assert "from a newer Aliquot" in spent.refused(command)


def restore(site):
    shutil.rmtree(site.home)
    shutil.copytree(site.home.parent / "before", site.home)


def test_a_restored_home_is_noticed_through_the_coordinators_receipts(spent, fake):
    restore(spent)
    assert "signed with this site's key that the ledger lacks ('stroke')" in spent.refused("run", "--once")
    # Hiding the receipt afterwards does not help.
    fake.receipts.clear()
    assert "aliquot site recover" in spent.refused("run", "--once")
    assert "Took in round 1 of 'stroke' on ward: epsilon 1" in spent.says("recover")
    assert "lacks nothing" in spent.says("recover")
    spent.once()
    assert (spent.spent(), len(fake.uploads), fake.reasons) == (1, 1, ["BUDGET"])


def test_receipts_are_compared_again_before_each_draw(site, fake):
    site.add()
    identity = fake.enrol(site.home)
    fake.offer(small_study())
    fake.offer(small_study("second"))
    fake.after_upload = lambda _: fake.receipts.append(listed(small_study("elsewhere"), identity.key))
    assert "'elsewhere'" in site.refused("run", "--once")
    assert len(fake.uploads) == 1


def test_losing_ledger_and_witness_together_leaves_the_coordinators_receipts(spent, fake):
    for name in ("ledger.db", "witness.json"):
        (spent.home / name).unlink()
    assert "only the coordinator can say" in spent.refused("recover", "--offline")
    spent.add(epsilon=1.5)
    assert "ledger lacks" in spent.refused("run", "--once")
    spent.ok("recover")
    assert spent.spent() == 1


def listed(study, key, content=None):
    receipt = make_receipt(study, FIRST_ROUND, [], rows_in=9, rows_out=0, may_name=False, per_patient=False)
    return site_pb2.ListReceiptsResponse(
        receipt=sign_receipt(receipt, key), study=content or study.to_bytes()
    )


def test_forged_receipts_neither_stop_the_site_nor_count(spent, fake):
    altered = listed(small_study("altered"), certificates.new_key())
    altered.receipt.signature = fake.receipts[0].receipt.signature
    impostor = fake.enrol(spent.home.with_name("impostor"))
    under_our_name = listed(small_study("forged"), impostor.key)
    under_our_name.certificate = certificates.certificate_pem(impostor.certificate)
    fake.receipts += [altered, under_our_name, site_pb2.ListReceiptsResponse(certificate=b"\xff")]
    spent.once()
    assert spent("recover", "--json").json["taken_in"] == []
    assert spent.spent() == 1


def test_a_new_home_is_told_of_an_earlier_key_and_may_count_it(spent, fake):
    fake.offered.clear()
    shutil.rmtree(spent.home)
    fake.enrol(spent.home)
    spent.add()
    spent.once()
    assert "recover --earlier-keys" in spent.says("status")
    spent.ok("recover", "--earlier-keys")
    assert (spent.spent(), spent.status["notices"]) == (1, [])


def test_a_true_receipt_whose_study_is_hidden_is_charged_to_every_table(spent, fake, tmp_path):
    restore(spent)
    fake.receipts[0].study = small_study(table="other").to_bytes()
    spent.add(name="clinic", file=write_ward(tmp_path / "clinic.csv", seed=1))
    assert "on every table" in spent.says("recover")
    assert (spent.spent(), spent.spent("clinic")) == (1, 1)


def test_a_round_that_two_copies_both_drew_is_paid_for_twice(spent, fake):
    fake.receipts.append(listed(small_study(), fake.enrol(spent.home).key))
    spent.ok("recover")
    assert (spent.spent(), spent.table()["epsilon_left"]) == (2, 0)


def test_the_ledger_itself_refuses_a_second_sample_of_a_round(spent):
    with Ledger(spent.home) as ledger:
        (sample,) = outbox.every(ledger)
        with pytest.raises(LedgerError):
            outbox.add(ledger, sample.drawn.model_copy(update={"receipt": "0801"}), [])
        assert outbox.every(ledger) == [sample]


def test_a_full_disk_stops_the_site_before_anything_is_sent(site, fake):
    site.add("--exact-count", file=write_ward(site.file, rows=4_000))
    fake.offer(small_study())
    room = (site.home / "ledger.db").stat().st_size + 8_192

    def limit_files():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))

    with site.running("--once", preexec_fn=limit_files) as daemon:
        assert daemon.wait() == 1
    assert '"sampling"' in site.log.read_text()
    assert "The disk is full" in site.log.read_text().splitlines()[-1]
    assert (fake.uploads, site.spent()) == ([], 0)
    site.once()
    assert (len(fake.uploads), site.spent()) == (1, 1)


def test_the_audit_log_tells_the_story_and_its_export_verifies(spent, fake, tmp_path):
    log = spent("audit", "--out", first := tmp_path / "first.jsonl", "--json").json
    events = [entry["event"] for entry in log["entries"] if entry["event"] != "reply_overrun"]
    assert events == ["table_added", "requested", "approved", "spent", "drawn", "sample_sent"]
    assert log["entries"][-1]["details"]["sample_digest"].encode() in fake.receipts[0].receipt.receipt
    assert aliquot("site", "audit", "--file", first, "--json").json["head"] == log["head"]
    spent.once()
    assert "It continues" in spent.says("audit", "--against", first)
    assert "not an export of this log" in spent.refused("audit", "--out", spent.file)
    restore(spent)
    assert "entry 2 is missing or differs" in spent.refused("audit", "--against", first)


@pytest.mark.parametrize("change", ["edit", "drop", "swap", "garble"])
def test_an_altered_export_fails(spent, tmp_path, change):
    spent.ok("audit", "--out", export := tmp_path / "audit.jsonl")
    lines = export.read_text().splitlines()
    spend = json.loads(lines[3])
    spend["details"]["epsilon"] = "0.1"
    lines[3:5] = {
        "edit": [json.dumps(spend), lines[4]],
        "drop": [lines[4]],
        "swap": [lines[4], lines[3]],
        "garble": ["[]"],
    }[change]
    export.write_text("\n".join(lines))
    assert ("Line 4" if change == "garble" else "altered at entry 4") in spent.refused(
        "audit", "--file", export
    )
