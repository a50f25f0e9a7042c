"""The keys of a study with a cohort, and their wording."""

import json
import math

import pytest

from aliquot import Study, StudyError
from aliquot.cohorts.words import in_words
from aliquot.question import follow_up
from support.omop import BLEEDS, CODES, COHORT, COLUMNS, cohort_study, column
from support.site import small_study


def test_a_study_survives_its_bytes_and_a_follow_up_keeps_its_cohort():
    study = cohort_study()
    assert Study.from_bytes(study.to_bytes()) == study == study.replace()
    assert json.loads(study.to_bytes())["columns"][2]["from"]["days"] == [None, 0]
    assert {"cohort", "codes", "from"} < set(study.new_keys)
    question = {"name": "q", "model": "cox", "outcome": "bled", "terms": ["age"]}
    later = follow_up(study, {"questions": [question]}, name="later", epsilon=1)
    assert (later.cohort, later.codes, later.columns) == (study.cohort, study.codes, study.columns)


def test_other_studies_gain_no_key():
    assert small_study().new_keys == ()
    assert b"from" not in small_study().to_bytes()


def test_spellings_of_one_study_have_one_digest():
    respelt = cohort_study(
        codes=dict(reversed(CODES.items())),
        cohort=COHORT | {"index": "drug", "require": [{"take": "age", "min": 18.0}]},
        survival=[{"time": "days", "event": "bled"}],
    )
    assert respelt.digest == cohort_study().digest


def test_only_the_same_events_in_the_same_window_make_a_pair():
    assert [(pair.time, pair.event) for pair in cohort_study().survival] == [("days", "bled")]
    for other in ({"days": [1, 90]}, {"of": "death"}, {"in_period": True}):
        assert not cohort_study(columns=[COLUMNS[-1], column("bled", "any", **BLEEDS | other)]).survival


def one(take, **keys):
    return {"columns": [column("x", take, **keys)]}


def coded(**keys):
    return {"codes": CODES | {"bleed": CODES["bleed"] | keys}}


def requiring(*rules):
    return {"cohort": COHORT | {"require": list(rules)}}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"sampler": "product"}, "exact row count"),
        ({"cohort": None}, r"need a \[cohort\]"),
        ({"cohort": {"index": ["drugs"]}}, "'drugs' is not a code set"),
        ({"cohort": COHORT | {"observed_befor": 1}}, "did you mean observed_before"),
        ({"cohort": COHORT | {"first_observed": True, "first_qualifying": True}}, "keep one"),
        ({"columns": [{"name": "x", "type": "boolean"}]}, "needs either from or equals"),
        ({"columns": [COLUMNS[0] | {"from": {"take": "sex"}}]}, "sex gives category"),
        ({"columns": [COLUMNS[1] | {"levels": ["F", "M"]}]}, "sex needs levels"),
        (one("any", of="bleed"), "needs a window"),
        (one("any", of="bleed", days=[9, 1]), "ends before it starts"),
        (one("any", of="bleed", days=[math.inf, math.inf]), "whole numbers"),
        (one("any", of="bleed", days=[0, 10**9]), "whole numbers"),
        (one("any", of="bleed", dais=[0, 1]), "column 'x': from.dais: .* did you mean days"),
        (one("first", **BLEEDS), "'bleed' has none"),
        (one("count", **BLEEDS, units={"kg": 1}), "only first and last"),
        (coded(codes=["200"]), "code set 'bleed': codes: '200' is not a code"),
        (coded(codes=["SNOMED:*"]), "is not a code"),
        (coded(codes=["OMOP:2*"]), "not a concept id"),
        (coded(codes=["OMOP:0"]), "not a concept id"),
        (coded(codes=["SNOMED:1\x1b[2J"]), "control characters"),
        (coded(exact=["SNOMED:9"], descendants=True), "in neither codes nor exclude"),
        (coded(codes=[f"S:{n}" for n in range(15_000)], exclude=[f"T:{n}" for n in range(6_000)]), "20,000"),
        ({"codes": CODES | {"death": CODES["bleed"]}}, "built in"),
        ({"codes": {str(number): CODES["bleed"] for number in range(61)}}, "limit is 60"),
        ({"codes": [1]}, "must be a table"),
        (requiring(*COHORT["require"] * 51), "limit is 50"),
        (requiring({"take": "count", **BLEEDS}), "requirement 1: every patient has a count"),
        (requiring({"take": "sex", "min": 1}), "sex takes equals"),
    ],
)
def test_a_fault_is_named(changes, words):
    with pytest.raises(StudyError, match=words):
        cohort_study(**changes)


def test_the_words_say_all_that_is_read():
    study = cohort_study(
        codes=CODES
        | {"unused": {"kind": "drug", "codes": ["X:1"]}}
        | coded(exclude=["ICD10CM:K92*"])["codes"],
        **requiring({"take": "count", "of": "death", "days": [-math.inf, 0], "max": 0}),
    )
    text = " ".join(in_words(study, {"RxNorm:100": "a\npainkiller"}))
    for said in (
        "earliest record of [drug].",
        "at least 30 days into an observation period",
        "there is no record of death at any time up to the index day",
        "the last value of [pressure] at any time up to the index day (in kPa times 7.5, or in mm[Hg])",
        "painkiller) or any descendant",
        "SNOMED:200; but not ICD10CM:K92*",
    ):
        assert said in text
    assert "unused" not in text
    assert text.isprintable()
    assert in_words(small_study()) == []
