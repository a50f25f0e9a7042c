"""Simulated patients for the demo. The figures are invented to look plausible and describe nobody."""

import datetime as dt
from typing import Any

import numpy as np
from scipy.special import expit

from aliquot.column import code_of
from aliquot.errors import AliquotError
from aliquot.rows import Floats, legalise
from aliquot.samplers import Example, sampler_named
from aliquot.study import SAMPLER_NAMES, Study

_FIRST_DAY, _LAST_DAY = dt.date(2021, 1, 1), dt.date(2024, 12, 31)
_ADMISSION_COLUMNS: list[dict[str, Any]] = [
    {"name": "age", "type": "integer", "min": 18, "max": 100, "unit": "years"},
    {"name": "sex", "type": "category", "levels": ["female", "male"]},
    {"name": "admitted", "type": "date", "min": _FIRST_DAY, "max": _LAST_DAY},
    {"name": "diagnosis", "type": "category", "levels": ["pneumonia", "heart failure", "stroke", "sepsis"]},
    {"name": "smoking", "type": "category", "levels": ["never", "former", "current"], "nullable": True},
    {"name": "diabetes", "type": "boolean"},
    {"name": "systolic_bp", "type": "integer", "min": 60, "max": 240, "unit": "mmHg"},
    {
        "name": "crp",
        "type": "real",
        "description": "C-reactive protein",
        "min": 0.5,
        "max": 600,
        "unit": "mg/L",
        "decimals": 1,
        "scale": "log",
        "nullable": True,
    },
    {"name": "icu_days", "type": "integer", "min": 0, "max": 30, "unit": "days"},
    {"name": "died", "type": "boolean", "description": "Died within 30 days"},
]

_QUESTION = {
    "name": "risk of death",
    "model": "logistic",
    "outcome": "died",
    "terms": ["diabetes", "age / 10"],
    "adjust": ["sex", "diagnosis"],
}

# Name, unit, mean and standard deviation.
_MEASUREMENTS = [
    ("weight", "kg", 78.0, 13.0),
    ("systolic_bp", "mmHg", 128.0, 15.0),
    ("height", "cm", 170.0, 9.0),
]
_MEANS = np.array([mean for _, _, mean, _ in _MEASUREMENTS])
_DEVIATIONS = np.array([deviation for _, _, _, deviation in _MEASUREMENTS])
_CORRELATION = np.array([[1.0, 0.2, 0.35], [0.2, 1.0, 0.05], [0.35, 0.05, 1.0]])
_COVARIANCE = _CORRELATION * np.outer(_DEVIATIONS, _DEVIATIONS)

_PREVALENCES = {
    "female": 0.5,
    "hypertension": 0.38,
    "vaccinated": 0.8,
    "smoker": 0.2,
    "diabetes": 0.12,
    "asthma": 0.08,
    "penicillin_allergy": 0.06,
    "epilepsy": 0.02,
}


def demo_study(sampler: str, *, with_question: bool = False) -> Study:
    """A study of simulated patients whose columns suit the sampler, with a question if it answers any."""
    if sampler not in SAMPLER_NAMES:
        raise AliquotError(f"There is no sampler {sampler!r}. Choose one of: {', '.join(SAMPLER_NAMES)}.")
    example = sampler_named(sampler).example
    fields: dict[str, Any]
    if example.columns == "mixed":
        columns = _ADMISSION_COLUMNS[: example.max_columns]
        subject, fields = "Emergency admissions", {"columns": columns, "outcome": columns[-1]["name"]}
        if with_question and example.question:
            fields["questions"] = [_QUESTION]
    elif example.columns == "flags":
        flags = [{"name": name, "type": "boolean"} for name in _PREVALENCES]
        subject, fields = "Independent yes/no flags", {"columns": flags[: example.max_columns]}
    else:
        subject, fields = "Body measurements", _measurement_fields(example)
    description = f"{subject} of simulated patients. No row describes a real person."
    common = {"name": "demo", "description": description, "sampler": sampler, "epsilon": 1.0, "delta": 1e-6}
    return Study.from_dict(common | fields)


