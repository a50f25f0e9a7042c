"""A study that is proposed first, with sites played by hand over real TLS."""

import dataclasses
import datetime as dt
import json

import pytest
import tomli_w

from aliquot.clock import utc_now
from aliquot.errors import AliquotError
from aliquot.release.follow_ups import line_of, open_follow_up
from aliquot.samplers import sampler_for
from aliquot.wire.proposals import terms_digest
from aliquot.wire.times import duration, timestamp
from aliquot.wire.v1 import curator_pb2, review_pb2_grpc, site_pb2
from aliquot_server import backup, releases
from aliquot_server.curator import Curator
from aliquot_server.store import cancelling, follow_ups, studies
from support.cli import aliquot
from support.coordinator import refused, running_hub, served, wait_for
from support.follow_ups import SHARE, Trial
from support.proposals import cancel, open_proposed, propose, rehearsing, settle, shift, stances
from support.studies import constant_rows, mixed_study, simple_study

STUDY = simple_study()
AMENDED = simple_study(epsilon=0.5)
HOUR, DAY = dt.timedelta(hours=1), dt.timedelta(days=1)


@pytest.fixture(params=["sqlite", pytest.param("postgres", marks=pytest.mark.full)])
def database(request):
    return request.getfixturevalue("postgres_url") if request.param == "postgres" else None


@pytest.fixture
def one_hub(tmp_path):
    """For what does not depend on the database."""
    with running_hub(tmp_path) as hub:
        yield hub


def test_nobody_draws_until_the_curator_has_opened_it_and_the_quorum_has_approved(hub):
    a, b, c = rehearsing(hub, "a", "b", "c")
    propose(hub, STUDY, quorum=2, purpose="Plan a trial", access="listed")
    shown = a.site.FetchProposal(site_pb2.FetchProposalRequest(study_digest=STUDY.digest))
    assert (shown.study, shown.terms.purpose, shown.terms.access) == (
        STUDY.to_bytes(),
        "Plan a trial",
        "listed",
    )
    assert a.poll().proposals[0].terms_digest == terms_digest(shown.terms)
    a.approve(STUDY)
    b.approve(STUDY)
    assert settle(hub).state == "proposed"
    assert not a.offers()
    with refused("NOT_FOUND", "No such study and round"):
        a.fetch(STUDY)

    b.say(STUDY, reason=site_pb2.REASON_AWAITING_APPROVAL)
    open_proposed(hub, STUDY.name)
    assert settle(hub).state == "approving"
    assert not a.offers()
    assert a.poll().proposals[0].answered.approved

    c.approve(STUDY)
    wait_for(a.offers)
    assert not a.poll().proposals
    a.upload(STUDY, constant_rows(1))
    c.upload(STUDY, constant_rows(2))
    b.reply(STUDY, site_pb2.REASON_REJECTED)
    status = hub.ended(STUDY.name)
    assert (status.state, status.access, list(status.paid)) == ("released", "listed", ["a", "c"])


def test_an_amendment_needs_new_approvals_and_keeps_the_other_terms(hub):
    a, b = rehearsing(hub, "a", "b")
    propose(hub, STUDY, sites=["a"], purpose="Plan a trial")
    a.approve(STUDY)
    assert propose(hub, STUDY, review=True).rehearsal.approved == 1

    seen = a.poll().proposals[0].terms_digest
    assert propose(hub, STUDY, access="public").rehearsal.approved == 0
    assert not a.poll().proposals[0].HasField("answered")
    with refused("FAILED_PRECONDITION", "terms have changed"):
        a.say(STUDY, seen, approved=True)
    a.approve(STUDY)

    status = hub.open(AMENDED)
    assert (status.purpose, status.access, stances(status)) == ("Plan a trial", "public", {"a": "unanswered"})
    assert settle(hub).state == "approving"
    poll = a.poll()
    assert [each.study_digest for each in poll.proposals] == [AMENDED.digest]
    assert [(each.study_digest, each.kind) for each in poll.endings] == [
        (STUDY.digest, site_pb2.ENDING_KIND_SUPERSEDED)
    ]
    assert not b.poll().proposals
    assert not b.poll().endings
    with refused("NOT_FOUND", "No such study is proposed"):
        b.say(AMENDED, seen, approved=True)
    with refused("FAILED_PRECONDITION", "amended meanwhile"):
        open_proposed(hub, STUDY.name, digest=STUDY.digest)

    a.approve(AMENDED)
    assert settle(hub).state == "open"
    with refused("ALREADY_EXISTS", "aliquot study cancel"):
        propose(hub, STUDY)


