"""A hospital's daemon and a researcher's download."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from aliquot_client.downloading.api import download, save

__all__ = ["download", "save"]


def __getattr__(name: str) -> object:
    # On demand, so that the daemon starts without them.
    if name in __all__:
        from aliquot_client.downloading import api

        return getattr(api, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
