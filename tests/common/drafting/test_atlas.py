import datetime as dt
import json
import tomllib

import pytest

from aliquot import Study
from aliquot.drafting.atlas.entry import Refused, translate
from aliquot.drafting.atlas.text import write_study
from aliquot.errors import StudyError
from aliquot.tables import ReadOptions, read_rows, settle
from support.cli import aliquot

STROKE, SMALL_STROKE, OLD_STROKE, BLEED, ULCER = 10, 11, 12, 20, 30
CONCEPTS = {
    STROKE: "Stroke",
    SMALL_STROKE: 'Small "stroke"',
    OLD_STROKE: "Old",
    BLEED: "Bleed",
    ULCER: "Ulcer",
}
# Each patient's year of birth, which is also the id, and events by day. All are observed on days 0 to 1000.
PATIENTS = {
    1950: [(STROKE, 400)],
    1951: [(SMALL_STROKE, 400), (BLEED, 390)],
    1952: [(STROKE, -50), (STROKE, 400), (BLEED, -10)],
    1953: [(STROKE, 100), (BLEED, 90), (BLEED, 90), (STROKE, 500), (ULCER, 499)],
    1954: [(OLD_STROKE, 990), (BLEED, 970), (BLEED, 980)],
    1990: [(STROKE, 100), (STROKE, 500)],
}
FEMALE = {1950, 1953}


@pytest.fixture(scope="module")
def omop(tmp_path_factory):
    def date(day):
        return dt.date(2010, 1, 1) + dt.timedelta(day)

    folder = tmp_path_factory.mktemp("omop")
    tables = {
        "person": [("person_id", "year_of_birth", "gender_concept_id")]
        + [(year, year, 8532 if year in FEMALE else 8507) for year in PATIENTS],
        "observation_period": [("person_id", "observation_period_start_date", "observation_period_end_date")]
        + [(year, date(0), date(1000)) for year in PATIENTS],
        "condition_occurrence": [("person_id", "condition_concept_id", "condition_start_date")]
        + [(year, concept, date(day)) for year, events in PATIENTS.items() for concept, day in events],
        "CONCEPT": [("concept_id", "concept_name", "vocabulary_id", "concept_code", "standard_concept")]
        + [(key, name, "SNOMED", f"{key}00", "S") for key, name in CONCEPTS.items()],
        "CONCEPT_ANCESTOR": [("ancestor_concept_id", "descendant_concept_id"), (STROKE, SMALL_STROKE)]
        + [(above, OLD_STROKE) for above in (STROKE, SMALL_STROKE)],
    }
    for name, rows in tables.items():
        (folder / f"{name}.csv").write_text("".join("\t".join(map(str, row)) + "\n" for row in rows))
    return folder


def item(concept, descendants=False, **flags):
    named = {"CONCEPT_ID": concept, "CONCEPT_NAME": CONCEPTS.get(concept)}
    return {"concept": named, "includeDescendants": descendants, **flags}


def condition(number=0, **settings):
    return {"ConditionOccurrence": {"CodesetId": number, "ConditionTypeExclude": False, **settings}}


def having(number=1, days=(None, 0), occurrence=(2, 1), criterion=None, **keys):
    first, last = days
    window = {
        "Start": {"Coeff": -1} if first is None else {"Days": -first, "Coeff": -1},
        "End": {"Coeff": 1} if last is None else {"Days": last, "Coeff": 1},
    }
    counted = dict(zip(("Type", "Count", "IsDistinct", "CountColumn"), occurrence, strict=False))
    return {"Criteria": criterion or condition(number), "StartWindow": window, "Occurrence": counted, **keys}


def group(*criteria, kind="ALL", count=None, person=None, groups=()):
    members = {"CriteriaList": list(criteria), "DemographicCriteriaList": [person] if person else []}
    return {"Type": kind, "Count": count, **members, "Groups": list(groups)}


