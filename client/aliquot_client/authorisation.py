"""Whether a study may be drawn now, and the one way to store a draw. Nothing here looks at a cell."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

from aliquot.wire.v1 import site_pb2
from aliquot_client.ledger import Ledger, offered_tables, outbox, requests, spends
from aliquot_client.ledger.outbox import SampleFacts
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


def check_version(ledger: Ledger, digest: str, version: int) -> str | None:
    """Why not under this version of the sampler. Rounds add up to a study's cost only within one version."""
    if others := spends.versions_paid(ledger, digest) - {version}:
        return f"It was paid for under version {min(others)} of its sampler, and now names version {version}."
    return None


def commit_draw(ledger: Ledger, drawn: SampleFacts, chunks: Sequence[bytes], revision: int) -> bool:
    """Store a draw from that `revision` of its table, with its spend, if it is still allowed.

    The steward may have acted since the reading began. The draw is then dropped unseen, and costs nothing.
    """
    with ledger.transaction():
        request = requests.find(ledger, drawn.study_digest)
        table = offered_tables.find(ledger, drawn.table_name)
        if (
            request is None
            or table is None
            or table.revision != revision
            or outbox.find(ledger, request.digest, drawn.round)
            or check_version(ledger, request.digest, drawn.sampler_version)
            or authorise(ledger, request).outcome != Outcome.ALLOWED
        ):
            return False
        if request.decision != Decision.APPROVED:
            requests.decide(ledger, request, Decision.APPROVED, by="policy")
        outbox.add(ledger, drawn, chunks)
    return True
