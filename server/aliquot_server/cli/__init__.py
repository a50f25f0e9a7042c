"""A curator's commands.

server.py             `aliquot server`, on the coordinator's own home
ca.py                 `aliquot server ca`: rotating the CA
passphrase.py         from a file, the environment or a prompt
study.py  status.py   `aliquot study`, over gRPC, and how a status is printed
follow_ups.py         `aliquot study questions`, `accept` and `decline`
release.py            `aliquot release`: access, tokens and withdrawal
demo.py  simulate.py  a whole federation on one machine
"""

from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from aliquot_server.curator import Curator
    from aliquot_server.home import CoordinatorHome


def curator_of(home: Path) -> "Curator":
    """Imported late, so that help and completion do not load gRPC."""
    from aliquot_server.curator import Curator

    return Curator(home)


def open_home(home: Path) -> "CoordinatorHome":
    from aliquot_server.home import CoordinatorHome

    return CoordinatorHome.open(home)


def unlock(coordinator: "CoordinatorHome", file: Path | None) -> "CoordinatorHome":
    from aliquot_server.authority import KEY_NAME
    from aliquot_server.cli import passphrase

    has_passphrase = coordinator.authority.has_passphrase
    return coordinator.unlocked(passphrase.existing(file, KEY_NAME)) if has_passphrase else coordinator
