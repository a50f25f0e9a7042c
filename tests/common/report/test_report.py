"""`aliquot report`."""

import re
import stat
from pathlib import Path

import pytest
import tomli_w

from aliquot.release.reading import read_release
from aliquot.rows import ArrayRows
from aliquot.tables.write import write_table
from support.cli import aliquot
from support.studies import mixed_study, mixed_table

STUDY = mixed_study()


@pytest.fixture
def folder(tmp_path):
    synthetic = mixed_table(3_000, seed=2)
    synthetic[:, 4] = 1 - synthetic[:, 4]
    write_table(STUDY, ArrayRows(mixed_table(4_000)), tmp_path / "real.csv")
    for name in ("synthetic.csv", "synthetic.parquet"):
        write_table(STUDY, ArrayRows(synthetic), tmp_path / name)
    (tmp_path / "study.toml").write_text(tomli_w.dumps(STUDY.model_dump(exclude_defaults=True)))
    return tmp_path


def report(folder, real, synthetic, *options):
    return aliquot("report", folder / real, folder / synthetic, "--out", folder / "report.html", *options)


@pytest.mark.parametrize("synthetic", ["synthetic.csv", "synthetic.parquet"])
@pytest.mark.parametrize("with_study", [True, False])
def test_it_finds_the_column_that_differs(folder, synthetic, with_study):
    options = ["--study", folder / "study.toml"] * with_study
    result = report(folder, "real.csv", synthetic, "--json", *options).json
    distances = {column["name"]: column["distance"] for column in result["columns"]}
    assert list(distances) == STUDY.column_names
    assert distances.pop("died") == pytest.approx(0.36, abs=0.05)
    assert max(distances.values()) < 0.07
    assert (result["real_rows"], result["synthetic_rows"], result["private"]) == (4_000, 3_000, False)
    assert result["association_error"] > 0.08


def test_the_page_stands_alone_says_that_it_is_not_private_and_is_its_owners(folder):
    assert "not private" in report(folder, "real.csv", "synthetic.csv").out
    page = (folder / "report.html").read_text()
    assert "This page is not private" in page
    assert not re.search(r"<script|<link|\bsrc=|\bhref=|url\(|https?:", page)
    assert stat.S_IMODE((folder / "report.html").stat().st_mode) == 0o600


def test_a_release_brings_its_own_study(tmp_path):
    archive = Path(__file__).parents[2] / "fixtures" / "release-1.zip"
    release = read_release(archive)
    write_table(release.study, release.rows, tmp_path / "real.csv")
    result = report(tmp_path, "real.csv", archive, "--json").json
    assert [column["distance"] for column in result["columns"]] == [0] * 5
    assert "<img" not in (tmp_path / "report.html").read_text()


def test_columns_of_one_table_alone_and_free_text_are_left_out(tmp_path):
    rows = [f"{number % 7};note {number};{number}" for number in range(300)]
    (tmp_path / "real.csv").write_text("\n".join(["Age;note;id", *rows]))
    (tmp_path / "other.csv").write_text("\n".join(["age;note;extra", *rows]))
    assert report(tmp_path, "real.csv", "other.csv", "--json").json["columns"] == [
        {"name": "age", "distance": 0}
    ]


def test_bad_input_is_explained_and_writes_nothing(folder):
    (folder / "unrelated.csv").write_text("a,b\n1,2\n")
    (folder / "empty.csv").write_text(",".join(STUDY.column_names) + "\n")
    assert "no column in common" in report(folder, "real.csv", "unrelated.csv").err
    assert "no rows" in report(folder, "real.csv", "empty.csv", "--study", folder / "study.toml").err
    assert "absent.csv" in report(folder, "absent.csv", "synthetic.csv").err
    assert not (folder / "report.html").exists()
    overwriting = aliquot(
        "report", folder / "real.csv", folder / "synthetic.csv", "--out", folder / "real.csv"
    )
    assert ".html" in overwriting.err
