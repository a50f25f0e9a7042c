"""A site's state as plain data: what `--json` prints, and what `status_text` puts into words."""

import datetime as dt
from collections.abc import Iterator
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from aliquot import structure
from aliquot.clock import utc_now
from aliquot.question import in_words
from aliquot.study import Column, Study
from aliquot.wire.identity import Identity, has_joined
from aliquot.wire.receipts import count_kind, data_model, parse_receipt
from aliquot.wire.v1 import sample_pb2
from aliquot_client import calling, counts, holds, proposals
from aliquot_client.accounting import Budget, Cost, attacker_success
from aliquot_client.authorisation import Outcome, approval_ends, authorise, check_permission
from aliquot_client.connection import how_to_rejoin, load_site_identity
from aliquot_client.home import EARLIER_KEYS_NOTE, FLOOD_NOTE, TROUBLE_NOTE, is_running
from aliquot_client.ledger import Ledger, fed_releases, offered_tables, outbox, requests, spends
from aliquot_client.ledger.offered_tables import Table
from aliquot_client.ledger.outbox import OutboxSample, State
from aliquot_client.ledger.requests import Decision, Request
from aliquot_client.steward import terms, warnings

Facts = dict[str, Any]
_WIDENING_NOTICE_DAYS = 30


def site_facts(home: Path, ledger: Ledger | None, *, code_names: bool = True) -> Facts:
    identity = load_site_identity(home) if has_joined(home) else None
    facts: Facts = {
        "site": identity and identity.name,
        "coordinator": identity and str(identity.address),
        "certificate_expires": identity and identity.certificate.not_valid_after_utc.isoformat(),
        "daemon_running": ledger is not None and is_running(home),
        "calls_every_seconds": calling.interval(ledger) if ledger else 0,
        "notices": _identity_notices(identity),
        "cap": None,
        "unassigned_spends": [],
        "tables": [],
        "removed_tables": [],
        "requests": [],
    }
    if ledger is not None:
        with ledger.transaction(write=False):
            for table in offered_tables.every(ledger):
                facts["removed_tables" if table.removed else "tables"].append(table_facts(ledger, table))
            every = requests.every(ledger)
            facts["requests"] = [_stored_request_facts(ledger, request) for request in every]
            facts["cap"], facts["unassigned_spends"] = cap_facts(ledger), unassigned_facts(ledger)
            facts["notices"] += _ledger_notices(ledger)
        # Outside the transaction, so that reading a file does not hold up the daemon.
        for shown in facts["tables"]:
            if stored := offered_tables.find(ledger, shown["name"]):
                shown["warnings"] += warnings.about_file(stored)
        for request, shown in zip(every, facts["requests"], strict=True):
            if code_names:
                _name_codes(ledger, request, shown)
    return facts


def _identity_notices(identity: Identity | None) -> list[str]:
    if identity is None:
        return ["This home has not joined a coordinator. Run `aliquot site join INVITE`."]
    return [f"The certificate has expired. {how_to_rejoin(identity)}"] if identity.has_expired else []


def _ledger_notices(ledger: Ledger) -> list[str]:
    notices = []
    if trouble := ledger.note(TROUBLE_NOTE):
        notices.append(f"At the daemon's last try: {trouble}")
    if count := ledger.note(EARLIER_KEYS_NOTE):
        notices.append(
            f"The coordinator lists {count} contribution(s) under this site's name but another key. If an "
            "earlier home of this site sent them, count them with `aliquot site recover --earlier-keys`."
        )
    if day := ledger.note(FLOOD_NOTE):
        notices.append(f"On {day} the coordinator offered more studies than a site holds; some went unread.")
    month_ago = (utc_now() - dt.timedelta(days=_WIDENING_NOTICE_DAYS)).isoformat()
    for release in fed_releases.every(ledger):
        if release.widenings and release.widenings[-1].at > month_ago:
            how = terms.widening_in_words(asdict(release.widenings[-1]))
            notices.append(f"Access to {release.name!r} has widened. {how}")
    return notices


def _budget_facts(budget: Budget, spent: Cost) -> Facts:
    used, left = budget.used(spent), budget.left(spent)
    return {
        "epsilon": budget.epsilon,
        "delta": budget.delta,
        "accounting": budget.accounting,
        "epsilon_spent": float(used.epsilon),
        "delta_spent": float(used.delta),
        "epsilon_left": float(left.epsilon),
        "delta_left": float(left.delta),
        "mu": budget.whole.mu,
        "mu_spent": used.mu,
        "attacker_success": attacker_success(used),
        "attacker_success_at_limit": attacker_success(budget.whole),
    }


def cap_facts(ledger: Ledger) -> Facts | None:
    cap = spends.cap(ledger)
    return None if cap is None else _budget_facts(cap, spends.spent_by_site(ledger))


