"""`aliquot simulate`: a whole federation on one table that names each row's site."""

import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from aliquot.cli import reading
from aliquot.cli.options import Json, StudyFile
from aliquot.cli.output import print_json, print_note
from aliquot.errors import AliquotError
from aliquot.study import Study

if TYPE_CHECKING:
    from aliquot.tables import ReadOptions


@reading.with_options
def simulate(
    study_file: StudyFile,
    table: reading.Table,
    site_column: Annotated[
        str, typer.Option(metavar="COLUMN", help="The column that names each row's site.")
    ],
    out: Annotated[Path, typer.Option(metavar="FILE", help="Where to write the pool: .csv or .parquet.")],
    release: Annotated[Path | None, typer.Option(metavar="FILE.zip", help="Keep the signed release.")] = None,
    *,
    told: "ReadOptions",
    as_json: Json = False,
) -> None:
    """Run a study on this machine, with a real coordinator and one real daemon for each site.

    It is for public or simulated data: the sites' ledgers are thrown away, so nothing counts the spend.

    Example: aliquot simulate study.toml trial.csv --site-column site --out pooled.csv
    """
    from aliquot.cli.released_answers import print_released_answers
    from aliquot.release.reading import read_release
    from aliquot.samplers import sampler_for
    from aliquot.tables import settle, split_by
    from aliquot.tables.write import check_destination, write_table
    from aliquot_server.simulation.federation import local_federation, site_names
    from aliquot_server.store.schema import Access

    study = Study.load(study_file)
    sampler = sampler_for(study)
    check_destination(out, inputs=[table])
    if release:
        check_destination(release, suffixes=[".zip"], inputs=[table])
    tables = site_names(split_by(study, settle(table, told, study), site_column))
    if not tables:
        raise AliquotError("The table has no rows. Check the file.")
    warnings = sampler.forecast(study, [len(rows) for rows in tables.values()]).warnings
    for warning in warnings:
        print_note(f"warning: {warning}")

    with tempfile.TemporaryDirectory() as folder, local_federation(print_note) as federation:
        status = federation.run(study, tables, Access.INVITED)
        archive = release or Path(folder) / "release.zip"
        federation.download(study, archive)
        released = read_release(archive)
    write_table(study, released.rows, out)

    manifest = released.manifest
    if as_json:
        print_json(
            {
                "study": study.name,
                "sampler": study.sampler,
                "sites": manifest.sites,
                "rounds": status.rounds,
                "rows_in": sum(map(len, tables.values())),
                "rows": manifest.rows,
                "effective_rows": manifest.effective_rows,
                **released.analysis.as_json(),
                "out": out,
                "release": release,
                "warnings": warnings,
            }
        )
        return
    print(
        f"Wrote {manifest.rows:,} pooled rows from {manifest.sites} of {len(tables)} sites to {out}. "
        f"They are worth {manifest.effective_rows:,} real rows (effective_rows)."
    )
    if release:
        print(f"The signed release is {release}.")
    print_released_answers(released.answers)
