"""The limit on all of a site's spends together."""

from collections.abc import Mapping
from dataclasses import asdict

from aliquot.errors import AliquotError
from aliquot_client.accounting import Budget
from aliquot_client.ledger import Ledger, offered_tables, spends, witness
from aliquot_client.policy import Limit


def change_cap(ledger: Ledger, changes: Mapping[str, object] | None) -> None:
    """Set the cap, or remove it with None."""
    with ledger.transaction():
        spends.set_cap(ledger, None if changes is None else _changed_cap(ledger, changes))
    witness.update(ledger)


def _changed_cap(ledger: Ledger, changes: Mapping[str, object]) -> Budget:
    before, fixed = spends.cap(ledger), ledger.note(spends.CAP_ACCOUNTING_NOTE)
    if before is None and not {"epsilon", "delta"} <= changes.keys():
        raise AliquotError("The site has no cap yet. Give both --epsilon and --delta.")
    has_linear = any(each.accounting == "linear" or each.cost.mu is None for each in spends.every(ledger))
    kinds = {table.policy.accounting for table in offered_tables.every(ledger) if not table.removed}
    usual = fixed or ("gaussian" if kinds == {"gaussian"} and not has_linear else "linear")
    after = Limit.from_options({"accounting": usual, **(asdict(before) if before else {}), **changes}).limit
    allowed = fixed or ("linear" if has_linear else after.accounting)
    if after.accounting not in (allowed, before and before.accounting):
        raise AliquotError(
            f"The site has spent under {allowed} accounting, and the two kinds must never be mixed. "
            f"Give --accounting {allowed}. Nothing was changed."
        )
    return after
