"""What a release's archive holds."""

import csv
import io
import json
import zipfile
from pathlib import Path

import frictionless
import numpy as np
import pytest

from aliquot.release.reading import read_release
from aliquot.release.verification import verify_release
from aliquot.rows import gather
from support.cli import aliquot
from support.coordinator import new_coordinator
from support.releases import AWKWARD_LEVELS, awkward_study, awkward_table, build, contribution, members_of

STUDY = awkward_study()
FIXTURE = Path(__file__).parents[2] / "fixtures" / "release-1.zip"
FIXTURE_CA = "604061423dfb68bafad5974d1abb445bfb6b5228a51b3ab5c78aff0e8ff46bdb"


@pytest.fixture(scope="module")
def coordinator(tmp_path_factory):
    return new_coordinator(tmp_path_factory.mktemp("archive") / "hub")


@pytest.fixture(scope="module")
def samples(coordinator):
    def sample(name, rows, seed, **options):
        return contribution(coordinator, STUDY, name, awkward_table(rows, seed), **options)

    return [
        sample("=open", 20, 1, rows_in=50),
        sample("=open", 10, 2, rows_in=50, number=2),
        sample("shy-clinic", 8, 3, rows_in=80),
        sample("shy-clinic", 4, 4, rows_in=80, number=2, may_name=False),
        sample("unnamed site 1", 0, 5),
        sample("faulty-clinic", 30, 6, excluded=True),
    ]


@pytest.fixture(scope="module")
def archive(tmp_path_factory, coordinator, samples):
    return build(tmp_path_factory.mktemp("built"), coordinator, STUDY, samples, effective=awkward_table(9))


def test_the_pooled_rows_come_back_exactly_and_with_the_studys_columns_only(archive, samples):
    release = read_release(archive)
    assert release.table.column_names == STUDY.column_names
    expected = np.concatenate([each.contribution.rows.values for each in samples[:5]])
    np.testing.assert_array_equal(gather(release.rows, 5), expected)
    assert (release.manifest.rows, release.manifest.effective_rows) == (42, 9)
    np.testing.assert_array_equal(gather(read_release(archive, "effective").rows, 5), awkward_table(9))


def test_contributed_rows_carry_site_round_and_weight_under_names_of_their_own(archive):
    table = read_release(archive, "contributed").table
    extras = ["aliquot__site", "aliquot__round", "aliquot__weight"]
    assert table.column_names == [*STUDY.column_names, *extras]
    groups = table.group_by(extras, use_threads=False).aggregate([([], "count_all")])
    assert sorted(tuple(row.values()) for row in groups.to_pylist()) == [
        ("=open", 1, 2.5, 20),
        ("=open", 2, 5.0, 10),
        ("unnamed site 2", 1, 10.0, 8),
        ("unnamed site 2", 2, 20.0, 4),
    ]


def test_nothing_identifies_an_unnamed_or_an_excluded_site(archive, samples):
    members = members_of(archive)
    everything = b"".join(members.values())
    for name in (b"shy-clinic", b"faulty-clinic"):
        assert name not in everything
    lines = [json.loads(line) for line in members["receipts.jsonl"].splitlines()]
    assert [(line["site"], line["proof"] is not None) for line in lines] == [
        *[("=open", True)] * 2,
        ("unnamed site 1", True),
        *[("unnamed site 2", False)] * 2,
    ]
    for hidden in (samples[2], samples[3], samples[5]):
        assert hidden.certificate.splitlines()[1] not in everything
    manifest = verify_release(archive).manifest
    assert (manifest.sites, manifest.excluded_sites, manifest.contributed_rows) == (2, 1, 42)


def test_the_unit_is_the_patient_only_if_every_site_says_so(tmp_path, coordinator):
    def unit(*per_patient):
        samples = [
            contribution(coordinator, STUDY, f"site {place}", awkward_table(3), per_patient=each)
            for place, each in enumerate(per_patient)
        ]
        return verify_release(build(tmp_path, coordinator, STUDY, samples)).manifest.unit

    assert (unit(True, True), unit(True, False)) == ("patient", "row")


def test_rows_that_need_no_correction_are_stored_once(tmp_path, coordinator, samples):
    archive = build(tmp_path, coordinator, STUDY, samples)
    assert "effective.csv" not in members_of(archive)
    assert read_release(archive, "effective").table == read_release(archive).table


def test_no_text_in_a_csv_starts_a_formula(archive):
    for part in ("pooled", "effective", "contributed"):
        rows = list(csv.reader(io.StringIO(members_of(archive)[f"{part}.csv"].decode())))
        assert not [cell for row in rows for cell in row if cell.startswith(("=", "+", "@"))]
    assert {row[1] for row in rows[1:]} == {"", "'=1+1", *AWKWARD_LEVELS[1:-1], "''=1+1"}


def test_frictionless_validates_the_package_and_would_catch_a_wrong_cell(archive, tmp_path):
    with zipfile.ZipFile(archive) as opened:
        opened.extractall(tmp_path)
    report = frictionless.validate(tmp_path / "datapackage.json")
    assert report.valid, report.flatten(["type", "note"])
    assert [task.stats["rows"] for task in report.tasks] == [42, 9, 42]
    with (tmp_path / "pooled.csv").open("a") as file:
        file.write("10,NA,0,2020-01-01,true\n")
    errors = frictionless.validate(tmp_path / "datapackage.json").flatten(["type"])
    assert ["constraint-error"] in errors
    assert ["hash-count"] in errors


def test_a_sample_of_several_chunks_matches_its_digest(tmp_path, coordinator):
    samples = [contribution(coordinator, STUDY, "large", awkward_table(50_000), rows_in=50_000)]
    result = aliquot("verify", build(tmp_path, coordinator, STUDY, samples), "--json").json
    assert (result["receipts"], result["unmatched_samples"]) == (1, 0)


def test_a_release_of_format_1_still_verifies_and_opens():
    """Its certificates have expired, which must not matter. Never write this fixture again."""
    result = aliquot("verify", FIXTURE, "--fingerprint", FIXTURE_CA, "--json").json
    counts = [result[key] for key in ("format", "receipts", "signed_receipts", "unmatched_samples")]
    assert counts == [1, 2, 1, 0]
    release = read_release(FIXTURE)
    assert release.study.name == "fixture"
    assert release.table["=SUM(A1)"].to_pylist() == [4, 5, 7, 9, 0, 1, 8, 8, 2, 1, 2, 4]
    assert read_release(FIXTURE, "contributed").table["aliquot__site"].unique().to_pylist() == [
        "north",
        "unnamed site 1",
    ]
