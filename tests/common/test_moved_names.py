"""Programs written against the released commit keep working, and the project uses none of its old names."""

import inspect
import re
import subprocess
import sys
from functools import reduce
from importlib import import_module
from pathlib import Path

import pytest

from aliquot._moved import MOVED

ROOT = Path(__file__).parents[2]
# Every module of the released commit, with its public names and their parameters.
RELEASED = dict(
    line.split(":", 1) for line in (ROOT / "tests/fixtures/released-names.txt").read_text().splitlines()
)


def resolve(path):
    module, _, name = path.partition(":")
    return getattr(import_module(module), name) if name else import_module(module)


@pytest.mark.parametrize("old", MOVED)
def test_an_old_name_warns_and_gives_the_new_thing(old, monkeypatch):
    new = MOVED[old] if MOVED[old][0] != ":" else old.partition(":")[0] + MOVED[old]
    monkeypatch.delitem(sys.modules, old, raising=False)
    with pytest.warns(DeprecationWarning) as warned:  # noqa: PT030 (the text is checked below)
        found = resolve(old)
    assert found is resolve(new)
    assert str(warned[-1].message).endswith(f"use {new.replace(':', '.')}.")


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("module", RELEASED)
def test_every_released_name_still_takes_its_arguments(module):
    held = import_module(module)
    for name, parameters in re.findall(r"([\w.]+)(\([^)]*\))?", RELEASED[module]):
        found = reduce(getattr, name.split("."), held)
        if not parameters:
            continue
        by_place, _, by_name = (part.split() for part in parameters.strip("()").partition("*"))
        today = {k: v for k, v in inspect.signature(found).parameters.items() if k not in ("self", "cls")}
        released = by_place + by_name
        assert set(released) <= today.keys(), name
        # Typer fills a command's parameters by name.
        assert ".cli." in module or list(today)[: len(by_place)] == by_place, name
        added = [each for key, each in today.items() if key not in released]
        optional = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
        assert all(each.default is not each.empty or each.kind in optional for each in added), name


def run_python(code, *options):
    return subprocess.run([sys.executable, *options, "-c", code], capture_output=True, text=True, check=False)


@pytest.mark.parametrize(
    "code",
    [
        "from aliquot_server.coordinator import Coordinator",
        "from aliquot_client import presence",
        "import aliquot_client.downloading.api as api; api.save",
        "from aliquot_client.steward import approve",
        "import aliquot.tables; aliquot.tables.settings.ReadOptions",
    ],
)
def test_a_script_sees_the_warning_at_its_own_line(code):
    done = run_python(code)
    assert done.returncode == 0, done.stderr
    assert done.stderr.startswith("<string>:1: DeprecationWarning: aliquot")


def test_a_name_that_never_was_is_still_an_error():
    with pytest.raises(AttributeError, match="no attribute 'Clerks'"):
        resolve("aliquot_server.runtime.scheduler:Clerks")


def test_the_project_imports_no_old_name():
    """Imports inside functions are covered too, since the tests turn these warnings into errors."""
    done = run_python(
        "import importlib, pkgutil\n"
        "for root in ('aliquot', 'aliquot_client', 'aliquot_server'):\n"
        "    for each in pkgutil.walk_packages(importlib.import_module(root).__path__, root + '.'):\n"
        "        if '.migrations.' not in each.name: importlib.import_module(each.name)",
        "-Werror:aliquot:DeprecationWarning",
    )
    assert done.returncode == 0, done.stderr
