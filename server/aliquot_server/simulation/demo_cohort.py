"""Simulated medical histories, and a study of them. The figures are invented and describe nobody."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from aliquot.rows import Floats, Integers
from aliquot.study import Study

HAZARD_RATIO = 0.6
"""Of a bleed on celecoxib against diclofenac, among patients of the same age and history."""


class Concept(NamedTuple):
    kind: str
    system: str
    code: str
    name: str


CONCEPTS = {
    "visit": Concept("visit", "Visit", "OP", "Outpatient visit"),
    "celecoxib": Concept("drug", "RxNorm", "140587", "celecoxib"),
    "diclofenac": Concept("drug", "RxNorm", "3355", "diclofenac"),
    "aspirin": Concept("drug", "RxNorm", "1191", "aspirin"),
    "paracetamol": Concept("drug", "RxNorm", "161", "acetaminophen"),
    "ulcer": Concept("condition", "SNOMED", "13200003", "Peptic ulcer"),
    "bleed": Concept("condition", "SNOMED", "74474003", "Gastrointestinal hemorrhage"),
    "sinusitis": Concept("condition", "SNOMED", "444814009", "Viral sinusitis"),
    "systolic": Concept("measurement", "LOINC", "8480-6", "Systolic blood pressure"),
}
UNIT = "mm[Hg]"

_YEAR = 365
_BLEEDS = {"of": "bleed", "days": [1, _YEAR]}
_COLUMNS: list[dict[str, Any]] = [
    {"name": "age", "type": "integer", "min": 35, "max": 100, "unit": "years", "from": {"take": "age"}},
    {"name": "sex", "type": "category", "levels": ["female", "male"], "from": {"take": "sex"}},
    {"name": "celecoxib", "type": "boolean", "from": {"take": "any", "of": "celecoxib", "days": [0, 0]}},
    {"name": "ulcer", "type": "boolean", "from": {"take": "any", "of": "ulcer", "days": [-np.inf, 0]}},
    {"name": "aspirin", "type": "boolean", "from": {"take": "any", "of": "aspirin", "days": [-_YEAR, -1]}},
    {
        "name": "systolic_bp",
        "type": "integer",
        "min": 60,
        "max": 240,
        "unit": "mmHg",
        "nullable": True,
        "from": {"take": "last", "of": "systolic", "days": [-_YEAR, 0], "units": {UNIT: 1}},
    },
    {"name": "bled", "type": "boolean", "from": {"take": "any", **_BLEEDS}},
    {"name": "days", "type": "integer", "min": 0, "max": _YEAR, "from": {"take": "time", **_BLEEDS}},
]


def cohort_study() -> Study:
    """New users of two painkillers, followed for a year for a gastrointestinal bleed."""
    used = {
        name: CONCEPTS[name] for name in ("celecoxib", "diclofenac", "aspirin", "ulcer", "bleed", "systolic")
    }
    question = {"name": "risk of a bleed", "model": "cox", "outcome": "bled", "terms": ["celecoxib", "ulcer"]}
    return Study.from_dict(
        {
            "name": "demo",
            "description": "New users of two painkillers, simulated. No row describes a real person.",
            "epsilon": 1.0,
            "delta": 1e-6,
            "outcome": "bled",
            "columns": _COLUMNS,
            "survival": [{"time": "days", "event": "bled"}],
            "questions": [question | {"adjust": ["age / 10"]}],
            "cohort": {
                "index": ["celecoxib", "diclofenac"],
                "observed_before": _YEAR,
                "require": [
                    {"take": "age", "min": 35},
                    {"take": "count", "of": "bleed", "days": [-np.inf, 0], "max": 0},
                ],
            },
            "codes": {
                name: {"kind": concept.kind, "codes": [f"{concept.system}:{concept.code}"]}
                for name, concept in used.items()
            },
        }
    )


class Events(NamedTuple):
    patients: Integers
    """Places in the population's arrays."""
    days: Integers
    values: Floats | None = None


@dataclass(frozen=True)
class Population:
    """Days count from 1970. Each patient has a visit on the first and on the last day observed."""

    ids: Integers
    is_male: Integers
    birth_years: Integers
    first_days: Integers
    last_days: Integers
    died: Integers
    """1 for a patient who died on the last day."""
    events: dict[str, Events]
    """By the names of `CONCEPTS`."""


def simulate_population(generator: np.random.Generator, count: int, first_id: int = 1) -> Population:
    """Celecoxib goes more often to patients with an ulcer, so a crude comparison is confounded."""
    everyone = np.arange(count)

    def happens(chance: Floats | float) -> Integers:
        return (generator.random(count) < chance).astype(np.int64)

    def scattered(numbers: Integers, first: Integers, last: Integers) -> Events:
        patients = np.repeat(everyone, numbers)
        return Events(patients, generator.integers(first[patients], last[patients] + 1))

    age = (25 + 65 * generator.beta(3.5, 3.0, count)).astype(np.int64)
    decades = (age - 60) / 10
    start = generator.integers(45 * _YEAR, 50 * _YEAR, count)
    first = start - generator.integers(200, 8 * _YEAR, count)
    last = start + generator.integers(60, 4 * _YEAR, count)
    ulcer, treated = happens(0.22 + 0.04 * decades), happens(0.9)
    celecoxib = happens(0.4 + 0.25 * ulcer)
    hazard = 0.22 / _YEAR * HAZARD_RATIO**celecoxib * 2.0**ulcer * 1.2**decades
    bleed = start + np.ceil(generator.exponential(1 / hazard)).astype(np.int64)
    later = np.flatnonzero(treated & (bleed <= last))
    earlier = scattered(happens(0.02), first, start)
    pressures = scattered(generator.poisson(2.5, count), np.maximum(first, start - 500), start)
    events = {
        "visit": Events(np.tile(everyone, 2), np.concatenate([first, last])),
        "aspirin": scattered(happens(0.35 + 0.08 * decades) * generator.integers(1, 7, count), first, start),
        "paracetamol": scattered(generator.poisson(1.5, count), first, last),
        "ulcer": scattered(ulcer, first, start),
        "bleed": Events(np.append(earlier.patients, later), np.append(earlier.days, bleed[later])),
        "sinusitis": scattered(generator.poisson(1.0, count), first, last),
        "systolic": pressures._replace(
            values=generator.normal(132 + 4 * decades[pressures.patients], 15).round()
        ),
    }
    for name, takes in (("celecoxib", treated * celecoxib), ("diclofenac", treated * (1 - celecoxib))):
        refills, users = scattered(takes * generator.poisson(2.0, count), start, last), np.flatnonzero(takes)
        events[name] = Events(np.append(users, refills.patients), np.append(start[users], refills.days))
    births = 1970 + start // _YEAR - age
    return Population(everyone + first_id, happens(0.48), births, first, last, happens(0.06), events)
