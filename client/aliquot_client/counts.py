"""Whether a study states a table's exact count of rows, or a private one. See docs/proofs/accounting.md."""

from aliquot.samplers import sampler_named
from aliquot.wire.receipts import parse_receipt
from aliquot_client.ledger import Ledger, audit, offered_tables, outbox, spends
from aliquot_client.ledger.offered_tables import Table
from aliquot_client.ledger.requests import Request

# Each tells the coordinator on which side of a number the exact count lies, and nothing pays for that.
MAX_FREE_REFUSALS = 3
_FREE_REFUSAL = "refused_for_size"


def is_exact(ledger: Ledger, request: Request, table: Table) -> bool:
    """A study keeps the kind of count that it began with."""
    if not sampler_named(request.study.sampler).hides_count:
        return True
    earlier = outbox.of_study(ledger, request.digest)
    return earlier[0].drawn.private_count is None if earlier else table.policy.exact_count


def first_stated(ledger: Ledger, digest: str) -> int | None:
    """The count in the first receipt that the study was given."""
    receipts = (sample.receipt for sample in outbox.of_study(ledger, digest) if sample.receipt)
    return next((int(parse_receipt(receipt).rows_in) for receipt in receipts), None)


def has_left(ledger: Ledger, digest: str) -> bool:
    """Whether the coordinator has the study's count already, so that stating it again tells nothing."""
    first = next((sample for sample in outbox.of_study(ledger, digest) if sample.receipt), None)
    # A draw with no accounting is known from the coordinator's own receipt. A witness has unsent ones too.
    return first is not None and (first.state == outbox.State.SENT or first.drawn.accounting is None)


def table_barring_exact(ledger: Ledger, name: str) -> str | None:
    """A table with --private-count-only whose patients an exact count of this one would give away."""
    tables = (offered_tables.find(ledger, each) for each in (name, *spends.sharing_budget(ledger, name)))
    return next((table.name for table in tables if table and table.policy.private_count_only), None)


def record_free_refusal(ledger: Ledger, request: Request, table: Table) -> None:
    facts = {"study": request.name, "study_digest": request.digest}
    audit.record(ledger, _FREE_REFUSAL, **facts, table=table.name, revision=table.revision)


def free_refusals(ledger: Ledger, table: Table) -> int:
    """Since the steward last refreshed the table or changed its policy."""
    refusals = (entry.details for entry in audit.entries(ledger, _FREE_REFUSAL))
    return sum((each["table"], each["revision"]) == (table.name, table.revision) for each in refusals)


def has_told_exact(ledger: Ledger, name: str) -> bool:
    """Whether an answer from this table, or from one that shares its budget, rested on an exact count."""
    names, paid = spends.sharing_budget(ledger, name), {s.study_digest for s in spends.against(ledger, name)}
    draws = (sample.drawn for sample in outbox.every(ledger))
    return any(drawn.private_count is None and drawn.study_digest in paid for drawn in draws) or any(
        entry.details["table"] in names for entry in audit.entries(ledger, _FREE_REFUSAL)
    )
