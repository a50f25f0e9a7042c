"""Studies and tables of yes/no columns."""

import numpy as np

from aliquot import Study
from aliquot.rows import ArrayRows
from aliquot.samplers.product import PaperProductSampler, ProductSampler


def flags_study(columns, **keys):
    flags = [{"name": f"flag{number}", "type": "boolean"} for number in range(columns)]
    fields = {"name": "flags", "sampler": "product", "epsilon": 1.0, "delta": 1e-6, "columns": flags}
    return Study.from_dict(fields | keys)


def planned_study(prevalences, **keys):
    """A pure study that states these prevalences."""
    flags = [
        {"name": f"x{at}", "type": "boolean", "prevalence": float(p)} for at, p in enumerate(prevalences)
    ]
    return flags_study(1, **{"delta": 0.0} | keys).replace(columns=flags)


def flags_table(prevalences, rows, generator):
    return (generator.random((rows, len(prevalences))) < prevalences).astype(np.float64)


def draw_by_the_paper(study, table, randomness):
    return PaperProductSampler().draw(study, ArrayRows(table), randomness).values


def draw_flags(study, table, randomness):
    return ProductSampler().draw(study, ArrayRows(table), randomness).values
