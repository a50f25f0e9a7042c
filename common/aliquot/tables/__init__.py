"""Reading and writing tables."""

from aliquot.tables.reading import read_rows, split_by
from aliquot.tables.settings import ColumnMapping, ReadOptions
from aliquot.tables.settling import settle
from aliquot.tables.source import Source

__all__ = ["ColumnMapping", "ReadOptions", "Source", "read_rows", "settle", "split_by"]
