"""Answering a coordinator's proposals, none of which is trusted. Nothing here opens a table or spends."""

import json
import logging
from collections.abc import Collection

import grpc

from aliquot.logs import log_event
from aliquot.wire.compatibility import reason_for
from aliquot.wire.proposals import MAX_PROPOSALS
from aliquot.wire.v1 import site_pb2
from aliquot_client import proposals
from aliquot_client.authorisation import Outcome, refusal
from aliquot_client.connection import CoordinatorConnection
from aliquot_client.daemon import offers
from aliquot_client.daemon.sending import ends_connection
from aliquot_client.daemon.signals_and_retries import Retries, RoundKey, heed_stop
from aliquot_client.ledger import Ledger, audit, requests
from aliquot_client.ledger.requests import Request
from aliquot_client.proposals import Answer

_ENDINGS = {site_pb2.ENDING_KIND_CANCELLED: "cancelled", site_pb2.ENDING_KIND_SUPERSEDED: "superseded"}


def well_formed(response: site_pb2.PollResponse, offered: Collection[str]) -> list[site_pb2.Proposal]:
    """A study that is also `offered` is answered as an offer alone."""
    distinct = {each.study_digest: each for each in response.proposals[:MAX_PROPOSALS]}
    return [each for digest, each in distinct.items() if offers.is_digest(digest) and digest not in offered]


def endings_of(response: site_pb2.PollResponse) -> dict[str, str]:
    return {
        each.study_digest: _ENDINGS.get(each.kind, "cancelled") for each in response.endings[:MAX_PROPOSALS]
    }


def key_of(proposal: site_pb2.Proposal) -> RoundKey:
    """No study has a round 0."""
    return proposal.study_digest, 0


class ProposalHandler:
    def __init__(self, ledger: Ledger, link: CoordinatorConnection, retries: Retries) -> None:
        self._ledger, self._connection, self._retries = ledger, link, retries

    def answer(self, proposed: Collection[site_pb2.Proposal]) -> set[str]:
        """Returns the digests of those that the curator has opened and the site has just approved."""
        approved = set()
        for proposal in proposed:
            heed_stop()
            if not self._retries.take_if_due(key_of(proposal)):
                continue
            try:
                if self._answer(proposal):
                    approved.add(proposal.study_digest)
            except grpc.RpcError as error:
                if ends_connection(error):
                    raise
                self._retries.postpone(key_of(proposal))
                code = error.code().name
                log_event("call_refused", logging.WARNING, study_digest=proposal.study_digest, code=code)
        return approved

    def _answer(self, proposal: site_pb2.Proposal) -> bool:
        digest, refused = proposal.study_digest, None
        request = requests.find(self._ledger, digest)
        is_held = request is not None and request.content is not None
        if not is_held and not offers.has_room(self._ledger, is_new=request is None):
            self._send(proposal, proposal.terms_digest, Answer(refusal(site_pb2.REASON_POLICY, "")), 0)
            return False
        if not (
            request and is_held and request.is_proposal and request.terms_digest == proposal.terms_digest
        ):
            fetched = self._connection.fetch_proposal(digest)
            if not is_held and (
                refused := offers.take_in(self._ledger, digest, fetched, fetched.proposed_by)
            ):
                self._retries.postpone(key_of(proposal))
            request = requests.note_terms(self._ledger, digest, offers.terms_of(fetched), is_proposal=True)
        requests.note_deadline(self._ledger, digest, offers.deadline_of(proposal))
        answer = Answer(refused) if refused else proposals.answer_to(self._ledger, request)
        # Other bytes under a valid study's digest must neither mark it as refused nor fill the audit log.
        if not refused or (request.invalid and not request.answer):
            self._record(request, answer)
        is_news = self._send(proposal, request.terms_digest, answer, request.rough_size)
        return is_news and not answer.verdict.reason and proposal.HasField("deadline")

    def _record(self, request: Request, answer: Answer) -> None:
        if answer.guesses:
            proposals.record_guesses(self._ledger, request, answer.guesses)
        verdict = answer.verdict
        said = {
            "answer": offers.name_of(verdict.reason) if verdict.reason else "approved",
            "missing_columns": answer.missing,
            "rough_size": request.rough_size or None,
        }
        if json.dumps(said) == request.answer:
            return
        note = verdict.note if verdict.outcome == Outcome.REFUSED else ""
        with self._ledger.transaction():
            requests.update(self._ledger, request.digest, answer=json.dumps(said), reply_note=note)
            audit.record(self._ledger, "proposal_answered", **request.names, **said)
        log_event("proposal_answered", **request.names, answer=said["answer"])

    def _send(self, proposal: site_pb2.Proposal, terms_digest: str, answer: Answer, rough_size: int) -> bool:
        """False if the coordinator has this answer already."""
        message = site_pb2.ProposalAnswer(
            approved=not answer.verdict.reason,
            reason=reason_for(self._connection.understood, answer.verdict.reason),
            missing_columns=answer.missing,
            rough_size=rough_size,
        )
        if answer.until is not None:
            message.approved_until.FromSeconds(int(answer.until))
        if message == proposal.answered:
            return False
        self._connection.answer_proposal(proposal.study_digest, terms_digest, message)
        return True
