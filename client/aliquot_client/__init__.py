"""A hospital's daemon and a researcher's download. Only `download` and `save` are public.

- `policy`, `accounting`, `authorisation`: what a table allows, how costs add, and whether to draw now.
- `code_policy`: which codes a cohort may use.
- `counts`, `origins`, `holds`: exact or private count; where a table comes from; samples held back.
- `proposals`: the answer to a study that is only proposed. `calling`: how often the site calls.
- `ledger/`: the durable record of tables, requests, spends and samples.
- `sources`: the only module through which the daemon opens a table.
- `connection`: every call to the coordinator. `reconcile` compares its receipts with the ledger.
- `daemon/`, `steward/`, `researcher/`: what each of the three does. `cli/` has their commands.
- `desk/`: the steward's pages. `notifications`: what the steward is told by mail or webhook.
- `home`: the lock on a home. `diagnosis`: why a connection fails.
"""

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
