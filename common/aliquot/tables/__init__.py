"""Reading and writing tables."""

from aliquot.tables.detect.settle import settle
from aliquot.tables.load import read_rows, split_by
from aliquot.tables.read_options import ColumnMapping, ReadOptions
from aliquot.tables.source import Source

__all__ = ["ColumnMapping", "ReadOptions", "Source", "read_rows", "settle", "split_by"]
