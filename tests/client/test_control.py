"""The steward's controls: policy, approval, and seeing what was sent."""

import io
import json
import os
import stat
import subprocess
import sys

import numpy as np
import pyarrow.parquet
import pytest

from aliquot.wire.certificates import Role
from aliquot.wire.chunks import decode_chunk
from aliquot.wire.receipts import parse_receipt
from aliquot.wire.v1 import sample_pb2
from support.site import COLUMNS, MARKER, small_study, write_ward


def receipt_of(upload):
    return parse_receipt(upload[0].receipt.receipt)


def test_nothing_is_read_until_the_steward_approves(site, fake):
    site.add(auto=False)
    fake.offer(small_study(description="Outcomes after stroke"), opened_by="registry")
    hidden = site.file.rename(site.file.with_name("away"))
    site.once()
    assert (fake.reasons, fake.uploads, site.spent()) == (["AWAITING_APPROVAL"], [], 0)
    assert site.table()["paused"] is None
    hidden.rename(site.file)
    for words in (site.says("status"), site.says("approve", "stroke")):
        for expected in ("'registry'", "age, sex, died", "epsilon 1, delta 1e-06", "at most 54.8%"):
            assert expected in words
        assert "epsilon 3, delta 1e-05 now; epsilon 2, delta 9e-06 afterwards" in words
    site.once()
    assert (len(fake.uploads), site.spent(), site.request()["state"]) == (1, 1, "sent")


def test_a_rejection_is_told_and_can_be_taken_back(site, fake):
    site.add(auto=False)
    fake.offer(small_study())
    site.once()
    assert "Nothing was spent" in site.says("reject", "stroke")
    site.once()
    assert (fake.reasons[-1], fake.uploads) == ("REJECTED", [])
    site.ok("approve", small_study().digest[:12])
    site.once()
    assert len(fake.uploads) == 1


def test_an_unknown_request_is_explained(site):
    site.add()
    assert "no request 'stroke'" in site.refused("approve", "stroke")


def test_one_approval_and_one_spend_cover_every_round(site, fake):
    site.add(auto=False, epsilon=1)
    study = small_study(rounds=2)
    fake.offer(study)
    fake.after_upload = lambda receipt: receipt.round == 1 and fake.offer(study, 2)
    site.once()
    site.ok("approve", "stroke")
    site.once(wait=30)
    assert [receipt_of(upload).round for upload in fake.uploads] == [1, 2]
    assert (site.spent(), fake.reasons) == (1, ["AWAITING_APPROVAL"])


def test_a_site_may_join_at_a_later_round_and_pays_in_full(site, fake):
    site.add()
    fake.offer(small_study(rounds=2), round=2)
    site.once()
    assert (receipt_of(fake.uploads[0]).round, site.spent()) == (2, 1)


@pytest.mark.parametrize(
    ("command", "reason"),
    [
        (["reject", "stroke"], "REJECTED"),
        (["remove-table", "ward"], "NO_SUCH_TABLE"),
        (["policy", "ward", "--allow-columns", "age"], "POLICY"),
        (["policy", "ward", "--epsilon", "0.5"], "BUDGET"),
    ],
)
def test_the_steward_can_stop_a_study_between_rounds(site, fake, command, reason):
    site.add()
    fake.offer(small_study(rounds=2))
    assert "later_round_to_come" in [entry["event"] for entry in site.once()]
    site.ok(*command)
    fake.offer(small_study(rounds=2), round=2)
    site.once()
    assert (len(fake.uploads), fake.reasons) == (1, [reason])


@pytest.mark.parametrize(
    ("option", "value", "reason", "note"),
    [
        ("max-study-epsilon", 0.5, "POLICY", "one study may take 0.5"),
        ("max-study-delta", 1e-7, "POLICY", "one study may take 1e-07"),
        ("allow-samplers", "product,gaussian", "POLICY", "the table sampler"),
        ("allow-columns", "AGE, sex", "POLICY", "these columns: died."),
        ("min-rows", 121, "TOO_FEW_ROWS", "120 rows and the policy asks for 121"),
    ],
)
def test_the_policy_refuses_until_it_is_changed(site, fake, option, value, reason, note):
    site.add(f"--{option}", value, "--exact-count")
    fake.offer(small_study())
    site.once()
    assert (fake.reasons, fake.uploads, site.spent()) == ([reason], [], 0)
    assert note in site.request()["note"]
    site.ok("policy", "ward", "--unset", option)
    site.once()
    assert site.spent() == 1


def test_the_reason_for_a_refusal_outlives_the_offer(site, fake):
    site.add(epsilon=0.5)
    fake.offer(small_study())
    site.once()
    fake.offered.clear()
    site.once()
    assert "was refused Note It would overspend" in site.says("status")


