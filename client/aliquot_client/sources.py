"""A ledger's tables as sources of rows. The readers are imported only when needed, as they are large."""

from contextlib import AbstractContextManager, suppress
from importlib import import_module
from typing import TYPE_CHECKING

from aliquot.rows import Rows
from aliquot.study import Study
from aliquot_client.ledger.tables import Table

if TYPE_CHECKING:
    from aliquot.tables import Source


def warm_up() -> None:
    """Load what reading and drawing need, so that the reply delay need not allow for it."""
    for module in ("aliquot.tables", "opendp.measurements"):
        import_module(module)


def source_of(table: Table) -> "Source":
    from aliquot.tables import Source

    return Source.model_validate_json(table.source)


def missing_columns(table: Table, study: Study) -> list[str]:
    """By the header alone. Empty where not even that can be read."""
    with suppress(Exception):
        return source_of(table).missing_columns(study)
    return []


def read(table: Table, study: Study) -> AbstractContextManager[Rows]:
    from aliquot.tables import read_rows

    return read_rows(study, source_of(table))
