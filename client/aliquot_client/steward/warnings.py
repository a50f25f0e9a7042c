"""What a privacy board would want pointed out. Nothing here reads a table, and no warning holds a count."""

from collections.abc import Iterator

from aliquot_client import counts, sources
from aliquot_client.ledger import Ledger
from aliquot_client.ledger.offered_tables import Table

# From here on, the bound on an attacker under linear accounting rounds to 100%.
HUGE_EPSILON = 10


def about_epsilon(epsilon: float) -> Iterator[str]:
    if epsilon >= HUGE_EPSILON:
        yield f"Epsilon {epsilon:g} is so large that it promises a patient little. Usual values are 0.1 to 5."


def about_table(ledger: Ledger, table: Table) -> Iterator[str]:
    source, policy = sources.source_of(table), table.policy
    yield from source.warnings()
    yield from about_epsilon(policy.epsilon)
    if policy.delta * (source.patients or source.rows or table.last_rows) > 1:
        unit = "patients" if table.per_patient else "rows"
        yield (
            f"Delta {policy.delta:g} is above one over the number of {unit}. Such a guarantee would allow "
            "a whole record to be given away. Lower it with `aliquot site policy --delta`."
        )
    barring = counts.table_barring_exact(ledger, table.name)
    if source.settings.opt_outs and not barring:
        sends = "sends its exact count" if policy.exact_count else "sends its exact count to some samplers"
        yield (
            f"It {sends}, and the fall in that count between two studies shows that patients have opted out. "
            "`aliquot site policy --private-count-only` prevents that."
        )
    if barring and policy.exact_count:
        yield (
            f"It shares a budget with {barring}, which has --private-count-only, so studies that would get "
            "this table's exact count are refused. Run `aliquot site policy --no-exact-count` on this one."
        )
    if not barring and counts.free_refusals(ledger, table) >= counts.MAX_FREE_REFUSALS:
        yield (
            f"{counts.MAX_FREE_REFUSALS} studies found it too small, which may be a way to learn its size. "
            "Studies with an exact count are refused until you refresh it or change its policy."
        )
