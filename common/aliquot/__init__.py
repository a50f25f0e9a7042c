"""Differentially private sampling of a table, alone or as one site of a federation."""

from aliquot.api import SampleResult, plan, sample
from aliquot.errors import AliquotError
from aliquot.samplers.base import Plan
from aliquot.study import Column, Study

__all__ = ["AliquotError", "Column", "Plan", "SampleResult", "Study", "plan", "sample"]
