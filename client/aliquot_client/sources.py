"""A ledger's tables as sources of rows. The readers are imported only when needed, as they are large."""

import hashlib
import json
from contextlib import AbstractContextManager, suppress
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from aliquot.rows import Rows
from aliquot.study import Study
from aliquot_client.ledger import Ledger, offered_tables
from aliquot_client.ledger.offered_tables import Table

if TYPE_CHECKING:
    from aliquot.tables import Source


def warm_up() -> None:
    """Load what reading and drawing need, so that the reply delay need not allow for it."""
    for module in ("aliquot.tables", "opendp.measurements"):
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
    return source_of(table).settings.format == "sql"


def stamp(table: Table) -> str:
    """A digest that changes with the table's file, its reading options or its list of opted-out ids.

    No cell of the table goes into it. A change inside a database is not seen, so each refresh counts as one.
    """
    source = source_of(table)
    parts: list[object] = [source.location, source.settings.to_dict()]
    with suppress(OSError):
        if source.settings.format == "sql":
            parts.append(table.refreshes)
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
