"""Whether a study may be drawn now. Nothing here looks at a cell."""

from dataclasses import dataclass
from enum import StrEnum

from aliquot.wire.v1 import site_pb2
from aliquot_client.ledger import Ledger, offered_tables, spends
from aliquot_client.ledger.requests import Decision, Request


class Outcome(StrEnum):
    ALLOWED = "approved"
    PENDING = "pending"
    REJECTED = "rejected"
    REFUSED = "refused"
    PAUSED = "paused"


@dataclass(frozen=True)
class Authorisation:
    outcome: Outcome
    reason: "site_pb2.Reason.ValueType" = site_pb2.REASON_UNSPECIFIED
    """All that the coordinator is told; unspecified means that it is told nothing."""
    note: str = ""
    """For the steward."""


def refusal(reason: int, note: str) -> Authorisation:
    return Authorisation(Outcome.REFUSED, site_pb2.Reason.ValueType(reason), note)


def check_permission(ledger: Ledger, request: Request) -> Authorisation | None:
    """What bars a study outright, even the sending of a sample that is already drawn."""
    if request.invalid:
        return refusal(site_pb2.REASON_INVALID_STUDY, request.invalid)
    if request.decision == Decision.REJECTED:
        return Authorisation(Outcome.REJECTED, site_pb2.REASON_REJECTED)
    table = offered_tables.find(ledger, request.table_name)
    if table is None:
        return refusal(site_pb2.REASON_NO_SUCH_TABLE, f"This site has no table {request.table_name!r}.")
    if objection := table.policy.objection(request.study):
        return refusal(site_pb2.REASON_POLICY, objection)
    return None


def check_budget(ledger: Ledger, request: Request) -> Authorisation | None:
    budget = offered_tables.get(ledger, request.table_name).policy.budget
    spent = spends.spent(ledger, request.table_name)
    if spends.times_paid(ledger, request.digest):
        # The budget may have been lowered since, or the table found to share its data with another.
        note = f"The table has spent {spent}, which is over its budget, so no later round is drawn."
        return None if spent.fits(budget) else refusal(site_pb2.REASON_BUDGET, note)
    left = budget.left_after(spent)
    if request.cost.fits(left):
        return None
    return refusal(
        site_pb2.REASON_BUDGET, f"It would overspend the budget: it costs {request.cost}; {left} is left."
    )


def authorise(ledger: Ledger, request: Request) -> Authorisation:
    if barred := check_permission(ledger, request) or check_budget(ledger, request):
        return barred
    table = offered_tables.get(ledger, request.table_name)
    if request.unfit_revision == table.revision:
        return refusal(request.unfit_reason, request.unfit_note)
    if request.decision != Decision.APPROVED and not table.policy.auto_approve:
        return Authorisation(Outcome.PENDING, site_pb2.REASON_AWAITING_APPROVAL)
    if table.paused:
        return Authorisation(Outcome.PAUSED, note=table.paused)
    return Authorisation(Outcome.ALLOWED)
