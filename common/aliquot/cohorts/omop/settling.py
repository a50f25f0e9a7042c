"""A first look at an OMOP source, at the steward's command. What it finds stays at the site."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa

from aliquot.cohorts.omop.cdm import EVENTS, PERSON_ID, REQUIRED, Tables, open_tables
from aliquot.cohorts.omop.cells import NO_ID, Cells, whole_numbers
from aliquot.cohorts.omop.folder import passed_over
from aliquot.cohorts.sources import CONCEPTS, HIERARCHY
from aliquot.errors import TableError
from aliquot.tables.arrays import as_text
from aliquot.tables.header import list_names
from aliquot.tables.read_options import ReadOptions
from aliquot.tables.source import Source
from aliquot.tables.text_values import MISSING_WORDS, decode, fold, shown

_SOURCE_ID = "person_source_value"
_NEEDED = ("person", "observation_period")
_MAX_STRAY_CELLS = 10
_DAY_AND_MONTH = re.compile(r"\s*[0-9]{1,2}[-/.][0-9]{1,2}[-/.]")
_DECIMAL_COMMA = re.compile(r"\s*[+-]?[0-9]+,[0-9]+\s*")
# The reply delay follows from the rows. It must allow for a study whose prefixes cover the whole vocabulary.
_RECORDS_LIKE_A_ROW = {"concept": 6, "concept_ancestor": 0.5}
_DATE_FIX = (
    "Say how dates are written, with --date-order, --set date_format=PATTERN or --set date_origin=sas. "
    "A year needs four digits."
)


def settle(location: str, options: ReadOptions) -> Source:
    known_by = (options.patient_id or PERSON_ID).lower()
    if known_by not in (PERSON_ID, _SOURCE_ID):
        raise TableError(
            f"In OMOP records --patient-id says which ids the opt-out list has: {PERSON_ID} or {_SOURCE_ID}. "
            "Give one of those, or remove it."
        )
    options = options.replace(patient_id=known_by)
    source = Source(location=location, settings=options)
    with open_tables(location, options) as tables:
        source = source.model_copy(update={"settings": options.replace(**tables.places)})
        for table in _NEEDED:
            if not tables.has(table):
                raise TableError(
                    f"{source.name} has no table {table}, which every OMOP CDM has. Export it too."
                )
        counts = {table: tables.count(table) for table in REQUIRED}
        _refuse_unreadable(tables, source)
        _refuse_decimal_commas(tables, source)
        notices = list(_notices(tables, source))
    parts = {str(kind): each.table for kind, each in EVENTS.items()}
    parts |= {"death": "death", CONCEPTS: "concept", HIERARCHY: "concept_ancestor"}
    weights = _RECORDS_LIKE_A_ROW | ({} if options.vocabulary == "complete" else {"concept_ancestor": 0})
    return source.model_copy(
        update={
            "rows": round(sum(count * weights.get(table, 1) for table, count in counts.items())),
            "patients": counts["person"],
            "contents": tuple(part for part, table in parts.items() if counts[table]),
            "notices": tuple(notices),
        }
    )


def _refuse_unreadable(tables: Tables, source: Source) -> None:
    """A table whose first ids or dates are mostly unreadable would quietly count as empty."""
    cells = Cells(source.settings, source.location)
    gaps = MISSING_WORDS | {"", *map(fold, source.settings.missing)}
    for table, fields in REQUIRED.items():
        dates = [field for field in fields if field.endswith("_date")]
        if PERSON_ID not in fields or not (first := tables.first_rows(table, [PERSON_ID, *dates])):
            continue
        for field, column in zip([PERSON_ID, *dates], first, strict=True):
            unread = np.isnan(cells.days(column)) if field in dates else whole_numbers(column) == NO_ID
            texts = [decode(cell or b"") for cell in as_text(column).to_pylist()]
            unread &= [fold(text) not in gaps for text in texts]
            is_lost = unread.sum() > max(_MAX_STRAY_CELLS, len(column) / 2) or (
                unread.all() and table in _NEEDED
            )
            # Where dates go like 31/01/2020, those up to the twelfth of a month are the ones that fail.
            is_ordered = np.array([field in dates and bool(_DAY_AND_MONTH.match(text)) for text in texts])
            if is_ordered.mean() > 0.5 and not source.settings.tells("date_order"):
                is_lost, unread = True, is_ordered
            if is_lost:
                example = shown(texts[unread.argmax()])
                fix = _DATE_FIX if field in dates else "Export the ids as whole numbers, with every digit."
                raise TableError(f"{table}.{field} in {source.name} cannot be read, as in {example}. {fix}")


def _refuse_decimal_commas(tables: Tables, source: Source) -> None:
    """Without the setting, 1,125 would quietly be read as 1125."""
    for table in () if source.settings.tells("decimal") else ("measurement", "observation"):
        if not (first := tables.first_rows(table, [PERSON_ID, "value_as_number"])):
            continue
        texts = [decode(cell or b"") for cell in as_text(first[1]).to_pylist()]
        commas = list(filter(_DECIMAL_COMMA.fullmatch, texts))
        if len(commas) > sum("." in text for text in texts):
            raise TableError(
                f"{table}.value_as_number in {source.name} has commas, as in {shown(commas[0])}. Give "
                "--decimal comma, or --decimal point if the commas separate thousands."
            )


def _notices(tables: Tables, source: Source) -> Iterator[str]:
    if not source.is_database and (names := passed_over(Path(source.location))):
        yield (
            f"These files are not read: {list_names(names)}. If one holds a table, name it like person.csv, "
            "person.csv.gz or person.parquet, or like person_001.csv for a part."
        )
    if source.settings.opt_outs:
        listed, known_by = source.opt_outs(), source.settings.patient_id or PERSON_ID
        for ids, names in tables.read("person", [PERSON_ID, _SOURCE_ID]):
            listed.lists(as_text(pa.array(whole_numbers(ids)) if known_by == PERSON_ID else names))
        if listed.listed and not listed.found:
            other = _SOURCE_ID if known_by == PERSON_ID else PERSON_ID
            yield (
                f"No id on the opt-out list is a {known_by}, so nobody is left out. If the list has "
                f"{other}s, add --patient-id {other}."
            )
