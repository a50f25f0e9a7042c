"""`aliquot simulate`: a whole federation on one table that names each row's site, or on sites' records."""

import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from aliquot.cli import reading
from aliquot.cli.options import Json, StudyFile
from aliquot.cli.output import print_json, print_note
from aliquot.errors import AliquotError
from aliquot.study import Study
from aliquot.system import refuse_windows

if TYPE_CHECKING:
    from aliquot.rows import Floats
    from aliquot.tables import ReadOptions, Source


@reading.with_options
def simulate(
    study_file: StudyFile,
    table: reading.Table,
    site_column: Annotated[
        str | None,
        typer.Option(
            metavar="COLUMN",
            help="The column that names each row's site. A study with a cohort needs none.",
            default_factory=lambda: None,
            show_default=False,
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="FILE", help="Where to write the pool: .csv or .parquet.")],
    release: Annotated[Path | None, typer.Option(metavar="FILE.zip", help="Keep the signed release.")] = None,
    *,
    told: "ReadOptions",
    as_json: Json = False,
    site: Annotated[
        list[str] | None,
        typer.Option(
            metavar="SOURCE", help="For a cohort, another site's OMOP or FHIR records. May be repeated."
        ),
    ] = None,
) -> None:
    """Run a study on this machine, with a real coordinator and one real daemon for each site.

    It is for public or simulated data: the sites' ledgers are thrown away, so nothing counts the spend.

    Example: aliquot simulate study.toml trial.csv --site-column site --out pooled.csv
    """
    refuse_windows()
    from aliquot.cli.released_answers import print_released_answers
    from aliquot.release.reading import read_release
    from aliquot.samplers import sampler_for
    from aliquot.tables.write import check_destination, write_table
    from aliquot_server.simulation.federation import local_federation
    from aliquot_server.store.schema import Access

    study = Study.load(study_file)
    sampler = sampler_for(study)
    check_destination(out, inputs=[table, *(site or ())])
    if release:
        check_destination(release, suffixes=[".zip"], inputs=[table])
    tables, sizes = _sites(study, [table, *(site or ())], told, site_column)
    if not tables:
        raise AliquotError("The table has no rows. Check the file.")
    # How many patients a study selects is told only by the sites' private counts.
    warnings = () if study.selects_patients else sampler.forecast(study, sizes).warnings
    for warning in warnings:
        print_note(f"warning: {warning}")

    with tempfile.TemporaryDirectory() as folder, local_federation(print_note) as federation:
        status = federation.run(study, tables, Access.INVITED)
        archive = release or Path(folder) / "release.zip"
        federation.download(study, archive)
        released = read_release(archive)
    write_table(study, released.rows, out)
    if study.selects_patients:
        answers = sorted(status.answers, key=lambda answer: answer.round)
        sizes = list({answer.site: answer.rows_in for answer in answers if answer.rows_in}.values())
        for warning in (warnings := sampler.forecast(study, sizes).warnings):
            print_note(f"warning: {warning}")

    manifest = released.manifest
    if as_json:
        print_json(
            {
                "study": study.name,
                "sampler": study.sampler,
                "sites": manifest.sites,
                "rounds": status.rounds,
                "rows_in": sum(sizes),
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


def _sites(
    study: Study, locations: list[str], told: "ReadOptions", site_column: str | None
) -> tuple[Mapping[str, "Floats | Source"], list[int]]:
    """What each site offers, and how many rows that gives."""
    from aliquot.tables import read_rows, settle, split_by
    from aliquot_server.simulation.federation import site_names

    if not study.cohort:
        if site_column is None or locations[1:]:
            raise AliquotError(
                "A table is split into sites by --site-column COLUMN. Give that, and no --site."
            )
        tables = site_names(split_by(study, settle(locations[0], told, study), site_column))
        return tables, list(map(len, tables.values()))
    if site_column is not None:
        raise AliquotError(
            "Each source of a cohort is one site. Remove --site-column, and add --site SOURCE."
        )
    sources, sizes = {}, []
    for number, location in enumerate(locations, 1):
        source = sources[f"site {number}"] = settle(location, told, study)
        # A site that could not read its records would only fall silent.
        with read_rows(study, source) as rows:
            sizes.append(max(rows.count, 1))
    return site_names(sources), sizes
