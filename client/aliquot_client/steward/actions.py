"""What a data steward can change. Each change is one transaction with its audit entry."""

from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING

from pydantic import TypeAdapter

from aliquot.column import Name
from aliquot.errors import AliquotError
from aliquot_client import holds, sources
from aliquot_client.authorisation import check_permission
from aliquot_client.ledger import Ledger, audit, offered_tables, outbox, requests, spends, witness
from aliquot_client.ledger.outbox import SampleFacts, State
from aliquot_client.ledger.requests import Decision
from aliquot_client.policy import Policy
from aliquot_client.steward import shared_budgets
from aliquot_client.steward.exports import of_one_study, samples_named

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
    ledger: Ledger,
    name: str,
    source: "Source",
    options: "ReadOptions",
    policy: Policy,
    same_as: str | None,
    *,
    separate_patients: bool = False,
) -> None:
    """A policy that names no accounting takes that of the budget which the table shares."""
    with ledger.transaction():
        check_new_name(ledger, name)
        is_new = name not in {table.name for table in offered_tables.every(ledger)}
        is_vouched_for = is_new and name in shared_budgets.known_at(ledger, source)
        # What an earlier table of this name spent was spent on its patients, wherever else they are.
        has_spent = not is_new and any(each.payer == name for each in spends.every(ledger))
        inherited = spends.sharing_budget(ledger, name) if has_spent else [name]
        offered_tables.store(ledger, name, source, options, policy)
        shared_budgets.join_by_origin(ledger, source)
        spends.forget_separate(ledger, name)
        separate = spends.joined_to(ledger, name).difference(inherited) if separate_patients else set()
        spends.declare_separate(ledger, name, separate)
        if same_as is not None:
            shared_budgets.declare_same(ledger, name, same_as)
        if is_vouched_for:
            # The witness knew this name with this origin, so its recovered spends have found their table.
            for digest in {
                each.study_digest for each in spends.unassigned(ledger) if each.table_name == name
            }:
                spends.assign(ledger, digest, name)
        kinds = shared_budgets.accounting_of_others(ledger, name)
        if kinds and "accounting" not in policy.model_fields_set:
            policy = Policy.from_options(policy.model_dump() | {"accounting": min(kinds)})
            offered_tables.update(ledger, name, policy=policy.model_dump_json())
        shared_budgets.check_one_accounting(ledger, name)
        _record(ledger, "table_added", name, source, separate)
    witness.update(ledger)


def refresh_table(
    ledger: Ledger, name: str, source: "Source", options: "ReadOptions", *, separate_patients: bool = False
) -> None:
    first_format = offered_tables.get(ledger, name).first_format
    copies = shared_budgets.copies_of(ledger, name, source) if first_format else []
    with ledger.transaction():
        shared_budgets.note_origins(ledger)
        before = set(spends.sharing_budget(ledger, name))
        offered_tables.store(ledger, name, source, options, offered_tables.get(ledger, name).policy)
        shared_budgets.join_by_origin(ledger, source)
        if first_format:
            shared_budgets.join_by_rows(ledger, name, source, copies)
        joined = set(spends.sharing_budget(ledger, name)) - before
        if separate_patients:
            spends.declare_separate(ledger, name, joined)
        elif joined:
            shared_budgets.check_one_accounting(ledger, name)
        _record(ledger, "table_refreshed", name, source, joined if separate_patients else set())
    witness.update(ledger)


def _record(ledger: Ledger, event: str, name: str, source: "Source", separate: set[str]) -> None:
    sharing = spends.sharing_budget(ledger, name)
    audit.record(
        ledger,
        event,
        table=name,
        source=source.name,
        unit="patient" if source.patient_id else "row",
        policy=offered_tables.get(ledger, name).policy.model_dump(mode="json"),
        shares_budget_with=[other for other in sharing if other != name],
        declared_separate_from=sorted(separate.difference(sharing)),
        opt_outs=source.settings.opt_outs,
    )


