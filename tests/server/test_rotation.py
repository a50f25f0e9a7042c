"""Replacing the CA while members, releases, replicas and backups go on."""

import datetime as dt
import json
import shutil
from dataclasses import replace

import grpc
import numpy as np
import pytest

from aliquot.clock import utc_now
from aliquot.errors import AliquotError, CoordinatorError
from aliquot.release.manifest import ReleaseError
from aliquot.release.verification import verify_release
from aliquot.wire import certificates
from aliquot.wire.certificates import Role, fingerprint
from aliquot.wire.enrolment import connect, join
from aliquot.wire.identity import Identity
from aliquot.wire.lineage import Lineage, Rotation, authorities_with
from aliquot.wire.v1 import membership_pb2, membership_pb2_grpc
from aliquot_client.researcher.fetch import save
from aliquot_client.researcher.over_grpc import request_token
from aliquot_server import backup, rotation
from aliquot_server.authority import Authority
from aliquot_server.home import CoordinatorHome
from support.cli import aliquot
from support.coordinator import new_coordinator, refused, running_hub, served, wait_for
from support.released import install_released
from support.site import Site, small_study, write_ward

DAY = dt.timedelta(days=1)
TABLE = np.tile([30.0, 0, 1], (100, 1))


@pytest.fixture
def hub(tmp_path):
    with running_hub(tmp_path) as running:
        yield running


def ca(hub, *arguments):
    """Run a command, and take up its result as the coordinator's next chore would."""
    result = aliquot("server", "ca", *arguments, "--home", hub.home, "--json").json
    hub.coordinator.refresh_local_curator()
    return result


def not_moved(hub):
    return {each["name"] for each in ca(hub, "status")["not_moved"]}


def ca_of(home):
    return fingerprint(Identity.load(home).authority)


def call(home):
    with connect(home):
        return ca_of(home)


def renew_as_released(member):
    request = membership_pb2.RenewRequest(
        certificate_request=certificates.certificate_request(member.identity.key)
    )
    return membership_pb2_grpc.MemberServiceStub(member.channel).Renew(request, timeout=30).certificate


def test_members_move_by_themselves_and_status_lists_the_rest(hub, tmp_path):
    members = {name: hub.member(name) for name in ("daemon", "offline", "revoked")}
    reader, unused = hub.member("reader", "researcher"), hub.invite("late")
    hub.coordinator.revoke("revoked")
    old, new = (each["fingerprint"] for each in ca(hub, "rotate")["authorities"])
    assert (old, not_moved(hub)) == (ca_of(reader.home), {"daemon", "offline", "reader"})
    assert "under way" in aliquot("server", "ca", "rotate", "--home", hub.home).err

    assert aliquot("site", "run", "--once", "--home", members["daemon"].home).code == 0
    assert ca_of(members["daemon"].home) == call(reader.home) == ca_of(hub.home) == new
    assert not_moved(hub) == {"offline"}
    assert "--force" in aliquot("server", "ca", "finish", "--home", hub.home).err

    old_key = certificates.key_pem(hub.coordinator.authority.key)
    assert [each["state"] for each in ca(hub, "finish", "--force")["authorities"]] == ["retired", "in use"]
    assert old_key not in (hub.home / "authority" / "key.pem").read_bytes()
    newest = ca(hub, "rotate")["authorities"][-1]["fingerprint"]
    assert aliquot("diagnose", "--home", members["offline"].home).code == 0
    assert call(members["offline"].home) == fingerprint(join(unused, tmp_path / "late").authority) == newest
    with pytest.raises(CoordinatorError, match="revoked"):
        call(members["revoked"].home)
    assert fingerprint(join(hub.invite("revoked"), members["revoked"].home).authority) == newest


def test_releases_from_before_during_and_after_verify(hub, tmp_path):
    north, south, reader = hub.member("north"), hub.member("south"), hub.member("reader", "researcher")
    studies = [small_study(name) for name in ("before", "during", "after")]
    tokens = [request_token(reader.home, DAY).token]
    for study in studies:
        hub.open(study)
        north.answer(study, TABLE)
    south.answer(studies[0], TABLE)
    hub.ended("before")
    old, new = (each["fingerprint"] for each in ca(hub, "rotate")["authorities"])
    call(south.home)
    south = replace(south, channel=hub.connect(Identity.load(south.home)))
    south.answer(studies[1], TABLE)
    hub.ended("during")
    ca(hub, "finish", "--force")
    south.answer(studies[2], TABLE)
    hub.ended("after")
    tokens.append(request_token(reader.home, DAY).token)

    path = tmp_path / "release.zip"
    for name, signer, other in (("before", old, new), ("during", old, new), ("after", new, old)):
        for route in ({"home": reader.home}, *({"token": token} for token in tokens)):
            assert save(name, path, **route).fingerprint == signer
            with pytest.raises(ReleaseError, match="another CA"):
                save(name, path, **route, fingerprint=other)
        assert verify_release(path, signer).signed_receipts == 2


