"""What a steward sees of a request before deciding, and what is kept with the decision."""

import json
import os
import re
import shutil

import pytest

from aliquot.errors import AliquotError
from aliquot.tables.check import run
from aliquot_client.ledger import Ledger, audit, requests
from aliquot_client.steward import decisions, terms
from support.cli import aliquot_process
from support.omop import VOCABULARY, merged, patient, write_csv
from support.site import COLUMNS, small_study

PRESSURE = {"name": "sbp", "type": "real", "min": 70, "max": 250, "unit": "mmHg"}


@pytest.fixture
def in_kilopascals(site):
    rows = (f"{20 + row % 60},{'MW'[row % 2]},{row % 2},{14 + row % 9}.5\n" for row in range(137))
    site.file.write_text("age,sex,died,sbp\n" + "".join(rows))
    site.add(auto=False)
    return site


def ask(site, fake, **changes):
    stated = {"purpose": "An audit", "access": "public", "cohort": "Adults", "terms_of_use": "No resale"}
    fake.propose(small_study(columns=[*COLUMNS, PRESSURE], **changes), **stated)
    site.once()


def test_a_wrong_unit_is_warned_of_until_a_mapping_mends_it(in_kilopascals, fake, tmp_path):
    ask(site := in_kilopascals, fake)
    said = site.says("check", "stroke")
    assert "137 rows" in said
    assert "put factor = 7.50062" in said
    assert "WARNING 'sbp': Most of its values lie outside the study's bounds (min 70, max 250)" in said
    alarms = site("check", "stroke", "--json").json["alarms"]
    assert [(each["column"], each["kind"]) for each in alarms] == [("sex", "unreadable"), ("sbp", "clamped")]
    (mapping := tmp_path / "mapping.toml").write_text(
        '[columns.sbp]\nfactor = 7.50062\n[columns.sex]\nvalues = { W = "female", M = "male" }\n'
    )
    site.ok("refresh-table", "ward", "--mapping", mapping)
    assert "No column is mostly unreadable or clamped." in site.says("check", "stroke")
    site.once()
    assert (len(fake.answers), site.spent()) == (1, 0)


def test_one_check_finds_a_misspelt_column_a_misspelt_level_and_a_wrong_unit(site, fake):
    rows = (f"50,{'female' if row % 4 == 0 else 'male'},1,19.5\n" for row in range(137))
    site.file.write_text("age,sex,died,sbp\n" + "".join(rows))
    site.add(auto=False)
    age = {"name": "agee", "type": "integer", "min": 18, "max": 99}
    sex = {"name": "sex", "type": "category", "levels": ["femal", "male"]}
    fake.propose(small_study(columns=[age, sex, PRESSURE], rules=["agee < sbp"]))
    fake.propose(small_study("other", columns=[age]))
    fake.propose(small_study("selecting", columns=[sex], where="sex == 'male'"))
    site.once()
    alarms = site("check", "stroke", "--json").json["alarms"]
    assert [(each["column"], each["kind"]) for each in alarms] == [
        ("agee", "missing"),
        ("sex", "unreadable"),
        ("sbp", "clamped"),
    ]
    assert "Is it 'age'?" in alarms[0]["message"]
    assert "Is a level misspelt?" in alarms[1]["message"]
    assert "none of the study's columns" in site.says("check", "other")
    assert site("check", "selecting", "--json").json["alarms"] == []


def test_a_steward_with_a_superseded_request_is_sent_to_its_amendment(in_kilopascals, fake):
    fake.propose(first := small_study())
    (site := in_kilopascals).once()
    fake.end(first, "SUPERSEDED")
    ask(site, fake)
    assert "decide the amended request" in site.refused("approve", first.digest)


def test_approval_shows_the_terms_and_reads_no_table(in_kilopascals, fake):
    ask(site := in_kilopascals, fake)
    site.file.unlink()
    said = site.says("approve", "stroke")
    for words in (
        'Purpose "An audit"',
        "Who may download: anyone who can reach",
        "'sex': one of 'female', 'male'",
        "'sbp': a number from 70 to 250, in 'mmHg'",
        "aliquot site check",
        "Nothing is drawn or spent until the curator opens it",
    ):
        assert words in said
    assert not re.search(r"\b137\b", said)


@pytest.mark.full
def test_what_the_check_finds_decides_nothing_by_itself(in_kilopascals, fake):
    ask(site := in_kilopascals, fake)
    fake.propose(small_study("sound", columns=COLUMNS[:1]))
    site.once()
    for name in ("stroke", "sound"):
        assert "Nothing was approved" in site.refused("approve", name, "--check")
        assert site.request(name)["state"] == "pending"
        assert ("Is the unit wrong?" in site.says("approve", name, "--check", "--yes")) == (name == "stroke")
        assert site.request(name)["state"] == "approved"


@pytest.mark.full
def test_at_a_terminal_a_name_means_the_amendment_and_the_steward_is_asked(in_kilopascals, fake):
    site = in_kilopascals
    fake.propose(first := small_study())
    site.once()
    fake.end(first, "SUPERSEDED")
    ask(site, fake)
    keyboard, terminal = os.openpty()
    for typed, state in [(b"\n", "pending"), (b"y\n", "approved")]:
        os.write(keyboard, typed)
        shown = aliquot_process(
            "site", "approve", "stroke", "--check", "--home", site.home, stdin=terminal
        ).out
        assert shown.index("Is the unit wrong?") < shown.index("Approve it?")
        assert [each["state"] for each in site.status["requests"]] == ["superseded", state]
    os.close(keyboard), os.close(terminal)


