"""A ledger in a released format opens whole, whatever happens during its upgrade."""

import contextlib
import json
import shutil
import sqlite3
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from filelock import FileLock

from aliquot.wire.receipts import parse_receipt
from aliquot_client.ledger import Ledger, audit, database, schema
from support.site import small_study, write_ward

FIXTURE = Path(__file__).parents[1] / "fixtures" / "ledger-1"
FIXTURE_MADE = 1_797_733_260
SECOND, SECOND_MADE = FIXTURE.with_name("ledger-2"), 1_797_758_068


@pytest.fixture
def released(unjoined, set_clock):
    set_clock(since=FIXTURE_MADE, days=0.5)
    unjoined.home.mkdir()
    shutil.copy(FIXTURE / "witness.json", unjoined.home)
    unjoined.edit((FIXTURE / "ledger.sql").read_text())
    return unjoined


def ask(home, query):
    with contextlib.closing(sqlite3.connect(home / "ledger.db")) as connection:
        return connection.execute(query).fetchall()


def format_of(home):
    return ask(home, "PRAGMA user_version")[0][0]


def test_the_first_released_format_still_opens(released, fake):
    table = released.table()
    assert (table["epsilon_spent"], table["epsilon_left"], table["unit"]) == (1.25, 1.75, "patient")
    states = {request["study"]: request["state"] for request in released.status["requests"]}
    assert states == {"stroke": "sent", "unsent": "sending", "waiting": "pending"}
    assert released("audit", "--json").json["verified"]
    assert "The first 5 of 10 rows" in released.says("sent", "stroke", "--round", 2)

    released.ok("refresh-table", "ward", released.file)
    assert released.table()["unit"] == "patient"
    fake.enrol(released.home)
    fake.offer(small_study("unsent", epsilon=0.25, rows=10))
    released.once()
    assert (len(fake.uploads), released.spent(), released.request("unsent")["state"]) == (1, 1.25, "sent")


def test_the_second_format_opens_and_its_approvals_hold(site, fake, set_clock):
    set_clock(since=SECOND_MADE, days=0.5)
    shutil.copy(SECOND / "witness.json", site.home)
    site.edit((SECOND / "ledger.sql").read_text())
    states = {request["study"]: request["state"] for request in site.status["requests"]}
    assert states == {"stroke": "sent", "waiting": "pending", "agreed": "approved"}
    assert site.request("agreed")["decision"]["by"] == "root"
    site.ok("refresh-table", "ward", site.file)
    # Its coordinator has been upgraded too, and states terms for the first time.
    fake.offer(small_study("agreed", epsilon=0.25, rows=10), access="invited")
    site.once()
    assert (len(fake.uploads), site.spent(), format_of(site.home)) == (1, 1.25, schema.FORMAT)


def test_an_upgraded_ledger_has_the_tables_of_a_new_one(released, tmp_path):
    Ledger(released.home).close()
    Ledger.open_or_create(tmp_path / "new").close()
    query = "SELECT name, sql FROM sqlite_schema ORDER BY name"
    assert ask(released.home, query) == ask(tmp_path / "new", query)
    assert format_of(released.home) == format_of(tmp_path / "new") == schema.FORMAT


def test_a_half_done_study_is_finished_without_paying_again(released, fake):
    released.edit("DELETE FROM samples WHERE round = 2; DELETE FROM chunks WHERE round = 2")
    (released.home / "witness.json").unlink()
    released.ok("refresh-table", "ward", released.file)
    released.ok("policy", "ward", "--reply-after", 0.02)
    released.ok("reject", "unsent")
    fake.enrol(released.home)
    fake.offer(small_study(rounds=2, rows=10), round=2)
    released.once()
    (receipt,) = [parse_receipt(upload[0].receipt.receipt) for upload in fake.uploads]
    assert (receipt.round, receipt.rows_in, released.spent()) == (2, 60, 1.25)


@pytest.mark.full
def test_an_export_from_before_the_upgrade_is_continued(released, tmp_path):
    rows = ask(released.home, "SELECT * FROM audit")
    entries = [audit.Entry(*row[:3], json.loads(row[3]), row[4]) for row in rows]
    (export := tmp_path / "before.jsonl").write_text("".join(entry.to_line() + "\n" for entry in entries))
    assert "It continues" in released.says("audit", "--against", export)


@pytest.mark.full
def test_the_released_witness_rebuilds_a_lost_ledger(released):
    (released.home / "ledger.db").unlink()
    assert len(released("recover", "--offline", "--json").json["taken_in"]) == 3
    released.add()
    assert released.spent() == 1.25


@pytest.mark.full
def test_a_crash_during_the_upgrade_leaves_the_old_format_whole(released):
    everything = "SELECT name, sql FROM sqlite_schema"
    before = ask(released.home, everything)
    script = """
import os, pathlib, sys
from aliquot_client.ledger import Ledger
run = Ledger.run
def run_or_die(self, statement, *values):
    if statement == "COMMIT":
        self._connection.execute("PRAGMA cache_size = 1")
        self._connection.execute("UPDATE chunks SET content = zeroblob(100000)")  # spills to the file
        os._exit(9)
    return run(self, statement, *values)
Ledger.run = run_or_die
Ledger(pathlib.Path(sys.argv[1]))
"""
    assert subprocess.run([sys.executable, "-c", script, released.home], check=False).returncode == 9
    assert (format_of(released.home), ask(released.home, everything)) == (1, before)
    assert (released.spent(), released("audit", "--json").json["verified"]) == (1.25, True)


