"""A small trial with a question of each model, and its question rounds without the cost of a pool."""

from dataclasses import replace
from functools import cache

import numpy as np

from aliquot.rows import ArrayRows
from aliquot.samplers import sampler_for
from aliquot.samplers.base import Pool, Round, Start
from aliquot.samplers.table.questions import hints
from aliquot.study import Study

COLUMNS = [
    {"name": "age", "type": "integer", "min": 18, "max": 100},
    {"name": "stage", "type": "category", "levels": ["I", "II", "III"]},
    {"name": "treated", "type": "boolean"},
    {"name": "pressure", "type": "real", "min": 50, "max": 250, "decimals": 1, "nullable": True},
    {"name": "months", "type": "integer", "min": 0, "max": 60},
    {"name": "died", "type": "boolean"},
]
MEAN = {"name": "young", "model": "mean", "outcome": "died", "where": "age < 60"}
LINEAR = {
    "name": "slope",
    "model": "linear",
    "outcome": "pressure",
    "terms": ["age / 10"],
    "adjust": ["treated"],
}
LOGISTIC = {
    "name": "odds",
    "model": "logistic",
    "outcome": "died",
    "terms": ["treated"],
    "adjust": ["age / 10"],
}
COX = {"name": "hazard", "model": "cox", "outcome": "died", "terms": ["stage"], "adjust": ["treated"]}
ALL = (MEAN, LINEAR, LOGISTIC, COX)


def trial(*questions, **changes):
    fields = {
        "name": "trial",
        "epsilon": 1.0,
        "delta": 1e-6,
        "columns": COLUMNS,
        "questions": list(questions),
    }
    return Study.from_dict(fields | {"survival": [{"time": "months", "event": "died"}]} | changes)


def asking(*questions, **changes):
    """A follow-up of the trial."""
    return trial(*questions, follows=trial().digest, **changes)


def patients(rows, seed=0, strength=1.0):
    """A `strength` below one weakens every association, as a poor pool does."""
    generator = np.random.default_rng(seed)
    age = np.rint(generator.normal(62, 12, rows)).clip(18, 100)
    stage, treated = generator.choice(3, rows, p=[0.5, 0.3, 0.2]), generator.random(rows) < 0.5
    pressure = np.round(130 + strength * 0.4 * (age - 62) + generator.normal(0, 15, rows), 1)
    pressure[generator.random(rows) < 0.1] = np.nan
    risk = np.exp(strength * (0.03 * (age - 62) + 0.4 * stage - 0.5 * treated))
    death, leaving = generator.exponential(80 / risk), generator.uniform(10, 60, rows)
    return np.column_stack(
        [age, stage, treated, pressure, np.rint(np.minimum(death, leaving)), death < leaving]
    )


def start_from(rows, worth=500, asked=()):
    return Start(Pool(ArrayRows(rows), worth, ArrayRows(rows[:worth])), asked)


@cache
def honest_round(study):
    """The first round of a follow-up."""
    return Round(
        1, sampler_for(study).starting_from(start_from(patients(1_500, 99))).make_hints(study, 1, [])
    )


def with_hints(study, **changes):
    """That round, with these fields of its hints changed."""
    round = honest_round(study)
    return replace(round, hints=hints.encode(study, replace(hints.decode(study, round.hints), **changes)))


def full_length_round(study):
    """Hints under which every row is clipped."""
    return with_hints(study, axes=1e9 * hints.decode(study, honest_round(study).hints).axes)
