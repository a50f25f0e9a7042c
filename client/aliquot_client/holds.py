"""Holding back a drawn sample whose table, or list of opted-out ids, changed before it left."""

import logging

from aliquot.logs import log_event
from aliquot_client import sources
from aliquot_client.ledger import Ledger, offered_tables, outbox
from aliquot_client.ledger.outbox import OutboxSample, State


def is_held(ledger: Ledger, sample: OutboxSample) -> bool:
    if sample.state != State.READY:
        return sample.state == State.HELD
    return _has_changed(ledger, sample)


def _has_changed(ledger: Ledger, sample: OutboxSample) -> bool:
    table = offered_tables.find(ledger, sample.drawn.table_name)
    if table is None:
        return False
    if not sample.stamp:
        # The first format had no stamps, and no lists either, so any list is newer than the sample.
        return sources.source_of(table).settings.opt_outs is not None
    return sample.stamp != sources.stamp(table)


def hold_if_changed(ledger: Ledger, sample: OutboxSample) -> bool:
    """Call just before sending. Once held, a sample waits for the steward even if the change is undone."""
    if sample.state not in (State.READY, State.REFUSED) or not _has_changed(ledger, sample):
        return sample.state == State.HELD
    with ledger.transaction():
        # The steward may have sent or discarded it meanwhile.
        if sample in outbox.of_study(ledger, sample.drawn.study_digest):
            outbox.set_state(ledger, sample.drawn, State.HELD)
            advice = "Run `aliquot site send-held STUDY` or `aliquot site discard-held STUDY`."
            log_event("sample_held", logging.WARNING, **sample.drawn.names, advice=advice)
    return True
