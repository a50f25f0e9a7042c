"""Users, processes and standard streams, where Linux, macOS and Windows differ. files.py has files."""

import io
import os
import signal
import sys
from typing import TYPE_CHECKING

from aliquot.errors import AliquotError

if TYPE_CHECKING:
    from subprocess import Popen

END_OF_INPUT = "Ctrl-Z and Enter" if sys.platform == "win32" else "Ctrl-D"


def is_root() -> bool:
    """Never on Windows, where an access list keeps even an administrator out of another user's home."""
    if sys.platform == "win32":
        return False
    return os.geteuid() == 0


def nameless_user() -> str:
    if sys.platform == "win32":
        return "unknown user"
    return f"uid {os.getuid()}"


def refuse_windows() -> None:
    """For the commands that start a coordinator."""
    if sys.platform == "win32":
        raise AliquotError(
            "A coordinator does not run on Windows, and this command starts one. Run it on Linux or in WSL."
        )


def prepare_output() -> None:
    """Let any name be printed. Windows would give a pipe or a file its old code page."""
    for stream in (sys.stdout, sys.stderr):
        if not isinstance(stream, io.TextIOWrapper):
            continue
        if sys.platform == "win32" and not os.environ.get("PYTHONIOENCODING"):
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")
        elif stream.encoding != "utf-8":
            stream.reconfigure(errors="backslashreplace")


def suspend(child: "Popen[bytes]") -> None:
    if sys.platform == "win32":
        from aliquot import windows

        if child.poll() is None:
            windows.suspend(child.pid)
    else:
        child.send_signal(signal.SIGSTOP)


def resume(child: "Popen[bytes]") -> None:
    if sys.platform == "win32":
        from aliquot import windows

        if child.poll() is None:
            windows.resume(child.pid)
    else:
        child.send_signal(signal.SIGCONT)
