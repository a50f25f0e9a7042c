"""What a privacy board would want pointed out. No warning holds a count of rows, or is logged or sent."""

from collections.abc import Iterator

from aliquot_client import counts, proposals, sources
from aliquot_client.ledger import Ledger, requests, spends
from aliquot_client.ledger.offered_tables import Table
from aliquot_client.ledger.outages import outage_of

# From here on, the bound on an attacker under linear accounting rounds to 100%.
HUGE_EPSILON = 10


def about_epsilon(epsilon: float) -> Iterator[str]:
    if epsilon >= HUGE_EPSILON:
        yield f"Epsilon {epsilon:g} is so large that it promises a patient little. Usual values are 0.1 to 5."


def about_file(table: Table) -> list[str]:
    """What would be refused today in a table that 0.1.0 settled. It reads the file, and may quote a cell."""
    from aliquot.tables import ReadOptions
    from aliquot.tables.detect.stored import file_warnings

    if not table.first_format or table.refreshes:
        return []
    return file_warnings(sources.source_of(table), ReadOptions.model_validate_json(table.options))


def about_mapping(ledger: Ledger, table: Table) -> Iterator[str]:
    """A table may be added without a study, and most faults of a mapping show only against one."""
    from aliquot.tables.check.mapping_keys import study_warnings

    source = sources.source_of(table)
    for request in requests.every(ledger):
        if request.offered and request.content and request.table_name == table.name:
            found = study_warnings(source.settings, request.study, source.bare_numbers)
            yield from (f"For study {request.name}: {each}" for each in found)


def about_table(ledger: Ledger, table: Table) -> Iterator[str]:
    """From stored facts alone."""
    source, policy = sources.source_of(table), table.policy
    if cause := outage_of(ledger, table).cause:
        yield f"Its source was away at the last try, and is tried again while a round waits. {cause}"
    yield from source.warnings()
    yield from about_mapping(ledger, table)
    yield from about_epsilon(policy.epsilon)
    if policy.delta * (source.patients or source.rows or table.last_rows) > 1:
        unit = "patients" if table.per_patient else "rows"
        yield (
            f"Delta {policy.delta:g} is above one over the number of {unit}. Such a guarantee would allow "
            "a whole record to be given away. Lower it with `aliquot site policy --delta`."
        )
    if not source.settings.opt_outs:
        sharing = spends.sharing_budget(ledger, table.name)
        for name, other in sources.on_offer(ledger).items():
            if name in sharing and other.settings.opt_outs:
                yield (
                    f"It has no opt-out list, though {name}, whose budget it shares, has one. Patients who "
                    "opted out may be sampled from it. Give `aliquot site refresh-table` the --opt-outs."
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
    if policy.auto_approve and proposals.has_too_many_guesses(ledger, table):
        yield proposals.TOO_MANY_GUESSES
    if not barring and counts.free_refusals(ledger, table) >= counts.MAX_FREE_REFUSALS:
        yield (
            f"{counts.MAX_FREE_REFUSALS} studies found it too small, which may be a way to learn its size. "
            "Studies with an exact count are refused until you refresh it or change its policy."
        )
