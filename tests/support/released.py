"""The released commit, unpacked from this checkout's history and run with today's third-party packages."""

import compileall
import os
import subprocess
import sys
import tomllib
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import pytest

from support.cli import Result

RELEASED_COMMIT = "95f4b08"
_ROOT = Path(__file__).parents[2]
_PACKAGES = ("common", "client", "server")


@dataclass(frozen=True)
class Installation:
    """Calling it runs an `aliquot` command, which must succeed."""

    module: str
    path: tuple[Path, ...]

    def __call__(self, *arguments):
        with self.started(*arguments) as process:
            return finished(process)

    @contextmanager
    def started(self, *arguments):
        command = [sys.executable, "-P", "-m", self.module, *map(str, arguments)]
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, self.path))}
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        with subprocess.Popen(command, env=environment, text=True, **pipes) as process:
            try:
                yield process
            finally:
                process.terminate()


def finished(process):
    out, err = process.communicate()
    assert process.returncode == 0, err
    return Result(0, out, err)


def install_released(folder):
    archive = subprocess.run(
        ["git", "archive", RELEASED_COMMIT, "pyproject.toml", *_PACKAGES], cwd=_ROOT, capture_output=True
    )
    if archive.returncode:
        pytest.skip(f"this checkout's history lacks the released commit {RELEASED_COMMIT}")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    compileall.compile_dir(folder, quiet=1)
    # Its commands are entry points, which must hide today's.
    project = tomllib.loads((folder / "pyproject.toml").read_text())["project"]
    metadata = folder / f"aliquot-{project['version']}.dist-info"
    metadata.mkdir()
    (metadata / "METADATA").write_text(
        f"Metadata-Version: 2.1\nName: aliquot\nVersion: {project['version']}\n"
    )
    with (metadata / "entry_points.txt").open("w") as file:
        for group, entries in project["entry-points"].items():
            print(
                f"[{group}]", *(f"{name} = {target}" for name, target in entries.items()), sep="\n", file=file
            )
    return Installation("aliquot", (folder, *(folder / package for package in _PACKAGES)))


TODAY = Installation("support.later_version", (_ROOT / "tests",))
"""With one more version of the table sampler than any release has."""