def test_two_that_both_found_the_old_format_upgrade_it_once(released, monkeypatch):
    together = threading.Barrier(2, timeout=30)
    monkeypatch.setattr(database, "runs_elsewhere", lambda _: together.wait() is None)
    with ThreadPoolExecutor(2) as threads:
        list(threads.map(lambda home: Ledger(home).close(), [released.home] * 2))
    assert (format_of(released.home), released.spent()) == (schema.FORMAT, 1.25)


@pytest.mark.full
def test_the_ledger_is_not_upgraded_under_an_older_daemon(released, monkeypatch):
    monkeypatch.setattr(database, "_DAEMON_START_SECONDS", 0)
    with FileLock(released.home / "daemon.lock"):
        assert "Restart the daemon" in released.refused("status")
    assert format_of(released.home) == 1


@pytest.mark.full
def test_a_stored_table_stays_exact_and_linear(released):
    table = released.table()
    assert (table["policy"]["exact_count"], table["accounting"], table["exact_count_told"]) == (
        True,
        "linear",
        True,
    )
    assert "has spent under linear" in released.refused("policy", "ward", "--accounting", "gaussian")
    assert "no longer hides" in released.says("policy", "ward", "--private-count-only")


@pytest.mark.full
def test_a_stored_approval_expires_from_the_day_it_was_given(released, fake, set_clock):
    released.edit("DELETE FROM samples WHERE round = 2; DELETE FROM chunks WHERE round = 2")
    (released.home / "witness.json").unlink()
    released.edit("UPDATE requests SET offered = 1")
    for days, state in [(29.9, "approved"), (30.1, "pending")]:
        set_clock(since=FIXTURE_MADE, days=days)
        assert released.request()["state"] == state


@pytest.mark.full
def test_a_spend_that_the_release_recovered_under_an_unknown_name_counts_again(released, tmp_path):
    released.edit("UPDATE tables SET name = 'clinic'; DELETE FROM marks")
    assert (released.spent("clinic"), len(released.status["unassigned_spends"])) == (1.25, 2)
    released.ok("assign", "unsent", "ward")
    assert released.spent("clinic") == 1


@pytest.mark.full
def test_stored_tables_keep_what_they_share_and_a_new_one_shares_with_each(released, tmp_path):
    with contextlib.closing(sqlite3.connect(tmp_path / "ehr.db")) as connection:
        connection.executescript("CREATE TABLE t (mrn, age); INSERT INTO t VALUES (1, 50), (2, 60)")
    for name in ("clinic", "copy"):
        released.edit(
            f"INSERT INTO tables (name, source, options, description, per_patient, policy) "
            f"SELECT '{name}', source, options, '', 1, policy FROM tables WHERE name = 'ward'"
        )
    url = f"sqlite:///{tmp_path}/ehr.db"
    for name, condition in [("ward", "age < 55"), ("clinic", "age > 55")]:
        released.ok("refresh-table", name, url, "--query", f"SELECT * FROM t WHERE {condition}")
    released.add("--query", "SELECT * FROM t", name="new", file=url)
    sharing = {table["name"]: table["shares_budget_with"] for table in released.status["tables"]}
    assert (sharing["ward"], sharing["clinic"]) == (["new"], ["new"])
    assert {"ward", "clinic"} <= set(sharing["new"])
    assert (released.spent("new"), released.spent("clinic")) == (1.25, 0)
    released.ok("refresh-table", "copy", write_ward(tmp_path / "a.csv"))
    released.ok("refresh-table", "clinic", shutil.copy(tmp_path / "a.csv", tmp_path / "b.csv"), "--fresh")
    assert "copy" in released.table("clinic")["shares_budget_with"]


@pytest.mark.full
def test_a_stored_sample_is_held_once_its_table_has_opt_outs(released, tmp_path):
    (ids := tmp_path / "opted-out.txt").write_text("7\n")
    released.ok("refresh-table", "ward", released.file, "--opt-outs", ids)
    assert released.request("unsent")["state"] == "held"


@pytest.mark.full
def test_a_table_that_the_release_removed_still_counts_for_its_file(released):
    described = f"{released.file} (sheet ''north'')"
    released.edit(f"UPDATE tables SET removed = 1, source = '', options = '', description = '{described}'")
    released.add(name="new")
    assert (released.spent("new"), released.status["unassigned_spends"]) == (1.25, [])


@pytest.mark.full
def test_status_says_what_would_be_refused_today_in_a_stored_file(released):
    released.edit(f"UPDATE tables SET source = json_set(source, '$.location', '{released.file}')")
    before = released.table()["warnings"]
    header, *lines = released.file.read_text().splitlines()
    released.file.write_text("\n".join([header, *lines, "Total,6000,,60,", ""]))
    (new,) = set(released.table()["warnings"]) - set(before)
    assert "would be refused today" in new