def test_the_old_key_admits_nobody_new(hub):
    north, stolen = hub.member("north"), hub.coordinator.authority
    ca(hub, "rotate")
    key = certificates.new_key()
    forged = replace(
        north.identity, key=key, certificate=stolen.issue_member(key.public_key(), "north", Role.SITE, DAY)
    )
    with refused("UNAUTHENTICATED", "another key"):
        replace(north, channel=hub.connect(forged)).offers()
    authority = hub.coordinator.authority
    hub.coordinator.authority = authority.succeeded(utc_now() - dt.timedelta(seconds=1))
    hub.coordinator.authority.save(hub.home)
    with pytest.raises(grpc.RpcError) as caught:
        replace(north, channel=hub.connect(north.identity)).offers()
    assert caught.value.code() == grpc.StatusCode.UNAVAILABLE


def test_a_member_that_cannot_move_renews_until_the_finish(hub):
    north = hub.member("north")
    ca(hub, "rotate")
    renewed = certificates.x509.load_pem_x509_certificate(renew_as_released(north))
    assert certificates.is_issued_by(renewed, north.identity.authority)
    assert not_moved(hub) == {"north"}
    ca(hub, "finish", "--force")
    with refused("FAILED_PRECONDITION", "Upgrade Aliquot before"):
        renew_as_released(north)
    assert replace(north, channel=hub.connect(north.identity)).offers() == []


def test_only_the_ca_itself_can_name_a_successor():
    real, other = Authority.create(), Authority.create().with_successor()
    known, rotated = fingerprint(real.certificate), real.with_successor()
    (true,), (false,) = rotated.rotations, other.rotations
    assert authorities_with(known, rotated.lineage.to_pem()) == [real.certificate, true.authority]
    as_member = real.issue_member(true.authority.public_key(), "north", Role.SITE, DAY)
    for forged in (
        other.lineage,
        Lineage(real.certificate, (false,)),
        Lineage(real.certificate, (Rotation(true.forward, false.back, false.authority),)),
        Lineage(real.certificate, (replace(true, forward=as_member),)),
        Lineage(real.certificate, (replace(true, back=true.forward),)),
    ):
        assert authorities_with(known, forged.to_pem()) == []
    assert authorities_with(known, rotated.lineage.to_pem()[:-700]) == authorities_with(known, b"") == []


def test_a_replica_with_an_earlier_copy_says_so(tmp_path, postgres_url):
    first = new_coordinator(tmp_path / "first", database=postgres_url)
    second = CoordinatorHome.open(shutil.copytree(first.home, tmp_path / "second"))
    for step in (rotation.start, rotation.finish):
        step(first)
        for attempt in (second.refresh_local_curator, lambda: rotation.start(second)):
            with pytest.raises(AliquotError, match="earlier copy"):
                attempt()
        shutil.copytree(first.home / "authority", second.home / "authority", dirs_exist_ok=True)
        second.refresh_local_curator()
        assert second.authority.public_file == first.authority.public_file
    first.database.close()
    second.database.close()


@pytest.mark.full
def test_a_running_coordinator_with_a_passphrase_rotates_and_is_restored(tmp_path, monkeypatch):
    monkeypatch.setenv("ALIQUOT_PASSPHRASE", secret := "correct horse battery")
    coordinator = new_coordinator(tmp_path / "hub")
    coordinator.authority = coordinator.authority.with_passphrase(secret)
    coordinator.authority.save(coordinator.home)
    with served(coordinator) as hub:
        moved, offline = hub.member("moved"), hub.member("offline")
        assert aliquot("server", "ca", "rotate", "--home", hub.home).code == 0
        new = wait_for(lambda: coordinator.authority.announcement)
        assert call(moved.home) == new
        assert b"PRIVATE KEY" not in (hub.home / "authority" / "key.pem").read_bytes()
        backup.back_up(coordinator, tmp_path / "backup", secret)
    with served(backup.restore(tmp_path / "backup", tmp_path / "restored", None, lambda: secret)) as hub:
        assert not_moved(hub) == {"offline"}
        assert call(moved.home) == call(offline.home) == new
        assert not ca(hub, "finish")["rotating"]


@pytest.mark.full
def test_the_released_code_works_through_a_rotation_and_moves_once_upgraded(hub, tmp_path):
    (tmp_path / "released").mkdir()
    released, north = (
        install_released(tmp_path / "released"),
        Site(tmp_path / "north", write_ward(tmp_path / "w.csv")),
    )
    ca(hub, "rotate")
    home, archive = ("--home", north.home), tmp_path / "release.zip"
    released("site", "join", hub.invite("north").encode(), *home)
    policy = ("--epsilon", 3, "--delta", 1e-5, "--auto-approve", "--may-name", "--reply-after", 0.1)
    released("site", "add-table", "ward", north.file, *policy, *home)
    new = ca(hub, "finish", "--force")["authorities"][-1]["fingerprint"]
    hub.open(small_study())
    released("site", "run", "--once", *home)
    assert hub.ended("stroke").state == "released"
    save("stroke", archive, hub.home)
    assert json.loads(released("verify", archive, "--fingerprint", new, "--json").out)["signed_receipts"] == 1
    assert not_moved(hub) == {"north"}
    north.once()
    assert (ca_of(north.home), not_moved(hub), north.spent()) == (new, set(), 1)
