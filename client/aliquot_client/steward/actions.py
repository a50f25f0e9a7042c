"""What a data steward can change. Each change is one transaction with its audit entry."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

from pydantic import TypeAdapter

from aliquot.column import Name
from aliquot.errors import AliquotError
from aliquot_client import sources
from aliquot_client.authorisation import check_budget, check_permission
from aliquot_client.ledger import Ledger, audit, offered_tables, outbox, requests, spends, witness
from aliquot_client.ledger.requests import Decision, Request
from aliquot_client.policy import Policy

if TYPE_CHECKING:
    from aliquot.tables import ReadOptions, Source


def check_new_name(ledger: Ledger, name: str) -> None:
    try:
        TypeAdapter(Name).validate_python(name)
    except ValueError:
        raise AliquotError(
            f"{name[:120]!r} cannot name a table. Use one line of up to 100 characters, as in the study."
        ) from None
    if offered_tables.find(ledger, name):
        raise AliquotError(
            f"This site already has a table {name!r}. Give it a new file with `aliquot site refresh-table`, "
            "or another budget with `aliquot site policy`."
        )


def add_table(
    ledger: Ledger, name: str, source: "Source", options: "ReadOptions", policy: Policy, same_as: str | None
) -> None:
    copied = _copied_tables(ledger, name, source)
    with ledger.transaction():
        check_new_name(ledger, name)
        _store(ledger, "table_added", name, source, options, policy, copied)
        if same_as is not None:
            _share_budget(ledger, name, same_as)
    witness.update(ledger)


def refresh_table(ledger: Ledger, name: str, source: "Source", options: "ReadOptions") -> None:
    copied = _copied_tables(ledger, name, source)
    with ledger.transaction():
        _store(
            ledger, "table_refreshed", name, source, options, offered_tables.get(ledger, name).policy, copied
        )
    witness.update(ledger)


def _copied_tables(ledger: Ledger, name: str, source: "Source") -> list[str]:
    """Budget keys miss a file that was overwritten, or a link that was moved, since its table was added."""
    others = sources.on_offer(ledger).items()
    return [other for other, theirs in others if other != name and source.is_copy_of(theirs)]


def _store(
    ledger: Ledger,
    event: str,
    name: str,
    source: "Source",
    options: "ReadOptions",
    policy: Policy,
    copied: list[str],
) -> None:
    offered_tables.store(ledger, name, source, options, policy)
    for other in copied:
        spends.add_budget_keys(ledger, other, source.identities())
    audit.record(
        ledger,
        event,
        table=name,
        source=source.name,
        unit="patient" if source.patient_id else "row",
        policy=policy.model_dump(mode="json"),
        shares_budget_with=[other for other in spends.sharing_budget(ledger, name) if other != name],
    )


def remove_table(ledger: Ledger, name: str) -> None:
    """Its spends and budget keys stay. Its source goes, with any password, and so do unfinished approvals."""
    with ledger.transaction():
        table = offered_tables.get(ledger, name)
        offered_tables.update(ledger, name, removed=True, source="", options="", revision=table.revision + 1)
        for request in requests.every(ledger):
            is_drawn = outbox.find(ledger, request.digest, request.rounds) is not None
            if request.table_name == name and request.decision == Decision.APPROVED and not is_drawn:
                requests.update(ledger, request.digest, decision=Decision.NONE.value)
        audit.record(ledger, "table_removed", table=name)


def change_policy(ledger: Ledger, name: str, changes: Mapping[str, object], same_as: str | None) -> None:
    with ledger.transaction():
        table = offered_tables.get(ledger, name)
        policy = Policy.from_options({**table.policy.model_dump(), **changes})
        if changes:
            offered_tables.update(ledger, name, policy=policy.model_dump_json(), revision=table.revision + 1)
            before, after = table.policy.model_dump(mode="json"), policy.model_dump(mode="json")
            changed = {key: {"from": before[key], "to": after[key]} for key in changes}
            audit.record(ledger, "policy_changed", table=name, changes=changed)
        if "reply_after" in changes:
            offered_tables.update(ledger, name, doublings=0)
        if same_as is not None:
            _share_budget(ledger, name, same_as)
    witness.update(ledger)


def _share_budget(ledger: Ledger, name: str, other: str) -> None:
    """Two different exports of the same patients, which no comparison of files could show."""
    if other not in {table.name for table in offered_tables.every(ledger)}:
        raise AliquotError(f"This site has never had a table {other!r}. `aliquot site status` lists them.")
    for each in (name, other):
        spends.add_budget_keys(ledger, each, [f"patients:{other}"])
    audit.record(ledger, "budget_shared", table=name, shares_budget_with=other)


def named_requests(ledger: Ledger, study: str) -> list[Request]:
    found = requests.matching(study, requests.every(ledger), lambda request: (request.digest, request.name))
    if not found:
        raise AliquotError(
            f"This site has no request {study!r}. `aliquot site status` lists them; they arrive while "
            "`aliquot site run` is running."
        )
    return found


def request_to_decide(ledger: Ledger, study: str, decision: Decision) -> Request:
    """A name must leave no doubt: the coordinator could swap a study after the steward has read it."""
    found = named_requests(ledger, study)
    # One that was refused and withdrawn is not one that the steward can mean.
    undecided = [r for r in found if r.decision == Decision.NONE and (r.offered or not r.reply_note)]
    if decision == Decision.REJECTED:
        # Otherwise a namesake would take the rejection, and the study that is under way would go on.
        undecided += [request for request in found if _is_under_way(ledger, request)]
    candidates = undecided or [request for request in found if request.offered] or found
    if len(candidates) > 1:
        digests = ", ".join(r.short_digest + " withdrawn" * (not r.offered) for r in candidates[-10:])
        raise AliquotError(
            f"{len(candidates)} different studies go by {study!r} ({digests}). "
            "Read them with `aliquot site status --all`, then give the digest in place of the name."
        )
    return candidates[0]


def _is_under_way(ledger: Ledger, request: Request) -> bool:
    """Approved, with its last round yet to leave."""
    last = outbox.find(ledger, request.digest, request.rounds)
    return request.decision == Decision.APPROVED and (last is None or last.state == outbox.State.READY)


def check_approvable(ledger: Ledger, request: Request) -> None:
    if request.content is None and not request.invalid:
        raise AliquotError(f"The study {request.name!r} is no longer on offer. Ask the curator to open it.")
    undecided = replace(request, decision=Decision.NONE)
    if barred := check_permission(ledger, undecided) or check_budget(ledger, undecided):
        raise AliquotError(
            f"The study {request.name or request.short_digest!r} cannot be approved. {barred.note} "
            "Ask the curator to change it, or see `aliquot site policy`."
        )


def approve(ledger: Ledger, request: Request, by: str) -> None:
    with ledger.transaction():
        check_approvable(ledger, requests.find(ledger, request.digest) or request)
        requests.decide(ledger, request, Decision.APPROVED, by)
