"""A site's state as plain data: what `--json` prints, and what `status_text` puts into words."""

from pathlib import Path
from typing import Any

from aliquot.privacy.risk import best_guess
from aliquot.wire.identity import Identity, has_joined
from aliquot.wire.receipts import parse_receipt
from aliquot.wire.v1 import sample_pb2
from aliquot_client.accounting import Cost
from aliquot_client.authorisation import Outcome, authorise, check_permission
from aliquot_client.connection import how_to_rejoin, load_site_identity
from aliquot_client.home import EARLIER_KEYS_NOTE, FLOOD_NOTE, TROUBLE_NOTE, is_running
from aliquot_client.ledger import Ledger, offered_tables, outbox, requests, spends
from aliquot_client.ledger.offered_tables import Table
from aliquot_client.ledger.outbox import OutboxSample, State
from aliquot_client.ledger.requests import Decision, Request

Facts = dict[str, Any]


def attacker_success(cost: Cost) -> float:
    return best_guess(float(cost.epsilon), float(cost.delta))


def site_facts(home: Path, ledger: Ledger | None) -> Facts:
    identity = load_site_identity(home) if has_joined(home) else None
    facts: Facts = {
        "site": identity and identity.name,
        "coordinator": identity and str(identity.address),
        "certificate_expires": identity and identity.certificate.not_valid_after_utc.isoformat(),
        "daemon_running": ledger is not None and is_running(home),
        "notices": _identity_notices(identity),
        "tables": [],
        "removed_tables": [],
        "requests": [],
    }
    if ledger is not None:
        with ledger.transaction(write=False):
            for table in offered_tables.every(ledger):
                facts["removed_tables" if table.removed else "tables"].append(table_facts(ledger, table))
            facts["requests"] = [request_facts(ledger, request) for request in requests.every(ledger)]
            facts["notices"] += _ledger_notices(ledger)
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
    return notices


def table_facts(ledger: Ledger, table: Table) -> Facts:
    spent = spends.spent(ledger, table.name)
    left = table.policy.budget.left_after(spent)
    sharing = spends.sharing_budget(ledger, table.name)
    return {
        "name": table.name,
        "source": table.description,
        "unit": "patient" if table.per_patient else "row",
        "drawn_per_row": _was_drawn_per_row(ledger, sharing),
        "epsilon": table.policy.epsilon,
        "delta": table.policy.delta,
        "epsilon_spent": float(spent.epsilon),
        "delta_spent": float(spent.delta),
        "epsilon_left": float(left.epsilon),
        "delta_left": float(left.delta),
        "attacker_success": attacker_success(spent),
        "shares_budget_with": [name for name in sharing if name != table.name],
        "paused": table.paused or None,
        "reply_delay_factor": 2**table.doublings,
        "policy": table.policy.model_dump(mode="json"),
    }


def _was_drawn_per_row(ledger: Ledger, names: list[str]) -> bool:
    """A patient id that was given later does not protect what had left before."""
    return any(
        parse_receipt(sample.receipt).unit == sample_pb2.PRIVACY_UNIT_ROW
        for sample in outbox.every(ledger)
        if sample.receipt and sample.drawn.table_name in (spends.EVERY_TABLE, *names)
    )


def request_facts(ledger: Ledger, request: Request) -> Facts:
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
        "paid": bool(samples),
        "samples": [sample_facts(sample) for sample in samples],
    }
    if request.content is None:
        unknown = ("description", "sampler", "columns", "epsilon", "delta", "attacker_success")
        return facts | dict.fromkeys(unknown)
    study = request.study
    return facts | {
        "description": study.description,
        "sampler": study.sampler,
        "columns": study.column_names,
        "epsilon": study.epsilon,
        "delta": study.delta,
        "attacker_success": attacker_success(request.cost),
    }


def _state_of(ledger: Ledger, request: Request, samples: list[OutboxSample]) -> tuple[str, str]:
    last = max(samples, key=lambda sample: sample.drawn.round, default=None)
    if last and last.state == State.SENT and last.drawn.round == request.rounds:
        return "sent", ""
    if request.decision == Decision.REJECTED:
        return Outcome.REJECTED, ""
    if request.content is None and not request.invalid:
        return (Outcome.REFUSED, request.reply_note) if request.reply_note else ("withdrawn", "")
    if last and last.state == State.READY and not check_permission(ledger, request):
        return "sending", "The sample is drawn and paid for, and goes out at the reply time."
    if last and not request.offered and last.state == State.SENT:
        return "sent", f"Round {last.drawn.round} of {request.rounds}; no later round is on offer now."
    if last and last.state == State.REFUSED:
        return "not accepted", f'The coordinator said: "{last.note}"'
    if last and last.drawn.round == request.rounds and not last.has_rows:
        return last.state, "It is paid for and cannot be drawn again."
    answer = authorise(ledger, request)
    if answer.outcome == Outcome.ALLOWED and request.bad_round:
        return Outcome.REFUSED, request.bad_round
    return answer.outcome, answer.note


def sample_facts(sample: OutboxSample) -> Facts:
    drawn = sample.drawn
    facts: Facts = {**drawn.names, "table": drawn.table_name, "state": sample.state, "receipt": None}
    if drawn.receipt:
        receipt = parse_receipt(sample.receipt)
        fields = {field.name: getattr(receipt, field.name) for field in receipt.DESCRIPTOR.fields}
        unit = "patient" if receipt.unit == sample_pb2.PRIVACY_UNIT_PATIENT else "row"
        facts["receipt"] = fields | {"unit": unit}
    return facts
