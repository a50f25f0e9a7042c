"""`aliquot check`: how a table reads."""

import dataclasses
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from aliquot.cli import reading
from aliquot.cli.options import Json, StudyFile
from aliquot.cli.output import print_json, print_table
from aliquot.study import Study

if TYPE_CHECKING:
    from aliquot.cohorts.check import CohortReport
    from aliquot.tables import ReadOptions, Source
    from aliquot.tables.check.advice import Note
    from aliquot.tables.check.run import Report
    from aliquot.tables.saved_mapping import SavedMapping

_LEVELS_SHOWN = 6
_LINE_LENGTH = 105


@reading.with_options
def check(
    study_file: StudyFile,
    table: reading.Table,
    *,
    told: "ReadOptions",
    mapping: Path | None = None,
    save: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE.toml", help="Store the settings, for --mapping. What the file holds stays."
        ),
    ] = None,
    as_json: Json = False,
) -> None:
    """Show how a table reads, column by column, or how a cohort is taken from OMOP or FHIR records.

    The figures are exact and not private, so keep them at the site. Nothing is spent or sent.

    Example: aliquot check study.toml export.csv --date-order dmy --save export.toml
    """
    from aliquot.tables import settle
    from aliquot.tables.check.run import check_table
    from aliquot.tables.saved_mapping import SavedMapping
    from aliquot.tables.write import check_destination

    study = Study.load(study_file)
    if save:
        check_destination(save, [".toml"], inputs=[study_file, table])
    saved = SavedMapping(save, mapping) if save else None
    with reading.progress():
        source = saved.settle(table, told, study) if saved else settle(table, told, study)
        report = check_table(study, source)
    if saved:
        saved.write(source)
    if as_json:
        file_read = {"location": source.name, "settings": source.settings.to_dict()}
        print_json({"study": study.name, **dataclasses.asdict(report), "file": file_read})
        return
    print_report(source, report)
    if save and saved:
        _print_saved(saved, save)


def _print_saved(saved: "SavedMapping", path: Path) -> None:
    print(f"\nStored the settings. Use them with --mapping {shlex.quote(str(path))}")
    if saved.kept:
        print(f"These were in the file already, and still hold: {', '.join(saved.kept)}.")
    if left_open := ", ".join(saved.left_open):
        print(f"Shown by no cell, so not stored: {left_open}. Each use looks again, unless you give them.")


def print_report(source: "Source", report: "Report") -> None:
    from aliquot.cohorts.check import CohortReport

    unit = "patients" if source.patient_id else "rows"
    print(f"{source.describe()}\n{report.rows:,} {unit}. These figures are exact: keep them at the site.\n")
    if isinstance(report, CohortReport):
        _print_cohort(report)
    counts = ("read", "missing", "unknown", "clamped")
    print_table(
        ("column", "type", *counts, "values"),
        (
            (column["name"], column["type"], *(f"{column[count]:,}" for count in counts), _values(column))
            for column in report.columns
        ),
    )
    place = "line" if source.settings.format in ("csv", "jsonl") else "row"
    if report.notes:
        print("\nNotes", *(_note_text(note, place) for note in report.notes), sep="\n")


def _print_cohort(report: "CohortReport") -> None:
    print(*report.definition, "", sep="\n")
    print_table(
        ("removed", "remaining", "criterion"),
        ((f"{step['removed']:,}", f"{step['remaining']:,}", step["criterion"]) for step in report.criteria),
    )
    print(f"\n{report.caution}\n")
    if report.code_sets:
        sets = ((each["name"], each["kind"], f"{each['records']:,}") for each in report.code_sets)
        print_table(("code set", "kind", "records"), sets)
        print()


def _values(column: dict[str, Any]) -> str:
    if "levels" in column:
        levels = [f"{level} {count:,}" for level, count in column["levels"].items()]
        return ", ".join(levels[:_LEVELS_SHOWN] + ["..."] * (len(levels) > _LEVELS_SHOWN))
    if not column["read"]:
        return ""
    least, most, mean = (
        f"{column[key]:.6g}" if isinstance(column[key], float) else column[key]
        for key in ("min", "max", "mean")
    )
    return f"{least} to {most}, mean {mean}"


def _note_text(note: "Note", place: str) -> str:
    from aliquot.tables.text_values import shown

    count = f"{note.count:,} row{'s' * (note.count > 1)}" if note.count else None
    subject = ", ".join(filter(None, [note.column, count]))
    text = f"- {subject}: {note.message}" if subject else f"- {note.message}"
    examples = [f"{place} {line}" for line in note.lines]
    if note.cells:
        examples = [f"{where} {shown(cell)}" for where, cell in zip(examples, note.cells, strict=True)]
    if examples:
        listed = ", ".join(examples) + ", ..." * (len(examples) < (note.count or 0))
        text += f"\n    {listed}" if len(text + listed) > _LINE_LENGTH else f" See {listed}"
    return text
