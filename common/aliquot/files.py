"""Files that a crash cannot leave half written, and state that only its owner can read, on any system."""

import codecs
import errno
import os
import secrets
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO
from urllib.parse import quote

if sys.platform == "win32":
    import msvcrt

    from aliquot import windows


def make_private_folder(path: Path) -> None:
    if sys.platform == "win32":
        windows.make_private_folder(path)
    else:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)


def write_private(path: Path, content: bytes) -> None:
    with write_atomically(path, mode=0o600) as file:
        file.write(content)
    sync_folder(path.parent)


@contextmanager
def write_atomically(path: Path, mode: int = 0o666) -> Iterator[IO[bytes]]:
    """A new file that takes the place of `path` once it is complete and on the disk."""
    draft = draft_beside(path)
    try:
        with open(draft, "xb", opener=lambda name, flags: _create(name, flags, mode)) as file:
            yield file
            file.flush()
            _sync(file.fileno())
        replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def _create(name: str, flags: int, mode: int) -> int:
    if sys.platform == "win32" and not mode & 0o077:
        return msvcrt.open_osfhandle(windows.create_private(os.fspath(name)), os.O_WRONLY | os.O_NOINHERIT)
    return os.open(name, flags, mode)


def draft_beside(path: Path) -> Path:
    return path.with_name(f".aliquot-{secrets.token_hex(8)}.part")


def replace(source: Path, target: Path) -> None:
    """Rename, over any file of that name. Windows waits a little for a program that has either open."""
    if sys.platform == "win32":
        windows.replace(source, target)
    else:
        source.replace(target)


def sync_folder(path: Path) -> None:
    """Make a new or renamed entry survive a power cut. On Windows, `replace` has seen to that."""
    if sys.platform != "win32":
        descriptor = os.open(path, os.O_RDONLY)
        try:
            _sync(descriptor)
        finally:
            os.close(descriptor)


def _sync(descriptor: int) -> None:
    if sys.platform == "darwin":
        import fcntl

        # There fsync leaves the bytes in the drive's own cache.
        try:
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
        except OSError as error:
            # A network share may not offer it.
            if error.errno not in (errno.ENOTSUP, errno.ENOTTY, errno.EINVAL):
                raise
    os.fsync(descriptor)


def sqlite_uri(path: Path) -> str:
    """With no host part, which `Path.as_uri` gives a network share and SQLite refuses."""
    return f"file:{quote(os.fsencode(path.absolute()), safe='')}"


def text_encoding(content: bytes) -> str:
    """Of text that a person saved. Windows PowerShell's `>` writes UTF-16."""
    return "utf-16" if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
