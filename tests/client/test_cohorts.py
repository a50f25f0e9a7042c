"""A site that offers OMOP records: one budget, a private count, and refusals that rest on public facts."""

import json
import math
from pathlib import Path
from types import SimpleNamespace

import pytest

from aliquot.privacy.randomness import Randomness
from aliquot.samplers import sampler_for
from aliquot.samplers.base import Round
from aliquot.samplers.table import TableSampler
from aliquot.tables import read_rows
from aliquot.wire.compatibility import UNDERSTOOD
from aliquot.wire.receipts import count_kind, data_model
from aliquot_client.daemon import reply_delay
from aliquot_client.policy import Policy
from support.audit import audited_epsilon
from support.omop import BLEEDS, CODES, VOCABULARY, cohort_study, merged, patient, settled, write_csv
from support.site import small_study

COMPLETE = ("--set", "vocabulary=complete")
# The only patient born in 1931 is in this cohort if, and only if, that patient bled.
ONE_PATIENT = {"index": "drug", "require": [{"take": "age", "min": 89}, {"take": "any", **BLEEDS}]}


def write_records(folder, *, bled=True, is_there=True):
    target = [patient(0, born=1931, bled=9 if bled else None)] * is_there
    return write_csv(merged(VOCABULARY, *target, *(patient(id, bled=id) for id in range(1, 20))), folder)


@pytest.fixture
def records(tmp_path):
    return write_records(tmp_path / "cdm")


def test_records_are_served_only_with_a_private_count(site, fake, records):
    fake.understood = UNDERSTOOD
    assert "always have --private-count-only" in site.refused(
        "add-table", "ward", records, "--epsilon", 1, "--delta", 0, "--exact-count"
    )
    site.add()
    site.ok("refresh-table", "ward", records, *COMPLETE)
    assert site.table()["policy"]["private_count_only"]
    for undoing in (["--no-private-count-only"], ["--unset", "private-count-only"], ["--exact-count"]):
        assert "always have" in site.refused("policy", "ward", *undoing)
    fake.offer(cohort_study(rows=5))
    site.once()
    (receipt,) = fake.uploaded
    assert (count_kind(receipt), data_model(receipt), site.spent()) == ("private", "omop", 1)
    assert "earliest record of [drug]" in site.says("audit")


@pytest.mark.full
def test_the_same_records_have_one_budget(unjoined, records):
    unjoined.add(file=records)
    unjoined.add(name="again", file=records)
    unjoined.add(name="people", file=f"{records}/person.csv")
    assert unjoined.table()["shares_budget_with"] == ["again", "people"]
    budget = ("--epsilon", 1, "--delta", 0)
    assert "same records" in unjoined.refused("add-table", "apart", records, *budget, "--separate-patients")


def test_records_reached_through_another_folder_have_the_same_budget(unjoined, records, tmp_path):
    (inner := tmp_path / "export" / "2026").mkdir(parents=True)
    resources = [{"resourceType": "Patient", "id": "p"}, {"resourceType": "Encounter"}]
    (inner / "all.ndjson").write_text("\n".join(map(json.dumps, resources)))
    unjoined.add(name="inner", file=inner)
    budget = ("--epsilon", 1, "--delta", 0, "--separate-patients")
    assert "same records" in unjoined.refused("add-table", "outer", inner.parent, *budget)
    unjoined.ok("remove-table", "inner")
    unjoined.add(name="outer", file=inner.parent)
    assert unjoined.table("outer")["shares_budget_with"] == ["inner"]

    # Links to the same patients' files share a budget. A vocabulary in common does not.
    other = write_csv(merged(patient(1)), tmp_path / "other")
    (linked := tmp_path / "linked").mkdir()
    for path in (tmp_path / "cdm").iterdir():
        (linked / path.name).symlink_to(path)
    unjoined.add(file=records)
    unjoined.add(name="linked", file=linked)
    unjoined.add("--set", f"vocabulary_schema={records}", name="other", file=other)
    assert unjoined.table()["shares_budget_with"] == ["linked"]


def test_a_refresh_never_voids_the_policy_unseen(unjoined, records):
    unjoined.add("--allow-columns", "age")
    assert "limits nothing" in unjoined.ok("refresh-table", "ward", records).err
    unjoined.ok("policy", "ward", "--allow-kinds", "drug")
    assert "--unset allow-kinds" in unjoined.refused("refresh-table", "ward", f"{records}/person.csv")


