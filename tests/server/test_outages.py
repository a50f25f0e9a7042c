"""A coordinator that is down, short of room, or listening elsewhere."""

import datetime as dt
import errno
import os

import pytest

from aliquot.clock import utc_now
from aliquot.wire.identity import Identity
from aliquot_server import releases
from aliquot_server.home import CoordinatorHome
from aliquot_server.runtime.local_address import LocalAddress
from aliquot_server.simulation.processes import free_ports
from aliquot_server.store import rounds, schema, studies
from aliquot_server.studies import closing, editions
from support.cli import aliquot
from support.coordinator import new_coordinator, running_hub, served
from support.failures import failing
from support.studies import constant_rows, mixed_study, mixed_table, simple_study

STUDY = simple_study()
HOUR = dt.timedelta(hours=1)


def study_command(hub, *arguments):
    return aliquot("study", *arguments, "--home", hub.home, "--json").json


def stay_down(coordinator, span):
    with coordinator.database.write() as connection:
        connection.execute(schema.uptime.update().values(alive_at=utc_now() - span))
        for study in studies.list_studies(connection, 10):
            times = {"deadline": study.deadline, "waits_from": study.waits_from}
            rounds.update_study(connection, study.id, **{key: at and at - span for key, at in times.items()})


def test_deadlines_stand_still_while_the_coordinator_is_down(tmp_path, database):
    closed = simple_study("closed")
    with running_hub(tmp_path, database=database) as hub:
        north, south = hub.member("north"), hub.member("south")
        for study in (STUDY, closed):
            hub.open(study, deadline=HOUR)
            north.upload(study, constant_rows(1))
    with hub.coordinator.database.write() as connection:
        studies.close_study(connection, closed.name, now=False)
    stay_down(hub.coordinator, 48 * HOUR)
    with served(CoordinatorHome.open(hub.home)) as hub:
        assert hub.ended(closed.name).state == "released"
        status = hub.status(STUDY.name)
        assert status.phase == "collecting"
        assert 0.9 * HOUR < status.deadline.ToDatetime(dt.UTC) - utc_now() < 1.1 * HOUR
        south.channel = hub.connect(south.identity)
        south.upload(STUDY, constant_rows(2))
        assert hub.ended(STUDY.name).progress[0].contributed == 2


FULL_DISK = OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def test_a_release_that_always_fails_is_given_up_and_made_when_the_curator_asks(hub):
    north, south = hub.member("north"), hub.member("south")
    hub.open(STUDY, access="public")
    with failing(releases, "build_release", FULL_DISK) as calls:
        for site in (north, south):
            site.upload(STUDY, constant_rows(1))
        status = hub.ended(STUDY.name)
    assert (status.state, len(calls)) == ("failed", rounds.MAX_CLOSING_TRIES)
    assert "No space left" in status.problem
    assert "aliquot study close" in status.problem
    study_command(hub, "close", STUDY.name)
    status = hub.ended(STUDY.name)
    assert (status.version, status.problem, status.access) == (1, "", "public")
    assert status.progress[0].contributed == 2

    with failing(releases, "build_release", MemoryError()):
        aliquot("study", "revise", STUDY.name, "--exclude", "south", "--home", hub.home)
        status = hub.ended(STUDY.name)
    assert (status.state, status.version, "out of memory" in status.problem) == ("released", 1, True)
    for _ in range(2):
        study_command(hub, "close", STUDY.name)
        assert hub.ended(STUDY.name).version == 2


@pytest.mark.full
def test_hints_that_always_fail_are_given_up_and_the_study_goes_on_under_its_terms(tmp_path):
    study, table = mixed_study(), mixed_table(600)
    with running_hub(tmp_path) as hub:
        north = hub.member("north")
        hub.open(study, review=True)
        with failing(editions, "usable", MemoryError()):
            north.answer(study, table)
            assert hub.ended(study.name).state == "failed"
        study_command(hub, "close", study.name)
        north.answer(study, table, 2)
        assert hub.ended(study.name).phase == "review"
        with failing(editions, "pooled_afresh", MemoryError()) as calls:
            result = aliquot("study", "preview", study.name, "--home", hub.home)
        assert (result.code, len(calls)) == (1, rounds.MAX_CLOSING_TRIES), result.err
        study_command(hub, "close", study.name)
        assert hub.ended(study.name).version == 1


def test_a_release_that_always_kills_its_process_is_given_up(tmp_path):
    with running_hub(tmp_path) as hub:
        north = hub.member("north")
        hub.open(STUDY, review=True)
        north.upload(STUDY, constant_rows(1))
        hub.ended(STUDY.name)
    with hub.coordinator.database.write() as connection:
        studies.close_study(connection, STUDY.name, now=False)
        study_id = studies.named(connection, STUDY.name).id
    with failing(releases, "build_release", SystemExit()):
        for _ in range(rounds.MAX_CLOSING_TRIES):
            with pytest.raises(SystemExit):
                closing.close(hub.coordinator, study_id, tmp_path)
    with served(hub.coordinator) as hub:
        assert "the coordinator stopped" in hub.ended(STUDY.name).problem
        study_command(hub, "close", STUDY.name)
        assert hub.ended(STUDY.name).version == 1


def test_commands_in_the_home_follow_the_port_that_is_listened_on(tmp_path):
    coordinator = new_coordinator(tmp_path / "hub")
    for port in (free_ports(3), None):
        with served(coordinator.listening_on(None, port)) as hub:
            assert Identity.load(hub.home).address.port == (port or coordinator.config.port)
            assert study_command(hub, "list") == {"studies": []}


def test_a_replica_takes_over_the_homes_commands_only_from_one_that_fell_silent(tmp_path):
    coordinator = new_coordinator(tmp_path)
    (tmp_path / "scratch").mkdir()
    first, second = (LocalAddress(coordinator.listening_on(None, port)) for port in (8_000, 9_000))
    first.offer()
    second.offer()
    second.withdraw()
    second.offer()
    assert Identity.load(tmp_path).address.port == 8_000
    os.utime(tmp_path / "scratch" / "answering", (0, 0))
    second.offer()
    assert Identity.load(tmp_path).address.port == 9_000
