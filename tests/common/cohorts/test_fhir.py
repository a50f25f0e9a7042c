import copy
import gzip
import json
import math
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aliquot.cohorts import fhir
from aliquot.cohorts.facts import Wanted, keys_of
from aliquot.cohorts.fhir import charts, ndjson
from aliquot.cohorts.load import selections
from aliquot.errors import TableError
from aliquot.study import Study
from aliquot.tables import ReadOptions, read_rows, settle
from aliquot.tables.parse import by_patient
from aliquot.tables.source import Source

SNOMED, LOINC = "http://snomed.info/sct", "http://loinc.org"
RXNORM, LOCAL_ICD = "http://www.nlm.nih.gov/research/umls/rxnorm", "https://hospital.example/diagnoses"
EVER = [-math.inf, math.inf]


def number(name, **take):
    return {"name": name, "type": "real", "min": -1e6, "max": 1e6, "nullable": True, "from": take}


STUDY = Study.from_dict(
    {
        "name": "stroke",
        "epsilon": 1.0,
        "delta": 1e-6,
        "cohort": {"index": ["stroke"]},
        "codes": {
            "stroke": {"kind": "condition", "codes": ["SNOMED:1"]},
            "bleed": {
                "kind": "condition",
                "codes": ["SNOMED:2", "ICD10CM:K92*"],
                "exclude": ["ICD10CM:K92.8"],
            },
            "aspirin": {"kind": "drug", "codes": ["RxNorm:1191", "CVX:62"]},
            "systolic": {"kind": "measurement", "codes": ["LOINC:8480-6"]},
            "stent": {"kind": "device", "codes": ["SNOMED:3"]},
            "surgery": {"kind": "procedure", "codes": ["SNOMED:4", "ICD9Proc:45.13"]},
            "stay": {"kind": "visit", "codes": ["Visit:IP"]},
        },
        "columns": [
            number("age", take="age"),
            {"name": "sex", "type": "category", "levels": ["female", "male"], "from": {"take": "sex"}},
            number("bleed", take="time", of="bleed", days=EVER),
            number("systolic", take="last", of="systolic", days=EVER, units={"mm[Hg]": 1, "kPa": 7.5}),
            *(
                number(name, take="count", of=name, days=EVER)
                for name in ("aspirin", "stent", "surgery", "stay")
            ),
        ],
    }
)
# With a stroke on 2020-01-01, follow-up lasts 365 days.
PLAIN = {
    "age": 70,
    "sex": 0,
    "bleed": 365,
    "systolic": None,
    "aspirin": 0,
    "stent": 0,
    "surgery": 0,
    "stay": 0,
}


def concept(system, code):
    return {"coding": [{"system": system, "code": code}]}


def to(reference):
    return {"reference": reference}


def of(patient, resource_type, **elements):
    return {"resourceType": resource_type, "subject": to(f"Patient/{patient}"), **elements}


def encounter(patient, key, start, end=None, **elements):
    return of(patient, "Encounter", id=key, period={"start": start, "end": end}, **elements)


def chart(patient="p", **elements):
    return [
        {"resourceType": "Patient", "id": patient, "gender": "female", "birthDate": "1950-06-01", **elements},
        encounter(patient, "first", "2019-01-01"),
        encounter(patient, "last", "2020-12-21", "2020-12-31T08:00:00Z"),
        of(patient, "Condition", code=concept(SNOMED, "1"), onsetDateTime="2020-01-01"),
    ]


def bleed(patient="p", **elements):
    return of(patient, "Condition", code=concept(SNOMED, "2")) | elements


def pressure(value, patient="p", unit="mm[Hg]", **elements):
    measured = {"code": concept(LOINC, "8480-6"), "valueQuantity": {"value": value, "code": unit}}
    return of(patient, "Observation", effectiveDateTime="2020-02-01", **measured) | elements


def order(patient="p", **elements):
    return of(patient, "MedicationRequest", authoredOn="2020-02-01", **elements)


def as_lines(resources):
    return b"".join(
        (each if isinstance(each, bytes) else json.dumps(each).encode()) + b"\n" for each in resources
    )


def read(folder, patients=("p",), systems=None):
    """Each of these patients' rows, if they have one, and the faults."""
    source = Source(location=str(folder), settings=ReadOptions(format="fhir", systems=systems or {}))
    wanted, rows = Wanted(STUDY), {}
    ids = dict(zip(map(tuple, keys_of(patients).tolist()), patients, strict=True))
    for part in selections(STUDY, wanted, fhir.read(source, wanted)):
        for key, values in zip(part.patients.tolist(), np.array(part.values).T.tolist(), strict=True):
            row = dict(zip(STUDY.column_names, (None if math.isnan(v) else v for v in values), strict=True))
            rows[ids.get(tuple(key))] = row
    return rows, wanted.faults