def test_nothing_shown_depends_on_who_is_selected(in_kilopascals, fake):
    site, shown = in_kilopascals, []
    ask(site, fake, where="age > 90 and died")
    for _ in range(2):
        commands = [("check", "stroke"), ("check", "stroke", "--json"), ("status",)]
        shown.append([site.says(*command) for command in commands])
        site.file.write_text(site.file.read_text().replace("21,W,1", "95,W,1", 1))
    assert shown[0] == shown[1]
    assert "Only patients for whom age is above 90 and died." in shown[0][0]
    assert "Is the unit wrong?" in shown[0][0]
    assert json.loads(shown[0][1])["rows"] is None


@pytest.mark.parametrize(
    ("where", "words"),
    [
        ("18<=age<65", "18 is at most age, which is below 65"),
        ("sex not in ['male'] or not age != 3", "sex is none of ['male'] or not age is not 3"),
        ("sex in ['male'] and age >= 3", "sex is one of ['male'] and age is at least 3"),
    ],
)
def test_a_condition_is_put_into_words(where, words):
    assert terms.definition(small_study(where=where)) == [f"Only patients for whom {words}."]


def test_a_cohort_is_shown_in_words_and_its_codes_are_never_reported_on(site, fake, tmp_path):
    (folder := tmp_path / "fhir").mkdir()
    patient = {"resourceType": "Patient", "id": "1", "gender": "male", "birthDate": "1950-01-01"}
    (folder / "Patient.ndjson").write_text(json.dumps(patient) + "\n")
    visit = {"resourceType": "Encounter", "id": "1", "subject": {"reference": "Patient/1"}}
    (folder / "Encounter.ndjson").write_text(json.dumps(visit | {"period": {"start": "2020-01-01"}}) + "\n")
    site.add(file=folder)
    study = small_study(
        columns=[COLUMNS[0] | {"from": {"take": "age"}}],
        cohort={"index": ["ulcer"]},
        codes={"ulcer": {"kind": "condition", "codes": ["SNOMED:13200003"]}},
    )
    fake.propose(study)
    site.once()
    assert (fake.answers[0].answer.approved, fake.answers[0].answer.missing_columns) == (True, [])
    shutil.rmtree(folder)
    said = site.says("check", "stroke")
    assert "13200003" in said
    assert "no patient's record was read" in said


def test_terms_that_changed_while_they_were_read_are_not_approved(in_kilopascals, fake):
    ask(site := in_kilopascals, fake)
    with Ledger(site.home) as ledger:
        (read,) = requests.every(ledger)
        fake.propose(read.study, purpose="Marketing\x1b[2J\nCost none", access="everyone")
        site.once()
        with pytest.raises(AliquotError, match="changed since it was shown"):
            decisions.approve(ledger, read, "steward")
    assert 'Purpose "Marketing?[2J Cost none" Audience Who may download: not stated' in site.says("status")


@pytest.mark.full
def test_a_reference_and_a_note_are_kept_and_exported(in_kilopascals, fake, tmp_path):
    ask(site := in_kilopascals, fake)
    assert "longer than 200" in site.refused("approve", "stroke", "--reference", "x" * 201)
    assert "control character" in site.refused("reject", "stroke", "--note", "a\x1bb")
    site.ok("approve", "stroke", "--reference", "IG-2031", "--note", "Seen by\nthe board")
    assert "Reference IG-2031 Your note Seen by the board" in site.says("status")
    site.ok("reject", "stroke")
    assert site.request()["decision"]["reference"] == ""
    site.ok("audit", "--out", export := tmp_path / "audit.jsonl")
    entries = {each["event"]: each for each in map(json.loads, export.read_text().splitlines())}
    kept = {"reference": "IG-2031", "note": "Seen by the board", "access": "public", "purpose": "An audit"}
    assert kept.items() <= entries["approved"]["details"].items()
    assert entries["approved"].keys() == {"format", "number", "time", "event", "details", "hash"}


def test_no_view_of_a_cohort_shows_whether_one_patient_has_a_code(site, fake, tmp_path):
    """The vocabulary holds only the codes that patients have, and one patient has the only condition."""
    codes = {"ulcer": {"kind": "condition", "codes": ["SNOMED:200"]}}
    columns, shown = [COLUMNS[0] | {"from": {"take": "age"}}], []
    fake.propose(small_study(columns=columns, cohort={"index": ["ulcer"]}, codes=codes))
    for bled, concepts in ((None, 2), (5, 3)):
        records = merged({"concept": VOCABULARY["concept"][:concepts]}, patient(1), patient(2, bled=bled))
        folder = write_csv(records, tmp_path / "cdm")
        site.ok("refresh-table", "ward") if shown else site.add(file=folder, auto=False)
        site.once()
        shown.append([site.says("status"), site.says("check", "stroke")])
    assert shown[0] == shown[1]
    assert "vocabulary=complete" in shown[1][0]
    site.ok("refresh-table", "ward", "--set", "vocabulary=complete")
    assert "SNOMED:200 (a bleed)" in site.says("approve", "stroke")


def test_a_scripted_approval_does_not_show_how_long_its_check_read(in_kilopascals, fake, monkeypatch):
    """Each write to the ledger makes the daemon call, so none may mark the reading's start."""
    ask(site := in_kilopascals, fake)
    check_table, seen = run.check_table, []
    with Ledger(site.home) as daemon:
        before = daemon.outside_changes
        monkeypatch.setattr(
            run, "check_table", lambda *given: seen.append(daemon.outside_changes) or check_table(*given)
        )
        assert "Is the unit wrong?" in site.says("approve", "stroke", "--check", "--yes")
        assert seen == [before]
        assert [entry.event for entry in audit.entries(daemon)[-2:]] == ["checked", "approved"]
