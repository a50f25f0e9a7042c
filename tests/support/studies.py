"""Small studies and tables that many tests share."""

import datetime as dt

import numpy as np
from hypothesis import strategies as st

from aliquot.study import Study

MIXED_COLUMNS = [
    {"name": "age", "type": "integer", "min": 18, "max": 100},
    {"name": "creatinine", "type": "real", "min": 0, "max": 20, "decimals": 2, "nullable": True},
    {"name": "ward", "type": "category", "levels": ["medical", "surgical", "intensive"], "nullable": True},
    {"name": "admitted", "type": "date", "min": dt.date(2020, 1, 1), "max": dt.date(2023, 12, 31)},
    {"name": "died", "type": "boolean"},
]


def mixed_study(**changes):
    fields = {"name": "wards", "epsilon": 1.0, "delta": 1e-6, "outcome": "died", "columns": MIXED_COLUMNS}
    return Study.from_dict(fields | changes)


def mixed_table(rows, seed=0):
    generator = np.random.default_rng(seed)
    age = np.clip(np.rint(generator.normal(65, 12, rows)), 18, 100)
    creatinine = np.round(np.clip(generator.lognormal(0.1, 0.35, rows), 0, 20), 2)
    creatinine[generator.random(rows) < 0.1] = np.nan
    ward = generator.choice([0, 1, 2, np.nan], rows, p=[0.5, 0.3, 0.15, 0.05])
    died = generator.random(rows) < 1 / (1 + np.exp(1 - (age - 65) / 10))
    return np.column_stack([age, creatinine, ward, generator.integers(18_262, 19_722, rows), died])


def simple_study(name="heights", **changes):
    """One round, with a pool that is the contributed rows end to end."""
    columns = [{"name": "height", "type": "real", "min": -1_000, "max": 1_000}]
    fields = {"name": name, "epsilon": 1.0, "delta": 1e-6, "sampler": "gaussian-known", "columns": columns}
    gaussian = {"covariance": [[1.0]], "centre": [0.0], "radius": 0.0}
    return Study.from_dict(fields | {"gaussian": gaussian} | changes)


def constant_rows(value, rows=5):
    return np.full((rows, 1), float(value))


def mutations(content):
    """Bytes with a few runs overwritten, inserted or cut, for fuzzing a decoder."""

    def apply(edits):
        mutated = bytearray(content)
        for start, length, replacement in edits:
            mutated[start : start + length] = replacement
        return bytes(mutated)

    edit = st.tuples(st.integers(0, len(content)), st.integers(0, 4), st.binary(max_size=4))
    return st.lists(edit, min_size=1, max_size=3).map(apply)
