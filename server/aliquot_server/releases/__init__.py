"""Building a release from a pool, and storing it."""

from aliquot_server.releases.building import BuiltRelease, build_release, store_release
from aliquot_server.releases.roster import in_published_order

__all__ = ["BuiltRelease", "build_release", "in_published_order", "store_release"]
