"""Differentially private sampling of a table, alone or as one site of a federation.

    study = aliquot.Study.load("study.toml")
    synthetic = aliquot.sample(study, "patients.csv").table

api.py                 `plan` and `sample`
study.py, column.py    the public request that every site answers
question.py            what a study asks of the real rows, and its answers
expressions/           the language in which studies and mappings speak of a row
rows.py                rows as numeric codes, which samplers take and give
tables/                from a hospital's file to such rows
privacy/               noise, its calibration, and composition
samplers/              from real rows to synthetic ones, and pooling
wire/                  what sites and the coordinator send each other
release/               the signed archive that researchers download
drafting/              a first study from a data dictionary
report/                summaries and plots
cli/                   the `aliquot` command
files.py, system.py    what differs between Linux, macOS and Windows, with windows.py

docs/python.md says which names are public.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from aliquot import _moved
from aliquot.errors import AliquotError, CoordinatorError, HintError, SampleError, StudyError, TableError

if TYPE_CHECKING:
    from aliquot.api import Answer, Column, Plan, ReleaseError, SampleResult, Study, plan, sample

__version__ = "0.2.0"
__all__ = [
    "AliquotError",
    "Answer",
    "Column",
    "CoordinatorError",
    "HintError",
    "Plan",
    "ReleaseError",
    "SampleError",
    "SampleResult",
    "Study",
    "StudyError",
    "TableError",
    "__version__",
    "plan",
    "sample",
]

_moved.install()


def __getattr__(name: str) -> object:
    # Loaded on first use, so that the command can configure NumPy before it is imported.
    if name in __all__:
        return getattr(import_module("aliquot.api"), name)
    raise AttributeError(f"module 'aliquot' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
