"""A curator on another machine, by command and from Python."""

import datetime as dt
import json
import logging
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from aliquot.errors import AliquotError
from aliquot.wire.enrolment import join
from aliquot.wire.invite import Invite
from aliquot.wire.v1 import admin_pb2, admin_pb2_grpc
from aliquot_server.administration import CALLS
from aliquot_server.curator import Curator
from aliquot_server.services import admin
from aliquot_server.store import members
from support.cli import COMMAND, aliquot
from support.coordinator import PlayedMember, new_coordinator, refused, running_hub
from support.releases import release_rows
from support.studies import constant_rows, simple_study


@pytest.fixture(scope="module")
def hub(tmp_path_factory):
    with running_hub(tmp_path_factory.mktemp("remote")) as hub:
        release_rows(hub, {"north": constant_rows(3, rows=20)})
        yield hub


@pytest.fixture(scope="module")
def away(hub):
    return Curator(hub.member("away", "curator").home)


def standing(curator, name):
    return next(each["standing"] for each in curator.members()["members"] if each["name"] == name)


def test_a_site_is_invited_then_not_connected_then_active_then_revoked(hub, away, tmp_path, caplog):
    caplog.set_level(logging.INFO, "aliquot")
    text = aliquot("server", "invite", "east", "--home", away.home).out.strip()
    listed = aliquot("server", "members", "--home", away.home, "--json")
    assert [each["name"] for each in listed.json["invites"]] == ["east"]
    identity = join(Invite.decode(text), tmp_path)
    assert (standing(away, "east"), away.members()["invites"]) == ("not connected", [])
    PlayedMember(tmp_path, identity, hub.connect(identity)).offers()
    assert standing(away, "east") == "active"
    assert aliquot("server", "revoke", "east", "--home", away.home).code == 0
    assert standing(Curator(hub.home), "east") == "revoked"
    logged = [record.fields for record in caplog.records if record.message == "invited"]
    assert logged == [{"by": "away", "member": "east", "role": "site", "count": 1}]
    assert Invite.decode(text).token not in listed.out


def test_a_long_answer_comes_in_parts(away, monkeypatch):
    monkeypatch.setattr(admin, "MAX_ITEMS_PER_PART", 2)
    invites = away.invite_batch("person", 5, expires=dt.timedelta(hours=1))
    assert [Invite.decode(each).name for each in invites] == [f"person-{n}" for n in range(1, 6)]


def test_no_curator_shuts_itself_or_the_home_out(hub, away):
    for name, why in {"away": "your own name", "curator": "own identity"}.items():
        with pytest.raises(AliquotError, match=why):
            away.revoke(name)
    other = Curator(hub.member("other", "curator").home)
    with pytest.raises(AliquotError, match="another curator"):
        other.issue_token("curator", manage=True)
    away.revoke("other")
    with pytest.raises(AliquotError, match="revoked 'other'"):
        other.revoke("away")


def test_access_tokens_and_withdrawal_read_the_same_from_either_home(hub, away, tmp_path):
    assert away.access("heights", "listed", grant="guest") == {
        "access": "listed",
        "granted": ["guest"],
        "unknown": ["guest"],
    }
    download = (
        "download",
        "heights",
        "--out",
        tmp_path / "a.csv",
        "--token",
        away.issue_token("guest")["token"],
    )
    assert aliquot(*download).code == 0
    assert away.withdraw("heights", reason="Wrong units")["versions"] == [1]
    assert "Wrong units" in aliquot(*download).err
    assert away.revoke_tokens("guest") == 1
    assert [each["holder"] for each in away.downloads("heights")] == ["guest"]
    for command in (["list"], ["tokens"], ["downloads"], ["access", "heights"]):
        here, there = (aliquot("release", *command, "--json", "--home", c.home).json for c in (hub, away))
        assert here == there


def test_a_change_of_access_is_made_whole_or_not_at_all(away):
    before = away.access("heights")
    with pytest.raises(AliquotError, match="is a site"):
        away.access("heights", "public", grant=["north"])
    assert away.access("heights") == before


