"""The `table` sampler, for mixed clinical tables. How it works: docs/table-sampler.md.

Read real rows:   measured_study.py, cells.py, measure.py, means.py, and site.py up to the noise
                  (docs/proofs/table.md)
Public:           parameters.py (the protocol), budget.py, design.py, hints.py
Post-processing:  fit/ (both ends), pool/ (the coordinator)
Questions:        questions/, which adds two rounds (docs/proofs/questions.md)

sampler.py joins them. A constant that is "free to tune" was chosen by hand, with the quality benchmark as the
check unless it says otherwise. Either end may change it alone, and it never bears on privacy.
"""

from aliquot.samplers.table.sampler import TableSampler

__all__ = ["TableSampler"]
