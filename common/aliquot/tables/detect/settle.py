"""Looking at a table once, so that afterwards no cell can change how another row is read."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from aliquot.errors import TableError
from aliquot.study import Study
from aliquot.tables.arrays import as_text, is_text
from aliquot.tables.detect.cell_settings import CellSettings, needed_from_rows
from aliquot.tables.detect.decimal_and_dates import DATE_ORDER, DECIMAL, Evidence, Question, decide
from aliquot.tables.detect.fingerprint import Fingerprint
from aliquot.tables.detect.header_row import settle_sheet_layout, settle_text_layout
from aliquot.tables.detect.hidden import settle_hidden_rows
from aliquot.tables.detect.json_keys import settle_keys
from aliquot.tables.detect.non_records import NonRecords
from aliquot.tables.detect.patients import settle_patients
from aliquot.tables.formats import detect_format, is_url, open_grid
from aliquot.tables.formats.grid import Chunk, Grid, Oddity, trim
from aliquot.tables.formats.one_query import check_query
from aliquot.tables.formats.statistics import FORMATS, count_members, find_catalog
from aliquot.tables.formats.text import first_block
from aliquot.tables.header import Header
from aliquot.tables.parse.fields import own_names, stored_names
from aliquot.tables.read_options import ReadOptions
from aliquot.tables.source import Source

START_ROWS = 20_000

_ASKED_OF = {"decimal": ("integer", "real"), "date_order": ("date",)}
# The settings that only some formats have, and what those formats are called.
_ONLY_FOR = {
    "hidden_rows": (("workbook",), "a workbook"),
    "catalog": (("sas", "xpt"), "a SAS file"),
    "keys": (("jsonl",), "JSON Lines"),
    **dict.fromkeys(("delimiter", "multiline", "unnamed_column"), (("csv",), "delimited text")),
    "header_row": (("csv", "workbook"), "delimited text or a workbook"),
    "encoding": (("csv", "jsonl", *FORMATS), "text or a SAS, Stata or SPSS file"),
}
# A mapping that was saved for another format holds these, and they change nothing.
_WITHOUT_EFFECT = {
    "hidden_rows": ("keep", "refuse"),
    "catalog": ("",),
    "delimiter": (",",),
    "multiline": (True, False, "unknown"),
    "unnamed_column": ("none",),
    "header_row": (1,),
    "encoding": ("utf-8",),
}


def settle(location: str, options: ReadOptions, study: Study | None = None) -> Source:
    """Fix every setting that `options` leaves open. What is ambiguous raises TableError.

    Args:
        location: A file's path or a database's URL.
        options: What is known already about how the table is read.
        study: With a study, only its columns must be unambiguous, and their names help to find the header.
    """
    source = _shown_rows(lay_out(location, options, study))
    return settle_patients(_survey(source, study, most_rows=None), study, most_rows=None)


def settle_from_start(
    location: str, options: ReadOptions, study: Study, *, is_inferred: bool = False
) -> Source:
    """The same from the first START_ROWS rows, and with no fingerprint: for a table read only once.

    If the study `is_inferred` from a sample, the mapping need not fit its types and levels.
    """
    source = _shown_rows(lay_out(location, options, study))
    if not _open_settings(source.settings, study):
        with source.open() as grid:
            cells = CellSettings(grid.header, source.settings, study, source.name, is_inferred=is_inferred)
        source = source.model_copy(update={"settings": cells.settle(source.settings)})
        return settle_patients(source, study, most_rows=0)
    return settle_patients(
        _survey(source, study, most_rows=START_ROWS, is_inferred=is_inferred), study, most_rows=START_ROWS
    )


def _shown_rows(source: Source) -> Source:
    return source.model_copy(update={"settings": settle_hidden_rows(source.location, source.settings)})


def _open_settings(options: ReadOptions, study: Study) -> list[str]:
    """The settings that matter to the study and that have yet to be taken from cells."""
    needed = [
        setting
        for setting, types in _ASKED_OF.items()
        for column in study.columns
        if column.type in types and not options.mapping_for(column.name).tells(setting)
    ]
    needed += needed_from_rows(options, study)
    if own_names(options, study.columns):
        needed += _ASKED_OF
    if options.format in ("csv", "workbook"):
        needed += ["skip_rows", "footer_rows", "empty_rows"]
    if options.format == "csv":
        needed.append("multiline")
    return [setting for setting in dict.fromkeys(needed) if not options.tells(setting)]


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
    _refuse_other_formats_keys(options, str(path))
    names = _expected_names(options, study)
    if options.format == "csv":
        options = settle_text_layout(path, options, names)
    elif options.format == "workbook":
        options = settle_sheet_layout(path, options, names)
    elif options.format == "jsonl":
        options = settle_keys(path, options, names)
    elif options.format in ("sas", "xpt"):
        options = _settle_sas(path, options)
    return Source(location=str(path), settings=options)


def _refuse_other_formats_keys(options: ReadOptions, table: str) -> None:
    for key, (formats, kind) in _ONLY_FOR.items():
        if options.format not in formats and getattr(options, key) not in (
            None,
            *_WITHOUT_EFFECT.get(key, ()),
        ):
            raise TableError(f"The setting {key} is for {kind}, which {table} is not. Remove it.")


def _settle_sas(path: Path, options: ReadOptions) -> ReadOptions:
    if options.format == "xpt" and path.is_file() and (tables := count_members(path)) > 1:
        raise TableError(f"{path} holds {tables} tables. Export the one that is meant to a file of its own.")
    if options.catalog is None:
        return options.replace(catalog=find_catalog(path))
    is_here = options.catalog and Path(options.catalog).exists()
    return options.replace(catalog=str(Path(options.catalog).absolute())) if is_here else options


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
    url, options = normal_url(location), options.replace(format="sql")
    _refuse_other_formats_keys(options, "a database")
    check_query(options.query or "", url)
    return Source(location=url, settings=options)


def _expected_names(options: ReadOptions, study: Study | None) -> list[str]:
    if study:
        names = [options.local_name(name) for name in stored_names(options, study.columns)]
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
        header.locate(_expected_names(options, study), source.name)
        cells = CellSettings(header, options, study, source.name, is_inferred=is_inferred)
        id_place = header.matches(options.local_name(options.patient_id))[0] if options.patient_id else None
        evidence = _evidence(header, options, study)
        # A stored table is read for later studies too, whose columns are not known yet.
        asked = {(place, column.question.setting) for place, column in evidence}
        everywhere = _evidence(header, options, None) if study and most_rows is None else []
        others = [(place, each) for place, each in everywhere if (place, each.question.setting) not in asked]
        fingerprint, rows = Fingerprint(header.names), 0
        watched = Grid(header, lambda places: _watch(grid.read(places), margins, most_rows))
        for chunk in trim(watched, options.with_defaults(empty_rows="skip")).read(range(len(header.names))):
            _gather(evidence, chunk, id_place)
            cells.add(chunk)
            if others and rows < START_ROWS:
                _gather(others, chunk[: START_ROWS - rows], id_place)
            if most_rows is None:
                fingerprint.add(chunk.columns)
            rows += len(chunk)
    if margins:
        options = margins.settle()
    # Semicolons are the delimiter of places that write 1.234 for a thousand.
    default_mark = None if options.delimiter == ";" else "point"
    assumed = ["date_origin"] * (options.date_origin is None and not cells.saw_dates)
    options = cells.settle(options)
    for question, default in ((DECIMAL, default_mark), (DATE_ORDER, None)):
        own, other = ([each for _, each in part if each.question is question] for part in (evidence, others))
        if getattr(options, question.setting) is None and not any(each.verdict for each in own + other):
            assumed.append(question.setting)
        options = options.with_defaults(**{question.setting: _convention(own, other, source.name, default)})
    return Source(
        location=source.location,
        settings=options,
        fingerprint=fingerprint.digest(),
        header=tuple(filter(None, header.names)),
        assumed=tuple(assumed),
        rows=rows if most_rows is None else None,
    )


def _every_row(options: ReadOptions) -> ReadOptions:
    """With no row or id left out, and with lines joined wherever quotes allow, unless that is ruled out."""
    multiline = None if options.multiline == "unknown" else options.multiline
    untrimmed = {"skip_rows": 0, "footer_rows": 0, "empty_rows": "keep", "hidden_rows": None}
    return options.model_copy(update=untrimmed | {"patient_id": None, "multiline": multiline})


def _evidence(header: Header, options: ReadOptions, study: Study | None) -> list[tuple[int, Evidence]]:
    return [
        (place, Evidence(question, header.names[place]))
        for question in (DECIMAL, DATE_ORDER)
        for place in _places_asked(question, header, options, study)
    ]


def _convention(own: list[Evidence], others: list[Evidence], table: str, default: str | None) -> str:
    """Where no cell of the study's columns depends on the answer, it is the one that suits the others."""
    answer = decide(own, table, default=default)
    if any(column.unclear for column in own):
        return answer
    if any(column.verdict for column in own) and not any(column.unclear for column in others):
        return answer
    try:
        return decide(own + others, table, default=default)
    except TableError:
        return "unknown"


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