def test_an_amendment_by_command_clears_only_what_it_names(one_hub, tmp_path):
    rehearsing(one_hub, "a", "b")
    (file := tmp_path / "study.toml").write_text(
        tomli_w.dumps(STUDY.model_dump(mode="json", exclude_defaults=True))
    )

    def amended(*options):
        assert aliquot("study", "propose", file, *options, "--home", one_hub.home).code == 0
        with one_hub.coordinator.database.read() as connection:
            terms = studies.terms_of(connection, studies.named(connection, STUDY.name))
        return terms.sites, terms.review, terms.purpose

    assert amended("--site", "a", "--review", "--purpose", "Plan") == (("a",), True, "Plan")
    assert amended("--no-review") == (("a",), False, "Plan")
    assert amended("--all-sites", "--review") == ((), True, "Plan")
    assert amended("--purpose", "") == ((), True, "")


def test_texts_are_not_lost_on_a_coordinator_that_does_not_know_them(tmp_path, monkeypatch):
    monkeypatch.setattr(review_pb2_grpc, "add_ReviewServiceServicer_to_server", lambda *_: None)
    with running_hub(tmp_path) as hub:
        curator = Curator(hub.home)
        with pytest.raises(AliquotError, match="too old for --purpose, --cohort, --terms"):
            curator.open(STUDY, terms="No resale")
        with pytest.raises(AliquotError, match="quorum must be a whole number"):
            curator.open(STUDY, quorum="2")
        assert not curator.studies()
        assert curator.open(STUDY).state == "open"


def test_access_that_is_changed_by_command_voids_approvals(one_hub):
    (a,) = rehearsing(one_hub, "a")
    propose(one_hub, STUDY)
    a.approve(STUDY)
    assert aliquot("release", "access", STUDY.name, "public", "--home", one_hub.home).code == 0
    open_proposed(one_hub, STUDY.name)
    assert settle(one_hub).state == "approving"


def test_status_names_the_missing_columns_and_forecasts_from_the_typed_sizes(one_hub):
    a, b, c, _ = rehearsing(one_hub, "a", "b", "c", "d")
    study = mixed_study()
    propose(one_hub, study, quorum=2)
    a.approve(study, rough_size=5_000)
    b.say(study, reason=site_pb2.REASON_MISSING_COLUMNS, missing_columns=[2, 5], rough_size=70_000)
    c.say(study, reason=site_pb2.REASON_AWAITING_APPROVAL, rough_size=800)
    out = aliquot("study", "status", "wards", "--home", one_hub.home).out
    forecast = sampler_for(study).forecast(study, [5_000, 800])
    for text in (
        "wards is proposed: 1 of 4 sites approved, for a quorum of 2",
        "the table lacks the columns 'creatinine', 'died'",
        "b: Correct or drop the column",
        f"{forecast.rows:,} rows, worth {forecast.effective_rows:,} effective rows",
        "aliquot plan STUDY --rows 5000 --rows 800",
    ):
        assert text in out
    assert "proposed: 1 of 4 sites approved" in aliquot("study", "list", "--home", one_hub.home).out


