"""Two ways to fill a home's disk."""

import contextlib
import os
import resource
import subprocess

_BLOCK = 4_096
_MAX_SPARE_BLOCKS = 6


def _spare_blocks(chance):
    """Often none; otherwise room for a part of a transaction."""
    return int(chance**3 * _MAX_SPARE_BLOCKS)


class SmallDisk:
    """A tmpfs that really runs out of space: ENOSPC."""

    way = "tmpfs"

    def __init__(self, folder):
        self._filler = folder / "filler"

    def fill(self, chance, pids):
        with self._filler.open("wb", buffering=0) as file:
            with contextlib.suppress(OSError):
                while True:
                    file.write(bytes(64 * _BLOCK))
            file.truncate(max(0, file.tell() - _spare_blocks(chance) * _BLOCK))

    def enter(self):
        """A new process finds it as full as the last one did."""

    def clear(self, pids):
        self._filler.unlink(missing_ok=True)


class SizeLimit:
    """RLIMIT_FSIZE, which needs no privilege: writes past an offset fail with EFBIG."""

    way = "RLIMIT_FSIZE"

    def __init__(self):
        self._usual = self._limit = resource.getrlimit(resource.RLIMIT_FSIZE)

    def fill(self, chance, pids):
        self._set((_spare_blocks(chance) * _BLOCK, self._usual[1]), pids)

    def enter(self):
        resource.setrlimit(resource.RLIMIT_FSIZE, self._limit)

    def clear(self, pids):
        self._set(self._usual, pids)

    def _set(self, limit, pids):
        self._limit = limit
        for pid in pids:
            with contextlib.suppress(ProcessLookupError):
                resource.prlimit(pid, resource.RLIMIT_FSIZE, limit)


@contextlib.contextmanager
def disk_at(folder, *, real):
    folder.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=8m,mode=700", "aliquot-faults", folder]
    if not real or os.geteuid() or subprocess.run(mount, capture_output=True).returncode:
        yield SizeLimit()
        return
    try:
        yield SmallDisk(folder)
    finally:
        subprocess.run(["umount", folder], check=True)
