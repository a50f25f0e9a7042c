"""PostgreSQL as hospitals run it: pooled, read-only for a time, locked down, or failing over."""

import contextlib
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor

import grpc
import httpx
import psycopg
import pytest
import sqlalchemy as sa

from aliquot.tables.formats.database_sessions import open_session
from aliquot.tables.formats.database_url import normal_url, parse_url, public_url
from aliquot_server.errors import Conflict
from aliquot_server.simulation.processes import free_ports
from aliquot_server.store import contributions, rounds, studies
from aliquot_server.store.database import Database
from aliquot_server.store.schema import Phase, answers
from aliquot_server.studies import closing, opening
from support.cli import aliquot
from support.coordinator import health_of, new_coordinator, refused, running_hub, wait_for
from support.pgbouncer import pooled_database
from support.postgres import running_postgres
from support.studies import constant_rows, mixed_study, mixed_table, simple_study

STUDY = simple_study()


def run(url, statement):
    with psycopg.connect(url, autocommit=True, prepare_threshold=None) as connection:
        cursor = connection.execute(statement)
        return cursor.fetchone()[0] if cursor.description else None


@pytest.mark.full
def test_behind_pgbouncer_each_query_gets_its_own_answer(postgres):
    with pooled_database(postgres, connections=1) as url:
        databases = {letter: Database(url) for letter in "AB"}
        for _ in range(2):
            for letter, database in databases.items():
                for _ in range(8):
                    with database.read() as connection:
                        assert connection.scalar(sa.text(f"select '{letter}'")) == letter


@pytest.mark.full
def test_behind_pgbouncer_a_study_runs_and_leaves_nothing_in_the_servers_sessions(tmp_path, postgres):
    with pooled_database(postgres, connections=3) as url:
        with running_hub(tmp_path, database=url) as hub:
            status = hub.run_study(mixed_study(), {name: mixed_table(600) for name in "ab"})
            assert status.state == "released"
            assert aliquot("download", "wards", "--out", tmp_path / "pool.csv", "--home", hub.home).code == 0
            assert aliquot("server", "backup", "--out", tmp_path / "backup", "--home", hub.home).code == 0
        assert_sessions_are_clean(url)


def assert_sessions_are_clean(url):
    for _ in range(6):
        assert run(url, "SELECT count(*) FROM pg_prepared_statements") == 0
        assert run(url, "SELECT count(*) FROM pg_locks WHERE locktype = 'advisory'") == 0
        assert run(url, "SHOW idle_in_transaction_session_timeout") == "0"
        assert run(url, "SHOW transaction_read_only") == "off"
        assert run(url, "SHOW cursor_tuple_fraction") == "0.1"


@pytest.mark.full
def test_behind_pgbouncer_a_site_reads_its_source_again_and_again(postgres):
    with pooled_database(postgres, connections=2) as url:
        with psycopg.connect(url) as held:
            held.execute("SELECT 1")
            run(url, "SELECT 1")
        for letter in "ABCD":
            with open_session(parse_url(normal_url(url))) as query:
                for _ in range(8):
                    with query(f"select '{letter}'", None) as result:
                        assert list(result.batches) == [[(letter.encode(),)]]
        assert_sessions_are_clean(url)


def test_a_read_only_database_is_unhealthy_and_writes_work_once_it_is_mended(tmp_path, postgres_url):
    server, _, name = postgres_url.rpartition("/")

    def web_health():
        return httpx.get(f"{hub.coordinator.config.public_web_url}/healthz", trust_env=False).status_code

    with running_hub(tmp_path, database=postgres_url) as hub:
        north, invite = hub.member("north"), hub.invite("probe")
        hub.open(STUDY)
        upload = north.package(STUDY, constant_rows(1))
        run(f"{server}/postgres", f"ALTER DATABASE {name} SET default_transaction_read_only = on")
        ending = f"SELECT count(pg_terminate_backend(pid, 5000)) FROM pg_stat_activity WHERE datname='{name}'"
        run(f"{server}/postgres", ending)
        wait_for(lambda: aliquot("study", "list", "--home", hub.home).code == 0)
        with refused("UNAVAILABLE", "cannot use its database"):
            north.send(upload)
        assert web_health() == 503
        wait_for(lambda: health_of(invite) == "NOT_SERVING", 20)
        assert "is read-only" in aliquot("server", "invite", "south", "--home", hub.home).err
        assert aliquot("server", "backup", "--out", tmp_path / "backup", "--home", hub.home).code == 0
        run(f"{server}/postgres", f"ALTER DATABASE {name} RESET default_transaction_read_only")
        wait_for(lambda: health_of(invite) == "SERVING")
        send_until_taken(north, upload)
        assert (hub.ended(STUDY.name).state, web_health()) == ("released", 200)


