"""Building a release from a pool, and storing it.

building.py  the archive and its manifest
roster.py    which samples it publishes, and under what names
parts.py     the rows, as CSV and Parquet
readme.py    what it says in words
notes.py     what a version says of itself
overview.py  the figures for its page
"""

from aliquot_server.releases.building import BuiltRelease, PublishedFollowUp, build_release, store_release
from aliquot_server.releases.roster import in_published_order

__all__ = ["BuiltRelease", "PublishedFollowUp", "build_release", "in_published_order", "store_release"]
