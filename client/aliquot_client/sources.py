"""A ledger's tables as sources of rows. The readers are imported only when needed, as they are large."""

from contextlib import AbstractContextManager, suppress
from importlib import import_module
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


def read(table: Table, study: Study) -> AbstractContextManager[Rows]:
    from aliquot.tables import read_rows

    return read_rows(study, source_of(table))