def test_a_reply_time_that_a_study_could_overrun_is_pointed_out(unjoined, records):
    write_csv({"concept": [(id, "", "SNOMED", "S", id) for id in range(1, 900)]}, Path(records))
    assert "force an overrun" in unjoined.add(file=records, reply_after=0.02).err
    assert "force an overrun" not in unjoined.ok("policy", "ward", "--reply-after", 60).err


def test_a_long_default_reply_time_is_pointed_out(unjoined, records, monkeypatch):
    monkeypatch.setitem(reply_delay._SECONDS_PER_RECORD, "omop", 600)
    added = unjoined.ok("add-table", "ward", records, "--epsilon", 1, "--delta", 1e-6)
    assert "minutes or more here" in added.err
    unjoined.ok("policy", "ward", "--reply-after", 10**4)
    assert "minutes or more here" not in unjoined.ok("policy", "ward", "--allow-kinds", "drug").err


def test_the_wrong_sort_of_source_is_refused_unread_and_unpaid(site, fake, records, monkeypatch):
    fake.understood = UNDERSTOOD
    site.add(file=records)
    site.add(name="table")
    monkeypatch.setattr("aliquot_client.sources.read", None)
    for study in (cohort_study(), cohort_study(name="b", table="table"), small_study()):
        fake.offer(study)
    site.once()
    assert (fake.reasons, site.spent(), site.spent("table")) == (["UNFIT_SOURCE"] * 3, 0, 0)
    assert "--set vocabulary=complete" in site.request("bleeds")["note"]


def test_a_waiting_request_is_shown_in_words_and_alike_whoever_is_selected(site, fake, records, tmp_path):
    site.add(*COMPLETE, file=records, auto=False)
    fake.offer(cohort_study(cohort=ONE_PATIENT))
    site.once()
    shown = []
    for bled in (True, False):
        write_records(tmp_path / "cdm", bled=bled)
        shown.append([site.says("check", "bleeds"), site.request("bleeds")])
    assert shown[0] == shown[1]
    assert "SNOMED:200 (a bleed)" in shown[0][0]
    assert "SNOMED:200 (a bleed)" in site.says("status")


@pytest.mark.full
def test_a_new_file_of_records_holds_a_sample_back(site, fake, records, tmp_path, monkeypatch):
    site.add(*COMPLETE, file=records)
    keep = reply_delay.ReplyDelay.keep

    def change_then_keep(self):
        write_csv({"death": [(1, "2020-06-01")]}, tmp_path / "cdm", "{}_2.csv")
        keep(self)

    monkeypatch.setattr(reply_delay.ReplyDelay, "keep", change_then_keep)
    fake.offer(cohort_study(rows=5))
    site.once()
    assert (fake.uploads, site.request("bleeds")["state"]) == ([], "held")


@pytest.mark.parametrize("count", [3, pytest.param(500, marks=pytest.mark.full)])
def test_one_patient_reaches_the_coordinator_only_through_the_private_count(
    site, fake, tmp_path, monkeypatch, count
):
    """With the count held fixed, the refusal, the receipt's numbers, the spend and the reply time are too."""
    fake.understood, delays, seen = UNDERSTOOD, [], []
    monkeypatch.setattr(TableSampler, "private_count", lambda *_: count)
    monkeypatch.setattr(reply_delay, "time", SimpleNamespace(monotonic=lambda: 0.0, time=lambda: 0.0))
    monkeypatch.setattr(reply_delay, "sleep_until", lambda until: until and delays.append(until))
    unknown = CODES | {"bleed": {"kind": "condition", "codes": ["SNOMED:404"]}}
    worlds = [({}, CODES), ({"bled": False}, CODES), ({"is_there": False}, CODES), ({}, unknown)]
    for number, (world, codes) in enumerate(worlds):
        name = f"t{number}"
        site.add(*COMPLETE, "--min-rows", 10, name=name, file=write_records(tmp_path / name, **world))
        site.ok("policy", name, "--unset", "reply-after")
        fake.offer(cohort_study(name=name, table=name, cohort=ONE_PATIENT, codes=codes, rows=20))
        events = [each["event"] for each in site.once()]
        receipt = fake.uploaded[number]
        seen.append(json.dumps([receipt.rows_in, receipt.rows_out, site.spent(name), delays[-1], events]))
    assert len(set(seen)) == 1
    assert (receipt.rows_in, receipt.rows_out, fake.reasons) == (count, 20 * (count > 10), [])


