"""A ledger's tables as sources of rows. The readers are imported only when needed, as they are large."""

import hashlib
import json
from contextlib import AbstractContextManager, suppress
from functools import lru_cache
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from aliquot.errors import TableError
from aliquot.rows import Rows
from aliquot.study import Study
from aliquot_client.ledger import Ledger, offered_tables
from aliquot_client.ledger.offered_tables import Table

if TYPE_CHECKING:
    from aliquot.tables import Source


def warm_up() -> None:
    """Load what reading and drawing need, so that the reply delay need not allow for it."""
    for module in ("aliquot.tables", "aliquot.cohorts.load", "opendp.measurements"):
        import_module(module)
    # Arrow loads pandas, where it is installed, when it first builds an array.
    import_module("pyarrow").array([0])


def source_of(table: Table) -> "Source":
    from aliquot.tables import Source

    return Source.model_validate_json(table.source)


def on_offer(ledger: Ledger) -> dict[str, "Source"]:
    return {table.name: source_of(table) for table in offered_tables.every(ledger) if not table.removed}


def missing_columns(table: Table, study: Study) -> list[str]:
    """By the header alone. Empty where not even that can be read."""
    with suppress(Exception):
        return source_of(table).missing_columns(study)
    return []


def is_database(table: Table) -> bool:
    return source_of(table).is_database


def objection(table: Table, study: Study) -> str | None:
    """Why the table is the wrong sort of source for the study. Nothing is read, and no code is looked up."""
    # Without the readers where it can, since a waiting daemon asks this of every offer.
    if not study.cohort and json.loads(table.source)["settings"].get("format") not in ("omop", "fhir"):
        return None
    from aliquot.cohorts.sources import objection

    return objection(source_of(table), study)


def cohort_in_words(table: Table, study: Study) -> list[str]:
    """The study's cohort with the names that the table's vocabulary has for its codes."""
    return list(_in_local_words(table.source, study))


@lru_cache(maxsize=64)
def _in_local_words(stored: str, study: Study) -> list[str]:
    from aliquot.cohorts.sources import in_local_words
    from aliquot.cohorts.words import in_words
    from aliquot.tables import Source

    source = Source.model_validate_json(stored)
    return in_local_words(source, study) if source.data_model and study.cohort else in_words(study)


def files_of(source: "Source") -> list[Path]:
    """Those that hold a folder's records today."""
    from aliquot.cohorts.sources import reader_of

    with suppress(TableError):
        return reader_of(source.data_model).files(source)
    return []


def stamp(table: Table) -> str:
    """A digest that changes with the table's files, its reading options or its list of opted-out ids.

    No cell of the table goes into it. A change inside a database is not seen, so each refresh counts as one.
    """
    source = source_of(table)
    parts: list[object] = [source.location, source.settings.to_dict()]
    with suppress(OSError):
        if source.is_database:
            parts.append(table.refreshes)
        elif source.data_model:
            for path in files_of(source):
                file = path.stat()
                parts += [str(path), file.st_size, file.st_mtime_ns]
        else:
            file = Path(source.location).stat()
            parts += [file.st_size, file.st_mtime_ns]
    if source.settings.opt_outs and (path := Path(source.settings.opt_outs)).is_file():
        with suppress(OSError), path.open("rb") as ids:
            parts.append(hashlib.file_digest(ids, "sha256").hexdigest())
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()


def read(table: Table, study: Study) -> AbstractContextManager[Rows]:
    from aliquot.tables import read_rows

    return read_rows(study, source_of(table))
