"""The `table` sampler, for mixed clinical tables. How it works: docs/table-sampler.md."""

from aliquot.samplers.table.sampler import TableSampler

__all__ = ["TableSampler"]
