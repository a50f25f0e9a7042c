"""The commands that add, change and remove a site's tables."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from aliquot.cli import reading
from aliquot.cli.options import DEFAULT_HOME, Home, Json
from aliquot.cli.output import print_json, print_note
from aliquot.errors import AliquotError, TableError
from aliquot_client.cli import policy_options as options

if TYPE_CHECKING:
    from aliquot.tables import ReadOptions, Source
    from aliquot_client.ledger import Ledger

Name = Annotated[str, typer.Argument(metavar="NAME", help="The table's name, as studies give it.")]
_SOURCE_HELP = "A CSV, TSV, .gz, Parquet or Excel file, a database URL, or a folder of OMOP or FHIR files."
# The policy that means something else, or nothing, when a table is exchanged for records or the reverse.
_POLICY_BY_SOURCE = {"allow_columns", "allow_kinds", "allow_codes", "deny_codes", "reply_after"}
_KEPT_WHEN_FRESH = ("patient_id", "opt_outs", "where")
ForStudy = Annotated[
    Path | None,
    typer.Option("--study", metavar="FILE", help="A study's file: only its columns need be unambiguous."),
]


@reading.with_options
def add_table(
    name: Name,
    source: Annotated[str, typer.Argument(metavar="SOURCE", help=_SOURCE_HELP)],
    epsilon: Annotated[float, options.EPSILON],
    delta: Annotated[float, options.DELTA],
    auto_approve: options.AutoApprove = None,
    max_study_epsilon: options.MaxStudyEpsilon = None,
    max_study_delta: options.MaxStudyDelta = None,
    allow_samplers: options.AllowSamplers = None,
    allow_columns: options.AllowColumns = None,
    min_rows: options.MinRows = None,
    may_name: options.MayName = None,
    reply_after: options.ReplyAfter = None,
    same_as: options.SameAs = None,
    *,
    separate_patients: options.SeparatePatients = False,
    accounting: options.Accounting = None,
    exact_count: options.ExactCount = None,
    private_count_only: options.PrivateCountOnly = None,
    approval_days: options.ApprovalDays = None,
    allow_kinds: options.AllowKinds = None,
    allow_codes: options.AllowCodes = None,
    deny_codes: options.DenyCodes = None,
    told: "ReadOptions",
    study: ForStudy = None,
    home: Home = DEFAULT_HOME,
    as_json: Json = False,
) -> None:
    """Offer a table to studies, with a budget for its whole life.

    How it is read is settled now and stored. The table stays where it is. It shares its budget with any
    table that has had the same name, file or database.

    Example: aliquot site add-table stroke stroke.csv --epsilon 3 --delta 1e-5 --accounting gaussian
    """
    from aliquot.wire.identity import has_joined
    from aliquot_client.connection import load_site_identity
    from aliquot_client.ledger.integrity import open_checked
    from aliquot_client.policy import Policy
    from aliquot_client.steward import actions

    chosen = options.given(
        epsilon=epsilon,
        delta=delta,
        auto_approve=auto_approve,
        max_study_epsilon=max_study_epsilon,
        max_study_delta=max_study_delta,
        allow_samplers=allow_samplers,
        allow_columns=allow_columns,
        min_rows=min_rows,
        may_name=may_name,
        reply_after=reply_after,
        accounting=accounting,
        exact_count=exact_count,
        private_count_only=private_count_only,
        approval_days=approval_days,
        allow_kinds=allow_kinds,
        allow_codes=allow_codes,
        deny_codes=deny_codes,
    )
    policy = Policy.from_options(chosen)
    if has_joined(home):
        load_site_identity(home)
    with open_checked(home, create=True) as ledger:
        actions.check_new_name(ledger, name)
        settled = _settle(source, told, study)
        policy = Policy.from_options(chosen | options.required_for(settled, chosen))
        _refuse_second_budget(ledger, name, settled, separate_patients)
        actions.add_table(ledger, name, settled, told, policy, same_as, separate_patients=separate_patients)
        _show(ledger, name, as_json, settled)
        _note_overlaps(ledger, name, settled)
    options.note_long_delay(settled, policy.reply_after)
    _note_if_not_joined(home)


@reading.with_options
def refresh_table(
    name: Name,
    source: Annotated[
        str | None, typer.Argument(metavar="[SOURCE]", help=f"{_SOURCE_HELP} Default: the same one.")
    ] = None,
    *,
    told: "ReadOptions",
    fresh: Annotated[
        bool,
        typer.Option(
            "--fresh", help="Forget earlier reading options, but the patient id, opt-outs and `where`."
        ),
    ] = False,
    separate_patients: options.SeparatePatients = False,
    study: ForStudy = None,
    home: Home = DEFAULT_HOME,
    as_json: Json = False,
) -> None:
    """Take a new export of a table, or go on after a pause. Its policy and its spends stay.

    The reading options given before still hold, unless given again.

    Example: aliquot site refresh-table stroke stroke-2027.csv
    """
    from aliquot.tables import ReadOptions
    from aliquot_client import sources
    from aliquot_client.ledger import offered_tables
    from aliquot_client.ledger.integrity import open_checked
    from aliquot_client.steward import actions

    with open_checked(home) as ledger:
        table = offered_tables.get(ledger, name)
        before = ReadOptions.model_validate_json(table.options)
        if fresh:
            # The guarantee per patient, and who is left out, must not lapse by the way.
            patient_id = before.patient_id and before.local_name(before.patient_id)
            before = ReadOptions(patient_id=patient_id, opt_outs=before.opt_outs, where=before.where)
        kept = [key for key in before.to_dict() if key not in (*told.to_dict(), *_KEPT_WHEN_FRESH)]
        told = before.replace(**told.to_dict())
        earlier = sources.source_of(table)
        try:
            settled = _settle(source or earlier.location, told, study)
            if "header_row" in kept:
                settled.check_header(earlier.header)
        except TableError as error:
            hint = f" Options given before still hold ({', '.join(kept)}); --fresh forgets them."
            raise TableError(f"{error}{hint if kept else ''}") from None
        _refuse_second_budget(ledger, name, settled, separate_patients)
        required = options.required_for(settled, table.policy.model_dump(include=_POLICY_BY_SOURCE))
        if required and not table.policy.private_count_only:
            actions.change_policy(ledger, name, required, None)
        actions.refresh_table(ledger, name, settled, told, separate_patients=separate_patients)
        _show(ledger, name, as_json, settled)
        _note_what_a_refresh_changed(ledger, name, settled)


def policy(
    name: Name,
    epsilon: Annotated[float | None, options.EPSILON] = None,
    delta: Annotated[float | None, options.DELTA] = None,
    auto_approve: options.AutoApprove = None,
    max_study_epsilon: options.MaxStudyEpsilon = None,
    max_study_delta: options.MaxStudyDelta = None,
    allow_samplers: options.AllowSamplers = None,
    allow_columns: options.AllowColumns = None,
    min_rows: options.MinRows = None,
    may_name: options.MayName = None,
    reply_after: options.ReplyAfter = None,
    same_as: options.SameAs = None,
    accounting: options.Accounting = None,
    exact_count: options.ExactCount = None,
    private_count_only: options.PrivateCountOnly = None,
    approval_days: options.ApprovalDays = None,
    unset: options.Unset = None,
    home: Home = DEFAULT_HOME,
    as_json: Json = False,
    allow_kinds: options.AllowKinds = None,
    allow_codes: options.AllowCodes = None,
    deny_codes: options.DenyCodes = None,
) -> None:
    """Show a table's policy, or change it. A change holds at once and goes into the audit log.

    Example: aliquot site policy stroke --max-study-epsilon 1 --allow-columns age,sex,died
    """
    from aliquot_client import sources
    from aliquot_client.ledger import offered_tables
    from aliquot_client.ledger.integrity import open_checked
    from aliquot_client.steward import actions

    changes = options.defaults_of(unset) | options.given(
        epsilon=epsilon,
        delta=delta,
        auto_approve=auto_approve,
        max_study_epsilon=max_study_epsilon,
        max_study_delta=max_study_delta,
        allow_samplers=allow_samplers,
        allow_columns=allow_columns,
        min_rows=min_rows,
        may_name=may_name,
        reply_after=reply_after,
        accounting=accounting,
        exact_count=exact_count,
        private_count_only=private_count_only,
        approval_days=approval_days,
        allow_kinds=allow_kinds,
        allow_codes=allow_codes,
        deny_codes=deny_codes,
    )
    with open_checked(home) as ledger:
        options.required_for(sources.source_of(offered_tables.get(ledger, name)), changes)
        if changes or same_as is not None:
            actions.change_policy(ledger, name, changes, same_as)
        _show(ledger, name, as_json)


def cap(
    epsilon: Annotated[
        float | None, typer.Option(help="The epsilon for all tables together, for life.")
    ] = None,
    delta: Annotated[float | None, typer.Option(help="The delta for all tables together, for life.")] = None,
    accounting: options.Accounting = None,
    remove: Annotated[bool, typer.Option("--remove", help="Leave only each table's own budget.")] = False,
    home: Home = DEFAULT_HOME,
    as_json: Json = False,
) -> None:
    """Show or set a cap on what all tables spend together.

    It protects a patient who is in several tables, whether or not they share a budget. Earlier spends count.
    The accounting is Gaussian by default if that of every table is.

    Example: aliquot site cap --epsilon 5 --delta 1e-5 --accounting gaussian
    """
    from aliquot.wire.identity import has_joined
    from aliquot_client.connection import load_site_identity
    from aliquot_client.ledger.integrity import open_checked
    from aliquot_client.steward import status, status_text
    from aliquot_client.steward.cap import change_cap

    changes = options.given(epsilon=epsilon, delta=delta, accounting=accounting)
    if remove and changes:
        raise AliquotError("Give either --remove or a new cap, not both.")
    if has_joined(home):
        load_site_identity(home)
    with open_checked(home, create=bool(changes) or has_joined(home)) as ledger:
        if changes or remove:
            change_cap(ledger, changes or None)
        facts = status.cap_facts(ledger)
    if as_json:
        print_json({"cap": facts})
    elif facts:
        print(*status_text.cap_lines(facts), sep="\n")
    else:
        print("The site has no cap: each table is bound by its own budget alone.")
    _note_if_not_joined(home)


def remove_table(name: Name, home: Home = DEFAULT_HOME) -> None:
    """Stop offering a table. Its file is left alone, and what it has spent stays on record.

    Example: aliquot site remove-table stroke
    """
    from aliquot_client.ledger import offered_tables, spends
    from aliquot_client.ledger.integrity import open_checked
    from aliquot_client.steward import actions

    with open_checked(home) as ledger:
        budget = offered_tables.get(ledger, name).policy.limit
        actions.remove_table(ledger, name)
        spent = budget.used(spends.spent(ledger, name))
    print(f"Removed {name}. It has spent {spent}, which counts again if that name or file is added back.")


def _settle(location: str, told: "ReadOptions", study: Path | None) -> "Source":
    from aliquot.study import Study
    from aliquot.tables import settle

    with reading.progress(counts=False):
        return settle(location, told, Study.load(study) if study else None)


def _refuse_second_budget(ledger: "Ledger", name: str, settled: "Source", separate_patients: bool) -> None:
    """No query or filter narrows a source of records, so its patients cannot be separate from its own."""
    from aliquot_client import origins, sources

    for other, theirs in sources.on_offer(ledger).items() if separate_patients and settled.data_model else ():
        is_same = theirs.identities() & settled.identities() or origins.have_a_file_in_common(settled, theirs)
        if other != name and is_same:
            raise AliquotError(
                f"The table {other!r} is these same records, so their patients are not separate. Let studies "
                "name that table, or remove --separate-patients. Nothing was changed."
            )


def _note_if_not_joined(home: Path) -> None:
    from aliquot.wire.identity import has_joined

    if not has_joined(home):
        print_note(
            f"{home} has not joined a coordinator: run `aliquot site join` next. If you meant another home, "
            "give its --home, since each home keeps its own budgets."
        )


def _note_overlaps(ledger: "Ledger", name: str, settled: "Source") -> None:
    from aliquot_client.steward import shared_budgets

    with reading.progress(counts=False):
        warnings = list(shared_budgets.overlap_warnings(ledger, name, settled))
    for warning in warnings:
        print_note(warning)


def _note_what_a_refresh_changed(ledger: "Ledger", name: str, settled: "Source") -> None:
    from aliquot_client import holds
    from aliquot_client.ledger import offered_tables, outbox

    table = offered_tables.get(ledger, name)
    if offered_tables.rows_to_read(settled) > 2 * table.size_class and not (
        table.policy.reply_after or table.policy.exact_count
    ):
        print_note(
            "The table has outgrown the reply delay that was fixed when it was added. Set a longer one with "
            f"`aliquot site policy {shlex.quote(name)} --reply-after SECONDS`."
        )
    if any(holds.is_held(ledger, each) for each in outbox.every(ledger) if each.drawn.table_name == name):
        print_note("A sample that was drawn before is held back. `aliquot site status` says how to decide.")


def _show(ledger: "Ledger", name: str, as_json: bool, settled: "Source | None" = None) -> None:
    from aliquot_client.ledger import offered_tables
    from aliquot_client.steward import status, status_text

    facts = status.table_facts(ledger, offered_tables.get(ledger, name))
    if as_json:
        print_json(facts)
        return
    title, place, *rest = status_text.table_lines(facts)
    header = [status_text.header_line(settled.header)] if settled and not settled.data_model else []
    print(title, place, *header, *rest, *status_text.policy_lines(facts), sep="\n")