@pytest.mark.full
def test_the_count_of_a_cohort_of_one_keeps_to_its_epsilon(tmp_path):
    study, counts = cohort_study(cohort=ONE_PATIENT, epsilon=0.5), []
    sampler = sampler_for(study)
    round = Round(1, version=sampler.versions[-1])
    for bled in (True, False):
        with read_rows(study, settled(write_records(tmp_path / str(bled), bled=bled))) as rows:
            assert rows.count == bled
            counts.append([sampler.private_count(study, rows, Randomness(), round) for _ in range(400)])
    assert audited_epsilon(*counts, study.delta, risk=1e-6) <= study.epsilon
    assert audited_epsilon([1] * 400, [0] * 400, study.delta, risk=1e-6) > study.epsilon


def objection(policy, **bleed):
    columns = [
        {"name": "x", "type": "boolean", "from": {"take": "any", "of": "bleed", "days": [0, math.inf]}}
    ]
    codes = {"bleed": {"kind": "condition", **bleed}, "unused": {"kind": "drug", "codes": ["ICD10CM:B20"]}}
    study = cohort_study(cohort={"index": "bleed"}, columns=columns, codes=codes)
    return Policy.from_options({"epsilon": 1, "delta": 0} | policy).objection(study)


ALLOW = {"allow_codes": ["ICD10CM:K9*", "SNOMED:200", "SNOMED:300+", "LOINC:*"]}
DENY = {"deny_codes": ["ICD10CM:B20", "SNOMED:86406008"]}


@pytest.mark.parametrize(
    ("policy", "keys", "words"),
    [
        (ALLOW, {"codes": ["icd10cm:k92.2", "ICD10CM:K92*", "SNOMED:200", "SNOMED:300", "LOINC:1*"]}, None),
        (ALLOW, {"codes": ["SNOMED:300", "SNOMED:200"], "descendants": True, "exact": ["SNOMED:200"]}, None),
        (ALLOW, {"codes": ["ICD10CM:K*"]}, "does not allow ICD10CM:K*"),
        (ALLOW, {"codes": ["SNOMED:200*"]}, "does not allow"),
        (ALLOW, {"codes": ["OMOP:21"]}, "does not allow"),
        (ALLOW, {"codes": ["SNOMED:200"], "descendants": True}, "with its descendants"),
        (ALLOW, {"codes": ["SNOMED:200"], "exclude": ["ICD10CM:B20"]}, "does not allow"),
        (DENY, {"codes": ["ICD10CM:B21*", "ICD10CM:B2", "SNOMED:200"]}, None),
        *(
            (DENY, {"codes": [code]}, "denies a code")
            for code in ("icd10cm: b2.0", "ICD10CM:B20.1", "SNOMED:8*")
        ),
        *((DENY, {"codes": [code]}, "another name") for code in ("OMOP:439727", "ICD10:B20")),
        (DENY, {"codes": ["SNOMED:200"], "descendants": True}, "descendants"),
        (DENY, {"codes": ["SNOMED:200"], "exclude": ["ICD10CM:B2*"]}, "denies a code"),
        (DENY | {"allow_codes": ["LOINC:*", "ICD10CM:*"]}, {"codes": ["LOINC:1"]}, None),
        (DENY | {"allow_codes": ["LOINC:*", "ICD10CM:*"]}, {"codes": ["ICD10CM:B*"]}, "denies a code"),
        ({"allow_kinds": ["condition"]}, {"codes": ["X:1"]}, None),
        ({"allow_kinds": ["drug", "death"]}, {"codes": ["X:1"]}, "kinds of record: condition"),
    ],
)
def test_no_other_spelling_gets_round_the_policy(policy, keys, words):
    found = objection(policy, **keys)
    assert words in found if words else found is None


def test_a_denial_that_would_deny_nothing_is_refused(unjoined, records):
    unjoined.add("--deny-codes", "ICD10CM:B20.1,ICD10CM:F1*,LOINC:5221-7,ATC:*,Our Lab:HIV 1", file=records)
    before = unjoined.table()["policy"]
    for entry in ("ICD10CM:B20-B24", "LOINC:1-1;LOINC:2-2", "LOINC:1-1 LOINC:2-2", "NDC:1%", "ICD-10-CM:B20"):
        assert "would deny nothing" in unjoined.refused("policy", "ward", "--deny-codes", entry)
    assert unjoined.table()["policy"] == before


@pytest.mark.full
def test_the_policy_on_codes_is_set_shown_and_kept(site, fake, records):
    site.add(*COMPLETE, "--allow-kinds", "drug,condition,measurement", file=records)
    assert "LOINC:*" in site.says("policy", "ward", "--allow-codes", "LOINC:*,SNOMED:200")
    assert "takes codes such as" in site.refused("policy", "ward", "--deny-codes", "B20")
    fake.offer(cohort_study())
    site.once()
    assert (fake.reasons, site.spent()) == (["POLICY"], 0)