def remove_table(ledger: Ledger, name: str) -> None:
    """Its spends and budget keys stay. Its source goes, with any password, and so do unfinished approvals."""
    with ledger.transaction():
        table = offered_tables.get(ledger, name)
        shared_budgets.note_origins(ledger)
        offered_tables.update(ledger, name, removed=True, source="", options="", revision=table.revision + 1)
        for request in requests.every(ledger):
            # The coordinator may ask for the rounds in any order.
            samples = outbox.of_study(ledger, request.digest)
            is_drawn = len({s.drawn.round for s in samples if s.state != State.COUNTED}) >= request.rounds
            if request.table_name == name and request.decision == Decision.APPROVED and not is_drawn:
                requests.update(ledger, request.digest, decision=Decision.NONE.value)
        audit.record(ledger, "table_removed", table=name)
    witness.update(ledger)


def change_policy(ledger: Ledger, name: str, changes: Mapping[str, object], same_as: str | None) -> None:
    """A new kind of accounting goes to every table that shares the budget."""
    with ledger.transaction():
        before = offered_tables.get(ledger, name).policy
        if changes.get("private_count_only") and before.exact_count:
            changes = {"exact_count": False, **changes}
        if changes:
            _change_policy(ledger, name, changes)
        if same_as is not None:
            shared_budgets.declare_same(ledger, name, same_as)
        kind, names = offered_tables.get(ledger, name).policy.accounting, [name]
        if kind != before.accounting:
            for other in spends.sharing_budget(ledger, name):
                if (table := offered_tables.find(ledger, other)) and table.policy.accounting != kind:
                    _change_policy(ledger, other, {"accounting": kind})
                    names.append(other)
        for each in names if kind != before.accounting or same_as is not None else ():
            shared_budgets.check_one_accounting(ledger, each)
    witness.update(ledger)


def restore_accounting(ledger: Ledger) -> None:
    """After a recovery: an older ledger may be from before a table was given the kind that it spent under."""
    for table in offered_tables.every(ledger):
        kinds = {spend.accounting for spend in shared_budgets.spends_fixing_accounting(ledger, table.name)}
        if not table.removed and len(kinds) == 1 and table.policy.accounting not in kinds:
            # An older budget may be outside the range of Gaussian accounting, and then stays linear.
            with suppress(AliquotError):
                _change_policy(ledger, table.name, {"accounting": kinds.pop()})


def _change_policy(ledger: Ledger, name: str, changes: Mapping[str, object]) -> None:
    table = offered_tables.get(ledger, name)
    policy = Policy.from_options({**table.policy.model_dump(), **changes})
    offered_tables.update(ledger, name, policy=policy.model_dump_json(), revision=table.revision + 1)
    before, after = table.policy.model_dump(mode="json"), policy.model_dump(mode="json")
    changed = {key: {"from": before[key], "to": after[key]} for key in changes}
    audit.record(ledger, "policy_changed", table=name, changes=changed)
    if "reply_after" in changes:
        offered_tables.update(ledger, name, doublings=0)


def decide_held(ledger: Ledger, study: str, round: int | None, by: str, *, send: bool) -> list[SampleFacts]:
    """Let a study's held samples go, or erase them. Nothing is refunded, and nothing is drawn again."""
    with ledger.transaction():
        held = [sample for sample in samples_named(ledger, study, round) if holds.is_held(ledger, sample)]
        digests = {sample.drawn.study_digest for sample in held}
        drawn = [sample.drawn for sample in of_one_study(held, study, digests, "no sample that is held back")]
        for each in drawn:
            audit.record(ledger, "hold_decided", **each.names, send=send, by=by)
            if not send:
                outbox.discard(ledger, each, "The steward discarded it.")
                continue
            request = requests.find(ledger, each.study_digest)
            if request and (barred := check_permission(ledger, request)):
                raise AliquotError(
                    f"It cannot be sent. {barred.note or 'The study is rejected: approve it first.'}"
                )
            outbox.release(ledger, each, sources.stamp(offered_tables.get(ledger, each.table_name)))
    return drawn
