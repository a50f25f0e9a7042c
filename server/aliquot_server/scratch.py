"""A running coordinator's folder for uploads and releases in the making."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from aliquot.files import make_private_folder


@contextmanager
def scratch_folder(home: Path) -> Iterator[Path]:
    """In the home, since the system's temporary folder may be held in memory. Clears those of killed runs."""
    root = home / "scratch"
    make_private_folder(root)
    with FileLock(root / "lock"):
        for leftover in root.glob("run-*"):
            with suppress(Timeout), FileLock(leftover / "lock", timeout=0):
                shutil.rmtree(leftover, ignore_errors=True)
        folder = Path(tempfile.mkdtemp(prefix="run-", dir=root))
        in_use = FileLock(folder / "lock")
        in_use.acquire()
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        in_use.release()
