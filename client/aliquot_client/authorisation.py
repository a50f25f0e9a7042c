"""Whether a study may be drawn now, and the one way to store a draw. Nothing here looks at a cell."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

from aliquot.wire.v1 import site_pb2
from aliquot_client import calling, counts, sources
from aliquot_client.accounting import Budget, Cost
from aliquot_client.ledger import Ledger, offered_tables, outbox, requests, spends
from aliquot_client.ledger.outbox import SampleFacts
from aliquot_client.ledger.requests import Decision, Request

_DAY_SECONDS = 86_400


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
    if objection := sources.objection(table, request.study):
        return refusal(site_pb2.REASON_UNFIT_SOURCE, objection)
    if counts.is_exact(ledger, request, table) and not counts.has_left(ledger, request.digest):
        if request.study.selects_patients:
            note = (
                "A study with `where` needs the private count. Turn it on with the policy's --no-exact-count."
            )
            return refusal(site_pb2.REASON_NEEDS_PRIVATE_COUNT, note)
        if barring := counts.table_barring_exact(ledger, table.name):
            note = f"It would get an exact count of rows, and {barring!r} has --private-count-only."
            return refusal(site_pb2.REASON_EXACT_COUNT_NOT_ALLOWED, note)
    return None


def check_budget(ledger: Ledger, request: Request) -> Authorisation | None:
    """Against the table's budget and the site's cap. A study that is paid for adds nothing more."""
    table = offered_tables.get(ledger, request.table_name)
    paid = spends.of_study(ledger, request.digest)
    if not set(paid) <= set(spends.against(ledger, table.name)):
        return refusal(site_pb2.REASON_BUDGET, "Its spend is assigned to another table, so it cannot go on.")
    cost = None if paid else request.cost
    barred = _check_against("the budget", table.policy.limit, spends.spent(ledger, table.name), cost)
    if not barred and (cap := spends.cap(ledger)):
        return _check_against("the site's cap", cap, spends.spent_by_site(ledger), cost)
    return barred


def _check_against(what: str, budget: Budget, spent: Cost, cost: Cost | None) -> Authorisation | None:
    if budget.holds(spent if cost is None else spent + cost):
        return None
    if budget.accounting == "gaussian" and cost and cost.mu_squared is None:
        note = f"It is not Gaussian private, and {what} has Gaussian accounting, which admits no other kind."
        return refusal(site_pb2.REASON_ACCOUNTING, note)
    if budget.accounting == "gaussian" and spent.mu_squared is None:
        note = f"A recovered spend that is not Gaussian private has used up {what}."
    elif cost is None:
        # The budget may have been lowered since, or the table found to share its patients with another.
        note = f"The spends come to {budget.used(spent)}, which is over {what}, so no later round is drawn."
    else:
        note = f"It would overspend {what}: it costs {cost}; {budget.left(spent)} is left."
    return refusal(site_pb2.REASON_BUDGET, note)


def _check_size(ledger: Ledger, request: Request, table: offered_tables.Table) -> Authorisation | None:
    """What earlier readings found. The table is not opened."""
    if request.unfit_revision in (table.revision, requests.FOR_GOOD):
        return refusal(request.unfit_reason, request.unfit_note)
    is_first = not spends.times_paid(ledger, request.digest) and counts.is_exact(ledger, request, table)
    if is_first and counts.free_refusals(ledger, table) >= counts.MAX_FREE_REFUSALS:
        note = (
            f"{counts.MAX_FREE_REFUSALS} studies found the table too small at no cost, which is the limit. "
            "Refresh the table or change its policy to go on."
        )
        return refusal(site_pb2.REASON_POLICY, note)
    return None


def approval_ends(ledger: Ledger, request: Request, table: offered_tables.Table) -> float:
    """A site that calls now and then has until its next call to begin, and two calls for each round.

    Otherwise it could pay for a study on the approval's last night, and be barred from finishing it.
    """
    calls = 2 * request.rounds if spends.times_paid(ledger, request.digest) else 1
    return request.decided_at + table.policy.approval_days * _DAY_SECONDS + calls * calling.interval(ledger)


def _check_approval(ledger: Ledger, request: Request, table: offered_tables.Table) -> Authorisation | None:
    if request.decision != Decision.APPROVED:
        pending = Authorisation(Outcome.PENDING, site_pb2.REASON_AWAITING_APPROVAL, request.lapsed)
        if not table.policy.auto_approve:
            return pending
        # A coordinator can make an approval lapse, and must not get a fresh one from the policy that way.
        if not request.lapsed:
            return None
    days = table.policy.approval_days
    # An approval from the future was given while the clock was wrong, and must not last until then.
    if request.decided_at - _DAY_SECONDS < time.time() < approval_ends(ledger, request, table):
        return None
    note = f"Its approval has expired: one lasts for {days:g} days. Approve it again if it should go on."
    return Authorisation(Outcome.PENDING, site_pb2.REASON_AWAITING_APPROVAL, note)


def authorise(ledger: Ledger, request: Request) -> Authorisation:
    if barred := check_permission(ledger, request) or check_budget(ledger, request):
        return barred
    table = offered_tables.get(ledger, request.table_name)
    if barred := _check_size(ledger, request, table) or _check_approval(ledger, request, table):
        return barred
    if table.paused:
        return Authorisation(Outcome.PAUSED, note=table.paused)
    return Authorisation(Outcome.ALLOWED)


def check_version(ledger: Ledger, digest: str, version: int) -> str | None:
    """Why not under this version of the sampler. Rounds add up to a study's cost only within one version."""
    if others := {spend.sampler_version for spend in spends.of_study(ledger, digest)} - {version}:
        return f"It was paid for under version {min(others)} of its sampler, and now names version {version}."
    return None


def commit_draw(
    ledger: Ledger, drawn: SampleFacts, chunks: Sequence[bytes], revision: int, stamp: str
) -> bool:
    """Store a draw or a private count from that `revision` of its table, with its spend, if still allowed.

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
            if request.lapsed:
                requests.update(ledger, request.digest, decided_at=request.decided_at)
        outbox.add(ledger, drawn.model_copy(update={"accounting": table.policy.accounting}), chunks, stamp)
    return True
