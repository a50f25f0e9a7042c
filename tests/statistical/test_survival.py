"""Simulated patients with known hazards, at little noise, so that what is lost is bias."""

import numpy as np
import pytest

from support.structure import FLAG, pairs, pooled, tied, whole

COVARIATES = {"age": whole(20, 110), "severe": FLAG}


def patients(count):
    generator = np.random.default_rng(0)
    return generator, generator.normal(65, 10, count).round(), 1.0 * (generator.random(count) < 0.3)


def cox(rows, time, event):
    terms = np.c_[(rows["age"] - 65) / 10, rows["severe"]]
    moments = np.unique(-rows[time], return_inverse=True)[1]
    events, slopes = np.bincount(moments, rows[event]), np.zeros(2)
    for _ in range(8):
        ratios = np.exp(terms @ slopes)
        at_risk = np.bincount(moments, ratios).cumsum()
        means = np.array([np.bincount(moments, ratios * term).cumsum() for term in terms.T]) / at_risk
        expected = ratios * np.cumsum((events / at_risk)[::-1])[::-1][moments]
        information = terms.T * expected @ terms - means * events @ means.T
        slopes += np.linalg.solve(information, (rows[event] - expected) @ terms)
    return slopes


def risks(rows, time, event):
    """One less the Kaplan-Meier curve, at three times."""
    ended = np.bincount(rows[time].astype(int))
    hazards = np.bincount(rows[time].astype(int), rows[event]) / np.cumsum(ended[::-1])[::-1]
    return 1 - np.cumprod(1 - hazards)[[100, 500, 1_200]]


def assert_alike(study, table, *paired):
    real, rows = dict(zip(study.column_names, table.T, strict=True)), pooled(study, table)
    for pair in paired:
        assert cox(rows, *pair) == pytest.approx(cox(real, *pair), rel=0.07, abs=0.07)
        assert risks(rows, *pair) == pytest.approx(risks(real, *pair), abs=0.015)
    return real, rows


def test_competing_risks_keep_their_hazard_ratios_and_curves():
    generator, age, severe = patients(12_000)
    first = 2_500 * (generator.exponential(size=len(age)) / np.exp(0.09 * (age - 65) + severe)) ** 0.7
    second = 4_000 * generator.exponential(size=len(age)) / np.exp(-0.8 * severe)
    times = np.c_[first, second, generator.uniform(500, 2_000, len(age))]
    table = np.c_[age, severe, times.min(axis=1).round(), np.eye(3)[times.argmin(axis=1), :2]]
    study = tied(COVARIATES | {"t": whole(0, 3_650), "a": FLAG, "b": FLAG}, survival=pairs(a="t", b="t"))
    assert_alike(study, table, ("t", "a"), ("t", "b"))


@pytest.mark.full
def test_a_relapse_is_censored_by_death():
    generator, age, severe = patients(12_000)
    relapse = 2_000 * generator.exponential(size=len(age)) / np.exp(severe)
    waits = generator.exponential([900, 8_000], (len(age), 2)) / np.exp(0.05 * (age - 65))[:, None]
    death, end = np.minimum(relapse + waits[:, 0], waits[:, 1]), generator.uniform(800, 3_000, len(age))
    last = np.minimum(death, end)
    table = np.c_[age, severe, np.minimum(relapse, last).round(), relapse < last, last.round(), death < end]
    columns = COVARIATES | {"r": whole(0, 3_650), "relapsed": FLAG, "d": whole(0, 3_650), "died": FLAG}
    study = tied(columns, survival=pairs(relapsed="r", died="d"), rules=["d >= r"])
    real, rows = assert_alike(study, table, ("r", "relapsed"), ("d", "died"))
    assert (rows["r"] <= rows["d"]).all()
    assert np.mean(rows["r"] == rows["d"]) == pytest.approx(np.mean(real["r"] == real["d"]), abs=0.03)
