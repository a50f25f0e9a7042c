"""What Windows does in its own way. Only files.py and system.py use it, and only there."""

import errno
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING or sys.platform == "win32":
    import psutil
    import pywintypes
    import win32api
    import win32con
    import win32file
    import win32job
    import win32security

# A virus scanner, an indexer or another command holds a file for a moment.
_HELD_SECONDS = 5
_MOVEFILE_WRITE_THROUGH = 8


@contextmanager
def _as_os_error(path: Path | str) -> Iterator[None]:
    try:
        yield
    except pywintypes.error as error:
        raise OSError(0, error.strerror.rstrip("."), str(path), error.winerror) from None


def _owner_only() -> Any:
    """An access list that inherits nothing, names this user alone, and passes to what a folder holds."""
    token = win32security.OpenProcessToken(win32api.GetCurrentProcess(), win32security.TOKEN_QUERY)
    user, _ = win32security.GetTokenInformation(token, win32security.TokenUser)
    attributes = win32security.SECURITY_ATTRIBUTES()
    attributes.bInheritHandle = False
    attributes.SECURITY_DESCRIPTOR = win32security.ConvertStringSecurityDescriptorToSecurityDescriptor(
        f"D:P(A;OICI;FA;;;{win32security.ConvertSidToStringSid(user)})", win32security.SDDL_REVISION_1
    )
    return attributes


def make_private_folder(path: Path) -> None:
    """An empty folder that exists is closed too, since SQLite's journal takes its folder's access list."""
    if not path.is_dir():
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with _as_os_error(path):
                win32file.CreateDirectoryW(str(path), _owner_only())
        except FileExistsError:
            if not path.is_dir():
                raise
    elif not any(path.iterdir()):
        parts = win32security.DACL_SECURITY_INFORMATION | win32security.PROTECTED_DACL_SECURITY_INFORMATION
        access = _owner_only().SECURITY_DESCRIPTOR.GetSecurityDescriptorDacl()
        with _as_os_error(path):
            win32security.SetNamedSecurityInfo(
                str(path), win32security.SE_FILE_OBJECT, parts, None, None, access, None
            )


def create_private(path: str) -> int:
    """The handle of a new file that was never open to anyone else."""
    with _as_os_error(path):
        handle = win32file.CreateFile(
            path, win32con.GENERIC_WRITE, 0, _owner_only(), win32con.CREATE_NEW, 0, None
        )
    return int(handle.Detach())


def replace(source: Path, target: Path) -> None:
    """Written through to the disk, since a folder cannot be synced."""
    flags = win32file.MOVEFILE_REPLACE_EXISTING | _MOVEFILE_WRITE_THROUGH
    give_up = time.monotonic() + _HELD_SECONDS
    while time.monotonic() < give_up:
        with suppress(PermissionError), _as_os_error(target):
            win32file.MoveFileExW(str(source), str(target), flags)
            return
        time.sleep(0.05)
    raise PermissionError(errno.EACCES, "It is open in another program, or is read-only", str(target))


@cache
def _job() -> Any:
    """Its processes end when this one does."""
    job, kind = win32job.CreateJobObject(None, ""), win32job.JobObjectExtendedLimitInformation
    limits = win32job.QueryInformationJobObject(job, kind)
    limits["BasicLimitInformation"]["LimitFlags"] |= win32job.JOB_OBJECT_LIMIT_KILL_ON_JOB_CLOSE
    win32job.SetInformationJobObject(job, kind, limits)
    return job


def suspend(pid: int) -> None:
    # It may have just ended.
    with suppress(pywintypes.error):
        rights = win32con.PROCESS_SET_QUOTA | win32con.PROCESS_TERMINATE
        win32job.AssignProcessToJobObject(_job(), win32api.OpenProcess(rights, False, pid))
    for process in _family(pid):
        with suppress(psutil.Error):
            process.suspend()


def resume(pid: int) -> None:
    for process in _family(pid):
        with suppress(psutil.Error):
            process.resume()


def _family(pid: int) -> Iterator[Any]:
    """In a virtual environment, python.exe only starts the real one."""
    with suppress(psutil.NoSuchProcess):
        yield (parent := psutil.Process(pid))
        yield from parent.children(recursive=True)
