"""`aliquot sample`: one private sample of one table."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from aliquot.cli import reading
from aliquot.cli.answers import print_answers
from aliquot.cli.options import Json, StudyFile
from aliquot.cli.output import print_json, print_note
from aliquot.structure import loose_dates
from aliquot.study import Study

if TYPE_CHECKING:
    from aliquot.tables import ReadOptions


@reading.with_options
def sample(
    study_file: StudyFile,
    table: reading.Table,
    out: Annotated[Path, typer.Option(metavar="FILE", help="Where to write the rows: .csv or .parquet.")],
    *,
    told: "ReadOptions",
    private_count: Annotated[
        bool,
        typer.Option("--private-count", help="Keep the number of rows private too, as a study's where does."),
    ] = False,
    site_column: Annotated[
        str | None,
        typer.Option(
            metavar="COLUMN",
            help="Try a federation: this column names each row's site, which is taken as public.",
        ),
    ] = None,
    as_json: Json = False,
) -> None:
    """Draw one private sample of a table, with no network and no ledger.

    Nothing keeps count: each run spends the study's epsilon and delta again. If the sampler declines,
    the budget is spent all the same and the file has no rows. Bad cells are not reported here: run
    `aliquot check` first.

    Example: aliquot sample study.toml export.csv --out synthetic.csv
    """
    from aliquot import api
    from aliquot.samplers import sampler_for
    from aliquot.tables.check.advice import gap_warnings, origin_warnings
    from aliquot.tables.check.row_notes import warnings
    from aliquot.tables.detect.settle import settle_from_start
    from aliquot.tables.write import check_destination, write_batches

    study = Study.load(study_file)
    sampler_for(study)
    check_destination(out, inputs=[table, *filter(None, [told.opt_outs])])
    with reading.progress(counts=not (private_count or study.selects_patients)) as watcher:
        source = settle_from_start(table, told, study)
        result = api.sample(study, source, private_count, site_column)
    found = warnings(watcher.tally, source.settings) if watcher.tally else []
    found += [*origin_warnings(told, study), *result.warnings]
    for warning in dict.fromkeys([*source.warnings(), *found, *gap_warnings(study), *loose_dates(study)]):
        print_note(f"warning: {warning}")
    if site_column is not None:
        print_note(
            f"note: the rows were sampled as {result.sites:,} site(s) and pooled. Each row's site is taken "
            "as public: the guarantee does not hide it, nor which sites have rows."
        )
    write_batches(result.table.to_batches(), result.table.schema, out)
    rows = result.table.num_rows

    unit = "patient" if source.patient_id else "row"
    no_ledger = (
        f"Spent epsilon = {study.epsilon:g}, delta = {study.delta:g} for each {unit}. No ledger records "
        "this: every further sample of the table spends as much again."
    )
    if as_json:
        print_note(no_ledger)
        print_json(
            {
                "study": study.name,
                "sampler": study.sampler,
                "out": str(out),
                "declined": result.declined,
                "rows_in": result.rows_in,
                "private_count": result.private_count,
                "rows": rows,
                "effective_rows": result.effective_rows,
                "marginal_effective_rows": result.marginal_effective_rows,
                "sites": result.sites,
                "answers": list(map(asdict, result.answers)),
                "epsilon": study.epsilon,
                "delta": study.delta,
                "privacy_unit": unit,
                "ledger": False,
            }
        )
    elif result.declined:
        print(
            f"The sampler declined, so {out} has no rows. That is a result: it spends the budget, and so "
            "would another try. `aliquot plan` shows what the sampler assumes, and `aliquot check` how the "
            f"table reads.\n{no_ledger}"
        )
    else:
        worth = f" (worth {result.effective_rows:,} independent ones)" * (result.effective_rows != rows)
        read = f"{result.rows_in:,} {unit}s"
        read = f"about {read} (a private count)" if result.private_count else read
        print(f"Wrote {rows:,} synthetic rows{worth} to {out}, from {read}.\n{no_ledger}")
        print_answers(result.answers)