@pytest.mark.parametrize(
    ("act", "why"),
    [
        (lambda curator: curator.invite("x", "admin"), "no role 'admin'"),
        (lambda curator: curator.invite("x", expires="soon"), "not a duration"),
        (lambda curator: curator.invite("x", expires=dt.timedelta(-1)), "must be positive"),
        (lambda curator: curator.invite("\udcff"), "not valid Unicode"),
        (lambda curator: curator.invite_batch("x", 10**12), "at most 100,000"),
        (lambda curator: curator.withdraw("heights", 0), "at least 1"),
        (lambda curator: curator.access("heights", ""), "no access ''"),
        (lambda curator: curator.issue_token("guest", manage=True), "not a curator"),
        (lambda curator: curator.issue_token("away", "91d", manage=True), "at most 90 days"),
    ],
)
def test_bad_input_is_explained(away, act, why):
    with pytest.raises(AliquotError, match=why):
        act(away)


@pytest.mark.parametrize("role", ["site", "researcher"])
def test_every_call_is_for_curators_only(hub, role):
    stub = admin_pb2_grpc.AdminServiceStub(hub.member(f"a-{role}", role).channel)
    assert set(vars(stub)) == set(CALLS)
    for call in CALLS:
        with refused("PERMISSION_DENIED", "needs the role curator"):
            list(getattr(stub, call)(getattr(admin_pb2, f"{call}Request")(), timeout=30))


def test_the_coordinators_own_home_needs_no_running_coordinator(tmp_path):
    new_coordinator(tmp_path / "hub").database.close()
    assert Invite.decode(Curator(tmp_path / "hub").invite("north")).name == "north"


def test_a_study_goes_from_proposal_to_release_from_python(hub, away, tmp_path):
    study, sites = simple_study("remote"), {name: hub.member(name) for name in ("first", "second")}
    with pytest.raises(AliquotError, match="no option 'qorum'"):
        away.propose(study, qorum=2)
    assert away.propose(study.replace(epsilon=9.0), sites=list(sites)).state == "proposed"
    assert away.cancel("remote").state == "cancelled"
    away.open(study, sites=list(sites), review=True, terms="Research only")
    with pytest.raises(AliquotError, match="not held for review"):
        away.release("remote")
    changes = away.watch("remote")
    for waiting, site in zip((2, 1), sites.values(), strict=True):
        assert next(changes).progress[0].waiting == waiting
        site.upload(study, constant_rows(3, rows=20))
    assert list(changes)[-1].phase == "review"
    away.revise("remote", exclude="second")
    assert away.preview("remote", tmp_path / "preview.csv")[0].sites == 1
    assert away.release("remote", note="The first").version == 1
    assert away.describe("remote").terms == "Research only"


def test_watching_prints_a_line_for_each_change_and_then_ends(hub, away):
    hub.open(simple_study("watched"))
    command = [*COMMAND, "study", "status", "watched", "--watch", "--json", "--home", away.home]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as watching:
        first = json.loads(watching.stdout.readline())
        away.cancel("watched")
        states = [first["state"], *(json.loads(line)["state"] for line in watching.stdout)]
    assert (states, watching.returncode) == (["open", "cancelled"], 0)
    assert "cancelled" in aliquot("study", "status", "watched", "--watch", "--home", away.home).out


@pytest.mark.full
def test_of_two_curators_who_revoke_each_other_at_once_one_remains(tmp_path, postgres_url, monkeypatch):
    both_let_in, revoke = threading.Barrier(2, timeout=30), members.revoke
    monkeypatch.setattr(members, "revoke", lambda *given: (both_let_in.wait(), revoke(*given)))
    with running_hub(tmp_path, database=postgres_url) as hub, ThreadPoolExecutor(2) as pool:
        one, other = (Curator(hub.member(name, "curator").home) for name in ("one", "other"))
        tries = [pool.submit(one.revoke, "other"), pool.submit(other.revoke, "one")]
        assert sum(each.exception() is None for each in tries) == 1
        assert {standing(Curator(hub.home), name) for name in ("one", "other")} == {"active", "revoked"}
