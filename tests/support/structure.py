"""Studies that tie their columns together, and simulated patients for them."""

import datetime as dt

import numpy as np

from aliquot.rows import ArrayRows, gather
from aliquot.samplers.local import run_study
from aliquot.study import Study
from support.randomness import SeededRandomness

DATES = {"type": "date", "min": dt.date(2020, 1, 1), "max": dt.date(2022, 12, 31)}
FLAG = {"type": "boolean"}


def whole(least, most, **keys):
    return {"type": "integer", "min": least, "max": most, **keys}


def tied(columns, **keys):
    listed = [{"name": name, **own} for name, own in columns.items()]
    return Study.from_dict({"name": "tied", "epsilon": 20.0, "delta": 1e-6, "columns": listed, **keys})


def pairs(**times):
    return [{"time": time, "event": event} for event, time in times.items()]


def every_key(**keys):
    return tied(
        {
            "discharged": DATES | {"after": "admitted", "max_gap": 60, "nullable": True},
            "admitted": DATES | {"nullable": True},
            "stay": whole(0, 60, equals="discharged - admitted", nullable=True),
            "smoker": FLAG,
            "packs": whole(1, 5, only_if="smoker", nullable=True),
            "days": whole(0, 400),
            "died": FLAG,
            "moved": FLAG,
        },
        rules=["stay <= days + 30"],
        survival=pairs(died="days", moved="days"),
        outcome="died",
        **keys,
    )


def every_key_table(count, seed=0):
    generator = np.random.default_rng(seed)
    admitted = 18_262.0 + generator.integers(1_000, size=count)
    admitted[generator.random(count) < 0.1] = np.nan
    stay, smoker = generator.poisson(5, count), generator.random(count) < 0.3
    packs = np.where(smoker, generator.integers(1, 4, count), np.nan)
    times = np.c_[generator.exponential([600, 1_500], (count, 2)), np.full(count, 365)]
    ending = times.argmin(axis=1)
    return np.c_[
        admitted + stay,
        admitted,
        stay + 0 * admitted,
        smoker,
        packs,
        times.min(axis=1).round(),
        ending == 0,
        ending == 1,
    ]


def pooled(study, table, seed=0, **options):
    """The pooled rows and then the effective ones, by column."""
    pool = run_study(study, [ArrayRows(table)], SeededRandomness(seed), **options)
    rows = np.vstack([gather(each, len(study.columns)) for each in (pool.rows, pool.effective)])
    return dict(zip(study.column_names, rows.T, strict=True))
