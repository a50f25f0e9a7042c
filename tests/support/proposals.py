"""Proposing a study at a hub, and sites played by hand that can answer a proposal."""

from dataclasses import dataclass

from aliquot.wire.v1 import curator_pb2, site_pb2
from aliquot_server.store import approvals, rounds, studies
from support.coordinator import PlayedMember, wait_for


@dataclass
class RehearsingSite(PlayedMember):
    calls_every: int = 0

    def poll(self):
        software = site_pb2.Software(minor=2, answers_proposals=True)
        request = site_pb2.PollRequest(software=software, calls_every_seconds=self.calls_every)
        return self.site.Poll(request, timeout=30)

    def offers(self):
        return list(self.poll().offers)

    def say(self, study, terms_digest=None, **answer):
        if terms_digest is None:
            (terms_digest,) = (
                p.terms_digest for p in self.poll().proposals if p.study_digest == study.digest
            )
        request = site_pb2.AnswerProposalRequest(
            study_digest=study.digest, terms_digest=terms_digest, answer=answer
        )
        self.site.AnswerProposal(request, timeout=30)

    def approve(self, study, **answer):
        self.say(study, approved=True, **answer)


def rehearsing(hub, *names):
    sites = [RehearsingSite(**vars(hub.member(name))) for name in names]
    for site in sites:
        site.poll()
    return sites


def propose(hub, study, **terms):
    opening = curator_pb2.OpenStudyRequest(study=study.to_bytes(), **terms)
    return hub.curator.ProposeStudy(curator_pb2.ProposeStudyRequest(opening=opening), timeout=30).status


def open_proposed(hub, name, **fields):
    request = curator_pb2.OpenProposedStudyRequest(name=name, **fields)
    return hub.curator.OpenProposedStudy(request, timeout=30).status


def cancel(hub, name):
    return hub.curator.CancelStudy(curator_pb2.CancelStudyRequest(name=name), timeout=30).status


def stances(status):
    return {each.site: each.state for each in status.rehearsal.answers}


def settle(hub, name="heights"):
    """The status once the scheduler has no step left to take."""

    def is_idle():
        with hub.coordinator.database.snapshot() as connection:
            return not approvals.ready_to_move(connection) and not rounds.ready_to_end(connection)

    wait_for(is_idle)
    return hub.status(name)


def shift(hub, span, name="heights"):
    """As if this much time had passed for the study."""
    with hub.coordinator.database.write() as connection:
        study = studies.named(connection, name, lock=True)
        times = {key: getattr(study, key) for key in ("deadline", "waits_from", "approved_at")}
        rounds.update_study(connection, study.id, **{key: at and at - span for key, at in times.items()})
