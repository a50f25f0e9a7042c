"""A release whose rows may be wholly missing, in the programs that researchers use."""

import os
import shutil
import subprocess
import zipfile

import frictionless
import numpy as np
import pandas as pd
import pytest

from support.cli import aliquot
from support.coordinator import new_coordinator
from support.exports import study_of
from support.released import install_released
from support.releases import build, contribution, members_of

ROWS = np.array([[np.nan] * 3, [1, 2, 3], [np.nan] * 3, [4, np.nan, 6], [np.nan] * 3])


@pytest.fixture(scope="module")
def archives(tmp_path_factory):
    coordinator = new_coordinator(tmp_path_factory.mktemp("missing") / "hub")

    def archive(width):
        columns = ({"name": f"x{i}", "type": "integer", "min": 0, "max": 9} for i in range(width))
        study = study_of(*(column | {"nullable": True} for column in columns))
        sample = contribution(coordinator, study, "north", ROWS[:, :width])
        path = build(tmp_path_factory.mktemp("built"), coordinator, study, [sample])
        with zipfile.ZipFile(path) as opened:
            opened.extractall(path.parent / "files")
        return path

    return {width: archive(width) for width in (1, 3)}


@pytest.mark.parametrize(("width", "line"), [(1, b'""'), (3, b",,")])
def test_pandas_frictionless_and_verify_take_them(archives, width, line):
    archive, files = archives[width], archives[width].parent / "files"
    assert members_of(archive)["pooled.csv"].splitlines()[1::2] == [line] * 3
    np.testing.assert_array_equal(pd.read_csv(files / "pooled.csv"), ROWS[:, :width])
    report = frictionless.validate(files / "datapackage.json")
    assert report.valid, report.flatten(["type", "note"])
    assert aliquot("verify", archive, "--json").json["unmatched_samples"] == 0


@pytest.mark.full
def test_r_reads_them_as_numbers(archives):
    if not shutil.which("Rscript"):
        (pytest.fail if os.environ.get("ALIQUOT_REQUIRE_R") == "1" else pytest.skip)("R is not installed")
    lines = 'cat(read.csv("pooled.csv", colClasses = "integer")$x0)'
    ran = subprocess.run(["Rscript", "-e", lines], cwd=archives[3].parent / "files", capture_output=True)
    assert ran.stdout == b"NA 1 NA 4 NA", ran.stderr


@pytest.mark.full
def test_the_released_verify_takes_them(archives, tmp_path):
    released = install_released(tmp_path)
    for archive in archives.values():
        assert released("verify", archive, "--json").json["unmatched_samples"] == 0
