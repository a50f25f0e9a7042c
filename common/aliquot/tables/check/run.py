"""How a table reads against a study. Exact, so it never leaves the site."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aliquot.study import Study
from aliquot.tables.check.advice import Note, column_notes
from aliquot.tables.check.column_stats import ColumnStats, Finding
from aliquot.tables.formats.grid import Oddity
from aliquot.tables.header import list_names
from aliquot.tables.load import open_chunks
from aliquot.tables.parse.column_reader import ColumnReader
from aliquot.tables.parse.one_per_patient import Patients
from aliquot.tables.source import Source

_ODDITIES = {
    Oddity.SHORT: "Fewer cells than the header. The row is kept, and the cells that it lacks are missing.",
    Oddity.LONG: "More cells than the header. The row is kept, but its values may be in the wrong columns.",
    Oddity.STRAY_QUOTE: "A quotation mark that does not enclose a cell. It is read as an ordinary character.",
}


@dataclass(frozen=True)
class Report:
    rows: int
    columns: list[dict[str, Any]]
    notes: list[Note]


def check_table(study: Study, source: Source) -> Report:
    """Summaries of the rows that a sampler would be given."""
    summaries = [ColumnStats(ColumnReader(column, source.settings)) for column in study.columns]
    notes = list(_header_notes(study, source))
    kept = _one_row_a_patient(source, summaries, study, notes) if source.patient_id else None
    oddities, empty = {oddity: Finding() for oddity in _ODDITIES}, Finding()
    seen = rows = 0
    with open_chunks(study, source) as (_, chunks):
        for whole in chunks:
            for oddity, finding in oddities.items():
                finding.add(whole.oddities == oddity, whole.lines)
            chunk = whole if kept is None else whole.where(kept[seen : seen + len(whole)])
            seen, rows = seen + len(whole), rows + len(chunk)
            empty.add(chunk.empty_rows(), chunk.lines)
            for summary, cells in zip(summaries, chunk.columns, strict=False):
                summary.add(cells, chunk.lines)
    notes += [
        Note.of(key.name.lower(), found, _ODDITIES[key]) for key, found in oddities.items() if found.count
    ]
    if empty.count:
        fix = " If such rows are wholly blank, --set empty_rows=skip leaves them out."
        may_skip = source.settings.empty_rows == "keep" and source.settings.format in ("csv", "workbook")
        message = "Nothing in any of the study's columns. The row is kept." + (fix if may_skip else "")
        notes.append(Note.of("empty", empty, message))
    if not rows:
        notes.append(Note("no_rows", "The table has no rows."))
    notes += [note for summary in summaries for note in column_notes(summary)]
    return Report(rows, [summary.to_dict() for summary in summaries], notes)


def _header_notes(study: Study, source: Source) -> Iterator[Note]:
    options = source.settings
    with source.open() as grid:
        header = grid.header
    wanted = [*study.column_names, *filter(None, [options.patient_id])]
    used = header.locate([options.local_name(name) for name in wanted], source.name)
    if others := [name for place, name in enumerate(header.names) if name and place not in used]:
        yield Note("extra_columns", f"Not in the study, so never sampled: {list_names(others)}.")
    known = {name.casefold() for name in wanted}
    if unused := [name for name in options.columns if name.casefold() not in known]:
        yield Note("unused_mapping", f"In the mapping but not in this study: {list_names(unused)}.")


def _one_row_a_patient(
    source: Source, summaries: list[ColumnStats], study: Study, notes: list[Note]
) -> NDArray[np.bool_]:
    """Which rows are kept. Adds notes on the others."""
    without_id = Finding()
    with open_chunks(study, source) as (options, chunks), closing(Patients(options)) as patients:
        for chunk in chunks:
            codes = [
                summary.reader.codes(cells) for summary, cells in zip(summaries, chunk.columns, strict=False)
            ]
            without_id.add(~patients.add(chunk.columns[-1], codes), chunk.lines)
        kept = patients.kept()
    if without_id.count:
        message = "No patient id. The row is left out, since it could belong to any patient."
        notes.append(Note.of("no_patient_id", without_id, message, source.patient_id))
    if repeats := len(kept) - int(kept.sum()) - without_id.count:
        message = "A further row of a patient. One row is kept for each."
        notes.append(Note("repeated_patient", message, source.patient_id, repeats))
    return kept