def send_until_taken(site, upload):
    def is_taken():
        with contextlib.suppress(grpc.RpcError):
            return site.send(upload) is not None

    wait_for(is_taken, 20)


def test_a_user_who_may_not_create_tables_is_told_the_grant(tmp_path, postgres_url):
    user = f"user_{uuid.uuid4().hex}"
    run(postgres_url, f"CREATE ROLE {user} LOGIN")
    url = postgres_url.replace("postgres@", f"{user}@")
    init = ["server", "init", "--database", url, "--home", tmp_path / "hub"]
    assert "GRANT USAGE, CREATE ON SCHEMA public" in aliquot(*init).err
    run(postgres_url, "REVOKE ALL ON SCHEMA public FROM PUBLIC")
    assert "GRANT USAGE, CREATE ON SCHEMA public" in aliquot(*init).err
    run(postgres_url, f"GRANT USAGE, CREATE ON SCHEMA public TO {user}")
    assert aliquot(*init).code == 0


@pytest.mark.parametrize(
    "address",
    [
        "127.0.0.1:{closed},127.0.0.1:{port}/{name}",
        "[::1]:{closed},127.0.0.1:{port}/{name}?connect_timeout=9",
        "/{name}?host=127.0.0.1,127.0.0.1&port={closed},{port}",
    ],
)
def test_a_url_may_name_several_hosts(postgres, postgres_url, address):
    name = postgres_url.rpartition("/")[2]
    url = "postgresql://postgres:hunter2@" + address.format(
        closed=free_ports(1), port=postgres.port, name=name
    )
    with contextlib.closing(Database(url)) as database, database.read() as connection:
        assert connection.scalar(sa.text("select current_database()")) == name
    with open_session(parse_url(normal_url(url))) as query, query("select 1", None) as result:
        assert list(result.batches) == [[(1,)]]
    assert "hunter2" not in public_url(url)


@pytest.mark.parametrize(
    "address", ["127.0.0.1:x,127.0.0.1:1/a", "/a?host=127.0.0.1,::1&port=1,2,3", "127.0.0.1:1/a?x=1"]
)
def test_a_malformed_url_is_refused_without_its_password(tmp_path, address):
    url = f"postgresql://user:hunter2@{address}"
    result = aliquot("server", "init", "--database", url, "--home", tmp_path / "hub")
    assert (result.code, "URL" in result.err, "hunter2" in result.err) == (1, True, False), result.err


@pytest.mark.full
def test_a_study_goes_on_at_a_promoted_standby(tmp_path):
    with running_postgres() as primary:
        name = primary.new_database().rpartition("/")[2]
        with primary.standby() as standby:
            url = f"postgresql://postgres@127.0.0.1:{standby.port},127.0.0.1:{primary.port}/{name}"
            with running_hub(tmp_path, database=url) as hub:
                north, south, invite = hub.member("north"), hub.member("south"), hub.invite("probe")
                hub.open(STUDY)
                first, second = (site.package(STUDY, constant_rows(1)) for site in (north, south))
                north.send(first)
                primary.stop()
                wait_for(lambda: health_of(invite) == "NOT_SERVING")
                with refused("UNAVAILABLE", "cannot use its database"):
                    south.send(second)
                standby.promote()
                wait_for(lambda: health_of(invite) == "SERVING")
                assert north.send(first).duplicate
                south.send(second)
                status = hub.ended(STUDY.name)
                assert (status.state, status.progress[0].contributed) == ("released", 2)


