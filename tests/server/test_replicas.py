import contextlib
import dataclasses
import datetime as dt

from aliquot.wire.address import Address
from aliquot.wire.v1 import site_pb2
from aliquot_server import releases
from aliquot_server.home import CoordinatorHome
from aliquot_server.simulation.processes import free_ports
from aliquot_server.store import rounds, studies
from aliquot_server.store.schema import Phase
from aliquot_server.studies import closing
from support.coordinator import running_hub, served, wait_for
from support.proposals import open_proposed, propose, rehearsing
from support.studies import constant_rows, simple_study


@contextlib.contextmanager
def replica_of(hub):
    port = free_ports(3)
    with served(CoordinatorHome.open(hub.home).listening_on(None, port)):
        yield Address(host="localhost", port=port)


def test_two_replicas_take_turns_and_release_each_study_once(hub, monkeypatch):
    built, build = [], releases.build_release
    monkeypatch.setattr(
        releases, "build_release", lambda *given: built.append(given[1].name) or build(*given)
    )
    with replica_of(hub) as address:
        a, b = hub.member("a"), hub.member("b")
        b = dataclasses.replace(b, channel=hub.connect(dataclasses.replace(b.identity, address=address)))
        opened = [simple_study(f"study {number}") for number in range(4)]
        for study in opened:
            hub.open(study)
            a.upload(study, constant_rows(1))
        for study in opened:
            b.upload(study, constant_rows(2))
        assert [hub.ended(study.name).version for study in opened] == [1] * 4
    assert sorted(built) == [study.name for study in opened]


def test_an_approval_at_one_replica_starts_a_study_at_both(hub):
    with replica_of(hub) as address:
        a, b = rehearsing(hub, "a", "b")
        b = dataclasses.replace(b, channel=hub.connect(dataclasses.replace(b.identity, address=address)))
        propose(hub, study := simple_study(), quorum=2)
        open_proposed(hub, study.name)
        a.approve(study)
        request = site_pb2.PollRequest(cursor=a.poll().cursor, wait_seconds=60)
        request.software.answers_proposals = True
        waiting = a.site.Poll.future(request)
        b.approve(study)
        assert waiting.result(30).offers
        for site in (a, b):
            wait_for(site.offers)
            site.upload(study, constant_rows(1))
        assert hub.ended(study.name).version == 1


def test_a_replica_that_lost_its_lease_commits_nothing(tmp_path, database, monkeypatch):
    study = simple_study()
    with running_hub(tmp_path, database=database) as hub:
        site, coordinator = hub.member("a"), hub.coordinator
        hub.open(study, review=True)
        site.upload(study, constant_rows(1))
        hub.ended(study.name)
    with coordinator.database.write() as connection:
        study_id = studies.named(connection, study.name).id
        studies.close_study(connection, study.name, now=False)
    build = releases.build_release

    def stall_while_another_takes_over(*given):
        monkeypatch.setattr(releases, "build_release", build)
        with coordinator.database.write() as connection:
            assert not rounds.claim(connection, study_id, "impatient", dt.timedelta(1))
            rounds.update_study(connection, study_id, lease_ends_at=None)
        closing.close(coordinator, study_id, tmp_path)
        return build(*given)

    monkeypatch.setattr(releases, "build_release", stall_while_another_takes_over)
    closing.close(coordinator, study_id, tmp_path)
    with coordinator.database.read() as connection:
        row = studies.named(connection, study.name)
        assert (row.phase, row.version, row.problem) == (Phase.DONE, 1, "")
        assert connection.exec_driver_sql("SELECT count(*) FROM releases").scalar() == 1
