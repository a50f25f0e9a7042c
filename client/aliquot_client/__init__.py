"""A hospital's daemon and a researcher's download."""

from typing import TYPE_CHECKING

from aliquot import _moved

if TYPE_CHECKING:
    from aliquot_client.researcher.fetch import download, save

__all__ = ["download", "save"]


def __getattr__(name: str) -> object:
    # On demand, so that the daemon starts without them.
    if name in __all__:
        from aliquot_client.researcher import fetch

        return getattr(fetch, name)
    return _moved.forward(__name__, name)
