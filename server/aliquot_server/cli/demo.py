"""`aliquot demo`: a whole federation on simulated patients."""

import contextlib
import itertools
import math
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from aliquot.cli.options import Json
from aliquot.cli.output import print_json, print_note, print_table
from aliquot.errors import AliquotError
from aliquot.study import SamplerName, Study
from aliquot.system import refuse_windows

if TYPE_CHECKING:
    from aliquot.rows import Floats
    from aliquot.tables import Source
    from aliquot_server.simulation.federation import Federation

_HOSPITALS = "north south east west central harbour hill river lakeside valley"
_PAIRS_SHOWN = 4
# For trying follow-ups while the web site is up.
_SPARE_EPSILON = 1.0


def demo(
    sampler: Annotated[SamplerName, typer.Option(help="The sampler to show.")] = "table",
    sites: Annotated[
        int | None, typer.Option(min=1, max=10, help="How many hospitals. Default: 5, or 2 with --cohort.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="For the results. Default: a new aliquot-demo folder.")
    ] = None,
    keep: Annotated[
        bool, typer.Option("--keep", help="Keep the web site and a steward's desk up until Ctrl-C.")
    ] = False,
    as_json: Json = False,
    cohort: Annotated[
        bool,
        typer.Option("--cohort", help="Take a cohort from OMOP and FHIR records, and ask about survival."),
    ] = False,
) -> None:
    """Run a coordinator and several hospitals on this machine, on simulated patients, to a signed release.

    Example: aliquot demo --sampler gaussian --keep
    """
    refuse_windows()
    import numpy as np

    from aliquot.cli.released_answers import print_released_answers
    from aliquot.release.links import release_path
    from aliquot.release.reading import read_release
    from aliquot.rows import ArrayRows, gather
    from aliquot.samplers import sampler_for
    from aliquot.tables.write import write_table
    from aliquot_server.simulation.demo_data import demo_study, simulated_sites
    from aliquot_server.simulation.federation import local_federation
    from aliquot_server.store.schema import Access

    if cohort and sampler != "table":
        raise AliquotError("Only the table sampler can take a cohort. Leave out --sampler.")
    names = _HOSPITALS.split()[: sites or (2 if cohort else 5)]
    if out:
        out.mkdir(parents=True, exist_ok=True)
    tables: Mapping[str, Floats | Source]
    if cohort:
        out = out or _new_folder()
        study, tables, real = _simulate_records(names, out)
    else:
        study = demo_study(sampler, with_question=True)
        arrays = simulated_sites(study, np.random.default_rng(), len(names))
        tables, real = dict(zip(names, arrays, strict=True)), np.concatenate(arrays)
    print_note(f"{len(real):,} simulated patients in {len(names)} hospitals. No row describes a real person.")
    print_note(f"Sampler {sampler}: {sampler_for(study).summary}")
    with local_federation(print_note) as federation:
        federation.run(study, tables, Access.PUBLIC, _SPARE_EPSILON if study.questions else 0)
        folder = out or _new_folder()
        folder.mkdir(exist_ok=True)
        federation.download(study, folder / "release.zip")
        release = read_release(folder / "release.zip")
        write_table(study, release.rows, folder / "pooled.csv")
        write_table(study, ArrayRows(real), folder / "simulated-patients.csv")
        _write_study(study, folder / "study.toml")
        hub, manifest = federation.coordinator, release.manifest
        page = hub.config.public_web_url + release_path(study.name, manifest.version)
        if as_json:
            counts = manifest.model_dump(include={"sites", "rows", "effective_rows"})
            counts |= release.analysis.as_json()
            places = {"out": folder / "pooled.csv", "release": folder / "release.zip", "web_url": page}
            print_json({"sampler": sampler, "simulated": True, "rows_in": len(real), **counts, **places})
        else:
            _compare(study, real, gather(release.rows, len(study.columns)))
            print_released_answers(release.answers)
            print(f"\nThe pool has {manifest.rows:,} rows, worth {manifest.effective_rows:,} real ones.")
            if release.marginal_effective_rows != manifest.effective_rows:
                print(
                    f"For one column's proportion or mean, it is worth {release.marginal_effective_rows:,}."
                )
            print(f"  Pooled rows     {folder / 'pooled.csv'}")
            print(f"  Signed release  {folder / 'release.zip'}")
            print(f"  Web page        {page}" + ("" if keep else "  (stops now; --keep leaves it up)"))
        if keep:
            print(end="", flush=True)
            _leave_a_request(federation, sampler, next(iter(tables)))
            print_note(
                f"To sign in to the curator's page: aliquot release token curator --manage --home {hub.home}"
            )
            if study.questions:
                print_note(
                    f"To open a question asked on the page: aliquot study accept demo 1 --home {hub.home}"
                )
            print_note("Ctrl-C stops the demo.")
            with contextlib.suppress(KeyboardInterrupt):
                federation.serve_forever()


def _simulate_records(names: list[str], folder: Path) -> tuple[Study, dict[str, "Source"], "Floats"]:
    """The study, each site's source, and the rows of the cohort at them all."""
    import numpy as np

    from aliquot.cohorts.words import in_words
    from aliquot.rows import gather
    from aliquot.tables import read_rows
    from aliquot_server.simulation.demo_cohort import HAZARD_RATIO, cohort_study
    from aliquot_server.simulation.demo_sources import simulated_sources

    study, parts = cohort_study(), []
    sources = simulated_sources(names, np.random.default_rng(), folder)
    for name, source in sources.items():
        print_note(f"The hospital {name} holds {source.describe()}")
        with read_rows(study, source) as rows:
            parts.append(gather(rows, len(study.columns)))
    for sentence in in_words(study):
        print_note(f"  {sentence}")
    print_note(f"In the simulation, celecoxib's true hazard ratio for a bleed is {HAZARD_RATIO}.")
    return study, sources, np.concatenate(parts)


def _leave_a_request(federation: "Federation", sampler: str, site: str) -> None:
    import numpy as np

    from aliquot_server.simulation.demo_data import demo_study, simulated_sites

    study = demo_study(sampler).replace(name="demo-next-year", table="next-year")
    (table,) = simulated_sites(study, np.random.default_rng(), 1)
    link = federation.leave_waiting(study, site, table, "To see whether the findings hold a year later.")
    print_note(f"\nA request waits on the desk of {site}'s steward. This link works once: {link}")


def _new_folder() -> Path:
    folders = (Path("aliquot-demo" + (f"-{number}" if number > 1 else "")) for number in itertools.count(1))
    return next(folder for folder in folders if not folder.exists())


def _write_study(study: Study, path: Path) -> None:
    import tomli_w

    fields = study.model_dump(exclude_defaults=True)
    takes = (column["from"] for column in fields["columns"] if "from" in column)
    for take in (*takes, *fields.get("cohort", {}).get("require", ())):
        if "days" in take:
            # TOML has no null for a window's open end.
            ends = zip(take["days"], (-math.inf, math.inf), strict=True)
            take["days"] = [end if day is None else day for day, end in ends]
    path.write_text(tomli_w.dumps(fields), "utf-8")


def _compare(study: Study, real: "Floats", synthetic: "Floats") -> None:
    from aliquot.report.association import associations_of
    from aliquot.report.summary import describe, show_share, summarise_column

    def described(values: "Floats", index: int) -> str:
        column = study.columns[index]
        summary = summarise_column(column, values[:, index])
        return describe(column, summary) + (
            f"; {show_share(summary.missing)} missing" if column.nullable else ""
        )

    rows = [[name, described(real, i), described(synthetic, i)] for i, name in enumerate(study.column_names)]
    before, after = (associations_of(study, values) for values in (real, synthetic))
    names = [study.column_names[place] for place in before.columns]
    pairs = [
        (f"{names[j]} with {names[i]}", strength or 0.0, after.strengths[i][j] or 0.0)
        for i, row in enumerate(before.strengths)
        for j, strength in enumerate(row)
    ]
    for label, *strengths in sorted(pairs, key=lambda pair: -abs(pair[1]))[:_PAIRS_SHOWN]:
        rows.append([label, *(f"association {strength:.2f}" for strength in strengths)])
    print()
    print_table(["", "Real (simulated; stays at the sites)", "Synthetic (pooled)"], rows)
