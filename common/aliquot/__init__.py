"""Differentially private sampling of a table, alone or as one site of a federation."""

from importlib import import_module
from typing import TYPE_CHECKING

from aliquot import _moved
from aliquot.errors import AliquotError

if TYPE_CHECKING:
    from aliquot.api import Column, Plan, SampleResult, Study, plan, sample

__version__ = "0.2.0"
__all__ = ["AliquotError", "Column", "Plan", "SampleResult", "Study", "plan", "sample"]

_moved.install()


def __getattr__(name: str) -> object:
    # Loaded on first use, so that the command can configure NumPy before it is imported.
    if name in __all__:
        return getattr(import_module("aliquot.api"), name)
    raise AttributeError(f"module 'aliquot' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
