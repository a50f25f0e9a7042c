"""How a table reads against a study. Exact, so it never leaves the site."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from aliquot.study import Study
from aliquot.tables.arrays import as_text, to_numpy
from aliquot.tables.check.advice import Note, column_notes, name_notes
from aliquot.tables.check.column_stats import ColumnStats
from aliquot.tables.check.row_notes import export_warnings, row_notes
from aliquot.tables.check.ties import BrokenTies
from aliquot.tables.formats.grid import ODDITY_NOTES
from aliquot.tables.header import list_names
from aliquot.tables.load import open_pipeline
from aliquot.tables.parse.fields import Fields, Records, stored_names
from aliquot.tables.parse.finding import Finding
from aliquot.tables.parse.spool import BatchStore
from aliquot.tables.pipeline import Pipeline
from aliquot.tables.read_options import ReadOptions
from aliquot.tables.source import Source


@dataclass(frozen=True)
class Report:
    rows: int
    columns: list[dict[str, Any]]
    notes: list[Note]


def check_table(study: Study, source: Source) -> Report:
    """Summaries of the rows that a sampler would be given."""
    if source.data_model:
        # Imported here because it builds on this module.
        from aliquot.cohorts.check import check_cohort

        return check_cohort(study, source)
    options, empty = source.settings, Finding()
    with open_pipeline(study, source) as pipeline:
        summaries = [ColumnStats(reader) for reader in pipeline.fields.readers]
        ties = BrokenTies(study, pipeline.fields.readers)
        for records in _kept_records(pipeline):
            empty.add(np.all([to_numpy(cells.is_null()) for cells in records.cells], axis=0), records.lines)
            ties.add(records)
            for number, summary in enumerate(summaries):
                summary.add(records.cells[number], records.lines_of(number))
    tally = pipeline.tally
    notes = [*_header_notes(study, pipeline.fields, options), *row_notes(tally, options)]
    notes += [
        Note.of(oddity.name.lower(), tally.oddities[oddity], message)
        for oddity, message in ODDITY_NOTES.items()
        if oddity in tally.oddities
    ]
    if empty.count and all(np.isnan(reader.blank) for reader in pipeline.fields.readers):
        notes.append(Note.of("empty", empty, f"Nothing in any of the study's columns. {_empty_fix(options)}"))
    if not tally.kept:
        notes.append(Note("no_rows", "No row is left." if tally.rows else "The table has no rows."))
    notes += [note for summary in summaries for note in column_notes(summary, study)]
    notes += _raw_code_notes(summaries, pipeline.fields)
    notes += ties.notes()
    return Report(tally.kept, [summary.to_dict() for summary in summaries], notes)


def _raw_code_notes(summaries: list[ColumnStats], fields: Fields) -> Iterator[Note]:
    """A raw REDCap export of the choices "1, 0 | 2, 1" reads one too high without its codes."""
    if fields.header.names[0] != "record_id" and not fields.layout.is_export:
        return
    for summary in summaries:
        column, rule = summary.column, summary.reader.rule
        is_scale = column.levels[:2] == ("0", "1") and not (rule.values or column.codes or rule.mapping.codes)
        if is_scale and summary.read and not summary.count_of(0):
            message = (
                "WARNING: no cell is '0'. If this is a raw REDCap export whose codes start at 1, every value "
                "is one too high. Give the mapping that `aliquot study draft --mapping-out` writes."
            )
            yield Note("codes_or_labels", message, column.name)


def _kept_records(pipeline: Pipeline) -> Iterator[Records]:
    if not pipeline.chooses:
        yield from (candidates.records for candidates in pipeline.candidates())
        return
    # The cells are held, since a query may give its rows in another order if it is run again.
    with closing(BatchStore()) as store:
        for candidates in pipeline.candidates():
            texts = [as_text(cells).cast(pa.large_binary()) for cells in candidates.records.cells]
            store.append(
                pa.record_batch([candidates.records.lines, *texts], ["line", *["cells"] * len(texts)])
            )
        kept, start = pipeline.kept(), 0
        for batch in store:
            lines, *cells = batch.columns
            yield Records(cells, None, to_numpy(lines)).where(kept[start : start + len(lines)])
            start += len(lines)


def _empty_fix(options: ReadOptions) -> str:
    if options.format not in ("csv", "workbook") or options.join:
        return "The row is kept."
    blank = " If such rows are wholly blank, --set empty_rows=skip leaves them out." * (
        options.empty_rows == "keep"
    )
    return f"The row is kept.{blank} For remarks under the table, use --set footer_rows=N."


def _header_notes(study: Study, fields: Fields, options: ReadOptions) -> Iterator[Note]:
    header = fields.header
    for warning in export_warnings(header, options):
        yield Note("redcap_rows", f"WARNING: {warning}")
    yield from name_notes(
        header, [*stored_names(options, study.held_columns), *filter(None, [options.patient_id])], options
    )
    used = {*fields.places, *(fields.layout.places.values() if options.join else ())}
    used.update(place for name in study.structure.formulas for place in header.matches(name))
    if others := [name for place, name in enumerate(header.names) if name and place not in used]:
        yield Note("extra_columns", f"Not in the study, so never sampled: {list_names(others)}.")
    names = (*study.column_names, *(field.name for field in fields.all), *fields.layout.places)
    known = {name.casefold() for name in (*names, options.patient_id, options.keep_by) if name}
    if unused := [name for name in options.columns if name.casefold() not in known]:
        yield Note("unused_mapping", f"In the mapping but not in this study: {list_names(unused)}.")