def test_malformed_answers_and_terms_are_refused(one_hub):
    (a,) = rehearsing(one_hub, "a")
    propose(one_hub, STUDY)
    lacks = site_pb2.REASON_MISSING_COLUMNS
    for answer, message in [
        ({}, "either an approval"),
        ({"approved": True, "reason": lacks}, "either an approval"),
        ({"reason": 999}, "known reason"),
        ({"reason": lacks, "missing_columns": [0]}, "from 1 to 1"),
        ({"reason": lacks, "missing_columns": [2]}, "from 1 to 1"),
        ({"reason": lacks, "missing_columns": [1, 1]}, "rising order"),
        ({"approved": True, "missing_columns": [1]}, "cannot approve"),
        ({"approved": True, "rough_size": 2**32 - 1}, "rough size"),
        ({"approved": True, "approved_until": {"seconds": 2**60}}, "valid time"),
    ]:
        with refused("INVALID_ARGUMENT", message):
            a.say(STUDY, **answer)
    for purpose in ("x" * 2_001, "a\0b", "a\x1b[2J"):
        with refused("INVALID_ARGUMENT", "printable characters"):
            propose(one_hub, STUDY, purpose=purpose)
    with refused("FAILED_PRECONDITION", "no round to close"):
        one_hub.curator.CloseStudy(curator_pb2.CloseStudyRequest(name=STUDY.name))
    one_hub.curator.AdmitSite(curator_pb2.AdmitSiteRequest(name=STUDY.name, site="a"))
    assert not a.offers()
    assert stances(one_hub.status(STUDY.name)) == {"a": "unanswered"}


def test_an_approval_counts_neither_once_expired_nor_once_the_site_has_paid_elsewhere(hub):
    a, b = rehearsing(hub, "a", "b")
    other = simple_study("other")
    propose(hub, STUDY, quorum=2)
    a.approve(STUDY, approved_until=timestamp(utc_now() - HOUR))
    b.approve(STUDY, approved_until=timestamp(utc_now() + DAY))
    hub.open(other)
    b.upload(other, constant_rows(1))
    assert stances(open_proposed(hub, STUDY.name)) == {"a": "lapsed", "b": "lapsed"}
    assert not b.poll().proposals[0].HasField("answered")
    a.approve(STUDY)
    assert settle(hub).state == "approving"
    b.approve(STUDY)
    assert settle(hub).state == "open"


def test_the_others_are_not_asked_while_a_site_that_backed_out_costs_the_quorum(hub):
    a, b, c = sites = rehearsing(hub, "a", "b", "c")
    propose(hub, STUDY, quorum=3)
    for site in sites:
        site.approve(STUDY)
    open_proposed(hub, STUDY.name)
    wait_for(a.offers)
    a.upload(STUDY, constant_rows(1))
    b.reply(STUDY, site_pb2.REASON_BUDGET)
    assert stances(settle(hub)) == {"a": "paid", "b": "refused", "c": "approved"}
    assert not b.offers()
    assert not c.offers()

    b.approve(STUDY)
    assert settle(hub).state == "open"
    # A refusal that no proposal foresees is not undone by the same approval again.
    b.reply(STUDY, site_pb2.REASON_TOO_FEW_ROWS)
    b.say(STUDY, b.offers()[0].terms_digest, approved=True)
    assert settle(hub).state == "approving"
    assert not c.offers()
    assert b.offers()
    b.upload(STUDY, constant_rows(2))
    wait_for(c.offers)
    c.upload(STUDY, constant_rows(3))
    assert hub.ended(STUDY.name).version == 1


def test_too_few_approvals_by_the_deadline_cost_nothing_and_the_study_stays_gated(one_hub):
    a, _ = rehearsing(one_hub, "a", "b")
    propose(one_hub, STUDY, quorum=2)
    a.approve(STUDY)
    shift(one_hub, 30 * DAY)
    assert settle(one_hub).state == "proposed"
    open_proposed(one_hub, STUDY.name)
    shift(one_hub, 8 * DAY)
    assert "No site was asked to draw" in one_hub.ended(STUDY.name).problem
    status = one_hub.open(STUDY)
    assert (status.state, status.quorum) == ("approving", 2)


def test_a_released_site_is_counted_in_and_asked_last(hub):
    a, b = rehearsing(hub, "a", "b")
    old = hub.member("old")
    old.offers()
    assert stances(propose(hub, STUDY, quorum=3))["old"] == "counted in"
    open_proposed(hub, STUDY.name)
    a.approve(STUDY)
    assert settle(hub).state == "approving"
    b.approve(STUDY)
    wait_for(a.offers)
    a.upload(STUDY, constant_rows(1))
    assert "asked last" in settle(hub).answers[-1].reason
    assert not old.offers()
    b.upload(STUDY, constant_rows(2))
    wait_for(old.offers)

    # It can take back a refusal only through an offer.
    old.reply(STUDY, site_pb2.REASON_NO_SUCH_TABLE)
    assert settle(hub).state == "approving"
    assert old.offers()
    old.upload(STUDY, constant_rows(3))
    assert list(hub.ended(STUDY.name).paid) == ["a", "b", "old"]