def unassigned_facts(ledger: Ledger) -> list[Facts]:
    return [
        {
            "study": outbox.of_study(ledger, spend.study_digest)[0].drawn.study_name,
            "digest": spend.study_digest,
            "table": spend.table_name or None,
            "epsilon": float(spend.cost.epsilon),
            "delta": float(spend.cost.delta),
            "mu": spend.cost.mu,
        }
        for spend in spends.unassigned(ledger)
    ]


def table_facts(ledger: Ledger, table: Table) -> Facts:
    sharing = spends.sharing_budget(ledger, table.name)
    return {
        "name": table.name,
        "source": table.description,
        "unit": "patient" if table.per_patient else "row",
        "drawn_per_row": _was_drawn_per_row(ledger, table.name),
        **_budget_facts(table.policy.limit, spends.spent(ledger, table.name)),
        "shares_budget_with": [name for name in sharing if name != table.name],
        "exact_count_told": counts.has_told_exact(ledger, table.name),
        "exact_count_barred_by": counts.table_barring_exact(ledger, table.name),
        "paused": table.paused or None,
        "reply_delay_factor": 2**table.doublings,
        "warnings": [] if table.removed else list(warnings.about_table(ledger, table)),
        "policy": table.policy.model_dump(mode="json"),
    }


def _was_drawn_per_row(ledger: Ledger, name: str) -> bool:
    """A patient id that was given later does not protect what had left before."""
    paid = {spend.study_digest for spend in spends.against(ledger, name)}
    return any(
        parse_receipt(sample.receipt).unit == sample_pb2.PRIVACY_UNIT_ROW
        for sample in outbox.every(ledger)
        if sample.receipt and sample.drawn.study_digest in paid
    )


def request_facts(ledger: Ledger, request: Request, *, code_names: bool = True) -> Facts:
    """No patient's record is read. Without `code_names`, no vocabulary is either."""
    facts = _stored_request_facts(ledger, request)
    if code_names:
        _name_codes(ledger, request, facts)
    return facts


def _name_codes(ledger: Ledger, request: Request, facts: Facts) -> None:
    """For a cohort that awaits a decision, this reads the source's vocabulary, which can be slow."""
    if facts["state"] == Outcome.PENDING and facts["selects_patients"]:
        facts["definition"] = terms.definition(request.study, offered_tables.find(ledger, request.table_name))


def _stored_request_facts(ledger: Ledger, request: Request) -> Facts:
    samples = outbox.of_study(ledger, request.digest)
    state, note = _state_of(ledger, request, samples)
    facts: Facts = {
        "study": request.name,
        "digest": request.digest,
        "state": state,
        "note": note,
        "offered": request.offered,
        "opened_by": request.opened_by,
        "deadline": request.deadline or None,
        "table": request.table_name,
        "rounds": request.rounds,
        "proposal": request.is_proposal,
        "terms_digest": request.terms_digest,
        "purpose": request.purpose,
        "cohort": request.cohort,
        "terms_of_use": request.terms_of_use,
        "release": (release := fed_releases.find(ledger, request.digest)) and asdict(release),
        "access": request.access or None,
        "audience": terms.audience_in_words(request.access),
        "decision": _decision_facts(ledger, request),
        "rough_size": request.rough_size or None,
        "paid": bool(samples),
        "samples": [
            sample_facts(replace(sample, state=State.HELD) if holds.is_held(ledger, sample) else sample)
            for sample in samples
        ],
    }
    if request.content is None:
        unknown = (
            "description",
            "sampler",
            "columns",
            "epsilon",
            "delta",
            "attacker_success",
            "codes",
            "questions",
            "follows",
            "column_terms",
            "definition",
            "selects_patients",
            "missing_columns",
            "missing_columns_told",
        )
        return facts | dict.fromkeys((*unknown, "mu", "where", "ties", "exact_count", "cap", "warnings"))
    study, table = request.study, offered_tables.find(ledger, request.table_name)
    told = proposals.answer_to(ledger, request).missing if request.is_proposal else ()
    return facts | {
        "description": study.description,
        "purpose": request.purpose or study.description,
        "column_terms": [terms.column_terms(column) for column in study.columns],
        "definition": terms.definition(study),
        "selects_patients": study.selects_patients,
        "missing_columns": table and proposals.missing_columns(table, study),
        "missing_columns_told": [study.column_names[place - 1] for place in told],
        "sampler": study.sampler,
        "columns": study.column_names,
        "epsilon": study.epsilon,
        "delta": study.delta,
        "attacker_success": attacker_success(request.cost),
        "mu": request.cost.mu,
        "where": study.where and study.expression(study.where).shown,
        "codes": [sentence for column in study.held_columns for sentence in _codes_in_words(column)],
        "ties": structure.in_words(study),
        "questions": [
            {"name": each.name, "description": each.description, "words": in_words(study, each)}
            for each in study.questions
        ],
        "follows": study.follows and _followed(ledger, study.follows, study),
        "exact_count": table and counts.is_exact(ledger, request, table),
        "cap": cap_facts(ledger),
        "warnings": list(warnings.about_epsilon(study.epsilon)),
    }


