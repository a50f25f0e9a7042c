"""The public names are a promise: adding or removing one is deliberate, and each is described."""

import inspect
import re
from importlib import import_module
from pathlib import Path

import pytest

import aliquot

PUBLIC = {
    "aliquot": "AliquotError Answer Column CoordinatorError HintError Plan ReleaseError SampleError "
    "SampleResult Study StudyError TableError __version__ plan sample",
    "aliquot.tables": "ColumnMapping ReadOptions Source read_rows settle split_by",
    "aliquot.release.reading": "Release read_release",
    "aliquot_server.curator": "Curator",
    "aliquot_client": "download save",
}
NAMES = [(module, name) for module, names in PUBLIC.items() for name in names.split() if name[0] != "_"]
MANUAL = (Path(__file__).parents[2] / "docs/python.md").read_text()


@pytest.mark.parametrize("module", PUBLIC)
def test_the_exports_are_these(module):
    assert sorted(import_module(module).__all__) == PUBLIC[module].split()


def parameters_of(thing):
    if isinstance(thing, type) and issubclass(thing, Exception):
        return []
    names = getattr(thing, "model_fields", None) or inspect.signature(thing).parameters
    return [name for name in names if name not in ("self", "cls")]


def undescribed(thing):
    text = thing.__doc__ or ""
    return [name for name in parameters_of(thing) if not re.search(rf"^\s+{name}: \S|`{name}`", text, re.M)]


@pytest.mark.parametrize(("module", "name"), NAMES)
def test_each_name_and_parameter_is_described(module, name):
    thing = getattr(import_module(module), name)
    assert thing.__doc__
    assert f"`{name}" in MANUAL
    assert undescribed(thing) == []
    if isinstance(thing, type):
        methods = [getattr(thing, key) for key in vars(thing) if not key.startswith(("_", "model_"))]
        assert {
            each.__name__: undescribed(each)
            for each in filter(inspect.isroutine, methods)
            if undescribed(each)
        } == {}


def test_one_except_clause_catches_every_error():
    errors = [getattr(aliquot, name) for name in aliquot.__all__ if name.endswith("Error")]
    assert all(issubclass(error, aliquot.AliquotError) for error in errors)