def has_a_waiter(url):
    waiters = "SELECT count(*) FROM pg_stat_activity WHERE wait_event_type = 'Lock'"
    return run(url, f"{waiters} AND datname = current_database()")


def test_opening_a_study_again_as_its_round_ends_does_not_deadlock(tmp_path, postgres_url):
    database, prepared = (
        new_coordinator(tmp_path, database=postgres_url).database,
        opening.prepare(STUDY.to_bytes()),
    )

    def open_study():
        with database.write() as connection:
            opening.open_study(connection, prepared, {}, "curator")

    open_study()
    with ThreadPoolExecutor(1) as pool:
        with database.write() as connection:
            studies.close_study(connection, STUDY.name, now=False)
            again = pool.submit(open_study)
            wait_for(lambda: has_a_waiter(postgres_url))
            assert rounds.end_round(connection, studies.named(connection, STUDY.name).id) == Phase.FAILED
        again.result()
    with contextlib.closing(database), database.read() as connection:
        assert studies.named(connection, STUDY.name).phase == Phase.COLLECTING


def test_of_two_studies_opened_at_once_under_one_name_the_second_is_refused(tmp_path, postgres_url):
    database = new_coordinator(tmp_path, database=postgres_url).database

    def open_another():
        with database.write() as connection:
            opening.open_study(connection, opening.prepare(simple_study(epsilon=2).to_bytes()), {}, "other")

    with contextlib.closing(database), ThreadPoolExecutor(1) as pool:
        with database.write() as connection:
            opening.open_study(connection, opening.prepare(STUDY.to_bytes()), {}, "curator")
            second = pool.submit(open_another)
            wait_for(lambda: has_a_waiter(postgres_url))
        assert isinstance(second.exception(), Conflict)


def test_revoking_a_site_as_a_study_is_opened_again_does_not_deadlock(tmp_path, postgres_url):
    with running_hub(tmp_path, database=postgres_url) as hub, ThreadPoolExecutor(1) as pool:
        hub.member("north")
        hub.open(STUDY)
        assert aliquot("study", "cancel", STUDY.name, "--home", hub.home).code == 0
        with hub.coordinator.database.write() as connection:
            studies.holder_of(connection, STUDY.name)
            revoking = pool.submit(hub.coordinator.revoke, "north")
            wait_for(lambda: revoking.done() or has_a_waiter(postgres_url))
            opening.open_study(connection, opening.prepare(STUDY.to_bytes()), {}, "curator")
        revoking.result()
        with hub.coordinator.database.read() as connection:
            assert not any(connection.scalars(sa.select(answers.c.awaited)))


def test_a_round_waits_for_a_site_whose_sample_commits_as_it_opens(tmp_path, postgres_url, monkeypatch):
    study, table, store, close = mixed_study(), mixed_table(600), contributions.store, closing.close
    may_close, is_closing = threading.Event(), threading.Event()

    def close_later(*given):
        is_closing.set()
        may_close.wait(60)
        close(*given)

    def store_as_the_round_opens(*given):
        is_new = store(*given)
        may_close.set()
        wait_for(lambda: has_a_waiter(postgres_url) or hub.status(study.name).round == 2)
        return is_new

    monkeypatch.setattr(closing, "close", close_later)
    with running_hub(tmp_path, database=postgres_url) as hub:
        steady = hub.member("steady")
        hub.open(study)
        slow = hub.member("slow")
        in_flight = slow.package(study, table)
        steady.answer(study, table)
        assert is_closing.wait(60)
        monkeypatch.setattr(contributions, "store", store_as_the_round_opens)
        slow.send(in_flight)
        wait_for(lambda: hub.status(study.name).round == 2)
        waiting = {each.site for each in hub.status(study.name).answers if each.state == "waiting"}
        assert waiting == {"steady", "slow"}
