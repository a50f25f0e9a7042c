"""Patients whose blood pressure a site may hold in the wrong units."""

import numpy as np

from aliquot.study import Study

STUDY = Study.from_dict(
    {
        "name": "stroke",
        "epsilon": 1.0,
        "delta": 1e-6,
        "outcome": "died",
        "columns": [
            {"name": "age", "type": "integer", "min": 15, "max": 105},
            {"name": "pressure", "type": "integer", "min": 60, "max": 260},
            {"name": "died", "type": "boolean"},
        ],
    }
)


def patients(rows, seed=0):
    generator = np.random.default_rng(seed)
    age = generator.normal(70, 11, rows).clip(15, 105).round()
    pressure = (155 + 0.4 * (age - 70) + generator.normal(0, 25, rows)).clip(75, 260).round()
    risk = 1 / (1 + np.exp(1.5 - 0.05 * (age - 70) + 0.02 * (pressure - 155)))
    return np.column_stack([age, pressure, generator.random(rows) < risk])


def in_kilopascals(table):
    """As the site reads it, clamped to the study's bounds."""
    return np.column_stack([table[:, 0], (table[:, 1] / 7.5).round().clip(60), table[:, 2]])
