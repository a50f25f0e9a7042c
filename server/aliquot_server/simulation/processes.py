"""`aliquot` commands as child processes that never outlive their parent's work."""

import os
import secrets
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from aliquot.errors import AliquotError

_STOP_SECONDS = 8
_ENDING_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_LOG_LINES_SHOWN = 5


@dataclass(frozen=True)
class Child:
    label: str
    process: subprocess.Popen[bytes]
    log: Path

    def failure(self) -> AliquotError:
        said = "\n".join(self.log.read_text(errors="replace").splitlines()[-_LOG_LINES_SHOWN:])
        return AliquotError(f"{self.label} stopped with status {self.process.returncode}:\n{said}")

    def finish(self) -> None:
        if self.process.wait() != 0:
            raise self.failure()


class Children:
    def __init__(self, logs: Path) -> None:
        self._logs = logs
        self._started: list[Child] = []
        self._services: list[Child] = []

    def start(self, label: str, *arguments: object, service: bool = False) -> Child:
        """A service is expected to run until it is stopped."""
        log = self._logs / f"{len(self._started)}.log"
        # Many processes share few cores, where each one's BLAS threads would only spin.
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        with log.open("wb") as output:
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", "aliquot", *map(str, arguments)],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                env=environment,
            )
        child = Child(label, process, log)
        self._started.append(child)
        if service:
            self._services.append(child)
        return child

    def check(self) -> None:
        for child in self._services:
            if child.process.poll() is not None:
                raise child.failure()

    def stop(self) -> None:
        for child in self._started:
            child.process.terminate()
        give_up = time.monotonic() + _STOP_SECONDS
        for child in self._started:
            try:
                child.process.wait(max(0, give_up - time.monotonic()))
            except subprocess.TimeoutExpired:
                child.process.kill()
                child.process.wait()


@contextmanager
def supervised(logs: Path) -> Iterator[Children]:
    """Stop every child at the end, also on Ctrl-C, SIGTERM or a closed terminal."""
    children = Children(logs)
    before = {number: signal.signal(number, signal.default_int_handler) for number in _ENDING_SIGNALS}
    try:
        yield children
    finally:
        # A second Ctrl-C must not cut the clean-up short.
        for number in _ENDING_SIGNALS:
            signal.signal(number, signal.SIG_IGN)
        children.stop()
        for number, handler in before.items():
            signal.signal(number, handler)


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
