"""Many patients at once give what the definition says of each patient alone."""

import datetime as dt
import math
import random

import numpy as np
import pytest

from aliquot.cohorts.facts import DIED, FIRST_DAY, LAST_DAY, NO_UNIT, PERIOD, PERSON, Facts, Wanted, keys_of
from aliquot.cohorts.load import selections
from aliquot.tables.parse import by_patient
from support.omop import CODES, UNITS, cohort_study, column


def random_patient(chance):
    """On few days, so that events often fall on the edges of windows and periods."""
    origin = chance.choice([0, 0, 18_250, FIRST_DAY, LAST_DAY - 30])

    def some(most, make):
        return [make() for _ in range(chance.randint(0, most))]

    def when():
        return origin + chance.randint(0, 30)

    def event():
        value = chance.choice([math.nan, math.inf, 0.1, 0.7, 120.0, 1e308])
        return chance.choice(list(CODES)), when(), value, chance.choice([*UNITS, "", "other"])

    return {
        "people": [(1950, "female")] * (chance.random() < 0.9)
        + some(1, lambda: (chance.choice([1950, 1969, None]), chance.choice(["female", "male", None]))),
        "periods": some(3, lambda: (when(), when())),
        "deaths": some(2, when) * (chance.random() < 0.3),
        "events": some(20, event),
    }


def random_take(chance):
    take = chance.choice(["age", "sex", "any", "count", "first", "last", "time"])
    if take in ("age", "sex"):
        return {"take": take}
    first, last = sorted(chance.randint(-8, 8) for _ in range(2))
    keys = {"take": take, "days": [chance.choice([first, -math.inf]), chance.choice([last, last, math.inf])]}
    keys["in_period"] = chance.random() < 0.3
    if take in ("first", "last"):
        return keys | {"of": "pressure", "units": chance.choice([UNITS, {"": 2}, {}])}
    return keys | {"of": chance.sample([*CODES, "death"], chance.randint(1, 2))}


def random_study(chance):
    rules = [random_take(chance) for _ in range(chance.randint(0, 2))]
    bounds = [{"min": 1}, {"max": 0}, {"min": 0, "max": 25}]
    cohort = {
        "index": chance.sample([*CODES, "death"], 2),
        "observed_before": chance.choice([0, 3]),
        "require": [
            it | ({"equals": "female"} if it["take"] == "sex" else chance.choice(bounds)) for it in rules
        ],
        **chance.choice([{}, {"first_qualifying": True}, {"first_observed": True}]),
    }
    return cohort_study(cohort=cohort, columns=[column(f"c{n}", **random_take(chance)) for n in range(8)])


def plain_row(study, patient):
    """The definition, for one patient, with no thought of speed."""
    death = min(patient["deaths"], default=math.inf)
    events = patient["events"] + [("death", death, math.nan, "")] * bool(patient["deaths"])
    born, sex = (
        known.pop() if len(known := {person[place] for person in patient["people"]} - {None}) == 1 else None
        for place in (0, 1)
    )

    def period_end(index):
        ends = [
            end for start, end in patient["periods"] if start + study.cohort.observed_before <= index <= end
        ]
        return max(ends, default=None)

    def value(take, index):
        if take.take == "age":
            return born and (dt.date(1970, 1, 1) + dt.timedelta(index)).year - born
        if take.take == "sex":
            return sex and ["female", "male"].index(sex)
        first = -math.inf if take.days[0] is None else index + take.days[0]
        last = min(math.inf if take.days[1] is None else index + take.days[1], period_end(index), death)
        if take.in_period:
            first = max(first, min(start for start, end in patient["periods"] if start <= index <= end))
        found = [event for event in events if event[0] in take.of and first <= event[1] <= last]
        days = sorted({event[1] for event in found})
        if not take.is_measured:
            return {"any": bool(days), "count": len(days), "time": min(days, default=last) - index}[take.take]
        factors = dict(take.units)
        values = [(day, v * (factors.get(unit, math.nan) if factors else 1)) for _, day, v, unit in found]
        values = sorted(pair for pair in values if math.isfinite(pair[1]))
        chosen = [v for day, v in values if day == values[0 if take.take == "first" else -1][0]]
        total = 0.0
        for each in chosen:
            total += each
        return total / len(chosen) if chosen and math.isfinite(total) else None

    def passes(rule, index):
        return (found := value(rule, index)) is not None and rule.bounds[0] <= found <= rule.bounds[1]

    days = sorted({day for name, day, _, _ in events if name in study.cohort.index})
    if study.cohort.first_observed:
        days = [day for day in days if period_end(day) is not None]
    for index in days if study.cohort.first_qualifying else days[:1]:
        if period_end(index) is not None and all(passes(rule, index) for rule in study.cohort.require):
            return [value(each.from_, index) for each in study.columns] if patient["people"] else None
    return None


def rows_of(study, patients, chance):
    wanted, facts, sexes = Wanted(study), [], {"female": 0, "male": 1}
    for id, patient in patients.items():
        facts += [(id, PERSON, born or 0, sexes.get(sex, math.nan), 0) for born, sex in patient["people"]]
        facts += [(id, PERIOD, first, last, 0) for first, last in patient["periods"]]
        facts += [(id, DIED, day, math.nan, 0) for day in patient["deaths"]]
        facts += [
            (id, wanted.bits.get(name, 0), day, value, wanted.units.get(unit, NO_UNIT))
            for name, day, value, unit in patient["events"]
        ]
    chance.shuffle(facts)
    halves = (
        [[fact[place] for fact in half] for place in range(5)] for half in (facts[::2], [], facts[1::2])
    )
    batches = [Facts.of(keys_of(ids), *rest) for ids, *rest in halves]
    ids = {key.tobytes(): id for key, id in zip(keys_of(list(patients)), patients, strict=True)}
    return {
        ids[key.tobytes()]: [None if np.isnan(value) else value for value in row]
        for part in selections(study, wanted, batches)
        for key, *row in zip(part.patients, *part.values, strict=True)
    }


@pytest.mark.parametrize("share_bytes", [by_patient.SHARE_BYTES, 10_000])
def test_each_row_follows_from_its_own_patient_alone(monkeypatch, share_bytes):
    monkeypatch.setattr(by_patient, "SHARE_BYTES", share_bytes)
    chance, selected = random.Random(share_bytes), 0
    for _ in range(40):
        study = random_study(chance)
        patients = {f"p{number}": random_patient(chance) for number in range(chance.choice([0, 1, 60, 60]))}
        expected = {id: row for id, each in patients.items() if (row := plain_row(study, each)) is not None}
        assert rows_of(study, patients, chance) == expected
        selected += len(expected)
    assert selected > 100


def test_sex_takes_the_studys_own_levels():
    sex = column("sex", "sex") | {"levels": ["?", "M", "F"], "other": "?"}
    study = cohort_study(
        columns=[sex | {"codes": {"F": ["female"], "M": ["male"]}}], cohort={"index": "drug"}
    )
    rest = {"periods": [(0, 9)], "deaths": [], "events": [("drug", 5, math.nan, "")]}
    patients = {sex: {"people": [(1950, sex)], **rest} for sex in ("female", "male", "unknown")}
    assert rows_of(study, patients, random.Random(0)) == {"female": [2], "male": [1], "unknown": [0]}