def test_a_silent_site_keeps_a_released_one_waiting_only_until_half_time(one_hub):
    rehearsing(one_hub, "a")
    old = one_hub.member("old")
    old.offers()
    propose(one_hub, STUDY)
    open_proposed(one_hub, STUDY.name)
    settle(one_hub)
    assert not old.offers()
    shift(one_hub, 4 * DAY)
    assert settle(one_hub).deadline.ToDatetime(dt.UTC) > utc_now() + 6 * DAY
    assert old.offers()


@pytest.mark.parametrize(("proposed", "invited", "phase"), [(1, 2, "review"), (1, 1, "done"), (0, 2, "done")])
def test_a_release_from_one_site_of_several_is_held_if_it_was_proposed(one_hub, proposed, invited, phase):
    a, *others = rehearsing(one_hub, *"ab"[:invited])
    if proposed:
        propose(one_hub, STUDY)
        a.approve(STUDY)
    one_hub.open(STUDY)
    wait_for(a.offers)
    a.upload(STUDY, constant_rows(1))
    for site in others:
        site.reply(STUDY, site_pb2.REASON_REJECTED)
    status = one_hub.ended(STUDY.name)
    assert (status.phase, "Only one of the 2" in status.problem) == (phase, phase == "review")
    one_hub.curator.CloseStudy(curator_pb2.CloseStudyRequest(name=STUDY.name))
    status = one_hub.ended(STUDY.name)
    assert (status.version, status.problem) == (1, "")


def test_cancelling_says_who_paid_keeps_a_late_sample_and_frees_the_name(hub):
    a, b = rehearsing(hub, "a", "b")
    hub.open(STUDY)
    a.upload(STUDY, constant_rows(1))
    in_flight = b.package(STUDY, constant_rows(2))
    out = aliquot("study", "cancel", STUDY.name, "--home", hub.home).out
    assert "heights is cancelled" in out
    assert "Already paid: a." in out
    assert not b.offers()
    assert b.poll().endings[0].kind == site_pb2.ENDING_KIND_CANCELLED
    b.send(in_flight)
    status = settle(hub)
    assert (status.state, status.phase, list(status.paid)) == ("cancelled", "failed", ["a", "b"])

    propose(hub, AMENDED)
    assert "before any site was asked" in cancel(hub, STUDY.name).problem
    hub.open(STUDY)
    assert hub.ended(STUDY.name).version == 1
    assert [each.study_digest for each in b.poll().endings] == [AMENDED.digest]
    with refused("FAILED_PRECONDITION", "release withdraw"):
        cancel(hub, STUDY.name)


def test_a_release_in_the_making_is_dropped_by_a_cancel(hub, monkeypatch, tmp_path):
    build, built = releases.build_release, []

    def cancel_meanwhile(*given, **named):
        with hub.coordinator.database.write() as connection:
            cancelling.cancel(connection, STUDY.name, "curator")
        built.append(build(*given, **named))
        return built[0]

    monkeypatch.setattr(releases, "build_release", cancel_meanwhile)
    a = hub.member("a")
    hub.open(STUDY)
    a.upload(STUDY, constant_rows(1))
    wait_for(lambda: built)
    monkeypatch.undo()
    # A replica closes one study at a time, so this one's release comes after that attempt has ended.
    hub.open(later := simple_study("later"))
    a.upload(later, constant_rows(1))
    assert hub.ended("later").version == 1
    assert (hub.status(STUDY.name).state, hub.status(STUDY.name).version) == ("cancelled", 0)


