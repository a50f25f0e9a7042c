"""Every table, for code that must miss none."""

from aliquot_server.store import release_tables
from aliquot_server.store.tables import metadata

__all__ = ["metadata", "release_tables"]
