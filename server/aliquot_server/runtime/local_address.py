"""Which replica the commands of the coordinator's own home dial."""

import time
from contextlib import suppress
from dataclasses import replace

from aliquot.errors import AliquotError
from aliquot.wire.identity import Identity
from aliquot_server.config import CONFIG_FILE, Config
from aliquot_server.home import CoordinatorHome

_MAX_SILENT_SECONDS = 6


class LocalAddress:
    """Of replicas that share a home, one answers its commands until it stops or falls silent."""

    def __init__(self, coordinator: CoordinatorHome) -> None:
        self._home, own = coordinator.home, coordinator.config.local_address
        stored = Config.load(self._home).local_address if (self._home / CONFIG_FILE).exists() else own
        # On the stored port, replicas differ only by `--bind`, and the stored address is their balancer's.
        self._address = stored if own.port == stored.port else own
        self._sign_of_life = self._home / "scratch" / "answering"

    def offer(self) -> None:
        """Call it every few seconds."""
        identity = Identity.load(self._home)
        if identity.address != self._address:
            with suppress(FileNotFoundError):
                if abs(time.time() - self._sign_of_life.stat().st_mtime) < _MAX_SILENT_SECONDS:
                    return
            replace(identity, address=self._address).save(self._home)
        self._sign_of_life.touch()

    def withdraw(self) -> None:
        with suppress(AliquotError, OSError):
            if Identity.load(self._home).address == self._address:
                self._sign_of_life.unlink()
