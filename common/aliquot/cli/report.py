"""`aliquot report`."""

from pathlib import Path
from typing import Annotated

import typer

from aliquot.cli.options import Json
from aliquot.cli.output import print_json


def report(
    real: Annotated[Path, typer.Argument(metavar="REAL", help="The real table.")],
    synthetic: Annotated[Path, typer.Argument(metavar="SYNTHETIC", help="A sample, or a release's .zip.")],
    study: Annotated[
        Path | None,
        typer.Option(
            "--study", metavar="FILE", help="The study. Without it, columns are inferred from SYNTHETIC."
        ),
    ] = None,
    out: Annotated[Path, typer.Option("--out", metavar="FILE", help="The page to write.")] = Path(
        "report.html"
    ),
    as_json: Json = False,
) -> None:
    """Compare a real table with a synthetic one, in one HTML page. The page is NOT private.

    Example: aliquot report stroke.csv pooled.csv --study study.toml --out report.html
    """
    from aliquot.report.comparison import compare_files
    from aliquot.report.page import write_report
    from aliquot.tables.writing import check_destination

    check_destination(out, (".html", ".htm"))
    comparison = compare_files(real, synthetic, study)
    write_report(comparison, out, real.name, synthetic.name)
    if as_json:
        print_json({"out": str(out), "private": False, **comparison.figures()})
    else:
        print(f"Wrote {out}. It is not private: it shows exact figures from the real table.")