def _decision_facts(ledger: Ledger, request: Request) -> Facts | None:
    if request.decision == Decision.NONE:
        return None
    table = offered_tables.find(ledger, request.table_name)
    ends = approval_ends(ledger, request, table) if table and request.decision == Decision.APPROVED else None
    return {
        "decision": request.decision,
        "by": request.decided_by,
        "time": _time(request.decided_at),
        "expires": ends and _time(ends),
        "reference": request.reference,
        "note": request.decision_note,
    }


def _time(moment: float) -> str:
    return dt.datetime.fromtimestamp(moment, dt.UTC).isoformat(timespec="seconds")


def _codes_in_words(column: Column) -> Iterator[str]:
    """A level's name is the requester's choice, and need not say which cells it takes."""
    for level, spellings in column.codes:
        yield f"In {column.name!r}, {level!r} also stands for {', '.join(map(repr, spellings))}."
    if column.other is not None:
        yield f"In {column.name!r}, {column.other!r} also stands for every cell that matches no level."


def _followed(ledger: Ledger, digest: str, study: Study) -> Facts:
    """From the site's own records, and not the coordinator's word."""
    first = requests.find(ledger, digest)
    samples = outbox.of_study(ledger, digest)
    name = first.name if first else samples[0].drawn.study_name if samples else None
    differs = None
    if first and first.content is not None:
        keys = {"table": "table_name", "columns": "columns", "condition": "where"}
        keys |= {"cohort": "cohort", "code sets": "codes"}
        differs = [word for word, key in keys.items() if getattr(study, key) != getattr(first.study, key)]
    return {"digest": digest, "study": name, "paid": bool(samples), "differs": differs}


def _state_of(ledger: Ledger, request: Request, samples: list[OutboxSample]) -> tuple[str, str]:
    last = max(samples, key=lambda sample: sample.drawn.round, default=None)
    if any(holds.is_held(ledger, sample) for sample in samples) and not check_permission(ledger, request):
        return "held", "Its table, or the list of opted-out ids, has changed since the sample was drawn."
    if request.unfit_revision == requests.FOR_GOOD:
        return Outcome.REFUSED, request.unfit_note
    if last and last.state == State.SENT and last.drawn.round == request.rounds:
        return "sent", ""
    if request.decision == Decision.REJECTED:
        return Outcome.REJECTED, ""
    if request.ended:
        return request.ended, "What it cost stays spent." if samples else "Nothing was spent."
    if request.content is None and not request.invalid:
        if request.decision == Decision.APPROVED and not request.reply_note:
            return "withdrawn", "Your approval still holds if it is offered again. Reject it to end that."
        return (Outcome.REFUSED, request.reply_note) if request.reply_note else ("withdrawn", "")
    if last and last.state == State.READY and not check_permission(ledger, request):
        return "sending", "The sample is drawn and paid for, and goes out at the reply time."
    if last and not request.offered and last.state == State.SENT:
        return "sent", f"Round {last.drawn.round} of {request.rounds}; no later round is on offer now."
    if last and last.state == State.REFUSED:
        return "not accepted", f'The coordinator said: "{last.note}"'
    is_over = last and not last.has_rows and last.state != State.COUNTED
    if last and is_over and last.drawn.round == request.rounds:
        return last.state, f"{last.note} It is paid for and cannot be drawn again.".lstrip()
    answer = (
        proposals.answer_to(ledger, request).verdict if request.is_proposal else authorise(ledger, request)
    )
    if answer.outcome == Outcome.ALLOWED and request.bad_round:
        return Outcome.REFUSED, request.bad_round
    return answer.outcome, answer.note


def sample_facts(sample: OutboxSample) -> Facts:
    drawn = sample.drawn
    facts: Facts = {**drawn.names, "table": drawn.table_name, "state": sample.state, "receipt": None}
    facts["private_count"] = drawn.private_count is not None
    if drawn.receipt:
        receipt = parse_receipt(sample.receipt)
        fields = {field.name: getattr(receipt, field.name) for field in receipt.DESCRIPTOR.fields}
        unit = "patient" if receipt.unit == sample_pb2.PRIVACY_UNIT_PATIENT else "row"
        facts["receipt"] = fields | {"unit": unit, "count_kind": count_kind(receipt)}
        facts["receipt"]["data_model"] = data_model(receipt)
        # A receipt that lacks one of the later fields does not show it.
        for name in ("count_kind", "sampler_version", "data_model"):
            if not fields[name]:
                del facts["receipt"][name]
    return facts