def simulated_sites(study: Study, generator: np.random.Generator, sites: int) -> list[Floats]:
    """One table of codes for each site of a `demo_study`, of unequal sizes."""
    shares = np.linspace(1.4, 0.6, sites) + generator.uniform(-0.04, 0.04, sites)
    example = sampler_named(study.sampler).example
    simulate = {"mixed": _admissions, "flags": _flags, "measurements": _measurements}[example.columns]
    tables = (simulate(generator, int(share * example.rows)) for share in shares)
    return [legalise(study, table[:, : len(study.columns)]) for table in tables]


def _measurement_fields(example: Example) -> dict[str, Any]:
    size = len(_MEASUREMENTS[: example.max_columns])
    columns: list[dict[str, Any]] = [
        {"name": name, "type": "real", "unit": unit, "decimals": 1}
        for name, unit, _, _ in _MEASUREMENTS[:size]
    ]
    if example.promise is None:
        return {"columns": columns}
    promises: dict[str, Any] = {"centre": _MEANS[:size].tolist(), "radius": 0.0}
    if example.promise == "covariance":
        promises["covariance"] = _COVARIANCE.round(6).tolist()
    else:
        # Divided by these spreads, the variance in every direction lies in [1, κ], with a little to spare.
        least, *_, most = np.linalg.eigvalsh(_CORRELATION[:size, :size]).tolist()
        promises["kappa"] = round(1.04 * most / least, 2)
        for column, deviation in zip(columns, _DEVIATIONS[:size].tolist(), strict=True):
            column["spread"] = round(0.99 * least**0.5 * deviation, 2)
    return {"columns": columns, "gaussian": promises}


def _measurements(generator: np.random.Generator, count: int) -> Floats:
    return generator.multivariate_normal(_MEANS, _COVARIANCE, count)


def _flags(generator: np.random.Generator, count: int) -> Floats:
    return (generator.random((count, len(_PREVALENCES))) < list(_PREVALENCES.values())).astype(np.float64)


def _admissions(generator: np.random.Generator, count: int) -> Floats:
    """One hospital, with a case mix of its own. A hidden severity ties the findings to the outcome."""

    def happens(log_odds: Floats | float) -> Floats:
        return np.asarray(generator.random(count) < expit(log_odds), dtype=np.float64)

    def one_of(*log_odds: Floats) -> Floats:
        scores = np.column_stack(log_odds) + generator.gumbel(size=(count, len(log_odds)))
        return np.asarray(scores.argmax(axis=1), dtype=np.float64)

    age = 18 + 82 * generator.beta(generator.uniform(4.0, 5.0), 3.0, count)
    decades = (age - 67) / 10
    male = happens(0.1 - 0.15 * decades)
    admitted = generator.uniform(code_of(_FIRST_DAY), code_of(_LAST_DAY), count)
    winter = np.cos(2 * np.pi * (admitted - code_of(_FIRST_DAY)) / 365.25)
    smoking = one_of(0.6 - 0.5 * male, 0.25 * decades, -0.5 - 0.4 * decades)
    diabetes = happens(-1.2 + 0.3 * decades + 0.2 * male)
    diagnosis = one_of(
        0.4 + 0.4 * winter + 0.4 * (smoking == 2),
        0.4 * decades + 0.5 * diabetes,
        -0.2 + 0.2 * decades,
        -0.5 + 0.5 * diabetes,
    )
    stroke, sepsis = diagnosis == 2, diagnosis == 3
    infected = (diagnosis == 0) | sepsis
    severity = generator.normal(0.8 * sepsis, 1.0)
    systolic_bp = generator.normal(134 + 3 * decades + 22 * stroke - 9 * severity, 17)
    crp = generator.lognormal(2.2 + 1.7 * infected + 0.45 * severity, 0.7)
    icu_days = happens(-1.9 + 1.3 * severity) * generator.geometric(0.25, count)
    died = happens(-2.5 + 1.2 * severity + 0.55 * decades + 0.4 * diabetes + 0.5 * stroke)
    # The sickest cannot give a history, and the test is seldom skipped where infection is suspected.
    smoking[happens(-2.3 + 0.5 * severity) == 1] = np.nan
    crp[happens(-1.2 - 1.8 * infected) == 1] = np.nan
    return np.column_stack(
        [age, male, admitted, diagnosis, smoking, diabetes, systolic_bp, crp, icu_days, died]
    )