def test_a_mended_study_is_approved_by_its_old_name(site, fake):
    site.add(auto=False)
    for epsilon in (5.0, 1.0):
        fake.offered.clear()
        fake.offer(small_study(epsilon=epsilon))
        site.once()
    assert site("approve", "stroke", "--json").json["epsilon"] == 1


def test_at_a_terminal_approval_asks_first(site, fake, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    site.add(auto=False)
    fake.offer(small_study())
    site.once()
    for typed, state in [("n", "pending"), ("y", "approved")]:
        monkeypatch.setattr(sys, "stdin", Terminal(f"{typed}\n"))
        site("approve", "stroke")
        assert site.request()["state"] == state


def test_root_does_not_write_into_another_users_home(site, monkeypatch):
    if os.geteuid() == 0:
        os.chown(site.home, 1234, -1)
    monkeypatch.setattr(os, "geteuid", lambda: 0)
    assert "sudo -u" in site.refused("add-table", "ward", site.file, "--epsilon=1", "--delta=0")
    assert not (site.home / "ledger.db").exists()


def test_missing_columns_cost_nothing_and_a_mapping_mends_them(site, fake, tmp_path):
    site.add()
    fake.offer(small_study(columns=[{**COLUMNS[0], "name": "years"}]))
    site.once()
    assert (fake.reasons, site.spent()) == (["MISSING_COLUMNS"], 0)
    assert "years" in site.request()["note"]
    (mapping := tmp_path / "mapping.toml").write_text('[columns.years]\nfrom = "age"\n')
    site.ok("refresh-table", "ward", "--mapping", mapping)
    site.once()
    assert site.spent() == 1


@pytest.mark.parametrize(
    ("options", "rows", "unit", "may_name", "words"),
    [
        ([], 120, sample_pb2.PRIVACY_UNIT_ROW, False, "The guarantee is per row"),
        (["--patient-id", "mrn", "--may-name"], 60, sample_pb2.PRIVACY_UNIT_PATIENT, True, "each patient"),
    ],
)
def test_the_receipt_states_the_unit_and_the_naming(site, fake, options, rows, unit, may_name, words):
    site.add(*options, "--exact-count")
    assert words in site.says("status")
    fake.offer(small_study())
    site.once()
    receipt = receipt_of(fake.uploads[0])
    assert (receipt.rows_in, receipt.unit, receipt.may_name) == (rows, unit, may_name)


def test_the_steward_sees_the_very_rows_that_left(site, fake, tmp_path):
    site.add("--exact-count")
    fake.offer(study := small_study())
    site.once()
    shown = site("sent", "stroke", "--out", tmp_path / "sent.parquet", "--json").json["samples"]
    assert shown[0]["receipt"]["sample_digest"] == receipt_of(fake.uploads[0]).sample_digest
    written = pyarrow.parquet.read_table(tmp_path / "sent.parquet").to_pydict()
    sexes = [["female", "male"].index(sex) for sex in written["sex"]]
    on_the_wire = decode_chunk(study, fake.uploads[0][1].chunk)
    assert np.array_equal(np.column_stack([written["age"], sexes, written["died"]]), on_the_wire)
    assert "The first 5 of 120 rows" in site.says("sent", "stroke")
    assert "No sample was drawn for 'other'" in site.refused("sent", "other")


def test_no_cell_reaches_the_wire_the_log_or_the_home(site, fake):
    site.add()
    fake.offer(small_study())
    log = site.once()
    assert [entry["event"] for entry in log if entry["level"] == "info"] == [
        *("started", "requested", "sampling", "sent", "stopped")
    ]
    files = [path for path in site.home.rglob("*") if path.is_file()]
    seen = [json.dumps(log).encode(), *(part.SerializeToString() for part in fake.uploads[0])]
    assert not any(MARKER.encode() in content for content in seen + [path.read_bytes() for path in files])


def test_only_the_owner_can_read_the_home(site, fake):
    site.add()
    fake.offer(small_study())
    site.once()
    assert all(stat.S_IMODE(path.stat().st_mode) & 0o077 == 0 for path in [site.home, *site.home.rglob("*")])


def test_a_database_password_is_never_shown(site, fake, postgres_url):
    import sqlalchemy as sa

    url = sa.make_url(postgres_url)
    url = url.set(password=url.password or "hunter2-secret")
    query = "SELECT 18 + n % 80 AS age, 'male' AS sex, n % 2 AS died FROM generate_series(1, 90) AS n"
    shown = [site.add("--query", query, "--exact-count", file=url.render_as_string(hide_password=False)).out]
    fake.offer(small_study())
    shown += [json.dumps(site.once()), json.dumps(site.status), site.says("status"), site.says("audit")]
    assert receipt_of(fake.uploads[0]).rows_in == 90
    assert not any(url.password in text for text in shown)
    site.ok("remove-table", "ward")
    assert url.password.encode() not in (site.home / "ledger.db").read_bytes()


@pytest.mark.parametrize("sampler", ["product", "gaussian-known"])
def test_one_person_with_many_items_sends_one_row_and_too_few_items_cost_nothing(site, fake, sampler):
    changes = {"columns": COLUMNS[2:]}
    if sampler == "gaussian-known":
        known = {"covariance": [[600.0]], "centre": [60.0], "radius": 1.0}
        changes = {"columns": [{"name": "age", "type": "real"}], "gaussian": known}
    site.add(file=write_ward(site.file, rows=2))
    fake.offer(small_study(sampler=sampler, rows=1, **changes))
    site.once()
    assert (fake.reasons, site.spent()) == (["TOO_FEW_ROWS"], 0)
    site.ok("refresh-table", "ward", write_ward(site.file, rows=2_000))
    site.once()
    receipt = receipt_of(fake.uploads[0])
    assert (receipt.sampler, receipt.rows_in, site.spent()) == (sampler, 2_000, 1)
    assert receipt.rows_out <= 1


def test_a_table_can_be_added_before_joining(unjoined, fake):
    unjoined.add()
    assert "has not joined" in unjoined.says("status")
    assert "has not joined" in unjoined.refused("run")
    fake.enrol(unjoined.home)
    fake.offer(small_study())
    unjoined.once()
    assert unjoined.spent() == 1


def test_a_mistyped_home_is_not_created(unjoined):
    assert "Give the right --home" in unjoined.refused("status")
    assert not unjoined.home.exists()


def test_an_idle_daemon_loads_no_reader_and_no_sampler(site, fake, tmp_path):
    site.add(file=write_ward(tmp_path / "other.csv"))
    script = (
        "import sys; from pathlib import Path; from aliquot_client.daemon.loop import run;"
        "run(Path(sys.argv[1]), once=True);"
        "print(*{'sqlalchemy', 'pyarrow', 'scipy', 'opendp'} & set(sys.modules))"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, site.home], capture_output=True, text=True, check=True
    )
    assert fake.times_of("Poll")
    assert done.stdout.split() == []


