"""Lines to paste. Users' text enters them only as a slug, a plain file name or a quoted word.

They call the effective rows `data`, so that a test or an interval computed on it is corrected already.
"""

import shlex
from collections.abc import Iterable, Iterator, Sequence

from aliquot.release.analysis import Analysis
from aliquot.release.links import download_name, release_path
from aliquot.release.manifest import ARCHIVE, Manifest, Part
from aliquot.study import Column, Study
from aliquot.tables.text_values import neutralise

_WIDTH = 100
_MAX_R_INTEGER = 2**31 - 1
_R_READERS = {"integer": "as.numeric", "real": "as.numeric", "boolean": "as.logical", "date": "as.Date"}


def snippets_for(
    web_url: str,
    study: Study,
    manifest: Manifest,
    fingerprint: str,
    *,
    is_public: bool,
    analysis: Analysis | None = None,
) -> dict[str, str]:
    folder = web_url + release_path(manifest.study, manifest.version)
    csv, archive = (download_name(manifest.study, manifest.version, file) for file in ("pooled.csv", ARCHIVE))
    curl = ["curl", "--fail", "-o", archive, shlex.quote(f"{folder}/{ARCHIVE}")]
    if not is_public:
        curl += ['\\\n  -H "Authorization: Bearer $ALIQUOT_TOKEN"']
    command = ["aliquot", "download", "--version", str(manifest.version), "--out", csv, "--url", web_url]
    return {
        "pandas": "\n".join([*_pandas(folder, study, is_public), *_loading(manifest, analysis, "=")]),
        "R": "\n".join([*_r(folder, study, is_public), *_loading(manifest, analysis, "<-")]),
        "curl, then verify": f"{' '.join(curl)}\naliquot verify {archive} \\\n  --fingerprint {fingerprint}",
        "aliquot": shlex.join([*command, *["--"] * manifest.study.startswith("-"), manifest.study]),
    }


def _loading(manifest: Manifest, analysis: Analysis | None, gets: str) -> Iterator[str]:
    yield ""
    if manifest.correction <= 1:
        yield f'data {gets} read_part("{Part.POOLED}")'
        return
    yield "# As many rows as the pool is worth, so tests and intervals on them are corrected for the noise."
    yield "# That holds for the analyses under Fit for, and not for subgroups or interactions."
    yield f'data {gets} read_part("{Part.EFFECTIVE}")'
    yield ""
    yield "# Every row, for plots and estimates. Multiply its standard errors by a correction."
    yield f'pooled {gets} read_part("{Part.POOLED}")'
    yield f"correction {gets} {manifest.correction:.3f}"
    marginal = analysis.marginal_correction(manifest) if analysis else manifest.correction
    yield f"marginal_correction {gets} {marginal:.3f}  # for one column's proportion or mean"


def _pandas(folder: str, study: Study, is_public: bool) -> Iterator[str]:
    yield from ["import os"] * (not is_public)
    yield from ("import pandas as pd", "")
    if any(column.nullable and column.type in ("integer", "boolean") for column in study.columns):
        yield "# For statsmodels, give an Int64 or boolean column .astype(float) first."
    yield "types = {"
    for column in study.columns:
        name = _quoted(column.name)
        if column.levels:
            yield from _wrapped(f"    {name}: pd.CategoricalDtype([", column.levels, "]),")
        elif column.type == "date":
            yield f'    {name}: "datetime64[s]",'
        # Left alone, a gap turns whole numbers into floats, and true and false into objects.
        elif column.nullable and column.type != "real":
            yield f'    {name}: "{"Int64" if column.type == "integer" else "boolean"}",'
    yield from ("}", "", "def read_part(part):", f'    url = {_quoted(folder + "/")} + part + ".parquet"')
    if not is_public:
        yield '    auth = {"Authorization": "Bearer " + os.environ["ALIQUOT_TOKEN"]}'
    yield f"    return pd.read_parquet(url{'' if is_public else ', storage_options=auth'}).astype(types)"


def _r(folder: str, study: Study, is_public: bool) -> Iterator[str]:
    yield "read_part <- function(part) {"
    yield f'  url <- paste0({_quoted(folder + "/")}, part, ".csv")'
    if not is_public:
        yield '  auth <- c(Authorization = paste("Bearer", Sys.getenv("ALIQUOT_TOKEN")))'
    yield f'  download.file(url, file <- tempfile(), mode = "wb"{"" if is_public else ", headers = auth"})'
    # As text, since R refuses "" among numbers: a wholly missing row of one column, or of an older release.
    yield '  rows <- read.csv(file, colClasses = "character", na.strings = "", encoding = "UTF-8",'
    yield "                   check.names = FALSE, blank.lines.skip = FALSE)"
    if any(neutralise(name) != name for name in study.column_names):
        yield from _wrapped("  names(rows) <- c(", study.column_names, ")")
    for column in study.columns:
        yield from _r_conversion(column)
    yield from ("  rows", "}")


def _r_conversion(column: Column) -> Iterator[str]:
    cells = f"rows[[{_quoted(column.name)}]]"
    if not column.levels:
        is_small = column.type == "integer" and max(-column.lower, column.upper) <= _MAX_R_INTEGER
        yield f"  {cells} <- {'as.integer' if is_small else _R_READERS[column.type]}({cells})"
        return
    written = tuple(map(neutralise, column.levels))
    start = f"  {cells} <- factor({cells}, levels = c("
    yield from _wrapped(start, written, "))" if written == column.levels else "),")
    if written != column.levels:
        yield from _wrapped("    labels = c(", column.levels, "))")


def _wrapped(start: str, texts: Iterable[str], end: str) -> Sequence[str]:
    """Lines that break between the texts and never inside one."""
    lines = [start]
    for word in map(_quoted, texts):
        if len(lines[-1]) + len(word) > _WIDTH:
            lines.append(" " * 8)
        lines[-1] += f"{word}, "
    return [*(line.rstrip() for line in lines[:-1]), lines[-1].removesuffix(", ") + end]


def _quoted(text: str) -> str:
    """In ASCII, with escapes that Python and R read alike under any locale."""

    def escaped(character: str) -> str:
        if " " <= character <= "~":
            return "\\" * (character in '\\"') + character
        return f"\\u{ord(character):04x}" if ord(character) <= 0xFFFF else f"\\U{ord(character):08x}"

    return f'"{"".join(map(escaped, text))}"'
