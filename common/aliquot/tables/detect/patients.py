"""The last step of settling: whether rows are joined, and what a steward should hear about the patients."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from aliquot import limits
from aliquot.errors import TableError
from aliquot.study import Study
from aliquot.tables.check import row_notes
from aliquot.tables.formats.grid import Chunk, Grid
from aliquot.tables.header import Header
from aliquot.tables.parse import redcap
from aliquot.tables.parse.fields import own_names
from aliquot.tables.pipeline import Pipeline
from aliquot.tables.read_options import ReadOptions
from aliquot.tables.source import Source
from aliquot.tables.text_values import shown


def settle_patients(source: Source, study: Study | None, *, most_rows: int | None) -> Source:
    """With `most_rows`, a larger table is judged by its header alone."""
    options = source.settings.beside()
    _refuse_idle_keys(options)
    if options.opt_outs and Path(options.opt_outs).resolve() == Path(source.location).resolve():
        raise TableError("--opt-outs names the table itself. Give it the file of ids to leave out.")
    used = own_names(options, study.held_columns if study else None)
    # A text file's header costs nothing to read, and may show a REDCap export that needs an id.
    if not (options.patient_id or used) and (source.header or options.format != "csv"):
        return source
    with source.open() as grid:
        layout = redcap.Layout(grid.header, options)
        if options.patient_id:
            options = options.with_defaults(join=layout.is_export or bool(_picking_rows(options)))
            _refuse_absent_columns(options, layout, source.name)
        source = source.model_copy(
            update={"settings": options, "header": tuple(filter(None, grid.header.names))}
        )
        if study is None and options.join:
            used += _unpicked_answers(grid.header, layout, options)[: limits.MAX_COLUMNS]
        if most_rows is not None:
            # Only these keys can be faulted by cells.
            most_rows *= bool(used or _picking_rows(options))
            grid = _start_of(grid, most_rows)
        with Pipeline(study, options, grid, source.name, [] if study else used) as pipeline:
            if not (options.patient_id or used) or most_rows == 0:
                return source
            for _ in pipeline.candidates():
                pass
            if pipeline.chooses:
                pipeline.kept()
    tally = pipeline.tally
    if most_rows is not None and tally.rows >= most_rows:
        return source
    if faults := row_notes.faults(tally, options):
        raise TableError(faults[0])
    patients = tally.kept + tally.outside_cohort if options.patient_id else None
    return source.model_copy(
        update={"patients": patients, "notices": tuple(row_notes.warnings(tally, options))}
    )


def _start_of(grid: Grid, most_rows: int) -> Grid:
    def read(places: Sequence[int]) -> Iterator[Chunk]:
        rows = 0
        for chunk in grid.read(places):
            yield chunk
            rows += len(chunk)
            if rows >= most_rows:
                return

    return Grid(grid.header, read)


def _picking_rows(options: ReadOptions) -> list[str]:
    """The mapping's columns that name an event or an instance."""
    return [name for name, entry in options.columns.items() if entry.event or entry.instance]


def _refuse_idle_keys(options: ReadOptions) -> None:
    options.require_patient_id()
    if options.keep and not options.keep_by:
        raise TableError(f"--keep {options.keep} needs a column. Add --keep-by COLUMN.")
    for name, entry in options.columns.items():
        if entry.equals and entry.local_name:
            raise TableError(f"The mapping's column {shown(name)} has both from and equals. Remove one.")
    if (picking := _picking_rows(options)) and (not options.patient_id or options.join is False):
        fix = "Remove join = false." if options.patient_id else "Add --patient-id COLUMN."
        raise TableError(
            f"The mapping's column {shown(picking[0])} names an event or an instance, which applies only "
            f"where a patient's rows are joined. {fix}"
        )


def _refuse_absent_columns(options: ReadOptions, layout: redcap.Layout, table: str) -> None:
    for key, column in (("event", redcap.EVENT), ("instance", redcap.INSTANCE)):
        names = [name for name, entry in options.columns.items() if getattr(entry, key)]
        if names and column not in layout.places:
            raise TableError(
                f"The mapping's column {shown(names[0])} names an {key}, but {table} has no column {column}. "
                f"Remove the key, or name the column of {key}s as in [columns.{column}] from = 'Visit'."
            )


def _unpicked_answers(header: Header, layout: redcap.Layout, options: ReadOptions) -> Sequence[str]:
    """Without a study, any column may come to be used."""
    told = (*_picking_rows(options), options.patient_id or "", options.keep_by or "")
    settled = {place for name in told for place in header.matches(options.local_name(name))}
    return [
        name
        for place, name in enumerate(header.names)
        if layout.is_answer(place) and place not in settled and header.matches(name) == [place]
    ]
