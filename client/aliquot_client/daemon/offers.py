"""Answering a coordinator's offers, none of which is trusted."""

import datetime as dt
import logging
import re
import time
from collections.abc import Collection, Sequence

import grpc
from pydantic import ValidationError

from aliquot import limits
from aliquot.errors import AliquotError, HintError, StudyError
from aliquot.logs import log_event, log_failure
from aliquot.release.about import MAX_LENGTHS
from aliquot.safe_text import one_line
from aliquot.samplers import sampler_for
from aliquot.samplers.base import Round
from aliquot.study import Study
from aliquot.wire.compatibility import reason_for, version_of
from aliquot.wire.proposals import MAX_PURPOSE_LENGTH, terms_digest
from aliquot.wire.v1 import site_pb2
from aliquot_client.authorisation import (
    Authorisation,
    Outcome,
    authorise,
    check_permission,
    check_version,
    refusal,
)
from aliquot_client.connection import CoordinatorConnection
from aliquot_client.daemon.drawing import Job
from aliquot_client.daemon.outages import Outages
from aliquot_client.daemon.sending import ends_connection, may_send, send
from aliquot_client.daemon.signals_and_retries import Retries, heed_stop
from aliquot_client.home import FLOOD_NOTE
from aliquot_client.ledger import Ledger, audit, outbox, requests
from aliquot_client.ledger.outbox import OutboxSample, State
from aliquot_client.ledger.requests import Request, Terms

MAX_OFFERS = 1_000
MAX_HELD_REQUESTS = 200
MAX_NEW_REQUESTS_A_DAY = 1_000
_DAY_SECONDS = 86_400
_Fetched = site_pb2.FetchResponse | site_pb2.FetchProposalResponse
# What the coordinator is told of a round that is paid for and will never have a sample.
_WITHOUT_ROWS = {
    State.TOO_FEW_ROWS: site_pb2.REASON_TOO_FEW_ROWS,
    State.DISCARDED: site_pb2.REASON_POLICY,
    State.RECOVERED: site_pb2.REASON_POLICY,
}


def well_formed(offers: Sequence[site_pb2.Offer]) -> list[site_pb2.Offer]:
    distinct = {(offer.study_digest, offer.round): offer for offer in offers[:MAX_OFFERS]}
    return [offer for offer in distinct.values() if is_digest(offer.study_digest)]


def is_digest(text: str) -> bool:
    return bool(re.fullmatch("[0-9a-f]{64}", text))


def name_of(reason: "site_pb2.Reason.ValueType") -> str:
    return site_pb2.Reason.Name(reason).removeprefix("REASON_").lower()


def has_room(ledger: Ledger, *, is_new: bool) -> bool:
    too_many = requests.count_held(ledger) >= MAX_HELD_REQUESTS or (
        is_new and requests.count_since(ledger, time.time() - _DAY_SECONDS) >= MAX_NEW_REQUESTS_A_DAY
    )
    if too_many and ledger.note(FLOOD_NOTE) != (today := str(dt.datetime.now(dt.UTC).date())):
        with ledger.transaction():
            ledger.set_note(FLOOD_NOTE, today)
            audit.record(ledger, "too_many_requests")
        log_event("too_many_requests", logging.WARNING)
    return not too_many


def take_in(ledger: Ledger, digest: str, fetched: _Fetched, asked_by: str) -> Authorisation | None:
    """Record a study that is offered or proposed. Returns the refusal of one that is not valid."""
    opened_by = one_line(asked_by, limits.MAX_NAME_LENGTH)
    try:
        study = _study_of(fetched, digest)
        rounds = sampler_for(study).rounds(study)
    except Exception as error:
        answer = refusal(site_pb2.REASON_INVALID_STUDY, _finding(error))
        if _is_from_a_later_aliquot(fetched.study):
            answer = refusal(site_pb2.REASON_NEEDS_UPGRADE, f"It may need a newer Aliquot. {answer.note}")
        requests.add_invalid(ledger, digest, answer.note, opened_by)
        return answer
    requests.add(ledger, study, rounds, opened_by, deadline_of(fetched))
    log_event("requested", study=study.name, study_digest=digest, opened_by=opened_by)
    return None


