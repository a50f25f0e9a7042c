"""`aliquot download` and `aliquot token`."""

import tempfile
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from aliquot.cli.options import DEFAULT_HOME, Home, Json, StudyName, parse_duration
from aliquot.cli.output import print_json, print_note


def download(
    study: StudyName,
    out: Annotated[
        Path | None,
        typer.Option(
            "--out",
            metavar="FILE",
            help="A .csv or .parquet file, or .zip for everything. Default: STUDY-synthetic-vN.csv.",
        ),
    ] = None,
    part: Annotated[
        str,
        typer.Option(
            "--part",
            metavar="PART",
            help="pooled, effective (as many rows as the pool is worth) or contributed (as sent).",
        ),
    ] = "pooled",
    version: Annotated[int | None, typer.Option(metavar="N", help="By default the latest.")] = None,
    token: Annotated[
        str | None, typer.Option("--token", metavar="TOKEN", help="Instead of a home; or set ALIQUOT_TOKEN.")
    ] = None,
    url: Annotated[
        str | None, typer.Option("--url", metavar="URL", help="The web site; enough for a public study.")
    ] = None,
    fingerprint: Annotated[
        str | None, typer.Option(metavar="SHA256", help="Insist on this CA. A home or a token names its own.")
    ] = None,
    home: Home = DEFAULT_HOME,
    as_json: Json = False,
) -> None:
    """Download a study's release and check its signature (researcher, curator, or a site that fed it).

    Example: aliquot download stroke --home me
    """
    from aliquot.cli.released_answers import print_released_answers
    from aliquot.release.links import download_name
    from aliquot.release.manifest import Part
    from aliquot_client.researcher.fetch import save

    fetch = partial(
        save, home=home, part=part, version=version, token=token, url=url, fingerprint=fingerprint
    )
    if out is None:
        # The name has the version, which only the download tells.
        with tempfile.TemporaryDirectory(dir=".", prefix=".aliquot-") as folder:
            signed = fetch(study, draft := Path(folder) / "rows.csv")
            out = draft.replace(download_name(study, signed.manifest.version, f"{part}.csv"))
    else:
        signed = fetch(study, out)
    manifest, is_archive = signed.manifest, out.suffix.lower() == ".zip"
    written = manifest.rows_of(Part.POOLED if is_archive else Part(part))
    if as_json:
        print_json(
            {
                "study": manifest.study,
                "version": manifest.version,
                "part": "all" if is_archive else part,
                "rows": written,
                "pooled_rows": manifest.rows,
                "effective_rows": manifest.effective_rows,
                **signed.analysis.as_json(),
                "about": signed.about and signed.about.model_dump(),
                "sites": manifest.sites,
                "out": str(out),
                "signer": signed.signer,
                "fingerprint": signed.fingerprint,
            }
        )
        return
    what = "the whole release" if is_archive else f"{written:,} {part} rows"
    print(f"Wrote {what} of {manifest.study}, version {manifest.version}, to {out}.")
    print(f"Signed by the coordinator {signed.signer}, under the CA {signed.fingerprint}.")
    print("The rows are synthetic: no row is a person's record.")
    if (is_archive or part == Part.POOLED) and manifest.correction > 1:
        print(
            f"The {manifest.rows:,} pooled rows are worth {manifest.effective_rows:,} real ones: multiply "
            f"standard errors by {manifest.correction:.2f}, or use --part effective."
        )
        if (marginal := signed.analysis.marginal_effective_rows) != manifest.effective_rows:
            print(
                f"For one column's proportion or mean they are worth {marginal:,}, and the factor is "
                f"{signed.analysis.marginal_correction(manifest):.2f}."
            )
        print("Subgroups and interactions have no valid interval unless asked as a question.")
    if signed.about:
        print(signed.about.in_words())
    print_released_answers(signed.analysis.answers)


def token(
    valid_for: Annotated[str, typer.Option(metavar="TIME", help="How long it lasts, up to 365d.")] = "7d",
    home: Home = DEFAULT_HOME,
    as_json: Json = False,
) -> None:
    """Get an expiring token for the web site, curl or another machine (researcher or curator).

    Example: export ALIQUOT_TOKEN=$(aliquot token --valid-for 12h --home me)
    """
    import datetime as dt

    from aliquot.safe_text import printable
    from aliquot_client.researcher.over_grpc import request_token

    issued = request_token(home, parse_duration(valid_for, "--valid-for"))
    expires = issued.expires.ToDatetime(dt.UTC).replace(microsecond=0)
    if as_json:
        print_json({"token": issued.token, "expires": expires.isoformat(), "url": issued.web_url})
        return
    print(printable(issued.token))
    print_note(
        f"Keep it secret. It signs in at {printable(issued.web_url)} until {expires:%Y-%m-%d %H:%M} UTC."
    )
