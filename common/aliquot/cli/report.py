"""`aliquot report`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from aliquot.cli import reading
from aliquot.cli.options import Json
from aliquot.cli.output import print_json

if TYPE_CHECKING:
    from aliquot.tables import ReadOptions

_DEFAULT_PAGE = Path("report.html")


@reading.with_options
def report(
    real: Annotated[str, typer.Argument(metavar="REAL", help="The real table: a file or a database URL.")],
    synthetic: Annotated[Path, typer.Argument(metavar="SYNTHETIC", help="A sample, or a release's .zip.")],
    study: Annotated[
        Path | None,
        typer.Option("--study", metavar="FILE", help="Without it, the columns are taken from SYNTHETIC."),
    ] = None,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The page to write.")] = _DEFAULT_PAGE,
    *,
    told: "ReadOptions",
    as_json: Json = False,
) -> None:
    """Compare a real table with a synthetic one, in one HTML page. The page is not private.

    The reading options apply to REAL.

    Example: aliquot report stroke.csv pooled.csv --study study.toml --out report.html
    """
    from aliquot.report.comparison import compare_files
    from aliquot.report.page import write_report
    from aliquot.tables.write import check_destination

    check_destination(out, (".html", ".htm"), inputs=[real, synthetic])
    with reading.progress():
        comparison = compare_files(real, told, synthetic, study)
    # A database's URL may hold a password.
    write_report(comparison, out, "A database query" if "://" in real else Path(real).name, synthetic.name)
    if as_json:
        print_json({"out": str(out), "private": False, **comparison.figures()})
    else:
        print(f"Wrote {out}. It is not private: it shows exact figures from the real table.")
