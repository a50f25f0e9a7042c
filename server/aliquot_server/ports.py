"""Free ports on loopback."""

import secrets
import socket
from contextlib import ExitStack

from aliquot.errors import AliquotError


def free_ports(count: int) -> int:
    """The first of `count` consecutive free ports, below the range that outgoing connections take."""
    for _ in range(100):
        first = 10_000 + secrets.randbelow(22_000)
        with ExitStack() as sockets:
            try:
                for port in range(first, first + count):
                    sockets.enter_context(socket.socket()).bind(("127.0.0.1", port))
            except OSError:
                continue
        return first
    raise AliquotError("No free port was found on 127.0.0.1. Stop some programs and try again.")