@pytest.mark.full
def test_a_cancelled_follow_up_leaves_the_release_alone_and_can_be_opened_again(one_hub):
    trial = Trial.released(one_hub, access="public")
    name = trial.accepted(SHARE)
    assert trial.sites["south"].offers()[0].request.terms.access == "public"
    trial.send(name, 1, ["north"])
    assert trial.run("cancel", name).json["paid"] == ["north"]
    assert not trial.sites["south"].offers()
    assert (
        "Follow-up 1 of 'trial' was cancelled"
        in aliquot("study", "questions", "trial", "--home", one_hub.home).out
    )
    with one_hub.coordinator.database.read() as connection:
        first = studies.named(connection, "trial")
        (cancelled,) = follow_ups.of_study(connection, first.id)
        line = line_of(cancelled, follow_ups.definition_of(connection, cancelled))
    assert json.loads(line)["state"] == "failed"
    assert open_follow_up(line, studies.parse_definition(first.definition), first.digest).state == "cancelled"
    assert one_hub.status("trial").version == 1
    assert trial.run("accept", "trial", 1).json["state"] == "open"
    trial.send(name, 1, ["south"])
    trial.send(name, 2)
    assert one_hub.ended(name).version == 2
    assert "withdraws a version of 'trial'" in trial.run("cancel", name).err


def test_a_backup_keeps_a_proposal_and_its_answers(tmp_path, database):
    with running_hub(tmp_path) as hub:
        (a,) = rehearsing(hub, "a")
        propose(hub, STUDY, purpose="Plan a trial")
        a.approve(STUDY, rough_size=900)
        before = hub.status(STUDY.name)
        backup.back_up(hub.coordinator, tmp_path / "backup")
    with served(backup.restore(tmp_path / "backup", tmp_path / "restored", database)) as hub:
        assert hub.status(STUDY.name) == before
        open_proposed(hub, STUDY.name)
        assert wait_for(dataclasses.replace(a, channel=hub.connect(a.identity)).offers)


def test_a_round_waits_for_a_site_that_calls_seldom_and_for_no_other(hub):
    a, nightly, _ = rehearsing(hub, "a", "nightly", "gone")
    nightly.calls_every = 86_400
    nightly.poll()
    hub.open(STUDY, deadline=duration(HOUR))
    a.upload(STUDY, constant_rows(1))
    shift(hub, DAY)
    status = settle(hub)
    assert [(each.site, each.until) for each in status.waits] == [("nightly", status.deadline)]
    assert nightly.offers()[0].request.deadline == status.deadline
    assert "nightly calls every 24 h" in aliquot("study", "status", STUDY.name, "--home", hub.home).out
    nightly.upload(STUDY, constant_rows(2))
    assert list(hub.ended(STUDY.name).paid) == ["a", "nightly"]


@pytest.mark.parametrize("ending", ["limit", "close"])
def test_the_wait_for_a_site_is_bounded(one_hub, ending):
    a, rare = rehearsing(one_hub, "a", "rare")
    rare.calls_every = 2**32 - 1
    rare.poll()
    one_hub.open(STUDY, deadline=duration(HOUR))
    a.upload(STUDY, constant_rows(1))
    shift(one_hub, 8 * DAY)
    assert settle(one_hub).phase == "collecting"
    if ending == "close":
        one_hub.curator.CloseStudy(curator_pb2.CloseStudyRequest(name=STUDY.name))
    else:
        shift(one_hub, DAY)
    assert one_hub.ended(STUDY.name).version == 1


def test_a_later_round_waits_anew(one_hub):
    (nightly,) = rehearsing(one_hub, "nightly")
    nightly.calls_every = 86_400
    study = mixed_study(columns=[{"name": "died", "type": "boolean"}, {"name": "old", "type": "boolean"}])
    one_hub.open(study)
    shift(one_hub, 3 * DAY, study.name)
    nightly.answer(study, constant_rows(1, 400).repeat(2, axis=1))
    wait_for(lambda: one_hub.status(study.name).round == 2)
    shift(one_hub, DAY, study.name)
    assert settle(one_hub, study.name).phase == "collecting"
    assert [offer.round for offer in nightly.offers()] == [2]


def test_stored_terms_are_those_given(one_hub):
    rehearsing(one_hub, "a", "b")
    propose(one_hub, STUDY, sites=["b", "a"], quorum=2, deadline=duration(HOUR / 2), review=True)
    open_proposed(one_hub, STUDY.name, changes=curator_pb2.OpenStudyRequest(quorum=1))
    with one_hub.coordinator.database.read() as connection:
        terms = studies.terms_of(connection, studies.named(connection, STUDY.name))
    assert terms == studies.Terms(("a", "b"), 1, HOUR / 2, HOUR / 2, review=True)
