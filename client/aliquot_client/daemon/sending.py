"""Sending what the outbox holds: the same bytes, however often."""

import logging

import grpc

from aliquot.logs import log_event
from aliquot.safe_text import one_line
from aliquot_client import holds
from aliquot_client.authorisation import check_permission
from aliquot_client.connection import CoordinatorConnection
from aliquot_client.ledger import Ledger, outbox, requests
from aliquot_client.ledger.outbox import OutboxSample, State

_Code = grpc.StatusCode
_FINAL = (_Code.INVALID_ARGUMENT, _Code.ALREADY_EXISTS, _Code.NOT_FOUND, _Code.FAILED_PRECONDITION)


def ends_connection(error: grpc.RpcError) -> bool:
    """Whether every other call would fail too."""
    return error.code() in (
        _Code.UNAVAILABLE,
        _Code.DEADLINE_EXCEEDED,
        _Code.CANCELLED,
        _Code.UNAUTHENTICATED,
    )


def may_send(ledger: Ledger, sample: OutboxSample) -> bool:
    """A rejection, a tighter policy or a changed table holds back even a sample that is paid for."""
    request = requests.find(ledger, sample.drawn.study_digest)
    return (
        request is not None
        and sample in outbox.of_study(ledger, request.digest)
        and check_permission(ledger, request) is None
        and not holds.hold_if_changed(ledger, sample)
    )


def waiting(ledger: Ledger) -> list[OutboxSample]:
    """Offered or not: the coordinator keeps a late sample for a later version."""
    return [sample for sample in outbox.in_state(ledger, State.READY) if may_send(ledger, sample)]


def send(ledger: Ledger, link: CoordinatorConnection, sample: OutboxSample) -> State:
    state, note, chunks = State.SENT, "", outbox.chunks_of(ledger, sample)
    try:
        link.upload(sample.receipt, chunks)
        log_event("sent", **sample.drawn.names)
    except grpc.RpcError as error:
        if error.code() not in _FINAL:
            raise
        state, note = State.REFUSED, one_line(error.details() or error.code().name)
        log_event("upload_refused", logging.WARNING, **sample.drawn.names, message=note)
    # Once accepted, it stays sent whatever the coordinator says later.
    if sample.state not in (state, State.SENT):
        with ledger.transaction():
            # The steward may have discarded it during the upload. What has left stays on record.
            if any(sample.drawn == each.drawn for each in outbox.in_state(ledger, State.DISCARDED)):
                if state == State.REFUSED:
                    return state
                outbox.store_chunks(ledger, sample.drawn, chunks)
            outbox.set_state(ledger, sample.drawn, state, note)
    return state
