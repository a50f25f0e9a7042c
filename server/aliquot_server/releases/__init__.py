"""Building a release from a pool, and storing it."""

from aliquot_server.releases.building import BuiltRelease, build_release, store_release

__all__ = ["BuiltRelease", "build_release", "store_release"]