def _gather(evidence: Sequence[tuple[int, Evidence]], chunk: Chunk, id_place: int | None) -> None:
    # A column that is plainly numbers, or plainly dates, has no more to say.
    known = {place for place, column in evidence if column.is_ample and column.verdict}
    asked = [each for each in evidence if each[0] not in known and _holds_text(chunk.columns[each[0]].type)]
    ids = None
    if asked and id_place is not None:
        is_ragged = ~np.isin(chunk.oddities, (Oddity.NONE, Oddity.MULTILINE))
        ids = pc.if_else(is_ragged, None, as_text(chunk.columns[id_place]))
    for place, column in asked:
        column.add(as_text(chunk.columns[place]), chunk.lines, ids)


def _holds_text(kind: pa.DataType) -> bool:
    return is_text(kind.value_type if pa.types.is_dictionary(kind) else kind) or kind == pa.string_view()


def _places_asked(question: Question, header: Header, options: ReadOptions, study: Study | None) -> list[int]:
    """The columns whose reading depends on the answer, as far as can be told."""
    if options.tells(question.setting):
        return []

    def places(names: list[str]) -> set[int]:
        return {place for name in names for place in header.matches(options.local_name(name))}

    asked = set(range(len(header.names)))
    if study:
        asked = places(
            [column.name for column in study.columns if column.type in _ASKED_OF[question.setting]]
            + own_names(options, study.columns)
        )
    told = [name for name, mapping in options.columns.items() if mapping.tells(question.setting)]
    return sorted(asked - places(told))
