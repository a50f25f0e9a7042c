import dataclasses
import datetime as dt
import stat
import time
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest

from aliquot.errors import AliquotError, CoordinatorError
from aliquot.wire import certificates
from aliquot.wire.certificates import Role
from aliquot.wire.channel import explained, open_channel, open_enrolment_channel
from aliquot.wire.enrolment import connect, enrol, join
from aliquot.wire.identity import Identity
from aliquot.wire.v1 import curator_pb2, curator_pb2_grpc, membership_pb2, membership_pb2_grpc, site_pb2
from aliquot_server.authority import Authority
from support.coordinator import refused, running_hub, wait_for
from support.studies import constant_rows, simple_study


def describe(channel):
    return membership_pb2_grpc.MemberServiceStub(channel).Describe(
        membership_pb2.DescribeRequest(), timeout=20
    )


def test_an_invite_fixes_the_name_and_role(hub):
    member = hub.member("St. Mary's, Süd; --", "researcher")
    assert (describe(member.channel).name, member.identity.role) == ("St. Mary's, Süd; --", Role.RESEARCHER)


def test_only_the_owner_can_read_keys_and_state(hub):
    for home in (hub.home, hub.member("north").home):
        secrets = [home, *home.rglob("*.pem"), *home.glob("coordinator.*")]
        assert not [path for path in secrets if stat.S_IMODE(path.stat().st_mode) & 0o077]


def test_no_certificate_another_authoritys_and_plaintext_are_refused(tmp_path):
    with running_hub(tmp_path) as hub:
        north = hub.member("north").identity
        forged = Authority.create().issue_member(north.key.public_key(), "north", Role.SITE, dt.timedelta(1))
        for channel in (
            open_enrolment_channel(north.address, north.authority, None),
            open_channel(dataclasses.replace(north, certificate=forged)),
            grpc.insecure_channel(str(north.address)),
        ):
            with (
                channel,
                pytest.raises(CoordinatorError, match="did not accept this certificate"),
                explained(north.address),
            ):
                describe(channel)


def test_the_enrolment_port_serves_nothing_else(tmp_path):
    with running_hub(tmp_path) as hub:
        invite = hub.invite("north")
        with (
            open_enrolment_channel(invite.enrol_address, invite.authority, None) as channel,
            refused("UNIMPLEMENTED", ""),
        ):
            describe(channel)


def test_an_invite_serves_one_key_even_in_a_race(hub):
    invite, keys = hub.invite("north"), [certificates.new_key() for _ in range(6)]

    def attempt(key):
        try:
            return enrol(invite, key)
        except CoordinatorError as error:
            return str(error)

    with ThreadPoolExecutor(6) as pool:
        results = list(pool.map(attempt, keys))
    (winner,) = [result for result in results if isinstance(result, Identity)]
    assert results.count("This invite has already been used. Ask the curator for a new one.") == 5
    assert enrol(invite, winner.key).certificate == winner.certificate


def test_expired_replaced_and_withdrawn_invites_are_refused(hub):
    (expired,) = hub.coordinator.invite(["a"], Role.SITE, dt.timedelta(seconds=-1))
    replaced, _, withdrawn = hub.invite("b"), hub.invite("b"), hub.invite("c")
    hub.coordinator.revoke("c")
    for invite, message in [(expired, "has expired"), (replaced, "replaced"), (withdrawn, "withdrawn")]:
        with pytest.raises(CoordinatorError, match=message):
            enrol(invite, certificates.new_key())


@pytest.mark.parametrize("role", list(Role))
def test_every_call_checks_the_role(tmp_path, role):
    with running_hub(tmp_path) as hub:
        member = hub.member("someone", role)
        for module, needed in ((site_pb2, Role.SITE), (curator_pb2, Role.CURATOR)):
            (service,) = module.DESCRIPTOR.services_by_name.values()
            for method in service.methods if role != needed else ():
                with refused("PERMISSION_DENIED", f"is a {role}, and this needs the role {needed}"):
                    list(
                        member.channel.stream_stream(f"/{service.full_name}/{method.name}")(
                            iter([b""]), timeout=20
                        )
                    )


def test_revocation_reaches_an_open_connection_and_a_waiting_poll(hub):
    north = hub.member("north")
    cursor = north.site.Poll(site_pb2.PollRequest()).cursor
    waiting = north.site.Poll.future(site_pb2.PollRequest(cursor=cursor, wait_seconds=60))
    hub.coordinator.revoke("north")
    with refused("UNAUTHENTICATED", "revoked 'north'"):
        waiting.result(30)
    with refused("UNAUTHENTICATED", "revoked 'north'"):
        describe(north.channel)


def test_joining_again_keeps_the_member_and_shuts_out_its_old_key(hub):
    study, old, _ = simple_study(), hub.member("north"), hub.member("south")
    hub.open(study)
    old.upload(study, constant_rows(1))
    identity = enrol(hub.invite("north"), certificates.new_key())
    new = dataclasses.replace(old, identity=identity, channel=hub.connect(identity))
    with refused("UNAUTHENTICATED", "another key"):
        old.offers()
    with refused("ALREADY_EXISTS", "different sample"):
        new.upload(study, constant_rows(2))


def test_a_home_and_a_name_each_keep_to_one_member(hub):
    north = hub.member("north")
    with pytest.raises(AliquotError, match="already the site 'north'"):
        join(hub.invite("south"), north.home)
    with pytest.raises(AliquotError, match="already a site"):
        hub.invite("north", "curator")


def test_membership_can_be_given_for_a_time(hub):
    (invite,) = hub.coordinator.invite(
        ["guest"], Role.RESEARCHER, dt.timedelta(1), dt.timedelta(microseconds=1)
    )
    with refused("UNAUTHENTICATED", "access of 'guest' expired"):
        describe(hub.connect(enrol(invite, certificates.new_key())))


def test_certificates_renew_without_a_restart_and_an_expired_one_is_told_how_to_rejoin(tmp_path):
    with running_hub(tmp_path, certificate_days=8 / 86_400) as hub:
        busy, idle = hub.member("busy"), hub.member("idle")
        describe(idle.channel)
        while not idle.identity.has_expired:
            with connect(busy.home):
                time.sleep(0.5)
        # The server's first certificate has expired too by now, so these handshakes need its second.
        with connect(busy.home) as channel:
            assert describe(channel).name == "busy"
        wait_for(lambda: not Identity.load(hub.home).has_expired)
        with connect(hub.home) as channel:
            curator_pb2_grpc.CuratorServiceStub(channel).ListStudies(curator_pb2.ListStudiesRequest())
        with refused("UNAUTHENTICATED", "has expired. Ask the curator for a new invite"):
            describe(idle.channel)
        with pytest.raises(CoordinatorError, match="keeps its ledger"), connect(idle.home):
            pass
        join(hub.invite("idle"), idle.home)
        with connect(idle.home) as channel:
            assert describe(channel).name == "idle"
