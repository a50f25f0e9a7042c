"""Looking at a table once, so that afterwards no cell can change how another row is read."""

import os
from collections.abc import Iterator
from pathlib import Path

from aliquot.errors import TableError
from aliquot.study import Study
from aliquot.tables.detect.cell_settings import CellSettings, needed_from_rows, with_bare_numbers
from aliquot.tables.detect.conventions import ASKED_OF, Conventions
from aliquot.tables.detect.fingerprint import Fingerprint
from aliquot.tables.detect.format_keys import refuse_other_formats_keys, settle_sas
from aliquot.tables.detect.header_row import settle_sheet_layout, settle_text_layout
from aliquot.tables.detect.hidden import settle_hidden_rows
from aliquot.tables.detect.json_keys import settle_keys
from aliquot.tables.detect.non_records import NonRecords
from aliquot.tables.detect.patients import settle_patients
from aliquot.tables.formats import detect_format, is_download, is_url, open_grid
from aliquot.tables.formats.grid import Chunk, Grid, trim
from aliquot.tables.formats.one_query import check_query
from aliquot.tables.formats.text import first_block
from aliquot.tables.header import check_width
from aliquot.tables.parse.fields import own_names, stored_names
from aliquot.tables.read_options import ReadOptions
from aliquot.tables.source import Source

START_ROWS = 20_000


def settle(location: str, options: ReadOptions, study: Study | None = None) -> Source:
    """Fix every setting that `options` leaves open. What is ambiguous raises TableError.

    Args:
        location: A file's path, a database's URL, or a folder of OMOP or FHIR files.
        options: What is known already about how the table is read.
        study: With a study, only its columns must be unambiguous, and their names help to find the header.
    """
    if records := _records(location, options, study):
        return records
    source = _shown_rows(lay_out(location, options, study))
    return settle_patients(_survey(source, study, most_rows=None), study, most_rows=None)


def settle_from_start(
    location: str, options: ReadOptions, study: Study, *, is_inferred: bool = False
) -> Source:
    """The same from the first START_ROWS rows, and with no fingerprint: for a table read only once.

    If the study `is_inferred` from a sample, the mapping need not fit its types and levels.
    """
    if records := _records(location, options, study):
        return records
    source = _shown_rows(lay_out(location, options, study))
    if not _open_settings(source.settings, study):
        with source.open() as grid:
            check_width(len(grid.header.names), source.name)
            cells = CellSettings(grid.header, source.settings, study, source.name, is_inferred=is_inferred)
        source = source.model_copy(update={"settings": cells.settle(source.settings)})
        return settle_patients(source, study, most_rows=0)
    return settle_patients(
        _survey(source, study, most_rows=START_ROWS, is_inferred=is_inferred), study, most_rows=START_ROWS
    )


def _records(location: str, options: ReadOptions, study: Study | None) -> Source | None:
    # Imported here because it builds on this package.
    from aliquot.cohorts.sources import settle_records

    return settle_records(location, options, study)


def _shown_rows(source: Source) -> Source:
    return source.model_copy(update={"settings": settle_hidden_rows(source.location, source.settings)})


def _open_settings(options: ReadOptions, study: Study) -> list[str]:
    """The settings that matter to the study and that have yet to be taken from cells."""
    needed = [
        setting
        for setting, types in ASKED_OF.items()
        for column in study.held_columns
        if column.type in types and not options.mapping_for(column.name).tells(setting)
    ]
    needed += needed_from_rows(options, study)
    if own_names(options, study.held_columns):
        needed += ASKED_OF
    if options.format in ("csv", "workbook"):
        needed += ["skip_rows", "footer_rows", "empty_rows"]
    if options.format == "csv":
        needed.append("multiline")
    return [setting for setting in dict.fromkeys(needed) if not options.tells(setting)]


def lay_out(location: str, options: ReadOptions, study: Study | None) -> Source:
    """The first half of settling: enough to open the table and read its header."""
    if is_download(location):
        raise TableError("A table is a local file or a database. Download the file and give its path.")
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
    refuse_other_formats_keys(options, str(path))
    names = _expected_names(options, study)
    if options.format == "csv":
        options = settle_text_layout(path, options, names)
    elif options.format == "workbook":
        options = settle_sheet_layout(path, options, names)
    elif options.format == "jsonl":
        options = settle_keys(path, options, names)
    elif options.format in ("sas", "xpt"):
        options = settle_sas(path, options)
    return Source(location=str(path), settings=options)


def _database(location: str, options: ReadOptions) -> Source:
    from aliquot.tables.formats.database import normal_url

    if not options.query:
        raise TableError(
            'A database needs a query, unless it has the person table of an OMOP CDM. Add --query "SELECT * '
            'FROM patients", say.'
        )
    if options.skip_rows or options.footer_rows:
        raise TableError(
            "A query's rows have no fixed order. Remove skip_rows and footer_rows, and use WHERE."
        )
    url, options = normal_url(location), options.replace(format="sql")
    refuse_other_formats_keys(options, "a database")
    check_query(options.query or "", url)
    return Source(location=url, settings=options)


def _expected_names(options: ReadOptions, study: Study | None) -> list[str]:
    if study:
        names = [options.local_name(name) for name in stored_names(options, study.held_columns)]
    else:
        names = [mapping.local_name for mapping in options.columns.values() if mapping.local_name]
    return [*names, options.local_name(options.patient_id)] if options.patient_id else names


def _survey(
    source: Source, study: Study | None, *, most_rows: int | None, is_inferred: bool = False
) -> Source:
    options = source.settings
    margins = NonRecords(source.name, options, study) if options.format in ("csv", "workbook") else None
    if margins and options.format == "csv":
        margins.has_quotes = b'"' in first_block(Path(source.location), options.encoding)
    with open_grid(source.location, _every_row(options)) as grid:
        header = grid.header
        check_width(len(header.names), source.name)
        header.locate(_expected_names(options, study), source.name)
        cells = CellSettings(header, options, study, source.name, is_inferred=is_inferred)
        conventions = Conventions(header, options, study, START_ROWS if most_rows is None else 0)
        fingerprint, rows = Fingerprint(header.names), 0
        bare_numbers: list[str] = []
        watched = Grid(header, lambda places: _watch(grid.read(places), margins, most_rows))
        for chunk in trim(watched, options.with_defaults(empty_rows="skip")).read(range(len(header.names))):
            conventions.add(chunk)
            cells.add(chunk)
            if most_rows is None:
                fingerprint.add(chunk.columns)
                bare_numbers = bare_numbers if rows else with_bare_numbers(chunk, header)
            rows += len(chunk)
    if margins:
        options = margins.settle()
    assumed = ["date_origin"] * (options.date_origin is None and not cells.saw_dates)
    options = conventions.settle(cells.settle(options), source.name)
    return Source(
        location=source.location,
        settings=options,
        fingerprint=fingerprint.digest(),
        header=tuple(filter(None, header.names)),
        assumed=(*assumed, *conventions.assumed),
        bare_numbers=tuple(bare_numbers),
        rows=rows if most_rows is None else None,
    )


def _every_row(options: ReadOptions) -> ReadOptions:
    """With no row or id left out, and with lines joined wherever quotes allow, unless that is ruled out."""
    multiline = None if options.multiline == "unknown" else options.multiline
    untrimmed = {"skip_rows": 0, "footer_rows": 0, "empty_rows": "keep", "hidden_rows": None}
    return options.model_copy(update=untrimmed | {"patient_id": None, "multiline": multiline})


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
