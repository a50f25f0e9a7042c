"""Which tables share a budget, and under which accounting. A cell never decides it for a new table."""

import shlex
from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING

from aliquot.errors import AliquotError, TableError
from aliquot_client import origins, sources
from aliquot_client.accounting import Accounting
from aliquot_client.ledger import Ledger, audit, offered_tables, spends

if TYPE_CHECKING:
    from aliquot.tables import Source


def note_origins(ledger: Ledger) -> None:
    """As they are today: a link may have moved, and a table from the first format has no such keys yet."""
    for name, source in sources.on_offer(ledger).items():
        spends.add_budget_keys(ledger, name, origins.keys_of(source))


def known_at(ledger: Ledger, source: "Source") -> set[str]:
    """The names that have come from this file or database, removed tables included."""
    # The first format knew a table by its file and sheet, or by its database and query.
    places = {key for key in source.identities() if key.startswith("place:")}
    same = {name for name, theirs in sources.on_offer(ledger).items() if origins.is_same_file(source, theirs)}
    # A table that was removed under the first format has only its description left.
    removed = (table for table in offered_tables.every(ledger) if table.removed and table.first_format)
    same |= {table.name for table in removed if table.description.rpartition(" (")[0] == source.name}
    return same | spends.holders_of(ledger, places | origins.keys_of(source))


def join_by_origin(ledger: Ledger, source: "Source") -> None:
    note_origins(ledger)
    for name in known_at(ledger, source):
        spends.add_budget_keys(ledger, name, origins.keys_of(source))


def copies_of(ledger: Ledger, name: str, source: "Source") -> list[str]:
    """Other tables whose files have the same bytes today. It reads them, so call it before a transaction."""
    others = sources.on_offer(ledger).items()
    return [other for other, theirs in others if other != name and source.is_copy_of(theirs)]


def join_by_rows(ledger: Ledger, name: str, source: "Source", copies: list[str]) -> None:
    """Tables from the first format go on sharing with each other as they did, by their rows too."""
    for table in offered_tables.every(ledger):
        if table.first_format and table.name in (name, *copies):
            spends.add_budget_keys(ledger, table.name, source.identities())


def declare_same(ledger: Ledger, name: str, other: str) -> None:
    """Two different exports of the same patients, which their addresses do not show."""
    if other not in {table.name for table in offered_tables.every(ledger)}:
        raise AliquotError(f"This site has never had a table {other!r}. `aliquot site status` lists them.")
    for each in (name, other):
        spends.add_budget_keys(ledger, each, [f"patients:{other}"])
    audit.record(ledger, "budget_shared", table=name, shares_budget_with=other)


def spends_fixing_accounting(ledger: Ledger, name: str) -> list[spends.Spend]:
    """Those of the table's budget whose kind of accounting is known."""
    names = spends.sharing_budget(ledger, name)
    return [each for each in spends.against(ledger, name) if each.accounting and each.table_name in names]


def accounting_of_others(ledger: Ledger, name: str) -> dict[Accounting, str]:
    """Each kind of accounting that the table must agree with, and why."""
    names, kinds = spends.sharing_budget(ledger, name), dict[Accounting, str]()
    for table in offered_tables.every(ledger):
        if table.name in names and table.name != name and not table.removed:
            kinds[table.policy.accounting] = f"it shares a budget with {table.name!r}, which has"
    for spend in spends_fixing_accounting(ledger, name):
        if spend.accounting:
            whose = "it" if spend.table_name == name else f"{spend.table_name!r}, whose budget it shares,"
            kinds[spend.accounting] = f"{whose} has spent under"
    return kinds


def check_one_accounting(ledger: Ledger, name: str) -> None:
    """A coordinator that could choose between the two kinds as it went would get more than either states."""
    ours = offered_tables.get(ledger, name).policy.accounting
    for kind, why in accounting_of_others(ledger, name).items():
        if kind != ours:
            raise AliquotError(
                f"The table {name!r} cannot have {ours} accounting: {why} {kind} accounting. Tables that "
                f"share a budget have one kind, fixed at the first spend. Give both the same --accounting if "
                "one has not spent yet; `aliquot site cap` bounds tables of both kinds. Nothing was changed."
            )


def overlap_warnings(ledger: Ledger, name: str, source: "Source") -> Iterator[str]:
    """What the cells suggest, for the steward alone. Nothing is stored, and no id or count is shown."""
    from aliquot.tables.load import patients_in_common

    findings = {}
    sharing = spends.sharing_budget(ledger, name)
    for other, theirs in sources.on_offer(ledger).items():
        if other in sharing:
            continue
        if (source.fingerprint and source.fingerprint == theirs.fingerprint) or source.is_copy_of(theirs):
            findings[other] = "the same rows as"
            continue
        with suppress(TableError, OSError):
            if patients_in_common(source, theirs):
                findings[other] = "patient ids in common with"
    for other, finding in findings.items():
        yield (
            f"Warning: {name} has {finding} {other}, but a budget of its own. A patient in both is protected "
            f"only by the two budgets added up. To share one, run {_how_to_share(name, other)}."
        )
    known = [table.name for table in offered_tables.every(ledger)]
    if others := [other for other in known if other not in (*sharing, *findings)]:
        yield (
            f"Its budget is separate from that of {', '.join(others)}. If they have patients in common, "
            f"run {_how_to_share(name, others[0])}."
        )


def _how_to_share(name: str, other: str) -> str:
    return f"`aliquot site policy {shlex.quote(name)} --same-patients-as {shlex.quote(other)}`"
