"""How a table's budget was used up, spend by spend."""

import datetime as dt
from dataclasses import dataclass

from aliquot.clock import utc_now
from aliquot_client.accounting import NOTHING, Budget, Cost
from aliquot_client.ledger import Ledger, audit, spends
from aliquot_client.ledger.offered_tables import Table


@dataclass(frozen=True)
class Step:
    time: dt.datetime
    study: str
    spend: spends.Spend
    used: Cost
    """By this spend and all before it."""
    share: float
    """Of the budget as it is today."""


@dataclass(frozen=True)
class History:
    start: dt.datetime
    end: dt.datetime
    steps: list[Step]

    def bars(self) -> list[tuple[float, float, float]]:
        """Each step's left edge, width and height in percent. The last per cent is kept for the present."""
        seconds = max(1, (self.end - self.start).total_seconds())
        lefts = [min(99, 99 * (step.time - self.start).total_seconds() / seconds) for step in self.steps]
        return [
            (left, 100 - left, 100 * min(1, step.share)) for left, step in zip(lefts, self.steps, strict=True)
        ]


def share_used(budget: Budget, spent: Cost) -> float:
    """Under linear accounting, that of ε or of δ, whichever is nearer its end."""
    whole = budget.whole
    if whole.mu_squared is None:
        return float(max(spent.epsilon / whole.epsilon, spent.delta / whole.delta if whole.delta else 0))
    return 1.0 if spent.mu_squared is None else float(spent.mu_squared / whole.mu_squared)


def history_of(ledger: Ledger, table: Table) -> History:
    budget, sharing = table.policy.limit, spends.sharing_budget(ledger, table.name)
    total, steps = NOTHING, []
    with ledger.transaction(write=False):
        # `integrity` has checked that these two agree.
        paid = list(zip(spends.every(ledger), audit.entries(ledger, "spent"), strict=True))
    for spend, entry in paid:
        if spend.counts_against(sharing):
            total += spend.cost
            time = dt.datetime.fromisoformat(entry.time)
            steps.append(
                Step(time, entry.details["study"], spend, budget.used(total), share_used(budget, total))
            )
    added = [
        each.time for each in audit.entries(ledger, "table_added") if each.details["table"] == table.name
    ]
    times = [*map(dt.datetime.fromisoformat, added), *(step.time for step in steps), utc_now()]
    return History(min(times), max(times), steps)
