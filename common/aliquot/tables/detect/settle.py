"""Looking at a table once, so that afterwards no cell can change how another row is read."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import pyarrow as pa

from aliquot.errors import TableError
from aliquot.study import Study
from aliquot.tables.arrays import as_text, is_text
from aliquot.tables.detect.decimal_and_dates import DATE_ORDER, DECIMAL, Evidence, Question, decide
from aliquot.tables.detect.fingerprint import Fingerprint
from aliquot.tables.detect.header_row import settle_sheet_layout, settle_text_layout
from aliquot.tables.detect.non_records import NonRecords
from aliquot.tables.detect.patients import settle_patients
from aliquot.tables.formats import detect_format, is_url, open_grid
from aliquot.tables.formats.grid import Chunk, Grid, trim
from aliquot.tables.header import Header
from aliquot.tables.parse.fields import own_names, stored_names
from aliquot.tables.read_options import ReadOptions
from aliquot.tables.source import Source

START_ROWS = 20_000

_ASKED_OF = {"decimal": ("integer", "real"), "date_order": ("date",)}


def settle(location: str, options: ReadOptions, study: Study | None = None) -> Source:
    """Fix every setting that `options` leaves open. What is ambiguous raises TableError.

    Args:
        location: A file's path or a database's URL.
        options: What is known already about how the table is read.
        study: With a study, only its columns must be unambiguous, and their names help to find the header.
    """
    return settle_patients(
        _survey(lay_out(location, options, study), study, most_rows=None), study, most_rows=None
    )


def settle_from_start(location: str, options: ReadOptions, study: Study) -> Source:
    """The same from the first START_ROWS rows, and with no fingerprint: for a table read only once."""
    source = lay_out(location, options, study)
    if not _open_settings(source.settings, study):
        return settle_patients(source, study, most_rows=0)
    return settle_patients(_survey(source, study, most_rows=START_ROWS), study, most_rows=START_ROWS)


def _open_settings(options: ReadOptions, study: Study) -> list[str]:
    """The settings that matter to the study and that have yet to be taken from cells."""
    needed = [
        setting
        for setting, types in _ASKED_OF.items()
        for column in study.columns
        if column.type in types and not getattr(options.mapping_for(column.name), setting)
    ]
    if own_names(options, study.columns):
        needed += _ASKED_OF
    if options.format in ("csv", "workbook"):
        needed += ["skip_rows", "footer_rows", "empty_rows"]
    if options.format == "csv":
        needed.append("multiline")
    return [setting for setting in dict.fromkeys(needed) if getattr(options, setting) is None]


def lay_out(location: str, options: ReadOptions, study: Study | None) -> Source:
    """The first half of settling: enough to open the table and read its header."""
    if is_url(location):
        return _database(location, options)
    path = Path(os.path.expanduser(location)).absolute()  # noqa: PTH111 (Path's raises on '~$book.xlsx')
    options = options.replace(format=options.format or detect_format(path))
    if options.format == "sql":
        from aliquot.tables.formats.database import sqlite_url

        return _database(sqlite_url(path), options)
    if options.query:
        raise TableError(f"{path} is not a database. Remove --query, or give a database URL.")
    if options.sheet and options.format != "workbook":
        raise TableError(f"{path} is not a workbook, so it has no sheets. Remove --sheet.")
    names = _expected_names(options, study)
    if options.format == "csv":
        options = settle_text_layout(path, options, names)
    elif options.format == "workbook":
        options = settle_sheet_layout(path, options, names)
    return Source(location=str(path), settings=options)


def _database(location: str, options: ReadOptions) -> Source:
    from aliquot.tables.formats.database import normal_url

    if location.lower().startswith(("http:", "https:", "ftp:", "s3:", "gs:", "file:")):
        raise TableError("A table is a local file or a database. Download the file and give its path.")
    if not options.query:
        raise TableError('A database needs a query. Add --query "SELECT * FROM patients", say.')
    if options.skip_rows or options.footer_rows:
        raise TableError(
            "A query's rows have no fixed order. Remove skip_rows and footer_rows, and use WHERE."
        )
    return Source(location=normal_url(location), settings=options.replace(format="sql"))


def _expected_names(options: ReadOptions, study: Study | None) -> list[str]:
    if study:
        names = [options.local_name(name) for name in stored_names(options, study.columns)]
    else:
        names = [mapping.local_name for mapping in options.columns.values() if mapping.local_name]
    return [*names, options.local_name(options.patient_id)] if options.patient_id else names


def _survey(source: Source, study: Study | None, *, most_rows: int | None) -> Source:
    options = source.settings
    margins = NonRecords(source.name, options, study) if options.format in ("csv", "workbook") else None
    with open_grid(source.location, options.replace(skip_rows=0, footer_rows=0, empty_rows="keep")) as grid:
        header = grid.header
        header.locate(_expected_names(options, study), source.name)
        evidence = [
            (place, Evidence(question, header.names[place]))
            for question in (DECIMAL, DATE_ORDER)
            for place in _places_asked(question, header, options, study)
        ]
        fingerprint = Fingerprint(header.names)
        watched = Grid(header, lambda places: _watch(grid.read(places), margins, most_rows))
        for chunk in trim(watched, options.with_defaults(empty_rows="skip")).read(range(len(header.names))):
            _gather(evidence, chunk)
            if most_rows is None:
                fingerprint.add(chunk.columns)
    if margins:
        options = margins.settle()
    # Semicolons are the delimiter of places that write 1.234 for a thousand.
    default_mark = None if options.delimiter == ";" else "point"
    for question, default in ((DECIMAL, default_mark), (DATE_ORDER, None)):
        columns = [column for _, column in evidence if column.question is question]
        options = options.with_defaults(**{question.setting: decide(columns, source.name, default=default)})
    names = tuple(filter(None, header.names))
    return Source(location=source.location, settings=options, fingerprint=fingerprint.digest(), header=names)


def _watch(chunks: Iterator[Chunk], margins: NonRecords | None, most_rows: int | None) -> Iterator[Chunk]:
    rows = 0
    for whole in chunks:
        chunk = whole if most_rows is None else whole[: most_rows - rows]
        rows += len(chunk)
        if margins:
            margins.add(chunk)
        yield chunk
        if rows == most_rows:
            return
    if margins:
        margins.saw_end = True


def _gather(evidence: Sequence[tuple[int, Evidence]], chunk: Chunk) -> None:
    # A column that is plainly numbers, or plainly dates, has no more to say.
    known = {place for place, column in evidence if column.is_ample and column.verdict}
    for place, column in evidence:
        if place not in known and _holds_text(chunk.columns[place].type):
            column.add(as_text(chunk.columns[place]), chunk.lines)


def _holds_text(kind: pa.DataType) -> bool:
    return is_text(kind.value_type if pa.types.is_dictionary(kind) else kind) or kind == pa.string_view()


def _places_asked(question: Question, header: Header, options: ReadOptions, study: Study | None) -> list[int]:
    """The columns whose reading depends on the answer, as far as can be told."""
    if getattr(options, question.setting):
        return []

    def places(names: list[str]) -> set[int]:
        return {place for name in names for place in header.matches(options.local_name(name))}

    asked = set(range(len(header.names)))
    if study:
        asked = places(
            [column.name for column in study.columns if column.type in _ASKED_OF[question.setting]]
            + own_names(options, study.columns)
        )
    told = [name for name, mapping in options.columns.items() if getattr(mapping, question.setting)]
    return sorted(asked - places(told))
