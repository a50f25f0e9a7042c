"""What a release says its rows are worth, and the lines that load them."""

import html
import json
import os
import re
import shutil
import subprocess

import httpx
import numpy as np
import pandas as pd
import pytest

import aliquot_client
from aliquot.errors import AliquotError
from aliquot.release.links import release_path
from aliquot.release.reading import read_release
from aliquot.rows import ArrayRows
from aliquot.samplers import sampler_named
from aliquot.samplers.base import Pool
from aliquot.study import Study
from aliquot_server.store import releases
from support.cli import aliquot
from support.coordinator import running_hub
from support.releases import AWKWARD_LEVELS, bearer, curate, members_of

GAP = np.nan
LEVELS = ["severe", "mild", "back\\slash", "🙂 x", *AWKWARD_LEVELS]
COLUMNS = [
    {"name": "=age", "type": "integer", "min": 0, "max": 100},
    {"name": 'größe "cm"', "type": "category", "levels": LEVELS},
    {"name": "died", "type": "boolean"},
    {"name": "seen", "type": "date", "min": "1970-01-01", "max": "1971-01-01"},
    {"name": "crp", "type": "real", "min": 0, "max": 9},
    {"name": "cells", "type": "integer", "min": 0, "max": 10**12},
]
ROWS = np.array([[GAP] * 6, *([40 + n, n, n % 2, n, n / 2, 10**12] for n in range(len(LEVELS))), [GAP] * 6])
WORTH, MARGINAL_WORTH = 4, 9


def study_of(name, columns):
    columns = [column | {"nullable": True} for column in columns]
    return Study.from_bytes(
        json.dumps({"name": name, "epsilon": 1.0, "delta": 1e-6, "rounds": 1, "columns": columns}).encode()
    )


WIDE, NARROW = study_of("wide", COLUMNS), study_of("narrow", COLUMNS[:1])


@pytest.fixture(scope="module")
def hub(tmp_path_factory):
    """Releases whose pools are exactly ROWS, so that every cell can be compared."""

    def pool(self, study, contributions, randomness):
        rows = ROWS[:, : len(study.columns)]
        return Pool(ArrayRows(rows), WORTH, ArrayRows(rows[:WORTH]), MARGINAL_WORTH)

    with running_hub(tmp_path_factory.mktemp("analysis")) as hub, pytest.MonkeyPatch.context() as patch:
        patch.setattr(type(sampler_named("table")), "pool", pool)
        site = hub.member("north")
        for study, access in ((WIDE, "invited"), (NARROW, "public")):
            hub.open(study, access=access)
            site.upload(study, ROWS[:, : len(study.columns)])
            assert hub.ended(study.name).version == 1
        patch.undo()
        yield hub


@pytest.fixture
def token(hub, monkeypatch):
    token = curate(hub, "token", "guest")["token"]
    monkeypatch.setenv("ALIQUOT_TOKEN", token)
    monkeypatch.setenv("no_proxy", "*")
    return token


def page_of(hub, study, token):
    url = hub.coordinator.config.public_web_url + release_path(study.name, 1)
    return httpx.get(url, headers=bearer(token), trust_env=False).text


def snippet(hub, study, token, number):
    return html.unescape(
        re.search(f'id="snippet-{number}">(.*?)</code>', page_of(hub, study, token), re.S)[1]
    )


def test_the_worth_for_one_column_reaches_every_reader(hub, token, tmp_path):
    archive = tmp_path / "wide.zip"
    download = ("download", "wide", "--out", archive, "--home", hub.home)
    assert f"are worth {MARGINAL_WORTH}, and the factor is 1.20" in aliquot(*download).out
    assert {
        aliquot(*download, "--json").json["marginal_effective_rows"],
        aliquot("verify", archive, "--json").json["marginal_effective_rows"],
        read_release(archive).marginal_effective_rows,
        int(aliquot_client.download("wide", token=token).schema.metadata[b"marginal_effective_rows"]),
    } == {MARGINAL_WORTH}
    page, readme = page_of(hub, WIDE, token), members_of(archive)["README.txt"].decode()
    assert f"{MARGINAL_WORTH} for a figure of one column" in page
    assert "Mean ± " in page
    for text in (html.unescape(page), " ".join(readme.split())):
        assert "0.1.0 pooled" not in text
        assert "no valid interval unless asked as a question" in text
        assert all(use in text for use in sampler_named("table").fitness.good_for)


@pytest.mark.parametrize("by_token", [True, False])
def test_an_analysis_that_was_not_signed_is_refused(hub, token, tmp_path, monkeypatch, by_token):
    monkeypatch.setattr(releases, "analysis_json", lambda *_: b'{"marginal_effective_rows": 13}')
    with pytest.raises(AliquotError, match=r"analysis\.json is not the file"):
        aliquot_client.save("wide", tmp_path / "rows.csv", hub.home, token=token if by_token else None)
    assert not list(tmp_path.iterdir())


def test_the_pandas_lines_keep_levels_types_and_gaps_and_load_the_effective_rows(hub, token):
    names = {}
    exec(snippet(hub, WIDE, token, 1), names)
    data, pooled = names["data"], names["pooled"]
    assert (len(data), len(pooled), names["marginal_correction"]) == (WORTH, len(ROWS), 1.202)
    assert list(map(str, data.dtypes)) == [
        "Int64",
        "category",
        "boolean",
        "datetime64[s]",
        "float64",
        "Int64",
    ]
    assert list(data.iloc[:, 1].cat.categories) == pooled.iloc[1:-1, 1].tolist() == LEVELS
    assert pooled.iloc[[0, -1]].isna().all(axis=None)
    assert pooled.iloc[2].tolist() == [41, "mild", True, pd.Timestamp("1970-01-02"), 0.5, 10**12]


@pytest.mark.full
@pytest.mark.parametrize("locale", ["C.UTF-8", "C"])
@pytest.mark.parametrize("study", [WIDE, NARROW], ids=["wide", "narrow"])
def test_the_r_lines_do_the_same(hub, token, tmp_path, study, locale):
    if not shutil.which("Rscript"):
        (pytest.fail if os.environ.get("ALIQUOT_REQUIRE_R") == "1" else pytest.skip)("R is not installed")
    report = """
show <- function(...) cat(..., "\\n")
show(nrow(data), correction, sapply(data, class))
for (text in c(names(pooled), unlist(lapply(pooled, levels)))) show(utf8ToInt(text))
for (cells in pooled) show(format(as.numeric(cells) - is.factor(cells), scientific = FALSE))
"""
    (tmp_path / "load.R").write_text(f"options(warn = 2)\n{snippet(hub, study, token, 2)}{report}")
    ran = subprocess.run(
        ["Rscript", tmp_path / "load.R"], capture_output=True, text=True, env=os.environ | {"LC_ALL": locale}
    )
    assert ran.returncode == 0, ran.stderr
    first, *lines = (line.split() for line in ran.stdout.replace("NA", "nan").splitlines())
    width = len(study.columns)
    classes = ["integer", "factor", "logical", "Date", "numeric", "numeric"][:width]
    assert first == [str(WORTH), "1.803", *classes]
    texts = ["".join(chr(int(code)) for code in line) for line in lines[:-width]]
    assert texts == [*study.column_names, *(level for column in study.columns for level in column.levels)]
    np.testing.assert_array_equal(np.array(lines[-width:], dtype=float).T, ROWS[:, :width])