def definition(*rules, entry=None, items=None, before=0, after=0, limit="All", last="First", **keys):
    sets = {"Stroke": items or [item(STROKE, True)], "Bleed": [item(BLEED)], "death": [item(ULCER)]}
    return {
        "ConceptSets": [
            {"id": number, "name": name, "expression": {"items": each}}
            for number, (name, each) in enumerate(sets.items())
        ],
        "PrimaryCriteria": {
            "CriteriaList": entry or [condition()],
            "ObservationWindow": {"PriorDays": before, "PostDays": after},
            "PrimaryCriteriaLimit": {"Type": limit},
        },
        "QualifiedLimit": {"Type": "First"},
        "ExpressionLimit": {"Type": last},
        "InclusionRules": [{"name": "a\n# rule", "expression": rule} for rule in rules],
        "CensorWindow": {},
        **keys,
    }


def entries(text, omop, vocabulary="complete"):
    """Each selected patient, with the day of entry."""
    fields = tomllib.loads(text)
    days = {
        "type": "integer",
        "min": 0,
        "max": 1000,
        "from": {"take": "time", "of": "death", "days": [0, 1000]},
    }
    age = {"type": "integer", "min": 0, "max": 100, "from": {"take": "age"}}
    study = Study.from_dict(fields | {"columns": [{"name": "age", **age}, {"name": "left", **days}]})
    with read_rows(study, settle(str(omop), ReadOptions(vocabulary=vocabulary), study)) as rows:
        found = [(age, 1000 - left) for batch in rows.batches() for age, left in batch.tolist()]
    return {2010 + day // 365 - age: day for age, day in found}


ALL = {1950: 400, 1951: 400, 1952: 400, 1953: 100, 1954: 990, 1990: 100}
ADULT = {"Age": {"Op": "gt", "Value": 20}}
NONE = (0, 0)


def only(*years):
    return {year: ALL[year] for year in years}


def but(*years):
    return only(*ALL.keys() - years)


MEANINGS = {
    "any event": (definition(), ALL),
    "the first in history": (definition(entry=[condition(First=True)]), but(1952)),
    "the first in history, late enough": (
        definition(entry=[condition(First=True)], before=365),
        only(1950, 1951, 1954),
    ),
    "the first that is late enough": (definition(before=365, limit="First"), ALL | {1953: 500, 1990: 500}),
    "observed afterwards": (definition(after=11), but(1954)),
    "the first, if it qualifies": (definition(group(person=ADULT), limit="First"), but(1990)),
    "the first that qualifies": (definition(group(person=ADULT)), ALL | {1990: 500}),
    "an age at entry": (definition(entry=[condition(**ADULT)], limit="First"), ALL | {1990: 500}),
    "a restriction": (definition(AdditionalCriteria=group(person=ADULT)), ALL | {1990: 500}),
    "a sex": (definition(group(person={"Gender": [{"CONCEPT_ID": 8532}]})), only(*FEMALE)),
    "no descendants": (definition(items=[item(SMALL_STROKE)]), only(1951)),
    "an exact exclusion": (
        definition(items=[item(STROKE, True), item(SMALL_STROKE, isExcluded=True)]),
        but(1951),
    ),
    "an excluded branch": (
        definition(items=[item(STROKE, True), item(SMALL_STROKE, True, isExcluded=True)]),
        but(1951, 1954),
    ),
    "a bleed in the period": (definition(group(having())), only(1951, 1953, 1954)),
    "a bleed ever": (definition(group(having(IgnoreObservationPeriod=True))), only(1951, 1952, 1953, 1954)),
    "no recent bleed": (
        definition(group(having(days=(-10, -1), occurrence=NONE))),
        but(1951, 1954) | {1953: 500},
    ),
    "bleeds on two days": (definition(group(having(occurrence=(2, 2, True, "START_DATE")))), only(1954)),
    "either": (
        definition(group(having(1, (-1, 0)), groups=[group(having(2, (-1, 0)))], kind="ANY")),
        {1953: 500},
    ),
    "neither": (
        definition(group(having(1, (-10, 0)), having(2), kind="AT_MOST", count=0)),
        only(1950, 1952, 1990),
    ),
}


@pytest.mark.parametrize("case", MEANINGS)
def test_a_draft_selects_the_first_entries_that_atlas_does(omop, case):
    document, expected = MEANINGS[case]
    assert entries(write_study(translate(document, "a.json"), "a").text, omop) == expected


WINDOW = having()["StartWindow"]
REFUSALS = {
    "CorrelatedCriteria": definition(entry=[condition(CorrelatedCriteria=group(having()))]),
    "ConditionSourceConcept": definition(entry=[condition(ConditionSourceConcept=0)]),
    "ConditionType": definition(entry=[condition(ConditionType=[{"CONCEPT_ID": 1}])]),
    "DrugEra": definition(entry=[{"DrugEra": {"CodesetId": 0}}]),
    "no CodesetId": definition(entry=[condition(None)]),
    "several entry events": definition(entry=[condition(0, First=True), condition(1, First=True)]),
    "different ages": definition(entry=[condition(0, **ADULT), condition(1)]),
    "Last": definition(last="Last"),
    "before and after the limit": definition(group(having()), AdditionalCriteria=group(person=ADULT)),
    "CensorWindow": definition(CensorWindow={"StartDate": "2012-01-01"}),
    "EndStrategy": definition(EndStrategy={"DateOffset": {"DateField": "StartDate", "Offset": -1}}),
    "Invention": definition(Invention=0),
    "includeMapped": definition(items=[item(STROKE, includeMapped=True)]),
    "includes nothing": definition(items=[item(STROKE, isExcluded=True)]),
    "without the concept itself": definition(items=[item(STROKE, True), item(STROKE, isExcluded=True)]),
    "EndWindow": definition(group(having(EndWindow=WINDOW))),
    "UseEventEnd": definition(group(having() | {"StartWindow": WINDOW | {"UseEventEnd": True}})),
    "RestrictVisit": definition(group(having(RestrictVisit=True))),
    "IgnoreObservationPeriod": definition(group(having(days=(0, 30), IgnoreObservationPeriod=True))),
    "count of records": definition(group(having(occurrence=(2, 2)))),
    "(First)": definition(group(having(criterion=condition(1, First=True)))),
    "(ANY)": definition(group(having(1, (-1, 0)), having(2, (-2, 0)), kind="ANY")),
    "(AT_LEAST)": definition(group(having(0), having(1), having(2), kind="AT_LEAST", count=2)),
    "(AT_MOST)": definition(group(having(1), having(2), kind="AT_MOST", count=1)),
    "Race": definition(group(person={"Race": [{"CONCEPT_ID": 1}]})),
    "!bt": definition(group(person={"Age": {"Op": "!bt", "Value": 1, "Extent": 2}})),
}


@pytest.mark.parametrize("name", REFUSALS)
def test_what_a_study_cannot_state_is_refused_by_name(name):
    with pytest.raises(Refused) as refusal:
        translate(REFUSALS[name], "a.json")
    (feature,) = refusal.value.features
    assert name in feature


def _spoiled(element):
    """Copies of JSON, each with one value of another type."""
    yield from (None, True, -1, 1.5, 10**30, "x", [], [1], {}, {"x": 1})
    if isinstance(element, dict):
        yield from (element | {key: each} for key, value in element.items() for each in _spoiled(value))
    elif isinstance(element, list) and element:
        yield from ([each, *element[1:]] for each in _spoiled(element[0]))


def test_a_damaged_definition_is_explained_or_gives_toml():
    whole = definition(group(having(), person=ADULT), EndStrategy={"DateOffset": {"Offset": 0}})
    refused = 0
    for document in _spoiled(whole):
        try:
            tomllib.loads(write_study(translate(document, "a.json"), "a").text)
        except StudyError:
            refused += 1
    assert refused > 300


def test_the_command_says_what_differs_and_its_draft_can_be_sampled(tmp_path, omop):
    exits = {"EndStrategy": {"DateOffset": {"DateField": "EndDate", "Offset": 7}}}
    document = definition(entry=[condition(0), condition(2)], last="All", **exits)
    (tmp_path / "a.json").write_text(json.dumps({"name": "Strokes", "expression": json.dumps(document)}))
    result = aliquot("study", "draft", tmp_path / "a.json", "--out", tmp_path / "strokes.toml", "--json").json
    for said in ("first entry only", "exit (EndStrategy) is not used", "left out: 'Bleed'", "only on OMOP"):
        assert said in " ".join(result["notes"])
    study = Study.load(tmp_path / "strokes.toml")
    assert (study.name, study.description, len(study.survival)) == ("strokes", "Strokes", 1)
    assert list(study.column_names) == [
        "age",
        "sex",
        "entered_by_stroke",
        "entered_by_death_condition",
        "died",
        "days",
    ]
    with read_rows(study, settle(str(omop), ReadOptions(vocabulary="complete"), study)) as rows:
        assert rows.count == len(ALL)


def test_a_refusal_names_every_feature_and_its_place_and_writes_nothing(tmp_path):
    document = definition(group(having(RestrictVisit=True)), entry=[{"Specimen": {}}])
    (tmp_path / "a.json").write_text(json.dumps(document))
    said = aliquot("study", "draft", tmp_path / "a.json", "--out", tmp_path / "a.toml").err
    assert "(Specimen), in the entry event" in said
    assert "(RestrictVisit), in inclusion rule 1" in said
    assert not (tmp_path / "a.toml").exists()


def test_listed_descendants_select_the_same_patients_without_a_hierarchy(tmp_path, omop):
    document, expected = MEANINGS["an exact exclusion"]
    (tmp_path / "a.json").write_text(json.dumps(document))
    text = aliquot("study", "draft", tmp_path / "a.json", "--vocabulary", omop, "--json").json["study"]
    listed = {"kind": "condition", "codes": ["SNOMED:1000", "SNOMED:1200"], "exclude": ["SNOMED:1100"]}
    assert tomllib.loads(text)["codes"] == {"stroke": listed}
    assert '# Small "stroke"' in text
    assert entries(text, omop, vocabulary=None) == expected


STUDY = """# Kept.
name = "a"
epsilon = 1.0
delta = 1e-6
columns = [{{name = "age", type = "integer", min = 0, max = 99, from = {{take = "age"}}}}]
[codes]
"my set" = {{kind = "condition", codes = {}, descendants = true, exact = ["ICD10:I6*"]}}
[cohort]
index = ["my set"]
"""


def test_a_studys_own_codes_are_listed_and_an_unknown_parent_is_refused(tmp_path, omop):
    path = tmp_path / "a.toml"
    path.write_text(STUDY.format('["SNOMED:1100", "ICD10:I6*"]'))
    text = aliquot("study", "draft", path, "--vocabulary", omop, "--json").json["study"]
    listed = {"my set": {"kind": "condition", "codes": ["SNOMED:1100", "ICD10:I6*", "SNOMED:1200"]}}
    assert tomllib.loads(text) == tomllib.loads(path.read_text()) | {"codes": listed}
    assert text.startswith("# Kept.")
    assert "add --vocabulary" in aliquot("study", "draft", path).err
    assert "no rows of concept" in aliquot("study", "draft", path, "--vocabulary", tmp_path).err
    path.write_text(STUDY.format('["SNOMED:7", "ICD10:I6*"]'))
    assert "lacks SNOMED:7" in aliquot("study", "draft", path, "--vocabulary", omop).err
