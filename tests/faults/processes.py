"""Children forked from a parent that has imported everything and has started neither gRPC nor a thread."""

import contextlib
import ctypes
import multiprocessing
import os
import signal
import socket
import sys
import threading
import traceback

from aliquot_server.simulation.processes import free_ports

_PR_SET_PDEATHSIG = 1


def end_with_parent(signal_number):
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal_number)


@contextlib.contextmanager
def reserved_ports(count):
    """Bound but not listening: a server can take them, yet no other run finds them free meanwhile."""
    first = free_ports(count)
    with contextlib.ExitStack() as sockets:
        for port in range(first, first + count):
            holder = sockets.enter_context(socket.socket())
            holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            holder.bind(("127.0.0.1", port))
        yield first


class Line:
    """A child's line to its parent."""

    def __init__(self, connection):
        self._connection, self._lock = connection, threading.Lock()

    def ask(self, *message):
        with self._lock:
            self._connection.send(message)
            return self._connection.recv()


class Child:
    """Runs `work(line)`. Its output comes by a pipe, which a full disk leaves alone."""

    def __init__(self, name, work):
        self.name = name
        self.line, their_line = multiprocessing.Pipe()
        self.output, their_output = os.pipe()
        self.pid = os.fork()
        if not self.pid:
            _become(work, their_line, their_output)
        their_line.close()
        os.close(their_output)

    def answer(self, value=None):
        with contextlib.suppress(OSError):
            self.line.send(value)

    def signal(self, number):
        if self.pid:
            os.kill(self.pid, number)

    def reap(self):
        """The exit status, negative for a signal."""
        _, status = os.waitpid(self.pid, 0)
        self.pid = None
        self.line.close()
        os.close(self.output)
        return os.waitstatus_to_exitcode(status)


def _become(work, line, output):
    status = 1
    try:
        end_with_parent(signal.SIGKILL)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        os.dup2(output, 1)
        os.dup2(output, 2)
        work(Line(line))
        status = 0
    except SystemExit as stop:
        if isinstance(stop.code, str):
            print(stop.code, file=sys.stderr)
        status = 1 if stop.code else 0
    except BaseException:
        traceback.print_exc()
    finally:
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)