@pytest.fixture
def export(tmp_path):
    def export(resources, *arguments, **options):
        (tmp_path / "all.ndjson").write_bytes(as_lines(resources))
        return read(tmp_path, *arguments, **options)

    return export


ON_DAY_10 = {"onsetDateTime": "2020-01-11"}
ASPIRIN = {"resourceType": "Medication", "id": "m", "code": concept(RXNORM, "1191")}
STENT = {"resourceType": "Device", "id": "d", "type": concept(SNOMED, "3")}
STENT_USE = of("p", "DeviceUseStatement", device=to("Device/d"), recordedOn="2020-02-01")
CASES = {
    "nothing more": ([], {}),
    "onset before recording": ([bleed(**ON_DAY_10, recordedDate="2020-03-01")], {"bleed": 10}),
    "an onset period": ([bleed(onsetPeriod={"start": "2020-01-11", "end": "2020-02-01"})], {"bleed": 10}),
    "the recording": ([bleed(onsetDateTime="2020-02-30", recordedDate="2020-01-11")], {"bleed": 10}),
    "the local day": ([bleed(onsetDateTime="2020-01-11T23:59:00-10:00")], {"bleed": 10}),
    "a month": ([bleed(onsetDateTime="2020-02")], {"bleed": 45}),
    "a year": ([bleed(onsetDateTime="2020")], {"bleed": 182}),
    "the encounter's start": ([bleed(encounter=to("Encounter/last"))], {"bleed": 355}),
    "a contained encounter": (
        [bleed(encounter=to("#e"), contained=[encounter("p", "e", "2020-01-11")])],
        {"bleed": 10},
    ),
    "another's encounter": ([bleed(encounter=to("Encounter/e")), encounter("q", "e", "2020-01-11")], {}),
    "no date at all": ([bleed()], {}),
    "refuted": ([bleed(**ON_DAY_10, verificationStatus=concept("", "refuted"))], {}),
    "in error": ([pressure(120, status="entered-in-error")], {}),
    "a planned encounter": ([encounter("p", "e", "2030-01-01", status="planned")], {}),
    "a placeholder end": ([encounter("p", "e", "2020-05-01", "9999-12-31")], {}),
    "an open encounter": ([encounter("p", "e", "2021-01-05")], {"bleed": 370}),
    "not done": (
        [of("p", "Procedure", status="not-done", code=concept(SNOMED, "4"), performedDateTime="2020-02-01")],
        {},
    ),
    "an ICD-9 procedure": (
        [
            of(
                "p",
                "Procedure",
                code=concept("http://hl7.org/fhir/sid/icd-9-cm", "4513"),
                performedPeriod={"start": "2020-02-01"},
            )
        ],
        {"surgery": 1},
    ),
    "an excluded code": ([bleed(**ON_DAY_10, code=concept("http://hl7.org/fhir/sid/icd-10-cm", "K928"))], {}),
    "an OID": ([bleed(**ON_DAY_10, code=concept("urn:oid:2.16.840.1.113883.6.90", "K92.2"))], {"bleed": 10}),
    "a code as a number": ([bleed(**ON_DAY_10, code=concept(SNOMED + "/731000124108", 2))], {"bleed": 10}),
    "another kind": ([of("p", "Procedure", code=concept(SNOMED, "2"), performedDateTime="2020-02-01")], {}),
    "a day's mean": ([pressure(120), pressure(20, unit="kPa"), pressure(9, unit="psi")], {"systolic": 135}),
    "a unit in words": ([pressure(0, valueQuantity={"value": 20, "unit": "kPa"})], {"systolic": 150}),
    "a component": (
        [pressure(1, code=concept(LOINC, "85354-9"), component=[None, pressure(140)])],
        {"systolic": 140},
    ),
    "no numbers": (
        [pressure(value) for value in (True, 10**400, math.inf, math.nan, "high", [1], 90)],
        {"systolic": 90},
    ),
    "a copy": ([pressure(100, id="a"), pressure(100, id="a"), pressure(130, id="b")], {"systolic": 115}),
    "a correction": (
        [pressure(100, id="a", meta={"versionId": "10"}), pressure(200, id="a", meta={"versionId": "9"})],
        {"systolic": 100},
    ),
    "a later retraction": (
        [
            pressure(100, id="a", meta={"lastUpdated": "2021-01-01T11:00:00+02:00"}),
            pressure(100, id="a", meta={"lastUpdated": "2021-01-01T10:00:00Z"}, status="cancelled"),
        ],
        {},
    ),
    "a corrected code": (
        [bleed(**ON_DAY_10, id="a"), bleed(id="a", meta={"versionId": "2"}, code=concept(SNOMED, "9"))],
        {},
    ),
    "another's retraction": (
        [pressure(100, id="a"), pressure(1, "q", id="a", status="cancelled")],
        {"systolic": 100},
    ),
    "a drug by code": ([order(medicationCodeableConcept=ASPIRIN["code"])], {"aspirin": 1}),
    "a drug not to be given": ([order(medicationCodeableConcept=ASPIRIN["code"], doNotPerform=True)], {}),
    "a drug by reference": ([order(medicationReference=to("Medication/m")), ASPIRIN], {"aspirin": 1}),
    "a contained drug": ([order(medicationReference=to("#m"), contained=[ASPIRIN])], {"aspirin": 1}),
    "another's contained drug": (
        [
            order(medicationReference=to("Medication/m")),
            order("q", medicationReference=to("#m"), contained=[ASPIRIN]),
        ],
        {},
    ),
    "a mixture": (
        [
            {
                "resourceType": "Medication",
                "id": "mix",
                "ingredient": [{"itemReference": to("Medication/m")}],
            },
            of(
                "p",
                "MedicationAdministration",
                medicationReference=to("urn:uuid:mix"),
                context=to("Encounter/last"),
            ),
            ASPIRIN,
        ],
        {"aspirin": 1},
    ),
    "a vaccine": (
        [
            {
                "resourceType": "Immunization",
                "patient": to("Patient/p"),
                "vaccineCode": concept("http://hl7.org/fhir/sid/cvx", "62"),
                "occurrenceDateTime": "2020-02-01",
            }
        ],
        {"aspirin": 1},
    ),
    "a device": ([STENT_USE, STENT | {"patient": to("Patient/p")}], {"stent": 1}),
    "another's device": ([STENT_USE, STENT | {"patient": to("Patient/q")}], {}),
    "a stay": (
        [
            encounter("p", "e", "2020-03-01")
            | {"class": {"system": "http://terminology.hl7.org/CodeSystem/v3-ActCode", "code": "IMP"}}
        ],
        {"stay": 1},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_what_a_resource_does_to_its_patients_row(export, case):
    resources, changes = CASES[case]
    assert export(chart() + resources)[0] == {"p": PLAIN | changes}
    assert export((chart() + resources)[::-1])[0] == {"p": PLAIN | changes}


@pytest.mark.parametrize(
    ("subject", "is_followed"),
    [
        (to("https://hospital.example/fhir/Patient/p"), True),
        (to("Patient/p/_history/3"), True),
        (to("https://hospital.example/Patient/p/_history/3"), True),
        (to("urn:uuid:p"), True),
        (to("Patient/P"), False),
        (to("Group/p"), False),
        (to("p") | {"type": "Group"}, False),
        (to("Patient?identifier=https://hospital.example/Patient/p"), False),
        ({"identifier": {"value": "p"}}, False),
        ("Patient/p", False),
    ],
)
def test_a_reference_is_followed_only_by_id(export, subject, is_followed):
    rows, _ = export([*chart(identifier=[{"value": "p"}]), bleed(**ON_DAY_10, subject=subject)])
    assert rows["p"]["bleed"] == (10 if is_followed else 365)


def test_the_newest_patient_resource_counts_and_a_merged_one_does_not(export):
    newer = chart(gender="male", birthDate="1940", deceasedDateTime="2020-01-21", meta={"versionId": "2"})[0]
    merged = chart("q", link=[{"type": "replaced-by", "other": to("Patient/p")}])
    assert export([newer, *chart(), *merged], ["p", "q"])[0] == {
        "p": PLAIN | {"age": 80, "sex": 1, "bleed": 20}
    }


def test_a_local_system_is_named_to_the_steward_until_it_is_mapped(export, tmp_path):
    resources = [*chart(), bleed(**ON_DAY_10, code=concept(LOCAL_ICD, "k922"))]
    rows, faults = export(resources)
    assert rows["p"]["bleed"] == 365
    assert [count for fault, count in faults.items() if LOCAL_ICD in fault] == [1]
    assert LOCAL_ICD in fhir.settle(str(tmp_path), ReadOptions()).notices[0]
    rows, faults = export(resources, systems={LOCAL_ICD: "ICD10CM"})
    assert (rows["p"]["bleed"], faults) == (10, {})


def test_files_are_found_by_suffix_and_read_by_content(tmp_path, monkeypatch):
    monkeypatch.setattr(charts, "BATCH_RECORDS", 2)
    monkeypatch.setattr(by_patient, "SHARE_BYTES", 200)
    ids = [f"p{number}" for number in range(20)]
    parts = list(zip(*map(chart, ids), strict=True))
    (tmp_path / "more").mkdir()
    (tmp_path / "SitePatient.NDJSON").write_bytes(
        b"\xef\xbb\xbf" + as_lines(parts[0]).replace(b"\n", b"\r\n\r\n")
    )
    (tmp_path / "1.Encounter.ndjson.gz").write_bytes(gzip.compress(as_lines(parts[1])))
    (tmp_path / "more" / "mixed.jsonl").write_bytes(as_lines(parts[2] + parts[3]).rstrip())
    (tmp_path / "Observation.ndjson").touch()
    (tmp_path / "log.ndjson").write_text('{"eventId": "kickoff"}\n')
    (tmp_path / "._Patient.ndjson").write_bytes(b"\0\5\26\7")
    assert read(tmp_path, ids) == (dict.fromkeys(ids, PLAIN), {})
    source = fhir.settle(str(tmp_path), ReadOptions())
    assert (source.rows, source.patients, source.contents, source.notices) == (
        80,
        20,
        ("condition", "visit"),
        (),
    )


def test_an_opt_out_may_name_the_id_or_any_identifier(tmp_path):
    (tmp_path / "export").mkdir()
    resources = (
        chart("p1")
        + chart("p2", identifier=[{"value": "a"}, {"value": "MRN7"}])
        + chart("p3", birthDate="1960")
    )
    (tmp_path / "export" / "all.ndjson").write_bytes(as_lines(resources))
    (tmp_path / "list.txt").write_text("p1\nmrn7\n")
    source = settle(str(tmp_path / "export"), ReadOptions(opt_outs=str(tmp_path / "list.txt")), STUDY)
    with read_rows(STUDY, source) as rows:
        assert [row[0] for batch in rows.batches() for row in batch] == [60]


def test_an_opt_out_outlasts_a_merge_or_the_steward_is_told(tmp_path):
    def link(kind, other):
        return {"link": [{"type": kind, "other": to(f"Patient/{other}")}]}

    resources = chart("old1", **link("replaced-by", "new1")) + chart("new1", **link("replaces", "old1"))
    resources += chart("old2", **link("replaced-by", "new2")) + chart("new2", birthDate="1960") + chart("p3")
    (export := tmp_path / "export").mkdir()
    (export / "all.ndjson").write_bytes(as_lines(resources))
    (listed := tmp_path / "list.txt").write_text("old1\nold2\nPatient/p3\n")
    source = settle(str(export), ReadOptions(opt_outs=str(listed)), STUDY)
    with read_rows(STUDY, source) as rows:
        assert [row[0] for batch in rows.batches() for row in batch] == [60]
    assert [each[-11:] for each in source.warnings() if "opted out" in each] == ["(Count: 1.)"]
    listed.write_text("4711\n")
    assert "nobody is left out" in settle(str(export), ReadOptions(opt_outs=str(listed))).warnings()[0]


@pytest.mark.parametrize("key", ["codes", "exclude"])
def test_a_concept_id_is_never_passed_over(tmp_path, key):
    (tmp_path / "all.ndjson").write_bytes(as_lines(chart()))
    codes = STUDY.model_dump()["codes"]
    codes["bleed"][key] = ["ICD10CM:K92.8", "OMOP:192671"]
    with pytest.raises(TableError, match="'bleed' lists OMOP:192671"):
        settle(str(tmp_path), ReadOptions(), STUDY.replace(codes=codes))


BAD_LINES = [
    b"[" * 100_000,
    b'{"resourceType":"Condition","code":' + b'{"a":' * 5_000 + b"1" + b"}" * 5_001,
    b'{"resourceType":"Condition","subject":{"reference":"Patient/',
    b"\xff\xfe\0\0",
    b'{"resourceType":["Patient"]}',
    b"9" * 10_000,
    b"null",
]


def test_an_unreadable_line_costs_only_itself(export, monkeypatch):
    monkeypatch.setattr(ndjson, "MAX_LINE_BYTES", 200_000)
    long = json.dumps(bleed(**ON_DAY_10, note="x" * 500_000)).encode()
    rows, faults = export([BAD_LINES[3], long, *BAD_LINES, *chart()])
    assert rows == {"p": PLAIN}
    assert list(faults.values()) == [len(BAD_LINES) + 2]


@pytest.mark.parametrize(
    "note", [b'"caf\xe9"', b'"\\ud83d"', b'"a\tb"', b"9" * 5_000, b"[" * 300 + b"]" * 300], ids=len
)
def test_a_flaw_in_an_element_that_is_not_read_loses_nothing(export, note):
    line = json.dumps(pressure(120, note="NOTE")).encode().replace(b'"NOTE"', note)
    assert export([*chart(), line]) == ({"p": PLAIN | {"systolic": 120}}, {})


@pytest.mark.parametrize(
    ("name", "content", "advice"),
    [
        ("a.csv", b"", "has no .ndjson"),
        ("a.ndjson", as_lines(chart()[1:]), "has no Patient resources"),
        ("a.ndjson", as_lines(chart()[:1]), "has no Encounter resources"),
        ("a.ndjson", as_lines([{"resourceType": "Bundle"}]), "Bundles are not opened"),
        ("a.ndjson", as_lines(chart()).decode().encode("utf-16"), "Save it as UTF-8"),
        ("a.ndjson.gz", gzip.compress(as_lines(chart()), mtime=0)[:-20], "incomplete gzip"),
    ],
    ids=["no file", "no patient", "no encounter", "bundle", "utf-16", "cut short"],
)
def test_an_export_that_cannot_serve_is_refused_when_it_is_settled(tmp_path, name, content, advice):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(TableError, match=advice):
        fhir.settle(str(tmp_path), ReadOptions())


def _own(patient):
    """Every case's resources as this patient's, with the ids that every other patient's have too."""
    resources = chart() + [
        each for case, _ in CASES.values() for each in case if each["resourceType"] != "Medication"
    ]
    return json.loads(
        json.dumps(resources)
        .replace("Patient/p", f"Patient/{patient}")
        .replace('"id": "p"', f'"id": "{patient}"')
    )


WORDS = [
    "",
    "#m",
    "#",
    "Encounter/last",
    "Medication/m",
    "Device/d",
    "cancelled",
    "2020",
    "0000-00-00",
    "\ud800",
    SNOMED,
]
JSON = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.sampled_from([10**400, *WORDS])
    | st.text(max_size=5),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(
            st.sampled_from(["coding", "code", "system", "reference", "start", "value", "id"]),
            inner,
            max_size=3,
        )
    ),
    max_leaves=5,
)
ADDED_KEYS = [
    "meta",
    "status",
    "contained",
    "component",
    "link",
    "identifier",
    "intent",
    "verificationStatus",
]