def terms_of(fetched: _Fetched) -> Terms:
    if not fetched.HasField("terms"):
        return Terms()
    terms = fetched.terms
    access = terms.access if terms.access in requests.ACCESSES else ""
    return Terms(
        terms_digest(terms),
        access,
        one_line(terms.purpose, MAX_PURPOSE_LENGTH),
        one_line(terms.cohort, MAX_LENGTHS["cohort"]),
        one_line(terms.terms_of_use, MAX_LENGTHS["terms"]),
    )


class OfferHandler:
    def __init__(
        self, ledger: Ledger, link: CoordinatorConnection, retries: Retries, outages: Outages | None = None
    ) -> None:
        self._ledger, self._connection, self._retries = ledger, link, retries
        self._outages = outages or Outages(ledger, None)

    def answer(self, offers: Sequence[site_pb2.Offer], proposed: Collection[str] = ()) -> Job | None:
        """Give every reply that needs no reading, and return the first round that may be drawn.

        `proposed` has the digests of the studies that are on offer as proposals.
        """
        requests.note_offers(self._ledger, {*proposed, *(offer.study_digest for offer in offers)})
        self._outages.awaited.clear()
        job = None
        for offer in offers:
            heed_stop()
            if not self._retries.take_if_due(key := (offer.study_digest, offer.round)):
                continue
            try:
                job = self._answer(offer, may_draw=job is None) or job
            except grpc.RpcError as error:
                if ends_connection(error):
                    raise
                self._retries.postpone(key)
                log_event("call_refused", logging.WARNING, study_digest=key[0], code=error.code().name)
        return job

    def _answer(self, offer: site_pb2.Offer, *, may_draw: bool) -> Job | None:
        request, fetched = requests.find(self._ledger, offer.study_digest), None
        if request is None or request.content is None:
            if not has_room(self._ledger, is_new=request is None):
                self._tell(offer, site_pb2.REASON_POLICY)
                return None
            fetched = self._connection.fetch(offer)
            request = self._take_in(offer, fetched)
            if request is None:
                return None
        elif request.is_proposal or request.terms_digest != offer.terms_digest or offer.HasField("request"):
            fetched = self._connection.fetch(offer)
            request = self._note_terms(offer, fetched)
        sample = outbox.find(self._ledger, request.digest, offer.round)
        if sample and sample.state != State.COUNTED:
            self._answer_again(offer, request, sample)
        elif (answer := authorise(self._ledger, request)).outcome != Outcome.ALLOWED:
            self._reply(offer, request, answer)
        elif may_draw and self._outages.is_due(request.table_name):
            job = self._job(offer, request, fetched or self._connection.fetch(offer))
            return job if job and self._outages.try_source(request.table_name) else None
        return None

    def _take_in(self, offer: site_pb2.Offer, fetched: site_pb2.FetchResponse) -> Request | None:
        """Record the study; or refuse it and return None."""
        refused = take_in(self._ledger, offer.study_digest, fetched, fetched.opened_by)
        request = self._note_terms(offer, fetched)
        if refused:
            self._retries.postpone((request.digest, offer.round))
            if request.invalid:
                self._reply(offer, request, refused, once=True)
            else:
                # Other bytes under a valid study's digest must not mark that study as refused.
                self._tell(offer, refused.reason)
        return None if refused else request

    def _note_terms(self, offer: site_pb2.Offer, fetched: site_pb2.FetchResponse) -> Request:
        requests.note_deadline(self._ledger, offer.study_digest, deadline_of(fetched))
        return requests.note_terms(self._ledger, offer.study_digest, terms_of(fetched), is_proposal=False)

    def _job(self, offer: site_pb2.Offer, request: Request, fetched: site_pb2.FetchResponse) -> Job | None:
        if check_version(self._ledger, request.digest, version_of(fetched)):
            # An honest coordinator may not know what this site has paid under, and gives that when asked.
            paid = outbox.of_study(self._ledger, request.digest)[0].drawn.sampler_version
            fetched = self._connection.fetch(offer, paid)
        # The terms that come with the round count, whatever the offer said of them.
        request = self._note_terms(offer, fetched)
        if (answer := authorise(self._ledger, request)).outcome != Outcome.ALLOWED:
            self._reply(offer, request, answer)
            return None
        round, reason = Round(offer.round, fetched.hints, version_of(fetched)), site_pb2.REASON_INVALID_STUDY
        try:
            study = _study_of(fetched, request.digest)
            reason = site_pb2.REASON_SAMPLER_VERSION
            sampler_for(study).check_version(study, round.version)
            if objection := check_version(self._ledger, request.digest, round.version):
                raise HintError(objection)
            reason = site_pb2.REASON_INVALID_HINTS
            if not 1 <= round.number <= request.rounds:
                raise HintError(f"The study has {request.rounds} round(s) and no round {round.number}.")
            if len(round.hints) > limits.MAX_HINT_BYTES:
                raise HintError(f"The hints are larger than the limit of {limits.MAX_HINT_BYTES:,} bytes.")
            sampler_for(study).check_round(study, round)
        except Exception as error:
            answer = refusal(reason, f"Round {round.number} was refused. {_finding(error)}")
            self._retries.postpone((request.digest, offer.round))
            if not request.bad_round:
                requests.update(self._ledger, request.digest, bad_round=answer.note)
                self._record(request, answer)
            self._tell(offer, reason)
            return None
        return Job(request, round, self._connection.understood)

    def _answer_again(self, offer: site_pb2.Offer, request: Request, sample: OutboxSample) -> None:
        """A round that was drawn gets the same bytes or none, whatever its hints are now."""
        if barred := check_permission(self._ledger, request):
            self._reply(offer, request, barred)
        elif sample.state in _WITHOUT_ROWS:
            self._reply(offer, request, refusal(_WITHOUT_ROWS[sample.state], sample.note))
        elif sample.has_rows and not may_send(self._ledger, sample):
            self._tell(offer, site_pb2.REASON_AWAITING_APPROVAL)
        elif sample.has_rows:
            self._retries.postpone((request.digest, offer.round))
            if send(self._ledger, self._connection, sample) == State.REFUSED:
                # Otherwise the round would wait for a sample that can never come.
                self._tell(offer, site_pb2.REASON_INVALID_HINTS)

    def _reply(
        self, offer: site_pb2.Offer, request: Request, answer: Authorisation, *, once: bool = False
    ) -> None:
        if answer.reason and answer.reason != request.reply and not (once and request.reply):
            self._record(request, answer)
        self._tell(offer, answer.reason)

    def _record(self, request: Request, answer: Authorisation) -> None:
        facts = {**request.names, "reason": name_of(answer.reason), "note": answer.note}
        with self._ledger.transaction():
            requests.update(self._ledger, request.digest, reply=answer.reason, reply_note=answer.note)
            audit.record(self._ledger, "replied", **facts)
        log_event("awaiting_approval" if answer.outcome == Outcome.PENDING else "refused", **facts)

    def _tell(self, offer: site_pb2.Offer, reason: "site_pb2.Reason.ValueType") -> None:
        reason = reason_for(self._connection.understood, reason)
        if reason and reason != offer.replied:
            self._connection.reply(offer.study_digest, offer.round, reason)


def _study_of(fetched: _Fetched, digest: str) -> Study:
    study = Study.from_bytes(fetched.study)
    if study.digest != digest:
        raise StudyError("The study that the coordinator sent is not the one that it offered.")
    return study


def _is_from_a_later_aliquot(content: bytes) -> bool:
    """Whether the study has a key or a sampler that this version does not know."""
    try:
        Study.model_validate_json(content[: limits.MAX_STUDY_BYTES])
    except ValidationError as error:
        return any(
            each["type"] == "extra_forbidden" or each["loc"] == ("sampler",) for each in error.errors()
        )
    except Exception as error:
        log_failure("check_failed", error)
    return False


def _finding(error: Exception) -> str:
    if isinstance(error, AliquotError):
        return one_line(str(error))
    log_failure("check_failed", error)
    return f"It cannot be checked ({type(error).__name__})."


def deadline_of(fetched: _Fetched | site_pb2.Proposal) -> str:
    try:
        return fetched.deadline.ToJsonString() if fetched.HasField("deadline") else ""
    except (ValueError, OverflowError):
        return ""