def test_what_was_sent_is_never_written_over_a_table(site, fake):
    site.add()
    fake.offer(small_study())
    site.once()
    before = site.file.read_bytes()
    assert "would destroy" in site.refused("sent", "stroke", "--out", site.file)
    assert site.file.read_bytes() == before


def test_a_row_that_moved_into_the_headers_place_cannot_be_probed(site, fake):
    records = site.file.read_text()
    site.file.write_text("Ward 3\n" + records)
    assert "'mrn', 'age', 'sex'" in site.add().out
    site.file.write_text(records)
    for guess in ("female", "male", MARKER):
        fake.offer(small_study(guess, columns=[{"name": guess, "type": "boolean"}]))
    site.once()
    assert (fake.replies, fake.uploads) == ([], [])
    assert "has changed since" in site.table()["paused"]
    site.ok("refresh-table", "ward")
    site.once()
    assert fake.reasons == ["MISSING_COLUMNS"] * 3


def test_a_namesake_does_not_take_the_rejection_of_a_study_under_way(site, fake):
    site.add()
    fake.offer(small_study(rounds=2))
    fake.offer(small_study(table="elsewhere"))
    site.once()
    assert "2 different studies" in site.refused("reject", "stroke")


def test_an_approval_does_not_pass_to_a_table_added_anew(site, fake):
    site.add("--patient-id", "mrn", auto=False)
    fake.offer(small_study(rounds=2))
    site.once()
    site.ok("approve", "stroke")
    site.once()
    site.ok("remove-table", "ward")
    site.add(auto=False)
    fake.offer(small_study(rounds=2), round=2)
    site.once()
    assert (len(fake.uploads), site.request()["state"]) == (1, "pending")


def test_a_patient_id_outlasts_a_fresh_start_and_does_not_reach_back(site, fake):
    site.add("--set", "header_row=1")
    fake.offer(small_study())
    site.once()
    site.file.write_text("Ward 3\n" + site.file.read_text())
    assert "still hold (header_row); --fresh" in site.refused("refresh-table", "ward")
    assert "those are per row" in site.says("refresh-table", "ward", "--fresh", "--patient-id", "mrn")
    assert site("refresh-table", "ward", "--fresh", "--json").json["unit"] == "patient"


def test_the_wrong_home_does_not_take_a_table_in_silence(unjoined, fake):
    assert "has not joined a coordinator" in unjoined.add().err
    fake.enrol(unjoined.home, role=Role.CURATOR)
    assert "not to a site" in unjoined.refused("add-table", "x", unjoined.file, "--epsilon=1", "--delta=0")
    assert "not to a site" in unjoined.refused("status")


def test_an_invites_file_is_pointed_to_standard_input(unjoined):
    assert "standard input" in unjoined.refused("join", unjoined.file)
