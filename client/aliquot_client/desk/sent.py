"""What left for a study: beside the real table, and as a record to sign."""

from dataclasses import dataclass
from functools import partial

from starlette.responses import Response

from aliquot.clock import utc_now
from aliquot.errors import AliquotError
from aliquot.report.comparison import Comparison, compare
from aliquot.report.summary import ColumnSummary, summarise_rows
from aliquot.samplers import sampler_for
from aliquot.study import Study
from aliquot_client import sources
from aliquot_client.desk import wording
from aliquot_client.desk.visit import Visit
from aliquot_client.ledger import Ledger, audit, offered_tables, outbox
from aliquot_client.ledger.outbox import OutboxSample, State
from aliquot_client.ledger.requests import Decision, Request
from aliquot_client.steward import exports, status, status_text, terms

# A sample that the coordinator turned down has left all the same.
_HAS_LEFT = (State.SENT, State.REFUSED)
# Of a request's sentences, those that owe nothing to the table's cells.
_ON_RECORD = (
    *("Use", "Access now", "Widened", "Cohort", "Follows", "Wants"),
    *("Selects", "Only where", "Codes", "States", "Question", "Cost", "Told"),
)
_TERMS = ("purpose", "access", "cohort", "terms_of_use")


@dataclass(frozen=True)
class Plots:
    round: int
    study: Study
    comparison: Comparison | None = None
    synthetic: list[ColumnSummary] | None = None
    """In place of a comparison, where the real rows may not be shown or are no longer on offer."""


def _last_with_rows(ledger: Ledger, request: Request) -> OutboxSample | None:
    """Rows that only carry answers stand for no patients, so there is nothing to compare them with."""
    if request.content is None:
        return None
    samples = [
        sample
        for sample in outbox.of_study(ledger, request.digest)
        if sample.state in _HAS_LEFT
        and status.sample_facts(sample)["receipt"]["rows_out"]
        and not sampler_for(request.study).carries_answers(request.study, sample.drawn.round)
    ]
    return max(samples, key=lambda sample: sample.drawn.round, default=None)


def _plots(ledger: Ledger, request: Request, by: str) -> Plots:
    sample = _last_with_rows(ledger, request)
    if sample is None or (opened := exports.rows_of(ledger, sample)) is None:
        raise AliquotError("No synthetic rows have left for this study, so there is nothing to plot.")
    (study, rows), table = opened, offered_tables.find(ledger, request.table_name)
    if table is None or study.selects_patients:
        return Plots(sample.drawn.round, study, synthetic=summarise_rows(study, rows))
    # Before the reading, as for a check: a write wakes the daemon.
    audit.record(ledger, "compared", **request.names, table=table.name, by=by)
    with sources.read(table, study) as real:
        return Plots(sample.drawn.round, study, compare(study, real, rows))


def show_sent(visit: Visit) -> Response:
    request = visit.study_request()
    return visit.render(
        "sent.html",
        request=visit.facts(request),
        has_rows=_last_with_rows(visit.ledger, request) is not None,
        reading=visit.desk.readings.find(f"plots-{request.digest}", visit.revision_for(request)),
    )


def start_plots(visit: Visit) -> Response:
    request = visit.study_request()
    read = partial(_plots, request=request, by=visit.desk.steward)
    visit.desk.readings.start(f"plots-{request.digest}", visit.revision_for(request), read)
    return visit.go_to(f"/requests/{request.digest}/sent#reading")


def _earlier_decisions(ledger: Ledger, request: Request) -> list[status.Facts]:
    """Rows may have left under an approval that has ended since, or that was for other terms."""
    entries = [
        entry
        for entry in audit.entries(ledger)
        if entry.event in (Decision.APPROVED, Decision.REJECTED, "approval_lapsed")
        and entry.details["study_digest"] == request.digest
    ]
    if entries and entries[-1].event == request.decision:
        stated = entries[-1].details
        if all(stated.get(key, "") == getattr(request, key) for key in _TERMS):
            entries.pop()
    return [
        dict.fromkeys((*_TERMS, "by", "reference", "note", "why", "expires"), "")
        | entry.details
        | {"decision": entry.event, "time": entry.time}
        | {"audience": terms.audience_in_words(entry.details.get("access", ""))}
        for entry in entries
    ]


def show_record(visit: Visit) -> Response:
    """The page leaves the machine, so it has no warning, reason or exact count."""
    ledger, request = visit.ledger, visit.study_request()
    facts, table = visit.facts(request), offered_tables.find(ledger, request.table_name)
    fields = wording.labelled(status_text.request_lines(facts, None))
    left_at = {
        entry.details["round"]: entry.time
        for state in _HAS_LEFT
        for entry in audit.entries(ledger, f"sample_{state}")
        if entry.details["study_digest"] == request.digest
    }
    return visit.render(
        "record.html",
        request=facts,
        table=table and status.table_facts(ledger, table),
        fields={label: fields[label] for label in _ON_RECORD if label in fields},
        earlier=_earlier_decisions(ledger, request),
        left_at=left_at,
        now=utc_now(),
    )
