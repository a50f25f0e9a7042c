"""Sites of different releases in one study, and the codes that a refusal carries."""

import datetime as dt
from dataclasses import replace

import grpc
import pytest

from aliquot import __version__
from aliquot.rows import ArrayRows
from aliquot.samplers import Round
from aliquot.samplers.table import TableSampler
from aliquot.wire.causes import Cause, cause_of, why_shut_out
from aliquot.wire.certificates import Role
from aliquot.wire.channel import open_channel
from aliquot.wire.chunks import encode_chunks
from aliquot.wire.compatibility import UNDERSTOOD, own_software, version_of
from aliquot.wire.enrolment import join
from aliquot.wire.receipts import make_receipt, sign_receipt, upload_requests
from aliquot.wire.v1 import site_pb2, site_pb2_grpc
from aliquot_server.store.schema import members
from support.cli import aliquot
from support.coordinator import refused, running_hub, wait_for
from support.later_version import LATER_VERSION, add_later_version
from support.randomness import SeededRandomness
from support.studies import MIXED_COLUMNS, mixed_study, mixed_table

STUDY = mixed_study(columns=[MIXED_COLUMNS[0], MIXED_COLUMNS[-1]])
TABLE = mixed_table(400)[:, [0, -1]]


def offered(member, number, software=None):
    """The round that the member is offered once it has opened. No software is how a released site polls."""
    request = site_pb2.PollRequest(software=software)
    offer = wait_for(lambda: next((o for o in member.site.Poll(request).offers if o.round == number), None))
    return Round(number, offer.request.hints, version_of(offer.request))


def send(member, round, values):
    chunks = list(encode_chunks(STUDY, values))
    sizes = {"rows_in": len(TABLE), "rows_out": len(values), "may_name": True, "per_patient": True}
    receipt = make_receipt(STUDY, round, chunks, **sizes)
    member.send(upload_requests(sign_receipt(receipt, member.identity.key), chunks))


def answer(member, number, software=None):
    round = offered(member, number, software)
    send(member, round, TableSampler().draw(STUDY, ArrayRows(TABLE), SeededRandomness(number), round).values)
    return round


def test_each_site_keeps_the_newest_version_that_it_had_at_its_first_sample(hub, monkeypatch):
    add_later_version(monkeypatch)
    pooled, pool, make_hints = [], TableSampler.pool, TableSampler.make_hints
    hints_made = {}

    def watched_hints(self, study, number, earlier, version):
        # Other evidence, so that the two versions' hints differ.
        earlier = earlier if version == 1 else earlier[:1]
        hints_made[number, version] = make_hints(self, study, number, earlier, version)
        return hints_made[number, version]

    monkeypatch.setattr(TableSampler, "make_hints", watched_hints)
    monkeypatch.setattr(
        TableSampler, "pool", lambda *given: pooled.extend(each.round for each in given[2]) or pool(*given)
    )
    new, old, upgraded = map(hub.member, ("new", "old", "upgraded"))
    hub.open(STUDY)
    ahead = own_software()
    ahead.samplers[0].versions.append(LATER_VERSION + 1)
    rounds = [answer(new, 1, ahead), answer(old, 1), answer(upgraded, 1)]
    rounds += [answer(new, 2, ahead), answer(old, 2), answer(upgraded, 2, own_software())]

    status = hub.ended(STUDY.name)
    assert [each.version for each in rounds] == [LATER_VERSION, 1, 1] * 2
    assert [each.hints for each in rounds] == [hints_made[each.number, each.version] for each in rounds]
    assert rounds[3].hints != rounds[4].hints
    assert (status.state, sorted(map(repr, pooled))) == ("released", sorted(map(repr, rounds)))
    assert [each.sampler_version for each in status.answers] == [LATER_VERSION, 1, 1] * 2
    listed = aliquot("server", "members", "--json", "--home", hub.home).json["members"]
    assert [each["software"] for each in listed] == [None, __version__, "0.1.0", __version__]


def test_a_site_that_has_paid_may_ask_for_its_version_and_one_that_is_downgraded_gets_the_first(
    hub, monkeypatch
):
    add_later_version(monkeypatch)
    site = hub.member("north")
    hub.open(STUDY)
    assert offered(site, 1, own_software()).version == LATER_VERSION
    for asked, given in ((1, 1), (0, LATER_VERSION), (7, LATER_VERSION)):
        request = site_pb2.FetchRequest(study_digest=STUDY.digest, round=1, sampler_version=asked)
        assert site.site.Fetch(request).sampler_version == given
    assert offered(site, 1).version == 1


def test_a_study_keeps_the_versions_that_it_was_first_opened_with(hub, monkeypatch):
    site = hub.member("north")
    hub.open(STUDY)
    site.reply(STUDY, site_pb2.REASON_REJECTED)
    assert hub.ended(STUDY.name).state == "failed"
    add_later_version(monkeypatch)
    hub.open(STUDY)
    round = offered(site, 1, own_software())
    assert round.version < LATER_VERSION
    with refused("INVALID_ARGUMENT", f"not offered under version {LATER_VERSION}"):
        send(site, replace(round, version=LATER_VERSION), TABLE[:5])


def test_a_poll_leaves_no_text_behind_and_every_announced_reason_has_words(tmp_path):
    with running_hub(tmp_path) as hub:
        site, _ = hub.member("north"), hub.member("south")
        software = site_pb2.Software(major=7, samplers=[{"sampler": "Jane Doe", "versions": [1]}])
        assert site.site.Poll(site_pb2.PollRequest(software=software)).understood == UNDERSTOOD
        with hub.coordinator.database.read() as connection:
            row = connection.execute(members.select().where(members.c.name == "north")).one()
        assert (row.software_version, row.sampler_versions) == ("7.0.0", "{}")
        software.samplers[0].versions.extend(range(100))
        with refused("INVALID_ARGUMENT", "64 versions"):
            site.site.Poll(site_pb2.PollRequest(software=software))
        hub.open(STUDY)
        for reason in UNDERSTOOD.reasons[1:]:
            site.reply(STUDY, reason)
            assert hub.status(STUDY.name).answers[0].reason


def test_a_refusal_has_a_code_whatever_the_members_name_and_a_released_coordinators_is_understood(tmp_path):
    def failure(identity):
        with open_channel(identity) as channel, pytest.raises(grpc.RpcError) as caught:
            site_pb2_grpc.SiteServiceStub(channel).Poll(site_pb2.PollRequest(), timeout=30)
        return caught.value

    with running_hub(tmp_path) as hub:
        revoked, rekeyed = hub.member("expired"), hub.member("rekeyed")
        hub.coordinator.revoke("expired")
        join(hub.invite("rekeyed"), tmp_path / "another key")
        (invite,) = hub.coordinator.invite(
            ["revoked"], Role.SITE, dt.timedelta(hours=1), -dt.timedelta(hours=1)
        )
        failures = {
            Cause.REVOKED: failure(revoked.identity),
            Cause.KEY_REPLACED: failure(rekeyed.identity),
            Cause.ACCESS_ENDED: failure(join(invite, tmp_path / "ended")),
            Cause.OTHER: failure(hub.member("reader", "researcher").identity),
        }
    failures[Cause.UNREACHED] = failure(revoked.identity)
    for cause, error in failures.items():
        assert dict(error.trailing_metadata() or ()).get("aliquot-cause", Cause.UNREACHED) == cause
        assert cause_of(error) == cause
        # A released coordinator sends the same sentences and no code.
        error.trailing_metadata = tuple
        assert cause_of(error) == cause
    assert why_shut_out(failures[Cause.REVOKED]) == "The curator has revoked this member."
