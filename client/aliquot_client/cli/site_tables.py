"""The commands that add, change and remove a site's tables."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from aliquot.cli import reading
from aliquot.cli.options import DEFAULT_HOME, Home, Json
from aliquot.cli.output import print_json, print_note
from aliquot.errors import TableError
from aliquot_client.cli import policy_options as options

if TYPE_CHECKING:
    from aliquot.tables import ReadOptions, Source
    from aliquot_client.ledger import Ledger

Name = Annotated[str, typer.Argument(metavar="NAME", help="The table's name, as studies give it.")]
_SOURCE_HELP = "A CSV, TSV, .gz, Parquet or Excel file, or a database URL."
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
    told: "ReadOptions",
    study: ForStudy = None,
    home: Home = DEFAULT_HOME,
    as_json: Json = False,
) -> None:
    """Offer a table to studies, with a budget for its whole life.

    How it is read is settled now and stored. The table stays where it is. What the same name or the same
    data has already spent counts against the budget.

    Example: aliquot site add-table stroke stroke.csv --epsilon 3 --delta 1e-5 --patient-id mrn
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
    )
    policy = Policy.from_options(chosen)
    if has_joined(home):
        load_site_identity(home)
    with open_checked(home, create=True) as ledger:
        actions.check_new_name(ledger, name)
        settled = _settle(source, told, study)
        actions.add_table(ledger, name, settled, told, policy, same_as)
        _show(ledger, name, as_json, settled)
        _note_separate_budgets(ledger, name)
    if not has_joined(home):
        print_note(
            f"{home} has not joined a coordinator: run `aliquot site join` next. If you meant another home, "
            "give its --home, since each home keeps its own budgets."
        )


@reading.with_options
def refresh_table(
    name: Name,
    source: Annotated[
        str | None, typer.Argument(metavar="[SOURCE]", help=f"{_SOURCE_HELP} Default: the same one.")
    ] = None,
    *,
    told: "ReadOptions",
    fresh: Annotated[
        bool, typer.Option("--fresh", help="Forget the reading options given before, but the patient id.")
    ] = False,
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
            # Approvals were given for a guarantee per patient, which must not lapse by the way.
            before = ReadOptions(patient_id=before.patient_id and before.local_name(before.patient_id))
        kept = [key for key in before.to_dict() if key not in (*told.to_dict(), "patient_id")]
        told = before.replace(**told.to_dict())
        earlier = sources.source_of(table)
        try:
            settled = _settle(source or earlier.location, told, study)
            if "header_row" in kept:
                settled.check_header(earlier.header)
        except TableError as error:
            hint = f" Options given before still hold ({', '.join(kept)}); --fresh forgets them."
            raise TableError(f"{error}{hint if kept else ''}") from None
        actions.refresh_table(ledger, name, settled, told)
        _show(ledger, name, as_json, settled)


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
    unset: options.Unset = None,
    home: Home = DEFAULT_HOME,
    as_json: Json = False,
) -> None:
    """Show a table's policy, or change it. A change holds at once and goes into the audit log.

    Example: aliquot site policy stroke --max-study-epsilon 1 --allow-columns age,sex,died
    """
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
    )
    with open_checked(home) as ledger:
        if changes or same_as is not None:
            actions.change_policy(ledger, name, changes, same_as)
        _show(ledger, name, as_json)


def remove_table(name: Name, home: Home = DEFAULT_HOME) -> None:
    """Stop offering a table. Its file is left alone, and what it has spent stays on record.

    Example: aliquot site remove-table stroke
    """
    from aliquot_client.ledger import spends
    from aliquot_client.ledger.integrity import open_checked
    from aliquot_client.steward import actions

    with open_checked(home) as ledger:
        actions.remove_table(ledger, name)
        spent = spends.spent(ledger, name)
    print(f"Removed {name}. It has spent {spent}, which counts again if that name or data is added back.")


def _settle(location: str, told: "ReadOptions", study: Path | None) -> "Source":
    from aliquot.study import Study
    from aliquot.tables import settle

    return settle(location, told, Study.load(study) if study else None)


def _note_separate_budgets(ledger: "Ledger", name: str) -> None:
    """A later export of the same patients, under a new name, cannot be recognised."""
    from aliquot_client.ledger import offered_tables, spends

    sharing = spends.sharing_budget(ledger, name)
    if others := [table.name for table in offered_tables.every(ledger) if table.name not in sharing]:
        print_note(
            f"Its budget is separate from that of {', '.join(others)}. If they have patients in common, "
            f"run `aliquot site policy {shlex.quote(name)} --same-patients-as {shlex.quote(others[0])}`."
        )


def _show(ledger: "Ledger", name: str, as_json: bool, settled: "Source | None" = None) -> None:
    from aliquot_client.ledger import offered_tables
    from aliquot_client.steward import status, status_text

    facts = status.table_facts(ledger, offered_tables.get(ledger, name))
    if as_json:
        print_json(facts)
        return
    title, place, *rest = status_text.table_lines(facts)
    header = [status_text.header_line(settled.header)] if settled else []
    print(title, place, *header, *rest, *status_text.policy_lines(facts), sep="\n")