def _places(element):
    for key in element if isinstance(element, dict) else range(len(element)):
        yield element, key
        if isinstance(element[key], dict | list):
            yield from _places(element[key])


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(JSON, min_size=1, max_size=6), st.randoms(use_true_random=True))
def test_no_change_to_one_patients_records_raises_or_changes_anothers_row(values, random):
    # Each of the others has a part of the records, so that the changed patient holds what they lack.
    others = {name: _own(name) for name in ("a", "b", "c")}
    kept = [each for own in others.values() for each in own[:4] + random.sample(own[4:], 8)] + [ASPIRIN]
    changed = random.sample(_own("x"), random.randint(0, len(_own("x"))))
    for resource in changed:
        holder, key = random.choice([*_places(resource), *((resource, key) for key in ADDED_KEYS)])
        holder[key] = copy.deepcopy(random.choice(values))
    # A resource that now names another patient, or none of them, is no longer the changed patient's.
    changed = [
        each for each in changed if each.get("id") not in list(others) or each["resourceType"] != "Patient"
    ]
    changed = [
        each for each in changed if not any(f'"reference": "{name}"' in json.dumps(each) for name in others)
    ]
    mixed = kept + changed + random.sample(BAD_LINES[2:], 2)
    random.shuffle(mixed)
    with tempfile.TemporaryDirectory() as folder:
        rows = []
        for resources in (kept, mixed):
            (Path(folder) / "all.ndjson").write_bytes(as_lines(resources))
            found = read(folder, list(others))[0]
            rows.append({name: found[name] for name in others})
    assert rows[0] == rows[1]
