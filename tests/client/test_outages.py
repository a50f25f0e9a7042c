"""A source that cannot be opened is tried again. One that fails later pauses its table."""

import contextlib
import json

import psycopg
import pytest
import sqlalchemy as sa

from aliquot.wire.compatibility import UNDERSTOOD
from aliquot_client.daemon import outages
from support.omop import VOCABULARY, cohort_study, merged, patient, write_csv
from support.relay import Relay
from support.site import eventually, small_study

QUERY = ("--query", "SELECT * FROM ward")


@pytest.fixture
def comes_back(monkeypatch):
    """Runs an action when the daemon first finds the source away."""

    def arrange(action):
        def log_event(event, *arguments, **facts):
            told(event, *arguments, **facts)
            action()

        told = outages.log_event
        monkeypatch.setattr(outages, "log_event", log_event)
        monkeypatch.setattr(outages, "_MIN_PATIENCE", 60)

    return arrange


@pytest.fixture
def database(site, postgres_url):
    """The table `ward`, behind a relay."""
    with psycopg.connect(postgres_url) as connection:
        connection.execute(
            "CREATE TABLE ward AS SELECT 20 + n % 70 AS age, 'male' AS sex, n % 2 AS died "
            "FROM generate_series(1, 100) n"
        )
    url = sa.make_url(postgres_url)
    with Relay(url.port) as relay:
        site.add(*QUERY, file=str(url.set(port=relay.port)))
        relay.connections = 0
        yield relay


def events(log):
    return [each["event"] for each in log]


def assert_answered_in_silence(site, fake, log):
    assert events(log).count("source_away") == 1
    assert (len(fake.uploads), fake.replies, site.spent(), site.table()["paused"]) == (1, [], 1, None)
    assert site.table()["policy"]["reply_after"] == 0.02


def test_a_database_that_comes_back_loses_no_round(site, fake, database, comes_back):
    database.is_cut = True
    comes_back(lambda: setattr(database, "is_cut", False))
    assert_answered_in_silence(site, fake, site.answer(fake))


def test_a_file_that_comes_back_loses_no_round(site, fake, comes_back):
    site.add()
    elsewhere = site.file.rename(site.file.with_name("elsewhere"))
    comes_back(lambda: elsewhere.rename(site.file))
    assert_answered_in_silence(site, fake, site.answer(fake))


@pytest.mark.full
def test_records_that_come_back_lose_no_round(site, fake, comes_back, tmp_path):
    fake.understood = UNDERSTOOD
    folder = tmp_path / "cdm"
    write_csv(merged(VOCABULARY, *(patient(id, bled=id) for id in range(1, 20))), folder)
    site.add("--set", "vocabulary=complete", file=folder)
    elsewhere = folder.rename(tmp_path / "elsewhere")
    comes_back(lambda: elsewhere.rename(folder))
    fake.offer(cohort_study(rows=5))
    assert_answered_in_silence(site, fake, site.once())


def test_tries_are_counted_across_runs_and_a_refresh_starts_again(site, fake, monkeypatch):
    monkeypatch.setattr(outages, "MAX_TRIES", 3)
    monkeypatch.setattr(outages, "_MIN_PATIENCE", 0)
    monkeypatch.setattr(outages, "_FIRST_PAUSE", 1e-6)
    site.add()
    elsewhere = site.file.rename(site.file.with_name("elsewhere"))
    fake.offer(small_study())
    for _ in range(2):
        assert "The next run tries again" in site.refused("run", "--once", "--wait", 0, "--calls-every", "1d")
        assert site.table()["paused"] is None
        assert "source was away" in site.says("status")
    site.once()
    assert "in 3 tries" in site.table()["paused"]
    assert (fake.replies, site.spent()) == ([], 0)
    elsewhere.rename(site.file)
    site.ok("refresh-table", "ward")
    site.once()
    assert len(fake.uploads) == 1


def test_more_offers_and_restarts_bring_no_earlier_try(site, fake, database, monkeypatch):
    monkeypatch.setattr(outages, "_FIRST_PAUSE", 600)
    database.is_cut = True
    for name in ("first", "second"):
        fake.offer(small_study(name))
        site.refused("run", "--once", "--wait", 0, "--calls-every", "1d")
    assert database.connections == 1


@pytest.mark.full
def test_a_wrong_password_is_sent_only_twice(site, fake, mariadb_url, monkeypatch):
    monkeypatch.setattr(outages, "_MIN_PATIENCE", 60)
    url = sa.make_url(mariadb_url).set(drivername="mariadb+pymysql")
    with sa.create_engine(url, poolclass=sa.NullPool).begin() as connection:
        run = connection.exec_driver_sql
        run("CREATE TABLE ward AS SELECT 50 AS age, 'male' AS sex, 1 AS died")
        run("CREATE USER outage@localhost IDENTIFIED BY 'hunter2'")
        run("GRANT SELECT ON ward TO outage@localhost")
        own = url.set(username="outage", password="hunter2")
        site.add(*QUERY, file=own.render_as_string(hide_password=False))
        run("ALTER USER outage@localhost IDENTIFIED BY 'changed'")
        refusals = "SHOW GLOBAL STATUS LIKE 'Aborted_connects'"
        before = int(run(refusals).one()[1])
        log = site.answer(fake) + site.once()
        assert (int(run(refusals).one()[1]) - before, fake.replies) == (2, [])
    assert "Access denied" in site.table()["paused"]
    assert "hunter2" not in json.dumps([log, site.status])


def test_a_password_that_one_address_refused_counts_though_another_was_closed(
    site, fake, database, monkeypatch
):
    def connect(*_, **__):
        tries.append(1)
        raise psycopg.OperationalError("Connection refused\n- 127.0.0.1: password authentication failed")

    tries = []
    monkeypatch.setattr(outages, "_MIN_PATIENCE", 60)
    monkeypatch.setattr(psycopg, "connect", connect)
    site.answer(fake)
    assert len(tries) == 2


def test_a_query_that_fails_pauses_the_table_at_once(site, fake, database, postgres_url):
    with psycopg.connect(postgres_url) as connection:
        connection.execute("DROP TABLE ward")
    assert "source_away" not in events(site.answer(fake))
    assert "Cannot run the query" in site.table()["paused"]


@pytest.mark.full
def test_a_daemon_serves_other_tables_while_postgresql_restarts(site, fake, postgres, database):
    site.add(name="file")
    with contextlib.ExitStack() as stack:
        postgres.stop()
        try:
            fake.offer(small_study())
            fake.offer(small_study("other", table="file"))
            stack.enter_context(site.running())
            eventually(lambda: fake.uploads)
        finally:
            postgres.start()
        eventually(lambda: len(fake.uploads) == 2)
    assert (fake.replies, site.table()["paused"]) == ([], None)
