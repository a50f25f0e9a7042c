import json
import queue
import signal
import subprocess

import httpx
import pytest

from aliquot import limits
from aliquot.errors import CoordinatorError
from aliquot.wire import certificates
from aliquot.wire.channel import open_channel, open_enrolment_channel
from aliquot.wire.enrolment import enrol
from aliquot.wire.invite import Invite
from aliquot.wire.v1 import membership_pb2, membership_pb2_grpc, site_pb2, site_pb2_grpc
from aliquot_server import metrics
from aliquot_server.services import auth
from aliquot_server.services import site as site_service
from aliquot_server.simulation.processes import free_ports
from support.cli import COMMAND, aliquot, aliquot_process
from support.coordinator import health_of, refused, running_hub, wait_for
from support.studies import constant_rows, simple_study


def test_a_running_coordinator_reports_on_itself_and_stops_cleanly(tmp_path):
    home, port = tmp_path / "hub", free_ports(4)
    assert aliquot("server", "init", "--home", home, "--port", port, "--json").json["enrol_port"] == port + 1
    batch = aliquot("server", "invite", "person", "--count", 3, "--home", home, "--json").json["invites"]
    assert [each["name"] for each in batch] == ["person-1", "person-2", "person-3"]
    invite = Invite.decode(batch[0]["invite"])
    command = [*COMMAND, "server", "run", "--home", home, "--metrics-port", str(port + 3)]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
        try:
            assert health_of(invite) == "SERVING"
            with open_channel(enrol(invite, certificates.new_key())) as channel:
                poll = site_pb2_grpc.SiteServiceStub(channel).Poll
                cursor = poll(site_pb2.PollRequest()).cursor
                waiting = poll.future(site_pb2.PollRequest(cursor=cursor, wait_seconds=60))
                assert "Cannot listen on" in aliquot_process("server", "run", "--home", home).err
                page = httpx.get(f"http://127.0.0.1:{port + 3}/metrics", trust_env=False).text
                assert 'aliquot_calls_total{code="OK",method="Enrol"} 1.0' in page
                assert "aliquot_database_up 1.0" in page
                assert 'aliquot_calls_total{code="INTERNAL",method="Upload"} 0.0' in page
                assert 'aliquot_rounds_closed_total{phase="failed"} 0.0' in page
                wait_for(
                    lambda: aliquot("server", "members", "--home", home, "--json").json["members"][1][
                        "last_seen"
                    ]
                )
                server.send_signal(signal.SIGTERM)
                assert waiting.result(30).cursor == cursor
            assert server.wait(30) == 0
        finally:
            server.kill()
        log = server.stderr.read()
    assert {"listening", "member_joined", "stopped"} <= {
        json.loads(line)["event"] for line in log.splitlines()
    }
    assert invite.token not in log


def test_health_follows_the_database_and_calls_work_again_after_it_restarts(tmp_path, postgres):
    with running_hub(tmp_path, database=postgres.new_database()) as hub:
        north, invite = hub.member("north"), hub.invite("probe")
        postgres.stop()
        try:
            wait_for(lambda: health_of(invite) == "NOT_SERVING")
            with refused("UNAVAILABLE", "cannot use its database"):
                north.offers()
        finally:
            postgres.start()
        wait_for(lambda: health_of(invite) == "SERVING")
        assert north.offers() == []


def test_oversized_messages_are_refused(tmp_path):
    with running_hub(tmp_path) as hub:
        north, invite, study = hub.member("north"), hub.invite("south"), simple_study()
        hub.open(study)
        receipt, _ = north.package(study, constant_rows(1))
        with refused("RESOURCE_EXHAUSTED", "larger than max"):
            north.send([receipt, site_pb2.UploadRequest(chunk=bytes(limits.MAX_MESSAGE_BYTES + 1))])
        with refused("INVALID_ARGUMENT", "larger than the limit"):
            north.send([receipt, site_pb2.UploadRequest(chunk=bytes(limits.MAX_CHUNK_BYTES + 1))])
        with open_enrolment_channel(invite.enrol_address, invite.authority, None) as channel:
            stub = membership_pb2_grpc.EnrolmentServiceStub(channel)
            with refused("RESOURCE_EXHAUSTED", "larger than max"):
                stub.Enrol(membership_pb2.EnrolRequest(token="x" * 5_000))
            with refused("INVALID_ARGUMENT", "certificate request"):
                stub.Enrol(membership_pb2.EnrolRequest(token=invite.token, certificate_request=b"junk"))


def open_calls():
    return next(iter(metrics.OPEN_CALLS.collect())).samples[0].value


def test_one_members_open_calls_are_limited_and_others_are_still_served(tmp_path):
    with running_hub(tmp_path) as hub:
        greedy, polite = hub.member("greedy"), hub.member("polite")
        request = site_pb2.PollRequest(
            cursor=greedy.site.Poll(site_pb2.PollRequest()).cursor, wait_seconds=60
        )
        calls = [greedy.site.Poll.future(request) for _ in range(auth.MAX_CALLS_PER_MEMBER)]
        wait_for(lambda: open_calls() == len(calls))
        with refused("RESOURCE_EXHAUSTED", "calls open"):
            greedy.offers()
        assert polite.offers() == []
        for call in calls:
            call.cancel()
        wait_for(lambda: open_calls() == 0)
        assert greedy.offers() == []


def test_open_uploads_are_limited_and_a_silent_one_gives_up_its_place(tmp_path, monkeypatch):
    monkeypatch.setattr(site_service, "MAX_OPEN_UPLOADS", 1)
    monkeypatch.setattr(site_service, "UPLOAD_SILENCE_SECONDS", 2)
    with running_hub(tmp_path) as hub:
        slow, other, study, parts = hub.member("slow"), hub.member("other"), simple_study(), queue.Queue()
        hub.open(study)
        messages = other.package(study, constant_rows(1))
        stalled = slow.site.Upload.future(iter(parts.get, None))
        wait_for(lambda: open_calls() == 1)
        with refused("RESOURCE_EXHAUSTED", "uploads at a time"):
            other.send(messages)
        with refused("RESOURCE_EXHAUSTED", "silent"):
            stalled.result(30)
        parts.put(None)
        assert not other.send(messages).duplicate


def test_enrolment_is_rate_limited_without_spending_the_invite(tmp_path):
    with running_hub(tmp_path, enrolments_per_second=0.001) as hub:
        hub.member("first")
        with pytest.raises(CoordinatorError, match="invite is still good"):
            hub.member("second")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["init", "--host", "https://hub.example"], "host must be a host name"),
        (["init", "--web-port", 7440], "must all differ"),
        (["init", "--database", "mysql://user:hunter2@127.0.0.1/x"], "must look like postgresql://"),
        (["init", "--database", f"postgresql://user:hunter2@127.0.0.1:{free_ports(1)}/x"], "cannot be used"),
        (["invite", "north"], "not a coordinator's home"),
    ],
    ids=["host", "ports", "scheme", "unreachable", "no home"],
)
def test_bad_settings_are_refused_without_showing_a_password(tmp_path, arguments, message):
    result = aliquot("server", *arguments, "--home", tmp_path / "hub")
    assert (result.code, message in result.err, "hunter2" in result.err) == (1, True, False), result.err
