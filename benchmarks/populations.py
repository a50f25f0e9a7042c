"""Simulated patients, whose true figures are known. The numbers are invented and describe nobody."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from aliquot.rows import Floats, legalise
from aliquot.study import Study


@dataclass(frozen=True)
class Population:
    study: Study
    site_rows: Sequence[int]
    patients: Callable[[np.random.Generator, int, float], Sequence[Any]]
    """The columns of so many patients, at a site whose patients are this much frailer than usual."""

    def sites(self, generator: np.random.Generator, scale: float = 1) -> list[Floats]:
        """Fresh patients. Smaller sites hold frailer ones."""
        frailties = 0.3 * np.log(np.mean(self.site_rows) / np.array(self.site_rows))
        return [
            legalise(self.study, np.column_stack(self.patients(generator, round(scale * rows), frailty)))
            for rows, frailty in zip(self.site_rows, frailties, strict=True)
        ]


def _study(name: str, columns: dict[str, dict[str, Any]], **keys: Any) -> Study:
    listed = [{"name": column, **fields} for column, fields in columns.items()]
    return Study.from_dict({"name": name, "epsilon": 1.0, "delta": 1e-6, "columns": listed, **keys})


def _number(low: float, high: float, **keys: Any) -> dict[str, Any]:
    return {"type": "real" if "decimals" in keys else "integer", "min": low, "max": high, **keys}


_FLAG = {"type": "boolean"}


def _ward_patients(generator: np.random.Generator, rows: int, frailty: float) -> Sequence[Any]:
    normal, uniform = generator.standard_normal((8, rows)), generator.random((7, rows))
    age = 97 - generator.gamma(5, 6 - frailty, rows)
    old, male = (age - 67) / 13, uniform[0] < 0.52
    illness = frailty + 0.3 * old + normal[0]
    height = 162 + 13 * male - 1.5 * old + 6.5 * normal[1]
    weight = 26 * (height / 100) ** 2 * np.exp(0.16 * normal[2])
    diabetes = uniform[1] < expit(-1.7 + 0.4 * old + 0.6 * normal[2])
    systolic = 135 + 5 * old - 4 * illness + 20 * normal[3]
    diastolic = 10 + 0.5 * systolic + 8 * normal[4]
    severity = np.digitize(illness + 0.6 * normal[5], [0.6, 1.6, 2.8])
    crp = np.exp(3 + 0.5 * illness + 0.9 * normal[6])
    stays = generator.poisson(np.exp(-0.8 + 0.3 * old + 0.6 * normal[7]))
    treated = uniform[2] < 0.5
    risk = -2.4 + 0.7 * old + 0.8 * illness + 0.4 * diabetes - 0.3 * treated + 0.15 * stays
    risk += 0.0003 * (systolic - 140) ** 2 - 0.3 * old * (severity > 0)
    return [
        *(age, male, height, weight, diabetes),
        np.where(uniform[3] < 0.5, systolic.round(-1), systolic),
        *(diastolic, severity, np.where(uniform[4] < 0.2, np.nan, crp), stays, treated),
        np.digitize(uniform[5], [0.4, 0.7, 0.9, 0.985]),
        uniform[6] < expit(risk),
    ]


def _registry_patients(generator: np.random.Generator, rows: int, frailty: float) -> Sequence[Any]:
    normal, uniform = generator.standard_normal((3, rows)), generator.random((3, rows))
    old, spread = normal[0] + frailty, normal[1] + frailty
    stage = np.digitize(spread, [-0.3, 0.7])
    marker = np.exp(2 + 0.4 * spread + 0.7 * normal[2])
    treated, smoker = uniform[0] < expit(0.6 * stage - 0.5 * old - 0.5), uniform[1] < 0.25
    hazard = np.exp(0.9 * old + 0.5 * stage + 0.3 * np.log(marker) - 0.3 * treated + 0.4 * smoker)
    death, last_seen = 400 * generator.weibull(1.2, rows) / hazard ** (1 / 1.2), 12 + 108 * uniform[2]
    return [64 + 10 * old, stage, marker, treated, smoker, np.minimum(death, last_seen), death < last_seen]


_WARD_COLUMNS = {
    "age": _number(18, 105),
    "male": _FLAG,
    "height": _number(120, 220),
    "weight": _number(25, 250, decimals=1),
    "diabetes": _FLAG,
    "systolic": _number(50, 280),
    "diastolic": _number(20, 160),
    "severity": {"type": "category", "levels": ["mild", "moderate", "severe", "critical"]},
    "crp": _number(0.5, 800, decimals=1, scale="log", nullable=True),
    "earlier_stays": _number(0, 20),
    "treated": _FLAG,
    "specialty": {"type": "category", "levels": ["medicine", "surgery", "cardiology", "neurology", "other"]},
    "died": _FLAG,
}
_REGISTRY_COLUMNS = {
    "age": _number(18, 105),
    "stage": {"type": "category", "levels": ["I", "II", "III"]},
    "marker": _number(0.1, 500, decimals=1, scale="log"),
    "treated": _FLAG,
    "smoker": _FLAG,
    "months": _number(0, 120),
    "died": _FLAG,
}
POPULATIONS = [
    Population(
        _study("wards", _WARD_COLUMNS, outcome="died"),
        [700, 700, 700, 1_200, 2_200, 4_500, 6_000],
        _ward_patients,
    ),
    Population(
        _study("registry", _REGISTRY_COLUMNS, outcome="died", survival=[{"time": "months", "event": "died"}]),
        [1_000, 2_500, 4_500],
        _registry_patients,
    ),
]
