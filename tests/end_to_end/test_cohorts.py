"""One study, with real daemons over an OMOP database and a FHIR export."""

import json
import zipfile

import numpy as np
import pytest
import tomli_w

from aliquot.release.reading import read_release
from aliquot_server.simulation.demo_cohort import simulate_population
from aliquot_server.simulation.demo_sources import write_fhir
from support import omop
from support.cli import aliquot, aliquot_process


@pytest.mark.full
def test_a_release_names_each_sites_data_model(tmp_path):
    study, release = tmp_path / "study.toml", tmp_path / "release.zip"
    codes = omop.CODES | {
        "drug": {"kind": "drug", "codes": ["RxNorm:100", "RxNorm:140587", "RxNorm:3355"]},
        "bleed": {"kind": "condition", "codes": ["SNOMED:200", "SNOMED:74474003"]},
    }
    keys = {"name": "bleeds", "epsilon": 5.0, "delta": 1e-6, "rounds": 1, "cohort": omop.COHORT}
    study.write_text(tomli_w.dumps(keys | {"columns": omop.COLUMNS, "codes": codes}))
    patients = (omop.patient(id, bled=100 if id % 2 else None) for id in range(2_000))
    database = omop.write_sqlite(omop.merged(omop.VOCABULARY, *patients), tmp_path / "cdm.sqlite")
    write_fhir(simulate_population(np.random.default_rng(0), 300), tmp_path / "fhir")

    outputs = ("--out", tmp_path / "pool.csv", "--release", release, "--json")
    result = aliquot_process("simulate", study, database, "--site", tmp_path / "fhir", *outputs)
    assert result.code == 0, result.err
    assert aliquot("verify", release, "--json").json["data_models"] == {
        "omop": ["site 1"],
        "fhir": ["site 2"],
    }
    with zipfile.ZipFile(release) as archive:
        lines = map(json.loads, archive.read("samples.jsonl").splitlines())
        receipts = map(json.loads, archive.read("receipts.jsonl").splitlines())
        assert json.loads(result.out)["rows_in"] == sum(line["rows_in"] for line in receipts)
        assert {(line["data_model"], line["count_kind"]) for line in lines} == {
            ("omop", "private"),
            ("fhir", "private"),
        }
        assert b"earliest record of [drug]" in archive.read("README.txt")
    assert 0.35 < np.mean(read_release(release).table["bled"].to_numpy()) < 0.55
